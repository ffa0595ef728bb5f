"""The error of a goal in time: the mesh's part and the steps' part.

The mesh's part is the change of the goal when the same steps are taken in V⁺, on cells that follow
the shapes. The steps' part comes from halving them, and they are halved until it hardly matters.
"""

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..mesh.curved.bending import bend, offsets_at, with_degree
from ..mesh.fields import cell_dofs
from ..mesh.grid import Grid
from ..mesh.regions import without_staircase_warnings
from ..model.goals import Goal
from ..model.integration import MOST_HALVINGS, Steps, states_at
from ..model.recorder import Recorder, recorder_of_goals
from ..model.transient import TransientProblem
from .adjoint_in_time import MeanState, weighted_residual
from .enriched_in_time import enriched_problem
from .enriched_space import EnrichedSpace, enrich
from .gap import Gap, gap_motion, gap_of

#: The steps are halved until their error is this share of the mesh's, or this share of the error
#: that is allowed. At fourth order that is cheap, and it leaves refinement nothing else to see.
_OF_MESH_ERROR, _OF_ALLOWED = 0.1, 0.03
#: So below this share of what is allowed, the change between two meshes may be the steps' doing.
_STEPS_NOISE = 0.1
#: Newton's method and the Krylov space leave this share of the terms that make up the goal.
_SOLVER_NOISE = 1e-10
#: The first steps have the local error that is allowed for the goal, within these limits.
_TIGHTEST, _LOOSEST = 1e-6, 1e-3
#: Each enlargement of the Krylov space gains about this many digits.
_DIGITS_PER_ENLARGEMENT = 1.3
#: The share of a run's error that halving its steps is taken to leave. The estimate is then within
#: 20% at any order from 1.6 up; Dirichlet data that vary can lower the method's 4 to about 2.
_LEFT_BY_HALVING = 1 / 6
#: If halvings show a larger share, that is taken, up to this one: an order of 0.6.
_MOST_LEFT = 2 / 3
#: A gap's effect to first order comes from closing this share of it, so that no cell folds.
_SHARE_OF_GAP = 1e-3


@dataclass(frozen=True)
class Tolerance:
    """The error that is allowed for a goal: relative to its value, or absolute."""

    relative: float = 1e-4
    absolute: float = 0.0


@dataclass(frozen=True)
class RunInTime:
    """A goal in time on one mesh, with the parts of its error. It outlives the problem's solver.

    Attributes:
        problem: What was solved. Its ``u`` is the solution at the goal's last time.
        rich: Its V⁺.
        goal: What was asked.
        steps: Those that gave ``value``.
        value: The goal.
        space_error: What the mesh takes from the true value.
        time_error: What the steps take.
        at_corners: The signed shares of the owned cells' corners in the former, roughly.
        mean: One state that stands for the run.
        scale: The size of the terms that make up the goal.
        noise: The error that rounding, or the choice of steps, could explain.
    """

    problem: TransientProblem
    rich: EnrichedSpace
    goal: Goal
    steps: Steps
    value: float
    space_error: float
    time_error: float
    at_corners: Floats
    mean: MeanState
    scale: float
    noise: float

    @property
    def sizes(self) -> Floats:
        """The size of each owned cell's share. What the adjoint has not placed is spread evenly."""
        grid, sizes = self.problem.grid, np.abs(self.at_corners).sum(axis=1)
        unplaced = max(abs(self.space_error) - grid.comm.allreduce(sizes.sum()), 0)
        return sizes + unplaced / grid.cell_count

    @without_staircase_warnings()
    def gap_error(self, gap: Gap) -> Floats:
        """Return each owned cell's part of what closing a gap changes. Collective."""
        grid, motion, shares = self.problem.grid, gap_motion(self.problem.grid, gap), []
        moves = motion.x.array[cell_dofs(motion.function_space, slice(len(grid.cells)))]
        for share in (0, _SHARE_OF_GAP):
            with ExitStack() as stack:
                problem = stack.enter_context(closing(self.problem.restated(grid)))
                moved = _raised(grid, gap, share * moves)
                recorder = _reference(problem, moved, self.goal, stack)
                shares.append(
                    weighted_residual(problem, self.steps, self.rich, recorder).at_corners
                )
        return (shares[1] - shares[0]).sum(axis=1) / _SHARE_OF_GAP


