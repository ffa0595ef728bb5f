"""The space of a solution with every field one degree higher, in which its error is sought."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from .._forms import compile_form
from .._types import Bools, Floats, Form
from ..mesh.fields import (
    corner_weights,
    dofs_on_sides,
    enriched_space,
    field_dofs,
    fields_of,
    flat_cell_dofs,
    reference_interpolation,
    sum_over_ranks,
)
from ..mesh.grid import Grid
from ..mesh.transfer import from_cells, interpolation_matrix, owned_size, vector_size
from ..model.discrete import DiscreteProblem
from ..model.quadrature import with_rules

#: Dirichlet values that differ by less than this share along a facet are constant on it.
_CONSTANT = 1e-12


@dataclass(frozen=True)
class EnrichedSpace:
    """V⁺, beside the solution's own space V. Its methods are collective.

    Vectors are in the order of their space, ghosts included.

    Attributes:
        grid: The mesh.
        space: V⁺.
        degree: The highest of V's fields.
        raising: Takes a function from V to V⁺.
        lowering: Interpolates one of V⁺ in V.
        hats: ``(dofs of V⁺, vertices)``: each vertex's hat function where each dof lies.
        owned: The dofs of V⁺ that this rank owns.
        held: Those with Dirichlet data.
        varying: Those of them on facets where the data may not be constant.
    """

    grid: Grid
    space: fem.FunctionSpace
    degree: int
    raising: csr_array
    lowering: csr_array
    hats: csr_array
    owned: Bools
    held: Bools
    varying: Bools

    def assemble(self, forms: list[Form]) -> Floats:
        """Return the vector of a sum of linear forms on V⁺, by a better rule than they have."""
        total = np.zeros(len(self.held))
        for form in map(ufl.algorithms.expand_derivatives, forms):
            if isinstance(form, ufl.Form) and form.arguments():
                fem.assemble_vector(total, compile_form(with_rules(form, 2)))
        return sum_over_ranks(self.space, total)

    def restricted(self, residual: Floats) -> Floats:
        """Return this rank's part of a residual that is tested with V alone."""
        return (residual * self.owned) @ self.raising

    def less_interpolant(self, w: Floats) -> Floats:
        """Return w − I w, where I interpolates in V."""
        return w - self.raising @ (self.lowering @ w)

    def at_corners(self, terms: Floats) -> Floats:
        """Sum terms by dof at the vertices, as a partition of unity does, and split the sums.

        Returns:
            The shares of the owned cells' corners, ``(cells, d + 1)``.
        """
        grid = self.grid
        cells_at_vertex = np.bincount(grid.cells.ravel(), minlength=len(grid.x))
        sums = np.column_stack([(terms * self.owned) @ self.hats, cells_at_vertex])
        total, cells_at_vertex = grid.vertices.combine(sums, np.add).T
        return (total / np.maximum(cells_at_vertex, 1))[grid.cells]


def enrich(problem: DiscreteProblem) -> EnrichedSpace:
    """Return V⁺ for a problem that has been solved. Collective."""
    grid, own = problem.grid, problem.u.function_space
    space, cells = enriched_space(own), len(grid.cells)
    size, owned = vector_size(space), owned_size(space)
    dofs, alike = flat_cell_dofs(space, slice(cells)), np.zeros(cells, int)
    held, varying = _dirichlet_dofs(problem, space)
    return EnrichedSpace(
        grid=grid,
        space=space,
        degree=max(field.complete_degree for field in fields_of(own)),
        raising=interpolation_matrix(own, space),
        lowering=interpolation_matrix(space, own),
        hats=from_cells(corner_weights(space)[None], alike, dofs, grid.cells, (size, len(grid.x))),
        owned=np.arange(size) < owned,
        held=held,
        varying=varying,
    )


def _dirichlet_dofs(problem: DiscreteProblem, space: fem.FunctionSpace) -> tuple[Bools, Bools]:
    """Tell which dofs of V⁺ have Dirichlet data, and where those vary.

    A component is held on a facet if all of its dofs there in V are. Any other fixed value, such
    as a pinned pressure, holds the dof of V⁺ that is nearest to it.
    """
    grid, u, own = problem.grid, problem.u.x.array, problem.u.function_space
    cells, sides = np.nonzero(problem.dirichlet_facets[grid.cell_facets])
    low_dofs, high_dofs = flat_cell_dofs(own, cells), flat_cell_dofs(space, cells)
    fixed = np.zeros(len(u), bool)
    fixed[problem.dirichlet_dofs] = True
    held, varying = np.zeros((2, vector_size(space)))

    for field, higher in zip(fields_of(own), fields_of(space)):
        for low, high in zip(dofs_on_sides(field), dofs_on_sides(higher)):
            if low.size:
                low = np.take_along_axis(low_dofs, low[sides], axis=1)
                high = np.take_along_axis(high_dofs, high[sides], axis=1)
                is_held = fixed[low].all(axis=1)
                varies = np.ptp(u[low], axis=1) > _CONSTANT * np.abs(u[low]).max(axis=1)
                if field.continuity in ("HDiv", "HCurl"):  # Its moments do not tell.
                    varies = u[low].any(axis=1)
                held[high[is_held]], varying[high[is_held & varies]] = 1, 1
        if field.continuity in ("H1", "L2"):
            nearest = np.abs(reference_interpolation(field, higher)).argmax(axis=0)
            low, high = (field_dofs(*pair, slice(None)) for pair in ((own, field), (space, higher)))
            cell, node, component = np.nonzero(fixed[low])
            place = nearest[node * low.shape[2] + component]
            held[high[cell, *np.divmod(place, high.shape[2])]] = 1
    return sum_over_ranks(space, held) > 0, sum_over_ranks(space, varying) > 0
