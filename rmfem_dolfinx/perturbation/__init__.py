"""The random mesh, one vertex's law, and where a vertex may slide."""
