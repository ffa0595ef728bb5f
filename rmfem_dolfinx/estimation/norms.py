"""Functions and their norms, cell by cell."""

import numpy as np
import ufl
from dolfinx import fem, la

from .._forms import compile_form
from .._types import Floats, Form
from ..geometry.lagrange import lagrange_element, lagrange_table
from ..geometry.simplex import cell_gradients, quadrature
from ..mesh.fields import (
    cell_dofs,
    describe_element,
    lagrange_degree,
    lagrange_space,
    nodes_of,
    require_function,
)
from ..mesh.grid import Grid
from ..model.quadrature import with_rules


def recoverable_degree(uh: fem.Function) -> int:
    """Return the degree of a function whose error can be estimated, and refuse any other."""
    require_function(uh)
    if (degree := lagrange_degree(uh.function_space)) not in (1, 2):
        raise ValueError(
            "The function must be continuous and piecewise linear (P1) or quadratic (P2), but "
            f"its element is {describe_element(uh.function_space)}, an unsupported space. "
            "For any element, give adapt or estimate_goal the equation, as a WeakForm."
        )
    return degree


def stiffness(grid: Grid, kappa: Floats, values: Floats) -> Floats:
    """Return ∫ κ∇w·∇w on each owned cell.

    Args:
        grid: The mesh.
        kappa: ``(cells, d, d)``, or one row for all cells.
        values: w at the nodes of a degree up to 3, ``(cells, nodes, components)``.
    """
    dim, result = grid.dim, np.empty(len(values))
    degree = next(k for k in (1, 2, 3) if lagrange_element(dim, k).dim == values.shape[1])
    points, weights = quadrature(dim, 2 * degree - 2)
    slopes = (
        lagrange_element(dim, degree).tabulate(1, points)[1:, :, :, 0] * np.sqrt(weights)[:, None]
    )
    for start in range(0, len(values), 2**14):
        rows = slice(start, start + 2**14)
        volumes, hats = cell_gradients(grid.x, grid.cells[rows])
        metric = hats[:, 1:] @ (kappa[rows] if len(kappa) > 1 else kappa) @ hats[:, 1:].mT
        rates = np.tensordot(values[rows] - values[rows, :1], slopes, (1, 2))
        result[rows] = volumes * (metric[:, None] @ rates * rates).sum(axis=(1, 2, 3))
    return result


class CellIntegrals:
    """A functional's share on each owned cell. A facet's goes to the cells beside it."""

    def __init__(self, grid: Grid, functional: Form) -> None:
        space = fem.functionspace(grid.mesh, ("DG", 0))
        q, self._dofs = ufl.TestFunction(space), space.dofmap.list[: len(grid.cells), 0]
        self.form = ufl.Form(
            [
                i.reconstruct(
                    i.integrand() * (ufl.avg(q) if "interior" in i.integral_type() else q)
                )
                for i in functional.integrals()
            ]
        )
        self._compiled: fem.Form | None = None

    def __call__(self) -> Floats:
        """Assemble it. Collective."""
        self._compiled = self._compiled or compile_form(self.form)
        shares = fem.assemble_vector(self._compiled)
        shares.scatter_reverse(la.InsertMode.add)
        return shares.array[self._dofs]


class FormNorm:
    """a(w, w) on each cell, for w of up to ``degree`` there. Collective."""

    def __init__(self, grid: Grid, bilinear: Form, degree: int) -> None:
        space = lagrange_space(bilinear.arguments()[0].ufl_function_space(), degree, "DG")
        self._w, self._dofs = fem.Function(space), cell_dofs(space, slice(len(grid.cells)))
        functional = ufl.replace(bilinear, dict.fromkeys(bilinear.arguments(), self._w))
        integrals = with_rules(functional, degree=2 * degree).integrals()
        cells = [i for i in integrals if i.integral_type() == "cell"]
        facets = [i for i in integrals if i.integral_type() != "cell"]
        self._cells, self._facets = (
            [CellIntegrals(grid, ufl.Form(part))] if part else [] for part in (cells, facets)
        )
        tables = [lagrange_table(k, nodes_of(space)) for k in range(1, degree + 1)]
        self._tables = {t.shape[1]: t for t in tables}

    def on_cells(self, values: Floats) -> Floats:
        """Return it without its facet terms, for ``(owned cells, nodes, components)``."""
        self._w.x.array[self._dofs] = self._tables[values.shape[1]] @ values
        self._w.x.scatter_forward()
        return sum((part() for part in self._cells), np.zeros(len(values)))

    def __call__(self, values: Floats) -> Floats:
        """Return all of it."""
        inside = self.on_cells(values)
        return sum((part() for part in self._facets), inside)
