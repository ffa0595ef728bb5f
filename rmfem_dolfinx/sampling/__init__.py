"""Samplers, chains, teams of ranks and checkpoints."""
