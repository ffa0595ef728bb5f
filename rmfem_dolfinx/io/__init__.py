"""Readers of meshes and sensor files."""
