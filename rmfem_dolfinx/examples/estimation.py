"""Diffusion problems with known solutions.

The wave packet, front and L-shape are from Abdulle and Garegnani (2021). The peak, the mild wave
front and Kellogg's problem are from Mitchell's NIST set of adaptive-refinement benchmarks.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import atan, cos, exp, pi, sin, sqrt

from .._forms import compile_form
from .._types import Expr, Floats
from ..mesh.arrays import MeshArrays, scatter
from ..mesh.domain import Domain
from ..mesh.grid import as_grid
from ..mesh.p1 import cell_values
from ..model.data import Datum, resolve
from ..model.diffusion import Diffusion


@dataclass(frozen=True)
class Example:
    """A problem, its first mesh and its exact solution, a function of UFL's ``x``."""

    problem: Diffusion
    domain: Callable[[MPI.Comm], Domain]
    exact: Callable[[Expr], Expr]
    #: The relative error that benchmarks adapt to.
    tol: float = 0.03

    def cell_errors(self, uh: fem.Function, *, energy: bool = True) -> Floats:
        """Return the true error on each owned cell, in the energy norm or the H¹ seminorm."""
        mesh = uh.function_space.mesh
        x, cells = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, ("DG", 0))
        kappa = self.problem.kappa if energy else 1.0
        gap = ufl.grad(self.exact(x) - uh)
        density = (kappa(x) if callable(kappa) else kappa) * ufl.inner(gap, gap)
        dx = ufl.dx(degree=(20, 12, 6)[mesh.topology.dim - 1])
        squares = fem.assemble_vector(compile_form(density * ufl.TestFunction(cells) * dx))
        return np.sqrt(cell_values(fem.Function(cells, squares)))

    def error(self, uh: fem.Function, *, energy: bool = True) -> float:
        """Return the true error over all ranks. Collective."""
        squares = (self.cell_errors(uh, energy=energy) ** 2).sum()
        return float(np.sqrt(uh.function_space.mesh.comm.allreduce(squares)))


def manufactured(
    exact: Callable[[Expr], Expr],
    domain: Callable[[MPI.Comm], Domain],
    kappa: Datum = 1.0,
    tol: float = 0.03,
) -> Example:
    """Return the problem whose source and Dirichlet data make ``exact`` its solution."""

    def source(x: Expr) -> Expr:
        return -ufl.div((kappa(x) if callable(kappa) else kappa) * ufl.grad(exact(x)))

    return Example(Diffusion(kappa, source, exact), domain, exact, tol)


def unit_box(*cells: int) -> Callable[[MPI.Comm], Domain]:
    """Return the maker of a unit interval, square or cube with these cells along its sides."""
    create = (dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube)
    return lambda comm: Domain(create[len(cells) - 1](comm, *cells))


def quadrants(comm: MPI.Comm, n: int, tags: tuple[int | None, ...]) -> Domain:
    """Mesh the quadrants of (−1, 1)², n×n squares each, with ``tags``; None leaves one out."""
    grid = np.indices((2 * n + 1, 2 * n + 1)).reshape(2, -1).T
    low = np.flatnonzero((grid < 2 * n).all(axis=1))[:, None]
    cells: np.ndarray = (low + np.array([0, 2 * n + 1, 2 * n + 2, 0, 1, 2 * n + 2])).reshape(-1, 3)
    x = grid / n - 1
    centres = x[cells].mean(axis=1)
    quadrant = (np.arctan2(centres[:, 1], centres[:, 0]) // (np.pi / 2)).astype(int) % 4
    kept = np.array([tag is not None for tag in tags])[quadrant]
    used, cells = np.unique(cells[kept], return_inverse=True)
    arrays = MeshArrays.untagged(x[used], cells)
    if len(set(tags) - {None}) > 1:
        arrays.cell_tags[:] = np.array([tag or 0 for tag in tags])[quadrant[kept]]
    return scatter(comm, arrays).domain


def _corner_solution(x: Expr) -> Expr:
    # The angle is measured from the domain's bisector, which puts the branch cut outside it.
    angle = ufl.atan2(x[1] - x[0], x[0] + x[1]) + 3 * pi / 4
    return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * sin(2 / 3 * angle)


@dataclass(frozen=True)
class _Checkerboard(Example):
    """Quadrature misses the error at the origin, so it is taken from boundary integrals."""

    def error(self, uh: fem.Function, *, energy: bool = True) -> float:
        mesh = uh.function_space.mesh
        x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        kappa, u = resolve(as_grid(mesh), "kappa", self.problem.kappa), self.exact(x)
        # a(u − uh, u − uh) = a(uh, uh) + ∮ κ ∂u/∂n (u − 2 uh), since f = 0.
        inside = kappa * ufl.inner(ufl.grad(uh), ufl.grad(uh)) * ufl.dx
        rim = kappa * ufl.dot(ufl.grad(u), n) * (u - 2 * uh) * ufl.ds(degree=12)
        return float(np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(compile_form(inside + rim)))))


