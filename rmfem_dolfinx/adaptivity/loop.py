"""Solve, estimate, mark and refine, until the error is small enough."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._parallel import free_leftovers, progress_bar, together, warn
from .._types import Ints, one_of, positive, whole
from ..estimation.calibrated import estimate_error
from ..estimation.classical import babuska_rheinboldt_estimate, residual_estimate, zz_estimate
from ..estimation.estimate import ErrorEstimate, Subject
from ..estimation.paper import eta1, eta2
from ..mesh.domain import Domain, MeshLike
from ..mesh.grid import Grid, as_grid, view_like
from ..mesh.refinement import balanced, split
from ..mesh.simplex import cell_sizes
from ..model.interface import Model, Problem, as_model
from .coarsening import remesh_intervals
from .confirmation import FINE_CELLS, Finding, second_opinion, source_oscillation
from .marking import MARKINGS, fair_share, indicators_of, mark, mark_largest

Estimator = str | Callable[[fem.Function], ErrorEstimate] | None
_ESTIMATORS: dict[str, Callable[..., ErrorEstimate]] = {
    "calibrated": estimate_error,
    "eta1": eta1,
    "eta2": eta2,
    "residual": residual_estimate,
    "zz": zz_estimate,
    "babuska-rheinboldt": babuska_rheinboldt_estimate,
}


class Step(NamedTuple):
    """One row of the history."""

    cells: int
    unknowns: int
    estimate: float
    relative: float
    time: float  # Seconds since the start.


class History(tuple[Step, ...]):
    """The steps of an adaptive run. It prints as a table."""

    def __repr__(self) -> str:
        rows = [
            f"{i:>4} {s.cells:>9} {s.unknowns:>9} {s.estimate:>10.3e} "
            f"{s.relative:>9.2%} {s.time:>9.2f}"
            for i, s in enumerate(self)
        ]
        return "\n".join(["step     cells  unknowns   estimate  relative  time (s)", *rows])


@dataclass(frozen=True)
class AdaptResult:
    """What ``adapt`` returns.

    Attributes:
        solution: The solution on the adapted mesh.
        domain: That mesh, with its tags.
        estimate: The solution's ``ErrorEstimate``.
        converged: Whether the tolerance was met.
        history: For each step its ``cells``, ``unknowns``, ``estimate``, ``relative`` estimate
            and ``time`` in seconds since the start. It prints as a table.
    """

    solution: fem.Function
    domain: Domain
    estimate: ErrorEstimate
    converged: bool
    history: History


class _Task:
    """A problem and an estimator, as functions of any mesh."""

    def __init__(self, model: Model, estimator: Estimator) -> None:
        self.model = model
        self.estimator = "calibrated" if estimator is None else estimator
        if not callable(self.estimator):
            one_of("estimator", self.estimator, _ESTIMATORS)

    def solve(self, grid: Grid) -> fem.Function:
        with closing(self.model.on(grid)) as posed:
            self.diffusion = posed.diffusion
            return posed.solve()

    def _norm_arguments(self, grid: Grid) -> dict[str, Any]:
        if self.estimator in ("eta1", "eta2"):
            return {}
        return {"kappa": self.diffusion and self.diffusion.kappa, "cell_tags": grid.domain}

    def estimate(self, uh: fem.Function, grid: Grid) -> ErrorEstimate:
        if callable(self.estimator):
            with together(grid.comm, may_communicate=True):
                return self.estimator(uh)
        arguments = self._norm_arguments(grid)
        if self.estimator == "residual":
            if not self.diffusion:
                raise ValueError(
                    "The residual estimator needs the problem's source. For a problem of your "
                    "own, pass estimator=lambda uh: rm.residual_estimate(uh, source=...)."
                )
            arguments["source"] = self.diffusion.source
        return _ESTIMATORS[self.estimator](uh, **arguments)

    def _norm(self, uh: fem.Function, grid: Grid) -> Subject:
        return Subject(uh, **self._norm_arguments(grid))

    def hidden_error(self, run: AdaptResult, tol: float) -> Finding | None:
        """Return evidence that the error exceeds ``tol`` although its estimate does not."""
        if self.diffusion:
            finding = source_oscillation(self.diffusion, Grid(run.domain), run.solution)
            if finding[1] > tol:
                return finding
            if run.history[-1].cells >= FINE_CELLS:
                return None
        norm = None if callable(self.estimator) else self._norm
        finding = second_opinion(Grid(run.domain), run.solution, self.solve, self.estimate, norm)
        return finding if finding[1] > tol else None


def adapt(
    problem: Problem,
    mesh: MeshLike,
    *,
    tol: float,
    estimator: Estimator = None,
    marking: str = "doerfler",
    coarsen: bool = False,
    max_cells: int = 2_000_000,
    max_steps: int = 100,
    progress: bool | None = None,
    confirm: bool = True,
    callback: Callable[[AdaptResult], object] | None = None,
) -> AdaptResult:
    """Refine a mesh until the estimated relative error is at most ``tol``. Collective.

    At a limit it warns, and returns its best result with ``converged=False``.

    Args:
        problem: A ``Diffusion``, or a function from a mesh to a ``Function``. The function gets
            a ``Mesh`` if ``mesh`` is one, and else a ``Domain``.
        mesh: The first mesh, which is left as it is.
        tol: The relative error to reach.
        estimator: A function from the solution to an ``ErrorEstimate``; or ``"calibrated"``
            (the default), ``"eta1"``, ``"eta2"``, ``"residual"``, ``"zz"`` or
            ``"babuska-rheinboldt"``, which get the problem's data and tags where they take any.
        marking: See ``mark``. ``"equidistribution"`` goes on until no cell is marked.
        coarsen: In 1D, also merge cells whose error is far below their share.
        max_cells: No step has more cells. The confirming solve may have 2^d times as many.
        max_steps: The most steps, counting the first mesh.
        progress: Whether to show a bar. By default only a terminal or notebook gets one.
        confirm: Before stopping, look for what the mesh is too coarse to show: in the source of
            a ``Diffusion``, and by a solve on a finer mesh.
        callback: Called on every rank after each step, with the result so far.
    """
    tol, marking = positive("tol", tol), one_of("marking", marking, MARKINGS)
    max_cells, max_steps = whole("max_cells", max_cells), whole("max_steps", max_steps)
    task, grid = _Task(as_model(problem, view_like(mesh)), estimator), as_grid(mesh)
    if coarsen and grid.dim != 1:
        raise ValueError(f"coarsen=True works in 1D only, and this mesh is {grid.dim}D.")
    grid = grid.in_double() if task.model.follows_moves else grid
    comm, start, history, best = grid.comm, time.perf_counter(), History(), None
    with progress_bar(comm, progress, desc="adapting", unit="step") as bar:
        while True:
            uh = task.solve(grid)
            estimate = task.estimate(uh, grid)
            eta, dofmap = indicators_of(estimate), uh.function_space.dofmap
            sizes = grid.cell_count, dofmap.index_map.size_global * dofmap.index_map_bs
            seconds = comm.bcast(time.perf_counter() - start)
            history = History((*history, Step(*sizes, estimate.total, estimate.relative, seconds)))
            run = AdaptResult(uh, grid.domain, estimate, False, history)
            bar.set_postfix_str(f"{sizes[0]} cells, {estimate.relative:.2%}", refresh=False)
            bar.update()
            with together(comm, may_communicate=True):
                if callback is not None:
                    callback(run)
            # Refinement nests the meshes, so without coarsening the last solution is the best.
            if not (coarsen and best and best.estimate.relative < estimate.relative):
                best = run

            marked, seen = mark(estimate, marking, tol=tol), best.estimate.relative
            unmarked = not comm.allreduce(len(marked))
            if unmarked or (marking != "equidistribution" and estimate.relative <= tol):
                hidden = task.hidden_error(run, tol) if confirm else None
                if hidden is None:
                    return replace(run, converged=True)
                marked = mark_largest(comm, np.sqrt(hidden[0] + eta**2), "doerfler", 0.5)
                # The estimate would merge the very cells that it cannot see into.
                best, seen, coarsen = run, hidden[1], False
            if len(history) == max_steps:
                limit = f"max_steps={max_steps}"
                break
            if _too_small_to_split(grid, marked):
                limit = "the precision of the coordinates"
                break
            if coarsen:
                grid = remesh_intervals(grid, marked, eta, fair_share(estimate, tol))
            else:
                grid = balanced(split(grid, marked)[0])
            free_leftovers(comm, len(history))
            if grid.cell_count > max_cells:
                limit = f"max_cells={max_cells}"
                break
    warn(
        comm, f"adapt stopped at {limit} with a relative error of about {seen:.3g}; tol is {tol:g}."
    )
    return replace(best, history=history)


def _too_small_to_split(grid: Grid, marked: Ints) -> bool:
    corners = grid.cells[marked]
    eps, widths = np.finfo(grid.mesh.geometry.x.dtype).eps, cell_sizes(grid.x, corners)[1]
    rounding = eps * np.abs(grid.x[corners]).max(axis=(1, 2))
    return grid.comm.allreduce(int((widths < 64 * rounding).any())) > 0
