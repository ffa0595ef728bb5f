"""Marking, coarsening and the adaptive loop."""
