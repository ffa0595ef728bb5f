"""A formula's values at points, as integrals against the polynomials that reproduce them.

So they have forms to differentiate, and no form is compiled for any one point.
"""

import math
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from .._forms import compile_expression, compile_form
from .._types import Expr, Floats, Ints
from ..geometry.simplex import cell_sizes, quadrature
from ..mesh.fields import cell_dofs
from ..mesh.grid import Grid
from ..mesh.locate import Located
from .boundary import measure
from .observables import Observable, derivatives, has_fixed_slope

#: A formula is taken at a point exactly up to this degree, and by its projection beyond.
_POINT_DEGREE = 4


def _polynomials(grid: Grid, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    return fem.functionspace(grid.mesh, ("DG", _POINT_DEGREE, shape))


def _reproducing(grid: Grid, located: Located, space: fem.FunctionSpace) -> Floats:
    """Return for each of this rank's points the dofs, in its cell, of its polynomial."""
    (_, cells, weights, _), element = located, space.element.basix_element
    rule, shares = quadrature(grid.dim, 2 * _POINT_DEGREE)
    volumes = cell_sizes(grid.x, grid.cells[cells])[0]
    if grid.degree > 1:
        stretch = abs(ufl.JacobianDeterminant(grid.mesh)) / math.factorial(grid.dim)
        volumes = compile_expression(grid.mesh, stretch, rule).eval(grid.mesh, cells)
    if not len(cells):
        return np.zeros((0, element.dim))
    table, there = (element.tabulate(0, p.copy())[0, :, :, 0] for p in (rule, weights[:, 1:]))
    masses = volumes.reshape(len(cells), 1, -1) * table.T * shares @ table
    return np.linalg.solve(masses, there[:, :, None])[:, :, 0]


def _over(grid: Grid, cells: Ints) -> ufl.Measure:
    parts = np.zeros(len(grid.labels), np.int32)
    parts[cells] = 1
    return measure(grid, "cell", parts)(1, degree=2 * _POINT_DEGREE)


def side_by_side(uh: Expr) -> Expr:
    """Return all components of a solution, or of a list of its parts, as one vector."""
    parts = uh if isinstance(uh, list | tuple) else [uh]
    return ufl.as_vector([part[i] for part in parts for i in np.ndindex(part.ufl_shape)])


def point_kernel(
    grid: Grid, located: Located, strengths: Floats
) -> tuple[fem.Function, ufl.Measure]:
    """Return k and dx such that ∫ f · k dx = Σ strength · f(point). Collective.

    ``strengths`` has a number for each point, or for a vector f a row.
    """
    space = _polynomials(grid, strengths.shape[1:])
    kernel, mine = fem.Function(space), strengths.reshape(len(strengths), 1, -1)[located.rows]
    each = _reproducing(grid, located, space)[:, :, None] * mine
    np.add.at(kernel.x.array, cell_dofs(space, located.cells), each)
    return kernel, _over(grid, located.cells)


class PointValues(Observable):
    """One scalar formula of a solution at many points, such as a strain at its gauges."""

    def __init__(self, grid: Grid, formula: Expr, located: Located) -> None:
        self._grid, self._formula, self._located = grid, formula, located
        self._space, self._dx = _polynomials(grid), _over(grid, located.cells)
        self._slopes: dict[fem.Function, list[tuple[fem.Form, la.MatrixCSR]]] = {}

    def __len__(self) -> int:
        return len(self._located.found)

    @cached_property
    def _from_moments(self) -> csr_array:
        """This rank's part of the matrix from the formula's moments to its values."""
        entries, dofs = _reproducing(self._grid, self._located, self._space), self._space.dofmap
        places = self._located.rows.repeat(entries.shape[1]), dofs.list[self._located.cells].ravel()
        return csr_array((entries.ravel(), places), shape=(len(self), dofs.list.size))

    @cached_property
    def _moments(self) -> fem.Form:
        return compile_form(self._formula * ufl.TestFunction(self._space) * self._dx)

    @override
    def values(self, uh: fem.Function) -> Floats:
        moments = fem.assemble_vector(self._moments).array
        return self._grid.comm.allreduce(self._from_moments @ moments)

    @override
    def derivative(self, uh: fem.Function, by: fem.Function | None = None) -> csr_array:
        by = uh if by is None else by
        size = by.function_space.dofmap.index_map_bs
        if by not in self._slopes:  # DOLFINx's matrices need square blocks.
            test = ufl.TestFunction(_polynomials(self._grid, (size,)))[0]
            trial = ufl.TrialFunction(by.function_space)
            forms = map(compile_form, derivatives([self._formula * test * self._dx], trial, by))
            self._slopes[by] = [(form, fem.create_matrix(form)) for form in forms]
        result = csr_array((len(self), len(by.x.array)))
        for form, matrix in self._slopes[by]:
            matrix.data[:] = 0
            fem.assemble_matrix(matrix, form)
            result += self._from_moments @ csr_array(matrix.to_scipy(ghosted=True))[::size]
        return result

    @override
    def is_affine(self, uh: fem.Function) -> bool:
        return has_fixed_slope([self._formula * self._dx], uh, set())
