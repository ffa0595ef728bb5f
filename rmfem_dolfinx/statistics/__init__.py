"""Priors, the fields that store them, and observations."""