def checkerboard(tau: float) -> Example:
    """Return Kellogg's problem with the contrast that makes u behave like r^tau."""
    contrast, rho, sigma = np.tan(tau * np.pi / 4) ** -2, pi / 4, pi / 4 - pi / (2 * tau)

    def exact(x: Expr) -> Expr:
        theta = pi - ufl.atan2(x[1], -x[0])
        mu = cos((pi / 2 - rho) * tau) * cos((theta - 3 * pi / 2 - sigma) * tau)
        for end, piece in (
            (3 * pi / 2, cos(sigma * tau) * cos((theta - pi - rho) * tau)),
            (pi, cos(rho * tau) * cos((theta - pi + sigma) * tau)),
            (pi / 2, cos((pi / 2 - sigma) * tau) * cos((theta - pi / 2 + rho) * tau)),
        ):
            mu = ufl.conditional(theta < end, piece, mu)
        return (x[0] ** 2 + x[1] ** 2) ** (tau / 2) * mu

    problem = Diffusion(
        lambda x: ufl.conditional(x[0] * x[1] > 0, float(contrast), 1.0), 0.0, exact
    )
    return _Checkerboard(problem, lambda comm: quadrants(comm, 2, (1, 2, 1, 2)), exact, 0.1)


def _distance(x: Expr, *centre: float) -> Expr:
    return sqrt(_square(x, *centre))


def _square(x: Expr, *centre: float) -> Expr:
    return sum((x[k] - c) ** 2 for k, c in enumerate(centre))


#: The smooth problem of the paper's pictures of solution samples.
SINE = manufactured(lambda x: sin(2 * pi * x[0]), unit_box(10))

#: Every problem that the estimators are measured on.
ESTIMATION = {
    "wave packet": manufactured(
        lambda x: x[0] ** 3 * sin(15 * pi * x[0]) * exp(-50 * (x[0] - 0.5) ** 2),
        unit_box(30),
        kappa=lambda x: 1 + x[0] ** 3,
        tol=0.01,
    ),
    "front": manufactured(
        lambda x: (
            -x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * atan(20 * ((x[0] + x[1]) / 2**0.5 - 0.8))
        ),
        unit_box(5, 5),
    ),
    "L-shape": Example(
        Diffusion(dirichlet=_corner_solution),
        lambda comm: quadrants(comm, 3, (1, 1, None, 1)),
        _corner_solution,
    ),
    "peak": manufactured(lambda x: exp(-1000 * _square(x, 0.5, 0.5)), unit_box(8, 8)),
    "mild wave front": manufactured(
        lambda x: atan(20 * (_distance(x, -0.05, -0.05) - 0.7)), unit_box(8, 8)
    ),
    "Kellogg": checkerboard(0.1),
    "stretched": manufactured(lambda x: sin(3 * x[0] + 1) * exp(x[1]), unit_box(60, 6)),
    "stretched layer": manufactured(lambda x: exp(-20 * x[0]) * (1 + x[1]), unit_box(80, 5)),
    "3D bump": manufactured(
        lambda x: exp(-20 * _square(x, 0.5, 0.4, 0.45)), unit_box(4, 4, 4), tol=0.15
    ),
}
