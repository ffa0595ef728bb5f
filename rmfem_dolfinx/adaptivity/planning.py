"""Long steps of refinement, planned to end just within the tolerance.

Dörfler's rule halves an error in a step or two, and the steps together cost three times the last.
Once the error falls as it should, each cell's part can be predicted: splitting divides it by 2^2p.
Then a step may split a cell several times, and divide the error as a uniform refinement would.
The steps are counted back from the tolerance, so the one before the last is where a check is due.
"""

import math

from mpi4py import MPI

import numpy as np

from .._types import Bools, Floats
from ..geometry.simplex import cell_sizes
from ..mesh.grid import Grid
from ..mesh.refinement import split
from .marking import too_small_to_split
from .target import Assessment, Verdict
from .thresholds import RESOLVED

#: A run is predictable if its last step reached this share of the order of convergence.
_STEADY = 0.5
#: The share of the tolerance to aim at. Predictions are off by about a tenth, and a miss costs a
#: whole step.
_AIM = 0.85
#: A step on the way divides the error by at least this much.
_LEAST_GAIN = 1.5
#: A vertex may be singular if its cells hold this share of the error. So there are few.
_PEAK_SHARE = 0.02
#: Each split leaves this share of the error at such a vertex: that of a crack's r^½.
_LEFT_AT_PEAK = 0.5
#: The most times that a step splits a cell.
_MOST_SPLITS = 6
#: A mesh may have this many times the cells that it needs, since another would cost time too;
#: or more, if it has been solved on already.
_WASTE, _WASTE_IF_SOLVED = 1.5, 2.0
#: Further meshes that a step may make to find one that is not wasteful.
_RETRIES = 2


class Planner:
    """Plans the steps of one run for as long as its error falls as predicted. All is collective."""

    def __init__(self, max_cells: int) -> None:
        self._max_cells = max_cells
        self._last: tuple[int, float] | None = None  # The cells and the excess of the last mesh.

    def solved_mesh(self, found: Assessment, verdict: Verdict) -> Assessment | None:
        """Return the mesh of a check, if it is nearly as good a next step as any, and so free."""
        if (finer := found.finer) is None or not _is_plain(verdict):
            return None
        cells = finer.grid.cell_count
        gain = min(found.error / (finer.error or math.inf), verdict.excess / _AIM)
        if cells > min(_WASTE_IF_SOLVED * _cells_for(found, gain), self._max_cells):
            return None
        self._last = found.grid.cell_count, verdict.excess
        return finer

    def next_mesh(self, found: Assessment, verdict: Verdict, eta: Floats) -> Grid | None:
        """Return the next mesh, or None if no prediction can be trusted."""
        grid, excess, last = found.grid, verdict.excess, self._last
        self._last = grid.cell_count, excess
        if last is None or not _is_plain(verdict) or not grid.comm.allreduce(eta @ eta):
            return None
        if found.relative(1.0) > RESOLVED:  # Indicators mislead until then, as in a locked beam.
            return None
        due_to_fall_by = (grid.cell_count / last[0]) ** (found.order / grid.dim)
        if last[1] / excess < due_to_fall_by**_STEADY:
            return None
        if _WASTE * _cells_for(found, excess / _AIM) > self._max_cells:
            return None  # The tolerance may be out of reach, and short steps come nearer the limit.
        squares = (eta / grid.comm.allreduce(eta.max(initial=0), op=MPI.MAX)) ** 2
        gain = planned_gain(excess, found.order) ** found.power
        planned = _without_waste(grid, squares, gain, found.order * found.power)
        return planned if grid.cell_count < planned.cell_count <= self._max_cells else None


def _is_plain(verdict: Verdict) -> bool:
    """Tell whether the error is too large, and of the discretisation alone."""
    troubled = verdict.hidden or verdict.obstacle or verdict.cause
    return 1 < verdict.excess < math.inf and not troubled


def _cells_for(found: Assessment, gain: float) -> float:
    """Return the number of cells that would divide the error by ``gain``, at its best rate."""
    return found.grid.cell_count * min(gain, 1e30) ** (found.grid.dim / found.order)


def planned_gain(excess: float, order: int) -> float:
    """Return the factor by which the next step should divide an error that falls like h^order."""
    whole, uniform = excess / _AIM, 2**order
    if excess <= uniform:
        return whole
    later_steps = max(math.ceil(math.log(whole / _LEAST_GAIN, uniform)) - 1, 1)
    return max(whole / uniform**later_steps, _LEAST_GAIN)


