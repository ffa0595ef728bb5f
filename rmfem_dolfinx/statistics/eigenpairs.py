"""Leading eigenpairs of covariance operators, settled so that every run gets the same."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import combinations_with_replacement

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from .. import _compat
from .._compat import cholesky_options, options_in_force
from .._forms import compile_form
from .._types import Floats, Ints, SolveError, require_memory
from ..geometry.simplex import barycentric, cell_sizes, spread_points
from ..mesh.arrays import MeshArrays, build
from .fields import CellPolynomials, KernelSums, matern_correlation

#: Vertices up to which the Laplacian's eigenfunctions are P2, by dimension. Beyond, P1 will do.
_P2_LIMIT = {1: 20_000, 2: 20_000, 3: 3_000}
#: Nodes up to which LAPACK finds the Matérn modes, and the width of Lanczos's blocks beyond that.
_DENSE_LIMIT, _BLOCK = 2600, 32


def settle(values: Floats, vectors: Floats, weighted: Floats, points: Floats) -> Floats:
    """Fix the signs of eigenvectors, and the basis within each repeated eigenvalue.

    Fixed smooth functions are projected on each eigenspace and made orthonormal, in order.

    Args:
        values: Eigenvalues, sorted.
        vectors: Orthonormal eigenvectors as columns.
        weighted: The mass matrix times ``vectors``.
        points: Where each row sits.
    """
    unit = (points - points.min(axis=0)) / np.ptp(points, axis=0).max(initial=1e-300)
    starts = np.flatnonzero(np.abs(np.diff(values)) > 1e-7 * np.abs(values[1:])) + 1
    result = np.empty_like(vectors)
    for group in np.split(np.arange(len(values)), starts):
        roots = np.sqrt([2, 3, 5][: unit.shape[1]])
        rates = roots * np.arange(1, len(group) + 1)[:, None] % 1 * 6
        q, r = np.linalg.qr(weighted[:, group].T @ np.exp(-unit @ rates.T))
        result[:, group] = vectors[:, group] @ (q * np.where(np.diag(r) < 0, -1, 1))
    return result


def box_eigenpairs(sides: Floats, count: int) -> tuple[Floats, Ints]:
    """Return the least eigenvalues of −Δ on a box and their wave numbers; ties go by those."""
    require_memory(f"Sorting {count:,} modes", 400 * count, "Use fewer modes.")
    lowest, excess = (sides**-2.0).sum(), sides.max() ** -2.0
    while True:
        reach = (sides * np.sqrt(excess + sides**-2.0) + 1).astype(int)
        waves = np.indices(tuple(reach)).reshape(len(sides), -1).T + 1
        values = ((waves / sides) ** 2).sum(axis=1)
        if (values < lowest + excess).sum() >= count:
            break
        excess *= 2
    order = np.argsort(values)
    level = np.cumsum(np.diff(values[order], prepend=0) > 1e-12 * values[order])
    order = order[np.lexsort([*waves[order].T[::-1], level])][:count]
    return np.pi**2 * values[order], waves[order]


def laplace_eigenpairs(arrays: MeshArrays, count: int) -> tuple[Floats, CellPolynomials]:
    """Return the least eigenvalues of −Δ with zero boundary values, and unit eigenfunctions."""
    from slepc4py import SLEPc

    # On a domain of unit size, the solver's tolerances mean the same for any units.
    dim, low, size = arrays.x.shape[1], arrays.x.min(axis=0), np.ptp(arrays.x, axis=0).max()
    mesh = build(MPI.COMM_SELF, MeshArrays.untagged((arrays.x - low) / size, arrays.cells)).mesh
    space = fem.functionspace(mesh, ("Lagrange", 2 if len(arrays.x) <= _P2_LIMIT[dim] else 1))
    mesh.topology.create_connectivity(dim - 1, dim)
    fixed = fem.locate_dofs_topological(space, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    free = np.setdiff1d(np.arange(space.dofmap.index_map.size_local), fixed)
    if count > len(free):
        raise ValueError(f"This mesh can carry {len(free)} modes, not {count}. Use a finer one.")
    # The eigenvectors, in several copies, and SLEPc's basis of twice as many.
    require_memory(f"{count:,} modes on this mesh", 48 * count * len(free), "Use fewer modes.")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness, mass = (
        fem.assemble_matrix(compile_form(integrand * ufl.dx))
        .to_scipy()[free][:, free]
        .sorted_indices()
        for integrand in (ufl.inner(ufl.grad(u), ufl.grad(v)), u * v)
    )
    wanted = min(count + 12, len(free))  # The last mode may belong to a repeated eigenvalue.
    options = {"st_type": "sinvert", "st_ksp_type": "preonly", "eps_target": 0.0, "eps_tol": 1e-12}
    options |= {f"st_{key}": value for key, value in cholesky_options(1).items()}
    with ExitStack() as stack:
        stack.enter_context(options_in_force("rmfem_prior_", options))
        operators = [
            PETSc.Mat().createAIJ(m.shape, csr=(m.indptr, m.indices, m.data), comm=MPI.COMM_SELF)
            for m in (stiffness, mass)
        ]
        solver, vector = SLEPc.EPS().create(MPI.COMM_SELF), operators[0].createVecRight()
        for item in (*operators, solver, vector):
            stack.callback(item.destroy)
        solver.setOptionsPrefix("rmfem_prior_")
        solver.setOperators(*operators)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setDimensions(wanted)
        solver.setFromOptions()
        solver.solve()
        if solver.getConverged() < wanted:
            raise SolveError(f"SLEPc found {solver.getConverged()} of {wanted} eigenpairs.")
        values, vectors = np.empty(wanted), np.empty((len(free), wanted))
        for i in range(wanted):
            values[i] = solver.getEigenpair(i, vector).real
            vectors[:, i] = vector.array_r
    vectors /= np.sqrt((vectors * (mass @ vectors)).sum(axis=0))
    points = space.tabulate_dof_coordinates()[:, :dim]
    functions = np.zeros((len(points), count))
    functions[free] = settle(values, vectors, mass @ vectors, points[free])[:, :count]
    cells = mesh.geometry.input_global_indices[_compat.cell_nodes(mesh)]
    field = CellPolynomials(
        arrays.x, cells, np.array(space.dofmap.list), functions / size ** (dim / 2)
    )
    return values[:count] / size**2, field


def matern_eigenpairs(arrays: MeshArrays, length: float, count: int) -> tuple[Floats, KernelSums]:
    """Return each leading mode's share of a Matérn variance of one, and the scaled modes.

    This is Nyström's method, on nodes that depend on the domain and hardly on its mesh.
    """
    # Half of the correlations between 12 nodes for each mode, and the Lanczos vectors.
    require_memory(f"{count:,} Matérn modes", 1000 * count**2, "Use fewer modes.")
    nodes, weights = _even_nodes(arrays, max(400 * arrays.x.shape[1] - 200, 12 * count))
    root, size = np.sqrt(weights / weights.sum())[:, None], len(nodes)
    wanted = min(count + 12, size)  # The last mode may belong to a repeated eigenvalue.
    if size > _DENSE_LIMIT:
        values, vectors = _lanczos(_correlator(nodes, root, length), size, wanted)
    else:
        operator = root * matern_correlation(nodes, nodes, length) * root.T
        values, vectors = scipy.linalg.eigh(operator, subset_by_index=(size - wanted, size - 1))
    values, vectors = values[::-1], vectors[:, ::-1]
    if (useful := int((values > 1e-13).sum())) < count:
        raise ValueError(
            f"With length={length:g}, only {useful} modes have any variance, not {count}."
        )
    modes = settle(values, vectors * root, vectors * root, nodes)[:, :count]
    return values[:count], KernelSums(nodes, modes / np.sqrt(values[:count]), np.array(length))


def _correlator(nodes: Floats, root: Floats, length: float) -> Callable[[Floats], Floats]:
    """Return the product of rows with the weighted correlations, kept as half of their tiles."""
    parts = [slice(i, i + 512) for i in range(0, len(nodes), 512)]
    tiles = [
        (a, b, matern_correlation(nodes[a], nodes[b], length))
        for a, b in combinations_with_replacement(parts, 2)
    ]

    def multiply(rows: Floats) -> Floats:
        rows, result = rows * root.T, np.zeros(rows.shape)
        for a, b, tile in tiles:
            result[:, b] += rows[:, a] @ tile
            if a != b:
                result[:, a] += rows[:, b] @ tile.T
        return result * root.T

    return multiply


def _lanczos(multiply: Callable[[Floats], Floats], size: int, count: int) -> tuple[Floats, Floats]:
    """Return the largest eigenpairs to rounding, in rising order, by block Lanczos.

    SLEPc and ARPACK multiply one vector at a time, which wastes most of the time on memory.
    """
    b = _BLOCK
    due = 5 * count // 2 + 2 * b  # A test costs as much as several blocks, so none comes early.
    basis, projected = np.empty((size, size)), np.zeros((size, size))  # Paid for as they fill.
    basis[:b] = np.linalg.qr(np.random.default_rng(0).standard_normal((size, b)))[0].T
    for m in range(b, size - b, b):
        product, near = multiply(basis[m - b : m]), slice(max(m - 2 * b, 0), m)
        projected[m - b : m, near] = product @ basis[near].T
        product -= projected[m - b : m, near] @ basis[near]
        fresh, rest = scipy.linalg.qr(product.T, mode="economic", check_finite=False)
        fresh = fresh.T - fresh.T @ basis[:m].T @ basis[:m]
        basis[m : m + b] = np.linalg.inv(np.linalg.cholesky(fresh @ fresh.T)) @ fresh
        if m >= due:
            values, vectors = np.linalg.eigh(projected[:m, :m])
            values, vectors, due = values[-count:], vectors[:, -count:], m + m // 12
            if np.linalg.norm(rest @ vectors[-b:], axis=0).max() <= 1e-15 * values[-1]:
                return values, basis[:m].T @ vectors
    return scipy.linalg.eigh(multiply(np.eye(size)), subset_by_index=(size - count, size - 1))


def _even_nodes(arrays: MeshArrays, target: int) -> tuple[Floats, Floats]:
    """Return a rule of at least ``target`` nodes: the domain's centroids in a grid's boxes."""
    dim, low = arrays.x.shape[1], arrays.x.min(axis=0)
    volumes = cell_sizes(arrays.x, arrays.cells)[0]
    counts = np.ceil(100 * target * volumes / volumes.sum() * (1 - 1e-9)).astype(int)
    cell = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(cell)) - np.repeat(np.cumsum(counts) - counts, counts)
    places = barycentric(spread_points(dim, counts.max()))[within]
    points = np.einsum("nj,njk->nk", places, (arrays.x - low)[np.sort(arrays.cells, axis=1)[cell]])
    weights, side = (volumes / counts)[cell], np.ptp(arrays.x, axis=0).max() / target ** (1 / dim)
    while True:
        grid = (points / side).astype(np.int64)
        box = np.unique(np.ravel_multi_index(grid.T, grid.max(axis=0) + 1), return_inverse=True)[1]
        if box.max() + 1 >= target:
            break
        side *= min(0.97, ((box.max() + 1) / target) ** (1 / dim))
    total = np.bincount(box, weights)
    moments = np.column_stack([np.bincount(box, weights * c) for c in points.T])
    return low + moments / total[:, None], total
