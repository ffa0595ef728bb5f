"""Gaussian priors for the log-conductivity, as truncated Karhunen–Loève expansions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from .._parallel import on_root
from .._types import Floats, positive, real_array, whole
from ..mesh.arrays import MeshArrays, gather
from ..mesh.domain import MeshLike
from ..mesh.grid import as_grid
from ..mesh.locate import as_points
from ..mesh.simplex import cell_sizes
from .eigenpairs import box_eigenpairs, laplace_eigenpairs, matern_eigenpairs
from .fields import Field, Sines


class KLPrior:
    """A Gaussian field θ = basis @ ξ with ξ ~ N(0, I). Make one with a class method.

    Attributes:
        modes: The length of ξ.
        eigenvalues: The covariance operator's eigenvalue for each mode, largest first.
        variance_share: The share of the whole field's variance that the modes keep.
    """

    def __init__(self, field: Field, dim: int, eigenvalues: Floats, variance_share: float) -> None:
        self._field, self._dim = field, dim
        self.eigenvalues = eigenvalues
        self.modes = len(eigenvalues)
        self.variance_share = variance_share

    def __repr__(self) -> str:
        share = f"keeping {self.variance_share:.1%} of the variance"
        return f"KLPrior({self.modes} modes in {self._dim}D, {share})"

    def basis(self, points: ArrayLike) -> Floats:
        """Return the scaled modes at ``points``, shape ``(n, modes)``. Not collective."""
        return self._field(as_points(points, self._dim))

    @classmethod
    def box(cls, bounds: ArrayLike, *, alpha: float, modes: int) -> KLPrior:
        """Return N(0, (−Δ)^−α) on an interval, rectangle or box, zero on its boundary.

        Args:
            bounds: ``[(low, high), ...]``, a pair for each dimension.
            alpha: The exponent. The whole field has finite variance only above d/2.
            modes: How many to keep. Ties go by wave numbers, so (1, 2) precedes (2, 1).
        """
        alpha, modes = positive("alpha", alpha), whole("modes", modes)
        bounds = real_array("bounds", bounds)
        if bounds.shape not in ((1, 2), (2, 2), (3, 2)) or (np.diff(bounds) <= 0).any():
            raise ValueError("bounds must be one to three pairs (low, high), each with low < high.")
        sides = np.diff(bounds)[:, 0]
        values, waves = box_eigenpairs(sides, modes + 4000)
        variances = values[:modes] ** -alpha
        field = Sines(bounds, waves[:modes], np.sqrt(variances * np.prod(2 / sides)))
        share = variances.sum() / _trace(values, alpha, len(sides), float(np.prod(sides)))
        return cls(field, len(sides), variances, float(share))

    @classmethod
    def laplacian(cls, mesh: MeshLike, *, alpha: float, modes: int) -> KLPrior:
        """Return N(0, (−Δ)^−α) on any domain, zero on its boundary, by SLEPc. Collective.

        Rank 0 solves on ``mesh`` and every rank keeps the result, so give it a mesh that just
        resolves the modes. The variance of the modes left out is estimated by Weyl's law.
        """
        alpha, modes = positive("alpha", alpha), whole("modes", modes)

        def make(arrays: MeshArrays) -> KLPrior:
            values, field = laplace_eigenpairs(arrays, modes)
            variances, dim = values**-alpha, arrays.x.shape[1]
            trace = _trace(values, alpha, dim, cell_sizes(arrays.x, arrays.cells)[0].sum())
            field = replace(field, values=field.values * np.sqrt(variances))
            return cls(field, dim, variances, float(variances.sum() / trace))

        return _from_mesh(mesh, make)

    @classmethod
    def matern(cls, mesh: MeshLike, *, std: float, length: float, modes: int) -> KLPrior:
        """Return a Matérn field of smoothness 3/2, free on the boundary. Collective.

        The covariance is std² (1 + s) e^−s, with s = √3 · distance / length.

        Args:
            mesh: Any mesh of the domain.
            std: The standard deviation of θ = log κ at a point, before truncation.
            length: The correlation length, in the mesh's units.
            modes: How many to keep. See ``variance_share`` for whether they are enough.
        """
        std, length, modes = positive("std", std), positive("length", length), whole("modes", modes)

        def make(arrays: MeshArrays) -> KLPrior:
            shares, field = matern_eigenpairs(arrays, length, modes)
            total = std**2 * cell_sizes(arrays.x, arrays.cells)[0].sum()
            field = replace(field, weights=std * field.weights)
            return cls(field, arrays.x.shape[1], total * shares, float(shares.sum()))

        return _from_mesh(mesh, make)


def field_of(prior: KLPrior) -> Field:
    """Return a prior's scaled modes, as a file stores them."""
    return prior._field


def dimension(prior: KLPrior) -> int:
    """Return the dimension of a prior's domain."""
    return prior._dim


def _from_mesh(mesh: MeshLike, make: Callable[[MeshArrays], KLPrior]) -> KLPrior:
    grid = as_grid(mesh)
    (arrays,) = gather(grid)
    with threadpool_limits(1):  # So that no bit depends on the number of threads.
        return on_root(grid.comm, lambda: make(arrays))


def _trace(values: Floats, alpha: float, dim: int, volume: float) -> float:
    """Return Σ λ^−α over all eigenvalues of −Δ, from the first ones and Weyl's law for the rest.

    The count of eigenvalues is taken as a λ^(d/2) − b λ^((d−1)/2), with b matched at the last.
    """
    if alpha <= dim / 2:
        return np.inf
    bulk = volume * (values[-1] / (4 * np.pi)) ** (dim / 2) / math.gamma(dim / 2 + 1)
    rim = bulk - (len(values) - 0.5)
    tail = bulk * dim / (2 * alpha - dim) - rim * (dim - 1) / (2 * alpha - dim + 1) - 0.5
    return float((values**-alpha).sum() + max(tail, 0) * values[-1] ** -alpha)
