"""A goal's whole error: the discretisation's, the statement's, and the data's oscillation.

The dual-weighted residual takes the forms of one mesh for the true problem. The error of the
statement, or modelling error (Braack and Ern, 2003), is the change of the residual when the problem
is stated on a finer mesh, weighted by the adjoint. That is exact for a change in the load. Where
the operator or a border changes, it only says where the error arises, and a solve says how much.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from .._types import Floats, Form
from ..mesh.fields import enriched_space
from ..mesh.grid import Grid
from ..mesh.regions import staircases
from ..mesh.transfer import prolong
from ..model.discrete import DiscreteProblem
from ..model.functionals import functional_of
from ..model.goals import Goal, require_goal
from ..model.interface import Model
from ..model.quadrature import with_rules
from .dual_weighted import GoalError, dual_weighted_residual, error_bar
from .gap import gap_of
from .norms import CellIntegrals
from .oscillation import functional_oscillation
from .restating import Restatement, Restater, Statement

#: An error below this share of another does not matter beside it.
MINOR = 0.1


class GoalEstimator:
    """Estimates the error of one goal of one problem, on any mesh. All is collective."""

    def __init__(self, model: Model, goal: Goal) -> None:
        require_goal(goal)
        self._model, self._goal = model, goal
        self._restate = Restater()

    def solve(self, grid: Grid) -> tuple[GoalError, Statement]:
        """Return the goal with the error of the discretisation, and what was solved."""
        with staircases(grid) as misplaced, closing(self._model.on(grid)) as problem:
            found = dual_weighted_residual(problem, self._goal)
        return found, Statement(problem, misplaced, found.solutions.goal)

    def _state(self, grid: Grid) -> Statement:
        with staircases(grid) as misplaced:
            problem = self._model.on(grid)
            return Statement(problem, misplaced, functional_of(self._goal, problem, problem.u))

    def whole(self, grid: Grid, samples: int) -> GoalError:
        """Return the goal with all three errors, from that many samples of each datum."""
        found, stated = self.solve(grid)
        others = self.statement_error(found, stated), self.oscillation_error(found, samples)
        return with_errors(found, *others)

    def statement_error(self, found: GoalError, stated: Statement) -> GoalError | None:
        """Return the error of the statement, or None if nothing changes with the mesh."""
        if (finer := self._restate(stated, self._state)) is None:
            return None
        comm, (terms, change) = found.grid.comm, self._change(found, stated, finer)

        # Richardson extrapolation. The bar allows for first order, whatever a field promises.
        error = change / (1 - finer.share_left)
        widening = 1 / (1 - max(finer.share_left, 0.5 * finer.uniform))
        sizes = finer.placed(np.abs(terms), abs(change)) * widening
        bar = error_bar(found.grid, widening * change, sizes)
        unresolved = abs(found.value) * finer.unresolved
        return replace(
            found, error=error, bar=bar + comm.allreduce(unresolved.sum()), sizes=sizes + unresolved
        )

    def _change(
        self, found: GoalError, stated: Statement, finer: Restatement
    ) -> tuple[Floats, float]:
        """Return by owned cell where the finer statement is felt, and how it changes the goal."""
        comm, terms = found.grid.comm, _weighted_change(found, stated, finer)
        change, size = comm.allreduce(terms.sum()), comm.allreduce(np.abs(terms).sum())
        moved = comm.allreduce(int(finer.moved.sum()))
        in_goal = stated.order(stated.goal.forms if stated.goal else [])
        in_operator = stated.order([stated.problem.jacobian]) or gap_of(found.grid) is not None
        if moved or in_goal or (in_operator and size > MINOR * found.bar):
            better = self.solve(finer.statement.problem.grid)[0]
            change = better.value + better.error - found.value - found.error
            # As much of that as the finer mesh's own bar may arise where its error does.
            own = np.bincount(finer.ancestors, better.sizes, len(terms))
            own *= min(better.bar, abs(change)) / (comm.allreduce(own.sum()) or 1)
            terms = np.abs(terms) + own
        return terms, change

    def oscillation_error(self, found: GoalError, samples: int) -> GoalError | None:
        """Return the error from rough data, or None if there are none."""
        problem, goal, z = found.problem, found.solutions.goal, _adjoint(found)
        # A flux through Dirichlet facets is itself a residual, which the adjoint takes in.
        own = [f for f in goal.forms if goal.lift is None or not _holds_any(f, goal.carried)]
        forms = [with_rules(-problem.residual_against(z), 2), *own]
        return error_of_rough_data(found, problem, forms, [found.u, z, *goal.carried], samples)


def error_of_rough_data(
    found: GoalError,
    problem: DiscreteProblem,
    forms: list[Form],
    known: list[fem.Function],
    samples: int,
) -> GoalError | None:
    """Return what quadrature misses of the functionals that make up J(u) − F(u; z). Collective."""
    missed, barriers = functional_oscillation(problem, forms, known, samples)
    comm, sizes = found.grid.comm, np.abs(missed) + barriers
    if not comm.allreduce(sizes.sum()):
        return None
    error = comm.allreduce(missed.sum())
    bar = error_bar(found.grid, error, np.abs(missed)) + comm.allreduce(barriers.sum())
    return replace(found, error=error, bar=bar, sizes=sizes)


def with_errors(found: GoalError, *others: GoalError | None) -> GoalError:
    """Add errors of other causes. Where they cancel, the bar stays that of the largest."""
    for other in filter(None, others):
        error, sizes = found.error + other.error, found.sizes + other.sizes
        bar = max(error_bar(found.grid, error, sizes), found.bar, other.bar)
        found = replace(found, error=error, bar=bar, sizes=sizes)
    return found


def _holds_any(form: Form, functions: tuple[fem.Function, ...]) -> bool:
    return any(f is g for f in form.coefficients() for g in functions)


def _adjoint(found: GoalError) -> fem.Function:
    """Return the goal's sensitivity to a source, in the enriched space."""
    solutions = found.solutions
    z = solutions.rich_z.copy()
    if solutions.goal.lift is not None:
        z.x.array[:] -= solutions.rich.raising @ solutions.goal.lift.x.array
    return z


