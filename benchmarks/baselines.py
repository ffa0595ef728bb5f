"""Plain DOLFINx, as a competent user would write it. The tests hold the package to these too."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 - it must be loaded before DOLFINx

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
#: The first modes of the paper's priors, by dimension.
WAVES = {1: [(1,), (2,), (3,), (4,)], 2: [(1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1)]}


def poisson(mesh: dmesh.Mesh, kappa: Any, source: Any, options: dict[str, Any]) -> LinearProblem:
    dim, space = mesh.topology.dim, fem.functionspace(mesh, ("Lagrange", 1))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2)
    mesh.topology.create_connectivity(dim - 1, dim)
    rim = fem.locate_dofs_topological(space, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    return LinearProblem(
        kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx,
        source * v * dx,
        bcs=[fem.dirichletbc(0.0, rim, space)],
        petsc_options_prefix="baseline_",
        petsc_options=options | {"ksp_error_if_not_converged": True},
    )


def forward(mesh: dmesh.Mesh, source: Any, alpha: float, points: np.ndarray) -> Callable[..., Any]:
    """Return ξ → predictions on one rank, from one reused problem with ξ as a Constant."""
    x, waves = ufl.SpatialCoordinate(mesh), WAVES[mesh.topology.dim]
    xi, theta = fem.Constant(mesh, np.zeros(len(waves))), 0
    for i, wave in enumerate(waves):
        mode = (np.pi**2 * sum(k * k for k in wave)) ** (-alpha / 2)
        for axis, k in enumerate(wave):
            mode *= 2**0.5 * ufl.sin(k * np.pi * x[axis])
        theta += xi[i] * mode
    return reader(
        poisson(mesh, ufl.exp(theta), source(x), CHOLESKY), points, partial(np.copyto, xi.value)
    )


def stored_basis(
    mesh: dmesh.Mesh,
    source: Any,
    basis: Callable[..., Any],
    points: np.ndarray,
    options: dict[str, Any],
) -> Callable[..., Any]:
    """The same, with θ a P1 function whose modes are stored at the vertices."""
    theta = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    modes = basis(theta.function_space.tabulate_dof_coordinates()[:, : mesh.topology.dim])
    problem = poisson(mesh, ufl.exp(theta), source(ufl.SpatialCoordinate(mesh)), options)
    return reader(problem, points, lambda xi: np.matmul(modes, xi, out=theta.x.array))


def wall(
    domain: Any, points: np.ndarray, convert: Callable[..., Any], degree: int = 1
) -> Callable[..., Any]:
    """The same for a heated wall, with ``convert(ξ)`` the foam's κ, the film's h and the flux."""
    mesh, space = domain.mesh, fem.functionspace(domain.mesh, ("Lagrange", degree))
    u, v, numbers = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        fem.Constant(mesh, np.ones(3)),
    )
    dx = ufl.Measure("dx", mesh, subdomain_data=domain.cell_tags)
    ds = ufl.Measure("ds", mesh, subdomain_data=domain.facet_tags)
    (k, h, flux), stiffness = numbers, ufl.inner(ufl.grad(u), ufl.grad(v))
    problem = LinearProblem(
        50 * stiffness * dx(1) + k * stiffness * dx(2) + h * u * v * ds(2),
        flux * v * ds(1) + 20 * h * v * ds(2),
        petsc_options_prefix="baseline_",
        petsc_options=CHOLESKY,
    )
    return reader(problem, points, lambda xi: np.copyto(numbers.value, convert(xi)))


def reader(
    problem: LinearProblem, points: np.ndarray, put: Callable[..., Any]
) -> Callable[..., Any]:
    """Return what puts ξ in its place, solves, and reads at points that are located once."""
    mesh = problem.u.function_space.mesh
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), points)
    hits = geometry.compute_colliding_cells(mesh, near, points)
    cells = hits.array[hits.offsets[:-1]]

    def predict(xi: np.ndarray) -> np.ndarray:
        put(xi)
        return problem.solve().eval(points, cells)[:, 0]

    return predict


def ram(
    predict: Callable[..., Any],
    values: np.ndarray,
    noise: float,
    start: np.ndarray,
    factor: np.ndarray,
    steps: int,
) -> np.ndarray:
    """Run Vihola's robust adaptive Metropolis in NumPy."""

    def log_density(xi: np.ndarray) -> float:
        return -(np.sum(((predict(xi) - values) / noise) ** 2) + xi @ xi) / 2

    random, size = np.random.default_rng(0), len(start)
    xi, current, draws = start, log_density(start), np.empty((steps, size))
    for n in range(steps):
        z = random.standard_normal(size)
        step = factor @ z
        proposed = log_density(xi + step)
        chance = np.exp(min(0.0, proposed - current))
        if random.random() < chance:
            xi, current = xi + step, proposed
        rate = min(1.0, size * (n + 1) ** (-2 / 3)) * (chance - 0.25)
        factor = np.linalg.cholesky(factor @ factor.T + rate * np.outer(step, step) / (z @ z))
        draws[n] = xi
    return draws


def residual_estimator(uh: fem.Function, source: Any) -> Callable[[], np.ndarray]:
    """Compile the residual estimator, and return what assembles its squares into DG0."""
    mesh = uh.function_space.mesh
    w = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    h, jump = ufl.CellDiameter(mesh), ufl.jump(ufl.grad(uh), ufl.FacetNormal(mesh))
    form = fem.form(h**2 * source**2 * w * ufl.dx(degree=2) + ufl.avg(h * w) * jump**2 * ufl.dS)
    return lambda: fem.assemble_vector(form).array


def sampled_change(uh: fem.Function, moved: dmesh.Mesh) -> Callable[[np.ndarray], np.ndarray]:
    """Return what takes a realisation's moves to |∇Ĩuh − ∇uh|² on each cell of one rank."""
    space, dim = uh.function_space, moved.topology.dim
    shaken = fem.Function(fem.functionspace(moved, ("Lagrange", 1)))
    cells = np.arange(moved.topology.index_map(dim).size_local, dtype=np.int32)
    centre = np.full((1, dim), 1 / (dim + 1))
    before = fem.Expression(ufl.grad(uh), centre).eval(space.mesh, cells)
    after = fem.Expression(ufl.grad(shaken), centre)

    def change(moves: np.ndarray) -> np.ndarray:
        moved.geometry.x[:] = space.mesh.geometry.x + moves
        data = fem.create_interpolation_data(shaken.function_space, space, cells, padding=1e-12)
        shaken.interpolate_nonmatching(uh, cells, data)
        return ((after.eval(moved, cells) - before) ** 2).sum(axis=(1, 2))

    return change
