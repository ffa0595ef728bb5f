"""The fast forward maps. The package computes the same without them, slowly, so a reader may skip.

``formulas`` records how data depend on ξ, as nodes of ``tracing``, which also differentiates them,
in forward and reverse mode. ``equations`` builds a P1 ``Diffusion`` from those, and ``forms`` any
linear, symmetric form. ``tape`` runs the record. Then ``banded_map`` solves on one rank by the
envelope Cholesky of ``factors`` (George and Liu, 1981), and ``sparse_map`` by PETSc. What those two
share is in ``traced_map``. The ways in are ``entry`` and ``form_map``.
"""
