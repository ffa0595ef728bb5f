"""What a goal owes to the gap between the mesh and the true shape: its shape derivative."""

import numpy as np
import ufl
from dolfinx import fem

from .._forms import compile_expression
from .._types import Expr, Floats
from ..mesh.fields import cell_dofs, field_dofs, fields_of, lagrange_degree, nodes_of
from ..mesh.p1 import dg0_function
from ..model.discrete import DiscreteProblem
from ..model.quadrature import with_rules
from .gap import Gap, averaged, gap_motion
from .norms import CellIntegrals
from .primal_dual import PrimalDual
from .shape_derivative import shape_change


def goal_gap_error(solutions: PrimalDual, gap: Gap) -> Floats:
    """Return each owned cell's part of what closing a gap changes, to first order. Collective.

    That is the change of the Lagrangian J(u) − F(u; z), with u and z carried along by the mesh.
    """
    problem, goal = solutions.problem, solutions.goal
    grid, enriched = problem.grid, {problem.u: solutions.rich_u}
    motion, is_p1 = gap_motion(grid, gap), lagrange_degree(problem.u.function_space) == 1
    carried = dict.fromkeys((solutions.rich_u, solutions.rich_z, *goal.carried))
    if not is_p1:
        carried[solutions.rich_u] = _change_of_data(problem, gap, motion)
    lagrangian = (-problem.residual_against(solutions.rich_z), *goal.forms)
    forms = [ufl.replace(form, enriched) for form in lagrangian]
    total = np.sum([shape_change(grid, form, motion, carried) for form in forms], axis=0)
    for form in goal.drift(motion):
        total = total + CellIntegrals(grid, with_rules(ufl.replace(form, enriched), gap.degree))()
    if is_p1:
        of_data = solutions.dual_residual * _change_of_recovered_data(solutions, motion)
        total = total + solutions.rich.at_corners(of_data).sum(axis=1)
    return total


def _change_of_data(problem: DiscreteProblem, gap: Gap, motion: fem.Function) -> Expr | None:
    """Return a field that is ∇g · motion wherever a gap has Dirichlet data g that vary.

    Its values elsewhere do not matter, since the adjoint makes the Lagrangian stationary there.
    """
    grid, space, terms = problem.grid, problem.u.function_space, []
    owned, nodal = slice(len(grid.cells)), [f for f in fields_of(space) if f.is_lagrange]
    for dofs, formula in problem.dirichlet_formulas():
        beside = np.zeros(len(grid.cells), bool)
        for field in nodal:
            beside |= np.isin(field_dofs(space, field, owned), dofs).any(axis=(1, 2))
        if grid.comm.allreduce(int(beside[gap.cells].sum())):
            terms.append(dg0_function(grid.mesh, beside) * ufl.dot(ufl.grad(formula), motion))
    return sum(terms[1:], terms[0]) if terms else None


def _change_of_recovered_data(solutions: PrimalDual, motion: fem.Function) -> Floats:
    """Return the same for P1, as a vector of V⁺.

    Its estimate takes the recovered solution for the data between the vertices, and that goes on
    beyond the facets with the solution's own gradient.
    """
    grid, rich = solutions.problem.grid, solutions.rich
    owned = np.arange(len(grid.cells), dtype=np.int32)
    along_motion = ufl.dot(ufl.grad(solutions.problem.u), motion)
    compiled = compile_expression(grid.mesh, along_motion, nodes_of(rich.space))
    change = averaged(rich.space, cell_dofs(rich.space, owned), compiled.eval(grid.mesh, owned))
    return change.x.array * rich.varying
