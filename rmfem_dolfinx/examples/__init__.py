"""Model problems with known answers, for the demos, tests and benchmarks.

Unlike the names in ``rmfem_dolfinx`` itself, these may change between releases.
"""