def _weighted_change(found: GoalError, coarse: Statement, finer: Restatement) -> Floats:
    """Return by owned cell the change of J(u) − F(u; z), for the same u and z on both meshes.

    Both are enriched, so a term that vanishes for the exact solution, as Nitsche's do, adds little.
    """
    fine, count = finer.statement, len(found.sizes)
    u, z = found.solutions.rich_u, _adjoint(found)
    fine_u, fine_z = (fem.Function(enriched_space(fine.problem.u.function_space)) for _ in "uz")
    for function, carried in (u, fine_u), (z, fine_z):
        prolong(function, carried, finer.ancestors)
    stepped = found.grid.comm.allreduce(int(finer.moved.sum())) and not finer.uniform

    def by_cell(problem: DiscreteProblem, form: Form, w: fem.Function) -> Floats:
        form = with_rules(ufl.replace(form, {problem.u: w}), 2)
        values = np.nan_to_num(CellIntegrals(problem.grid, form)())
        return values if w is u else np.bincount(finer.ancestors, values, count)

    def terms(stated: Statement, u: fem.Function, z: fem.Function) -> Floats:
        total = -by_cell(stated.problem, stated.problem.residual_against(z), u)
        if stepped and stated.goal and not stated.goal.carried:
            for constant, own in zip(stated.goal.own, found.solutions.goal.own):
                constant.value = own.value
            total += sum(by_cell(stated.problem, form, u) for form in stated.goal.forms)
        return total

    def energy(problem: DiscreteProblem, u: fem.Function, z: fem.Function) -> Floats:
        form = ufl.replace(problem.jacobian, dict.fromkeys(problem.jacobian.arguments(), z))
        return np.abs(by_cell(problem, form, u))

    change = terms(fine, fine_u, fine_z) - terms(coarse, u, z)
    if stepped:
        # A cell that turns much stiffer keeps its flux, and not its gradient.
        before, after = energy(coarse.problem, u, z), energy(fine.problem, fine_u, fine_z)
        change *= finer.moved * np.divide(before, after, out=np.ones(count), where=after > before)
    return change
