"""A goal in time behind the interface of any other, for ``estimate_goal`` and ``adapt``."""

from contextlib import closing
from dataclasses import dataclass
from typing import override

import numpy as np
from dolfinx import fem

from .._types import Floats
from ..mesh.grid import Grid
from ..mesh.regions import staircases, without_staircase_warnings
from ..model.functionals import Functional
from ..model.goals import At, Goal, require_goal, terms_of
from ..model.interface import Model
from ..model.recorder import recorder_of_goals
from ..model.transient import as_transient
from .dual_weighted import GoalError, error_bar
from .enriched_in_time import enriched_problem
from .gap import Gap
from .goal_in_time import RunInTime, Tolerance, run_in_time
from .restating import Restatement, Statement
from .statement import GoalEstimator, error_of_rough_data

#: A run resolves its solution once the goal's error is under this share of the terms that make it.
_RESOLVED_TERMS = 0.1


def goal_estimator(model: Model, goal: Goal, tol: Tolerance) -> GoalEstimator:
    """Return the estimator for a goal. ``tol`` sets how fine the steps of one in time must be."""
    require_goal(goal)
    if any(isinstance(term, At) for _, term in terms_of(goal)):
        return _EstimatorInTime(model, goal, tol)
    return GoalEstimator(model, goal)


@dataclass(frozen=True)
class _ErrorInTime(GoalError):
    """A ``GoalError`` that was made from a run in time."""

    solutions: RunInTime  # type: ignore[assignment]

    @override
    def is_resolved(self) -> bool:
        return self.bar <= _RESOLVED_TERMS * self.solutions.scale

    @override
    def gap_error(self, gap: Gap) -> Floats:
        return self.solutions.gap_error(gap)


class _EstimatorInTime(GoalEstimator):
    """Estimates the error of a sum of ``At``s."""

    def __init__(self, model: Model, goal: Goal, tol: Tolerance) -> None:
        super().__init__(model, goal)
        self._tol = tol

    @override
    def solve(self, grid: Grid) -> tuple[GoalError, Statement]:
        stated = self._state(grid)
        run = run_in_time(as_transient(stated.problem), self._goal, self._tol)
        bar = error_bar(stated.problem.grid, run.space_error, sizes := run.sizes)
        error, bar = run.space_error + run.time_error, bar + abs(run.time_error)
        return _ErrorInTime(run.value, error, bar, sizes, run, run.time_error), stated

    @override
    def _state(self, grid: Grid) -> Statement:
        with staircases(grid) as misplaced:
            problem = self._model.on(grid)
            first, *others = recorder_of_goals(as_transient(problem), [self._goal]).observables
        assert isinstance(first, Functional)
        return Statement(problem, misplaced, None if others else first)

    @override
    def _change(
        self, found: GoalError, stated: Statement, finer: Restatement
    ) -> tuple[Floats, float]:
        """Only a run on the finer mesh tells, and not where."""
        better = self.solve(finer.statement.problem.grid)[0]
        return np.zeros(len(found.sizes)), better.value + better.error - found.value - found.error

    @override
    @without_staircase_warnings()
    def oscillation_error(self, found: GoalError, samples: int) -> GoalError | None:
        """The mesh's error came from a run in V⁺, so what is left is what its rules miss."""
        assert isinstance(found, _ErrorInTime)
        problem, mean, rich = found.solutions.problem, found.solutions.mean, found.solutions.rich
        last = problem.u.x.array.copy(), problem.rate.x.array.copy()
        try:
            with closing(enriched_problem(problem)) as higher:
                z, first_z = (fem.Function(higher.u.function_space) for _ in range(2))
                z.x.array[:], first_z.x.array[:] = mean.adjoint, mean.first_adjoint
                higher.put(rich.raising @ mean.u, rich.raising @ mean.rate)
                higher.clock.reading = mean.data
                forms = [-higher.residual_against(z), higher.initial_term(first_z)]
                forms = [form for form in forms if form is not None]
                known = [higher.u, higher.rate, z, first_z]
                return error_of_rough_data(found, higher, forms, known, samples)
        finally:
            problem.put(*last)
