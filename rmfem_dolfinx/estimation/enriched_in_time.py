"""A transient problem in V⁺, with the data that V⁺ can hold: its run stands for the exact one."""

from contextlib import closing
from typing import override

import numpy as np
import ufl
from dolfinx import fem

from .._types import Floats, Ints
from ..mesh.fields import enriched_space
from ..mesh.grid import Grid
from ..mesh.refinement import split
from ..mesh.transfer import prolong, restrict
from ..model.block_forms import JoinedFunction
from ..model.quadrature import with_rules
from ..model.transient import TransientProblem
from ..model.transient_weak_form import TransientWeakForm
from ..model.weak_form import WeakForm
from .enriched_space import EnrichedSpace, enrich

#: Of defect correction. Each leaves at most a third of what the last one missed.
_DEFECT_CORRECTIONS = 3


class _EnrichedWeakForm(TransientWeakForm):
    """A ``WeakForm`` in V⁺, whose Dirichlet values follow those in V."""

    def __init__(
        self, form: WeakForm, own: TransientProblem, rich: EnrichedSpace, beyond: Floats
    ) -> None:
        super().__init__(form, own.grid)
        self._own, self._rich, self._beyond = own, rich, beyond

    @override
    def dirichlet_values(self) -> Floats:
        return (self._rich.raising @ self._own.dirichlet_values() + self._beyond) * self._rich.held


def enriched_problem(problem: TransientProblem) -> TransientProblem:
    """Return a problem with every field one degree higher. Collective.

    A ``WeakForm`` has its initial and Dirichlet values only as functions of its own mesh. What
    they miss comes from stating it on a finer one.
    """
    if (stated := problem.at_next_degree()) is not None:
        return stated
    assert isinstance(problem, TransientWeakForm)
    initial, dirichlet = problem.initial_values(), problem.dirichlet_values()
    rich, own = enrich(problem), problem.u.function_space
    fine_grid, parents = split(problem.grid, straight=True)
    with closing(problem.restated(fine_grid)) as fine:
        fine_initial, fine_dirichlet = (fem.Function(fine.u.function_space) for _ in range(2))
        fine_initial.x.array[:] = fine.initial_values()
        prolong(_function(own, dirichlet), fine_dirichlet, parents)
        fine_dirichlet.x.array[fine.dirichlet_dofs] = fine.dirichlet_values()[fine.dirichlet_dofs]
    start = _fitted(rich, initial, fine_initial, fine_grid, parents)
    held = _fitted(rich, dirichlet, fine_dirichlet, fine_grid, parents)

    u = fem.Function(rich.space)
    if isinstance(problem.u, JoinedFunction):  # Its goals expect a list.
        parts = [fem.Function(enriched_space(part.function_space)) for part in problem.u.parts]
        u = JoinedFunction(rich.space, parts)
    u.x.array[:], rate = start, fem.Function(rich.space)
    test = problem.residual.arguments()[0]
    higher = {problem.u: u, problem.rate: rate, test: ufl.TestFunction(rich.space)}
    residual = with_rules(ufl.replace(problem.residual, higher), 2)
    form = WeakForm(
        residual == 0,
        u,
        _conditions(rich),
        rate=None if problem.form.rate is None else rate,
        inputs=problem.form.inputs,
    )
    return _EnrichedWeakForm(form, problem, rich, held - rich.raising @ dirichlet)


def _conditions(rich: EnrichedSpace) -> list[fem.DirichletBC]:
    """Return conditions on the held dofs of V⁺. Their values are not read."""
    space, dofs = rich.space, np.flatnonzero(rich.held).astype(np.int32)
    if (size := space.dofmap.bs) == 1:
        return [fem.dirichletbc(fem.Function(space), dofs)]
    return [fem.dirichletbc(0.0, dofs[dofs % size == i], space.sub(i)) for i in range(size)]


def _function(space: fem.FunctionSpace, values: Floats) -> fem.Function:
    function = fem.Function(space)
    function.x.array[:] = values
    return function


def _fitted(
    rich: EnrichedSpace, coarse: Floats, fine: fem.Function, fine_grid: Grid, parents: Ints
) -> Floats:
    """Improve a function of V to the one of V⁺ that a finer mesh interpolates as ``fine``."""
    fit, step = _function(rich.space, rich.raising @ coarse), fem.Function(rich.space)
    defect = fem.Function(fine.function_space)
    for _ in range(_DEFECT_CORRECTIONS):
        prolong(fit, defect, parents)
        defect.x.array[:] = fine.x.array - defect.x.array
        restrict(defect, step, fine_grid, parents, np.arange(len(rich.grid.cells)))
        fit.x.array[:] += step.x.array
    return fit.x.array
