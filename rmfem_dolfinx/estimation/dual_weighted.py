"""A goal's error by the dual-weighted residual method (Becker and Rannacher, 2001).

With r_u and r_z the residuals of the solution and of the adjoint, and e_u and e_z their errors,

    J(exact) − J(u) = ½ r_u(e_z) + ½ r_z(e_u),

to third order even if the problem or the goal is not linear. The terms are localised by a partition
of unity, so no integration by parts is needed (Richter and Wick, 2015).
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._forms import compile_form
from .._types import Floats
from ..mesh.fields import by_cell, sum_over_ranks
from ..mesh.grid import Grid
from ..mesh.transfer import owned_size
from ..model.discrete import DiscreteProblem
from ..model.functionals import functional_of
from ..model.goals import Goal
from ..model.quadrature import with_rules
from .gap import Gap, gap_of
from .goal_gap import goal_gap_error
from .norms import CellIntegrals
from .primal_dual import PrimalDual, primal_dual

#: The share of the contributions' summed sizes that an error bar keeps, however they cancel. It is
#: a rule of thumb.
_UNCANCELLED = 0.25
#: A solution is resolved if its error is below this share of it. That too is a rule of thumb.
_RESOLVED = 0.05


@dataclass(frozen=True)
class GoalError:
    """A goal on one mesh, with its error. It outlives the problem's solver.

    Attributes:
        value: The goal of the finite element solution.
        error: The estimate of the true value less that.
        bar: Its size, or more where large contributions cancel.
        sizes: The size of each owned cell's contribution.
        solutions: What the estimate was made from.
        time_error: For a goal in time, the part of ``error`` that the steps make.
        gap_size: The part of all ranks' ``sizes`` that the gap to a curved boundary makes.
    """

    value: float
    error: float
    bar: float
    sizes: Floats
    solutions: PrimalDual
    time_error: float = 0.0
    gap_size: float = 0.0

    @property
    def problem(self) -> DiscreteProblem:
        """What was solved."""
        return self.solutions.problem

    @property
    def grid(self) -> Grid:
        """Its mesh."""
        return self.problem.grid

    @property
    def u(self) -> fem.Function:
        """Its solution."""
        return self.problem.u

    @property
    def degree(self) -> int:
        """The goal's error should fall like h to twice this power."""
        return self.solutions.rich.degree

    @property
    def adjoint(self) -> Floats:
        """The goal's sensitivity to a source, ``(owned cells, nodes, components)``."""
        return by_cell(self.solutions.adjoint, self.grid)

    @property
    def noise(self) -> float:
        """The error that rounding could explain."""
        return self.solutions.noise

    def is_resolved(self) -> bool:
        """Tell whether the solution's mean error is small beside its size. Collective."""
        error, solution = self.solutions.primal_error.error, self.solutions.rich_u.x.array
        owned = self.solutions.rich.owned
        sums = self.grid.comm.allreduce(np.abs([error[owned], solution[owned]]).sum(axis=1))
        return sums[0] <= _RESOLVED * sums[1]

    def gap_error(self, gap: Gap) -> Floats:
        """Return each owned cell's part of what closing a gap changes. Collective."""
        return goal_gap_error(self.solutions, gap)


def dual_weighted_residual(problem: DiscreteProblem, goal: Goal) -> GoalError:
    """Solve a problem, and return a goal with its error. Collective."""
    if not problem.has_equation:
        raise TypeError(
            "A goal's error needs the equation, and a plain Function has none. Let the "
            "problem return an rm.WeakForm."
        )
    functional = functional_of(goal, problem, problem.solve())
    value = functional.value()
    solutions, gap = primal_dual(problem, functional, value), gap_of(problem.grid)

    weighted = _weighted(solutions, solutions.primal_error.error, solutions.dual_error.error)
    unplaced = _whole_error(solutions) - weighted.sum()
    at_corners, unsolved = (
        weighted + _beyond_enrichment(solutions, weighted, gap),
        _unsolved(solutions),
    )
    placed = _by_cell_if_smaller(solutions, unsolved, beside=at_corners)
    at_corners, unplaced = at_corners + placed, unplaced + unsolved.sum() - placed.sum()
    of_gap = np.zeros(len(at_corners)) if gap is None else goal_gap_error(solutions, gap)

    comm, sizes = problem.grid.comm, np.abs(at_corners).sum(axis=1) + np.abs(of_gap)
    error = float(comm.allreduce(at_corners.sum() + of_gap.sum() + unplaced))
    bar, gap_size = error_bar(problem.grid, error, sizes), comm.allreduce(np.abs(of_gap).sum())
    return GoalError(value, error, bar, sizes, solutions, gap_size=gap_size)


