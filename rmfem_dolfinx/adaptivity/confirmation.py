"""Looking for error that leaves no trace in the solution, before convergence is declared."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from .._parallel import together
from .._types import Floats
from ..estimation.estimate import ErrorEstimate, Subject
from ..mesh.grid import Grid
from ..mesh.locate import weights_in
from ..mesh.refinement import split
from ..mesh.simplex import cell_diameters, cell_sizes, spread_points
from ..model.data import CellDatum
from ..model.diffusion import Diffusion
from .marking import indicators_of

#: A mesh is refined to at least this many cells for the second opinion.
FINE_CELLS = 8192
#: The source is sampled at about this many points, or 16 a cell if that is more.
_SOURCE_SAMPLES = 2**20

#: Squared errors on the owned cells, and the relative error that they amount to.
Finding = tuple[Floats, float]


def _relative(subject: Subject, squares: Floats) -> float:
    energy, noise = subject.energies()
    sums = np.array([squares.sum(), energy.sum(), noise])
    error, norm, noise = np.sqrt(subject.grid.comm.allreduce(sums))
    return 0.0 if error <= noise else float(error / norm) if norm else np.inf


def source_oscillation(problem: Diffusion, grid: Grid, uh: fem.Function) -> Finding:
    """Bound what the part of f that varies within cells adds to the error. Collective."""
    subject, comm = Subject(uh, problem.kappa, grid.domain), grid.comm
    grid = subject.grid
    source = CellDatum(grid, "source", problem.source)
    volumes, variance = cell_sizes(grid.x, grid.cells)[0], np.zeros(len(grid.cells))
    wanted = _SOURCE_SAMPLES * volumes / comm.allreduce(volumes.sum())
    counts = np.where(wanted <= 16, 16, np.where(wanted <= 256, 256, 4096))
    for count in (16, 256, 4096) if source.degree else ():
        cells = np.flatnonzero(counts == count).astype(np.int32)
        if comm.allreduce(len(cells)):
            with together(comm):
                for batch, values in source.batches(spread_points(grid.dim, count), cells):
                    variance[batch] = values.var(axis=1)
    poincare = cell_diameters(grid.x, grid.cells) / np.pi
    squares = poincare**2 * variance * volumes / np.linalg.eigvalsh(subject.kappa)[:, 0]
    return squares, _relative(subject, squares)


def second_opinion(
    grid: Grid,
    uh: fem.Function,
    solve: Callable[[Grid], fem.Function],
    estimate: Callable[[fem.Function, Grid], ErrorEstimate],
    norm: Callable[[fem.Function, Grid], Subject] | None,
) -> Finding:
    """Solve on a uniformly finer mesh, and see whether the error seems larger from there.

    Collective. The estimate there should be smaller than here. So should the change of the
    solution, which is measured if the estimator's ``norm`` is known.
    """
    fine, ancestors = split(grid)
    while fine.cell_count < FINE_CELLS:
        fine, parents = split(fine)
        ancestors = ancestors[parents]
    better = solve(fine)
    there = estimate(better, fine)
    squares, relative = indicators_of(there) ** 2, there.relative
    if norm is not None:
        subject, coarse = norm(better, fine), Subject(uh)
        cell = np.full(len(fine.x), -1)
        cell[fine.cells] = ancestors[:, None]
        vertices = np.flatnonzero(cell >= 0)
        corners = grid.cells[cell[vertices]]
        weights = weights_in(grid.x, corners, fine.x[vertices, : fine.dim])[0]
        change = subject.values.copy()
        change[vertices] -= np.einsum("vj,vjc->vc", weights, coarse.values[corners])
        moved = subject.energies(change)[0]
        # A constant solution changes by its solver's error alone, which is all of its norm.
        level = np.abs(subject.values).max(initial=0)
        if grid.comm.allreduce(int((np.abs(change[vertices]) > 1e-9 * level).any())):
            squares, relative = squares + moved, max(relative, _relative(subject, moved))
        else:
            relative = 0.0
    return np.bincount(ancestors, squares, len(grid.cells)), relative
