"""The interpolation error of Dirichlet data, which a discrete problem knows only at its dofs."""

from contextlib import closing

import numpy as np
from dolfinx import fem

from .._types import Floats
from ..mesh.fields import flat_cell_dofs, lagrange_degree
from ..mesh.refinement import split
from ..mesh.regions import without_staircase_warnings
from ..mesh.transfer import prolong, restrict
from ..model.discrete import DiscreteProblem
from .enriched_space import EnrichedSpace

#: Each leaves at most a third of what the last one missed.
_CORRECTIONS = 4


def with_dirichlet_error(problem: DiscreteProblem, rich: EnrichedSpace, error: Floats) -> Floats:
    """Return a recovered error of the solution, with that of its data at the held dofs. Collective.

    For P1 the recovery is good there too. At even degrees its leading term has no mean over a
    facet, and a goal feels the next one. So for other elements the data are asked for again, on
    a mesh whose Dirichlet facets are split.
    """
    if lagrange_degree(problem.u.function_space) == 1 or problem.on is None:
        return error * (~rich.held | rich.varying)
    grid, error = problem.grid, error * ~rich.held
    dofs = flat_cell_dofs(rich.space, slice(len(grid.cells)))
    cells = np.flatnonzero(rich.varying[dofs].any(axis=1))
    if not grid.comm.allreduce(len(cells)):
        return error

    fine_grid, parents = split(grid, cells, straight=True)
    with without_staircase_warnings(), closing(problem.on(fine_grid)) as fine:
        data, held = fine.dirichlet_values(), fine.dirichlet_dofs
        carried, change = fem.Function(fine.u.function_space), np.zeros(len(data))
    children = np.flatnonzero(np.isin(parents, cells))
    prolong(problem.u, carried, parents, children)
    change[held] = (data - carried.x.array)[held]

    # The finer mesh has the data only as well as it interpolates them. Defect correction finds
    # the function of V⁺ that it would interpolate alike.
    of_data, step = fem.Function(rich.space), fem.Function(rich.space)
    for _ in range(_CORRECTIONS):
        prolong(of_data, carried, parents, children)
        carried.x.array[:] = change - carried.x.array
        restrict(carried, step, fine_grid, parents, cells)
        of_data.x.array[:] += step.x.array * rich.varying
    beyond_own_dofs = rich.less_interpolant(of_data.x.array) * rich.varying
    if rich.degree > 1:
        return error + beyond_own_dofs
    # DOLFINx takes the lowest moments of H(div) and H(curl) data by the midpoint rule, so V's own
    # dofs have an error of second order too. The finer mesh has kept a quarter of it.
    return error + beyond_own_dofs + 4 / 3 * (of_data.x.array - beyond_own_dofs)