@without_staircase_warnings()  # The caller has measured them.
def run_in_time(problem: TransientProblem, goal: Goal, tol: Tolerance) -> RunInTime:
    """Solve for a goal in time, and estimate its error. It closes the problem. Collective."""
    with ExitStack() as stack:
        stack.enter_context(closing(problem))
        recorder, shaped = recorder_of_goals(problem, [goal]), None
        steps = _first_steps(recorder, tol)
        value = float(recorder.values(steps)[0])
        if not math.isfinite(value):
            raise ValueError(f"The goal is {value}, and must be finite.")
        rich = enrich(problem)
        if (gap := gap_of(problem.grid)) is not None:
            bend(shaped := _raised(problem.grid, gap, 0.0))
        reference = _reference(problem, shaped, goal, stack)
        space_error = float(reference.values(steps)[0]) - value
        at_corners, scale, mean = weighted_residual(problem, steps, rich, reference)

        allowed, noise = max(tol.relative * abs(value), tol.absolute), _SOLVER_NOISE * scale
        enough = max(_OF_MESH_ERROR * abs(space_error), _OF_ALLOWED * allowed, noise)
        finer, value, time_error = _halved(recorder, steps, value, enough)
        if finer.halvings > steps.halvings:
            space_error = float(reference.values(finer)[0]) - value
        [last] = states_at(problem, recorder.times[-1:], finer)
    problem.put(last.u, last.rate)
    noise = max(noise, _STEPS_NOISE * allowed * recorder.takes_steps)
    return RunInTime(
        problem, rich, goal, finer, value, space_error, time_error, at_corners, mean, scale, noise
    )


def _first_steps(recorder: Recorder, tol: Tolerance) -> Steps:
    relative = tol.relative or _LOOSEST
    if recorder.takes_steps:
        return recorder.first_steps(min(max(relative, _TIGHTEST), _LOOSEST))
    # The error of the Krylov space in V⁺ is not measured, so it is made small beforehand.
    digits = max(-math.log10(relative), 4)
    return recorder.first_steps(relative)._replace(halvings=int(digits / _DIGITS_PER_ENLARGEMENT))


def _halved(
    recorder: Recorder, steps: Steps, value: float, enough: float
) -> tuple[Steps, float, float]:
    """Halve the steps until their error is small enough; return them, the goal and that error."""
    before = math.inf
    for halving in range(MOST_HALVINGS + 1):
        change = float(recorder.values(steps.halved())[0]) - value
        error = change / (1 - min(max(abs(change / before), _LEFT_BY_HALVING), _MOST_LEFT))
        if abs(error) <= enough or halving == MOST_HALVINGS:
            break
        steps, value, before = steps.halved(), value + change, change
    return steps, value, error


def _raised(grid: Grid, gap: Gap, moves: Floats | float) -> Grid:
    """Return the mesh with cells of the gap's degree, and with their nodes moved."""
    offsets = offsets_at(grid, gap.degree, np.arange(len(grid.cells)))
    return with_degree(grid, gap.degree, offsets + moves)


def _reference(
    problem: TransientProblem, moved: Grid | None, goal: Goal, stack: ExitStack
) -> Recorder:
    """Return the goal of the problem in V⁺, on its own mesh or on a moved one."""
    if moved is not None:
        problem = stack.enter_context(closing(problem.restated(moved)))
    enriched = stack.enter_context(closing(enriched_problem(problem)))
    return recorder_of_goals(enriched, [goal])