def _without_waste(grid: Grid, squares: Floats, gain: float, rate: int) -> Grid:
    """Refine for a gain, and ask for less if conformity has split far more cells, as in 3D."""
    asked, (best, reached) = gain, _refined_for(grid, squares, gain, rate)
    for _ in range(_RETRIES):
        if reached <= gain * _WASTE ** (rate / grid.dim):
            break
        asked **= math.log(gain) / math.log(reached)
        smaller, reached = _refined_for(grid, squares, asked, rate)
        if reached < gain or smaller.cell_count == best.cell_count:
            break
        best = smaller
    return best


def _refined_for(grid: Grid, squares: Floats, gain: float, rate: int) -> tuple[Grid, float]:
    """Return a mesh on which the η²_K should sum to ``gain`` times less, and its likely gain.

    Args:
        grid: The mesh.
        squares: η²_K on its owned cells.
        gain: Above one.
        rate: Their sum falls like h to this power.
    """
    before_all = grid.comm.allreduce(squares.sum())
    per_split = rate + grid.dim  # Each child has 2^-per_split of its parent's η².
    threshold = _threshold(grid.comm, squares, gain, rate, per_split)
    volumes = cell_sizes(grid.x, grid.cells)[0]
    peaks = _peaks(grid, squares, np.log(squares + 1e-300) - per_split / grid.dim * np.log(volumes))

    def left_by_a_split(grid: Grid) -> Floats:
        return np.where(_touching(grid, peaks), _LEFT_AT_PEAK, 2.0**-per_split)

    # The cells that need most splits go first, while the mesh is still small.
    for depth in range(_MOST_SPLITS, 0, -1):
        splits = _splits(squares, threshold, -np.log2(left_by_a_split(grid)))
        marked = np.flatnonzero((splits >= depth) & ~too_small_to_split(grid))
        if grid.comm.allreduce(len(marked)):
            grid, parents = split(grid, marked)
            volumes, before = cell_sizes(grid.x, grid.cells)[0], volumes[parents]
            halvings = np.log2(before / volumes) / grid.dim
            squares = squares[parents] * left_by_a_split(grid) ** halvings
    return grid, before_all / grid.comm.allreduce(squares.sum())


def _splits(squares: Floats, threshold: float, per_split: Floats | float) -> Floats:
    """Return how often each cell must be split for no descendant to exceed the threshold."""
    return np.ceil(np.log2(np.maximum(squares / threshold, 1)) / per_split)


def _threshold(comm: MPI.Comm, squares: Floats, gain: float, rate: int, per_split: int) -> float:
    """Return the largest η²_K to allow, so that the predicted sum is ``gain`` times less."""
    wanted = comm.allreduce(squares.sum()) / gain
    high = comm.allreduce(squares.max(initial=0), op=MPI.MAX)
    low = wanted / comm.allreduce(len(squares)) / 2 ** (_MOST_SPLITS * per_split)
    for _ in range(16):  # Bisection needs no rank to see the others' indicators.
        middle = math.sqrt(low) * math.sqrt(high)
        left = squares @ 2 ** (-rate * _splits(squares, middle, per_split))
        low, high = (middle, high) if comm.allreduce(left) <= wanted else (low, middle)
    return low


def _peaks(grid: Grid, squares: Floats, log_density: Floats) -> Floats:
    """Return the places of the vertices that seem singular: much error, and its density's peak."""
    corners, count = grid.cells.ravel(), len(grid.x)
    by_cell = squares, log_density, np.ones(len(squares))
    sums = np.column_stack([np.bincount(corners, w.repeat(grid.dim + 1), count) for w in by_cell])
    error, logs, cells = grid.vertices.combine(sums.astype(np.float64), np.add).T
    # The mean is geometric, so that a peak does not lift its neighbours.
    mean = (logs / np.maximum(cells, 1))[grid.cells]
    beaten = np.zeros(count, bool)
    beaten[grid.cells[mean < mean.max(axis=1, keepdims=True) - 1e-6]] = True
    heavy = error > _PEAK_SHARE * grid.comm.allreduce(squares.sum())
    return grid.x[heavy & ~grid.vertices.combine(beaten, np.logical_or)]


def _touching(grid: Grid, places: Floats) -> Bools:
    """Tell which owned cells have a vertex at one of these places."""
    there = np.logical_and.reduce([np.isin(grid.x[:, k], places[:, k]) for k in range(grid.dim)])
    near = np.flatnonzero(there)
    there[near] = (grid.x[near, None] == places).all(axis=2).any(axis=1)
    return there[grid.cells].any(axis=1)