def error_bar(grid: Grid, error: float, sizes: Floats) -> float:
    """Return the bar of an error whose cells' contributions have these sizes. Collective."""
    return max(abs(error), _UNCANCELLED * float(grid.comm.allreduce(sizes.sum())))


def _weighted(solutions: PrimalDual, of_u: Floats, of_z: Floats) -> Floats:
    """Return ½ r_u(e_z − I e_z) + ½ r_z(e_u − I e_u) at each owned cell's corners.

    On Dirichlet facets e_u is the error of the data. That counts in full, as no mirror term has it.
    """
    rich = solutions.rich
    primal = solutions.primal_residual * rich.less_interpolant(of_z)
    dual = solutions.dual_residual * (1 + rich.held) * rich.less_interpolant(of_u)
    return rich.at_corners((primal + dual) / 2)


def _whole_error(solutions: PrimalDual) -> float:
    """Return this rank's part of the error, with what the inexact solves in V⁺ have left."""
    u, z = solutions.primal_error, solutions.dual_error
    primal = (solutions.primal_residual + u.residual) * z.error
    dual = (solutions.dual_residual + z.residual) * u.error
    return float((primal + dual) @ solutions.rich.owned / 2)


def _beyond_enrichment(solutions: PrimalDual, weighted: Floats, gap: Gap | None) -> Floats:
    """Return at each owned cell's corners the error that V⁺ too is likely to miss.

    Where patch recovery fails for both u and z, they are singular, and one more degree is taken
    to find half of what the recovery misses. There are two measures of that. A recovery that is
    noise inflates one, and that of a smooth function the other, so the smaller is taken.
    """
    grid, rich = solutions.problem.grid, solutions.rich
    u, z = solutions.primal_error, solutions.dual_error
    recovered = (u.guess != 0) | (z.guess != 0)
    by_residuals = weighted - _weighted(solutions, u.guess, z.guess)
    by_energy = rich.at_corners(recovered * (u.rough_load * z.rough + z.rough_load * u.rough) / 2)
    missed = by_energy.clip(by_residuals.clip(max=0), by_residuals.clip(min=0))
    if gap is not None:  # The true shape has no singularities at the polygon's kinks.
        beside_gap = np.zeros(len(grid.x), bool)
        beside_gap[grid.cells[gap.cells]] = True
        missed[grid.vertices.combine(beside_gap, np.logical_or)[grid.cells]] = 0
    return missed


def _unsolved(solutions: PrimalDual) -> Floats:
    """Return r_u(z) at each owned cell's corners: what quadrature and solver have left in V."""
    problem, rich = solutions.problem, solutions.rich
    residual = rich.restricted(solutions.primal_residual)
    residual = sum_over_ranks(problem.u.function_space, residual)
    if solutions.goal.lift is not None:
        # A flux is the residual at Dirichlet dofs, so it has the quadrature's error there too.
        own = -fem.assemble_vector(compile_form(problem.residual)).array
        if len(problem.point_loads):
            own += problem.point_loads.vector(problem.u.function_space)
        held = problem.dirichlet_dofs
        residual[held] -= sum_over_ranks(problem.u.function_space, own)[held]
    else:
        residual[problem.dirichlet_dofs] = 0
    terms = (residual * solutions.adjoint.x.array)[: owned_size(problem.u.function_space)]
    # The interpolant of V⁺ spreads each term over the dofs at its place.
    spread = abs(rich.lowering[: len(terms)])
    return rich.at_corners(sum_over_ranks(rich.space, terms / spread.sum(axis=1) @ spread))


def _by_cell_if_smaller(solutions: PrimalDual, unsolved: Floats, beside: Floats) -> Floats:
    """Return quadrature's error cell by cell, if by vertex it is mostly terms that cancel.

    Where κ jumps inside a cell, its vertices get opposite terms that no refinement shrinks. The
    other way takes two more assemblies, so it is tried only if those terms matter.
    """
    problem, z = solutions.problem, solutions.adjoint
    grid, sums = problem.grid, [unsolved.sum(), np.abs(unsolved).sum(), np.abs(beside).sum()]
    total, size, others = grid.comm.allreduce(np.array(sums))
    if _UNCANCELLED * size <= max(abs(total), _UNCANCELLED**2 * others, solutions.noise):
        return unsolved
    raised = fem.Function(solutions.rich.space)
    raised.x.array[:] = solutions.rich.raising @ z.x.array
    forms = problem.residual_against(z), with_rules(problem.residual_against(raised), 2)
    own, better = (CellIntegrals(grid, form)() for form in forms)
    if not grid.comm.allreduce(np.abs(own - better).sum()) < size:
        return unsolved
    return np.broadcast_to((own - better)[:, None] / (grid.dim + 1), unsolved.shape)
