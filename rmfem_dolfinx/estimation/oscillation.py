"""Data oscillation: the error from features of the data that the mesh and its quadrature miss.

No residual shows them, since it is integrated by the same kind of rule (Morin, Nochetto and
Siebert, 2000). Here each rough datum is replaced by what dense samples say of it.
"""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from .._forms import compile_form
from .._types import Expr, Floats, Form
from ..geometry.simplex import cell_sizes, other_corners
from ..mesh.fields import cell_dofs, flat_cell_dofs, sum_over_ranks
from ..mesh.p1 import dg0_function, set_cell_values
from ..model.discrete import DiscreteProblem
from ..model.quadrature import with_rules
from .norms import CellIntegrals
from .rough_data import RoughDatum, data_of, rough_data, with_indicators

#: The samples of each datum before a run ends, and in an estimate on its own.
THOROUGH, QUICK = 2**20, 2**16
#: A change of the solution by less than this share is rounding.
_ROUNDING = 1e-11


def _rough(
    problem: DiscreteProblem, forms: Sequence[Form], known: Sequence[fem.Function], samples: int
) -> list[RoughDatum]:
    grid, held = problem.grid, np.zeros(len(problem.grid.x), bool)
    cells, sides = np.nonzero(problem.held_sides().any(axis=2))
    held[grid.cells[cells[:, None], other_corners(grid.dim + 1)[sides]]] = True
    held = grid.vertices.combine(held, np.logical_or)
    return rough_data(grid, forms, known, held[grid.cells], samples)


def _replaced(form: Form, data: Sequence[RoughDatum], stand_ins: Sequence[Expr]) -> Form:
    """Return a form with each datum replaced, in the kind of integral that it was sampled for."""

    def changed(integral: ufl.Integral) -> ufl.Integral:
        kind = integral.integral_type()
        pairs = {d.formula: new for d, new in zip(data, stand_ins) if d.integral_type == kind}
        return integral.reconstruct(ufl.replace(integral.integrand(), pairs))

    return ufl.Form([changed(integral) for integral in form.integrals()])


def _is_coefficient(problem: DiscreteProblem, datum: RoughDatum) -> bool:
    """Tell whether a datum is in the operator, where a thin layer of it could be a barrier."""
    integrals = ufl.algorithms.expand_derivatives(problem.jacobian).integrals_by_type("cell")
    return any(datum.formula in data_of(i.integrand(), [problem.u]) for i in integrals)


def functional_oscillation(
    problem: DiscreteProblem, forms: Sequence[Form], known: Sequence[fem.Function], samples: int
) -> tuple[Floats, Floats]:
    """Return by owned cell what quadrature misses of a sum of functionals. Collective.

    Args:
        problem: The problem whose data they hold.
        forms: The functionals, with the rules that they were integrated by.
        known: The functions in them that are no data, such as the solution and the adjoint.
        samples: How many to take of each datum.

    Returns:
        The exact integrals less those of the rules; and the size of what thin barriers could add,
        whose effect depends on their direction.
    """
    grid = problem.grid
    forms = [with_indicators(ufl.algorithms.expand_derivatives(form), known) for form in forms]
    if not (data := _rough(problem, forms, known, samples)):
        return np.zeros(len(grid.cells)), np.zeros(len(grid.cells))
    fits, stand_ins = [], []
    for datum in data:
        shape = datum.formula.ufl_shape
        fits.append(fem.Function(fem.functionspace(grid.mesh, ("DG", 2, shape or None))))
        set_cell_values(fits[-1], datum.fit)
        is_rough = dg0_function(grid.mesh, datum.rough) > 0.5
        stand_ins.append(ufl.conditional(is_rough, fits[-1], datum.formula))
    exact = [CellIntegrals(grid, with_rules(_replaced(f, data, stand_ins), 2)) for f in forms]

    def total(parts: Sequence[Callable[[], Floats]]) -> Floats:
        rough = np.any([datum.rough for datum in data], axis=0)
        return np.nan_to_num(np.where(rough, np.sum([part() for part in parts], axis=0), 0))

    sampled = total(exact)
    missed = sampled - total([CellIntegrals(grid, form) for form in forms])
    barriers = False
    for datum, fit in zip(data, fits):
        if grid.comm.allreduce(int(datum.barrier.any())) and _is_coefficient(problem, datum):
            set_cell_values(fit, datum.fit - datum.barrier[:, None])
            barriers = True
    return missed, np.abs(total(exact) - sampled) if barriers else np.zeros_like(missed)


def norm_oscillation(problem: DiscreteProblem, *, in_energy: bool) -> Floats:
    """Return what rough data add to η²_K, in the energy norm or the H¹ seminorm. Collective.

    A change δ of a datum in one cell loads each basis function there, which gives way by its load
    over its stiffness. For a source that makes about (h δ)² |K| / κ, and for κ, δ² |∇u|² |K| / κ.
    """
    grid, space, squares = problem.grid, problem.u.function_space, np.zeros(len(problem.grid.cells))
    residual = with_indicators(ufl.algorithms.expand_derivatives(problem.residual), [problem.u])
    if not (data := _rough(problem, [residual], [problem.u], THOROUGH)):
        return squares
    diagonal = sum_over_ranks(space, _local_matrix(problem.jacobian).diagonal())
    dofs = flat_cell_dofs(space, slice(len(squares))).ravel()
    cells_at_dof = sum_over_ranks(space, np.bincount(dofs, minlength=len(diagonal)))
    give = np.divide(cells_at_dof, np.abs(diagonal), out=0 * diagonal, where=diagonal != 0)
    volumes, widths = cell_sizes(grid.x, grid.cells)
    rounding = _ROUNDING * max(grid.comm.allgather(np.abs(problem.u.x.array).max(initial=0)))
    for datum in data:
        delta = dg0_function(grid.mesh, np.zeros((len(squares), *datum.formula.ufl_shape)))
        changed = _replaced(residual, [datum], [datum.formula + delta])
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(changed, delta))
        loads = _local_matrix(slope).power(2)
        columns = cell_dofs(delta.function_space, slice(len(squares)))[:, 0]
        variance = datum.scatter**2 + _is_coefficient(problem, datum) * datum.mean * datum.barrier
        work, motion = (((w @ loads)[columns] * variance).sum(axis=1) for w in (give, give**2))
        squares += (work if in_energy else motion * volumes / widths**2) * (motion > rounding**2)
    return np.nan_to_num(squares)


def _local_matrix(form: Form) -> csr_array:
    """Return this rank's part of a form's matrix, with the rows of its ghosts."""
    return csr_array(fem.assemble_matrix(compile_form(form)).to_scipy(ghosted=True), copy=True)
