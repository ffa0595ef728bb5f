"""Boundary conditions on a finite element space: Dirichlet values, and terms of the weak form."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._forms import compile_expression
from .._parallel import together
from .._types import Bools, Expr, Floats, Form, Ints, show
from ..geometry.lagrange import on_sides
from ..geometry.simplex import other_corners
from ..mesh.fields import highest_degree, nodes_of
from ..mesh.grid import Grid, Kind
from ..mesh.sharing import Sharing
from .conditions import TRANSFER_COEFFICIENT, Conditions
from .data import as_ufl, degree_for
from .external_data import functions_in, refresh
from .requirements import DatumError

#: Two Dirichlet values at one point are a jump if they differ by this share of the data's range,
_JUMP_OF_RANGE = 1e-6
#: and by more than rounding: this share of their largest size.
_JUMP_OF_LEVEL = 1e-12


def measure(grid: Grid, kind: Kind, parts: Ints, inner: bool = False) -> ufl.Measure:
    """Return dx, ds or with ``inner`` dS, tagged by a number for each local entity, or zero."""
    dim = grid.dim - (kind == "facet")
    grid.mesh.topology.create_connectivity(dim, grid.dim)
    tags = dmesh.meshtags(grid.mesh, dim, np.flatnonzero(parts), parts[parts > 0].astype(np.int32))
    name = "dx" if kind == "cell" else "dS" if inner else "ds"
    return ufl.Measure(name, grid.mesh, subdomain_data=tags)


class BoundaryData:
    """Where the three kinds of data apply, and their values. All calls are collective.

    Attributes:
        dirichlet: Its parts, in the order given. ``neumann`` and ``robin`` likewise.
        regions: The parts that locators chose.
        is_dirichlet: Whether each dof of the space has a Dirichlet value.
    """

    def __init__(self, grid: Grid, space: fem.FunctionSpace, conditions: Conditions) -> None:
        self._grid, self._space = grid, space
        self.dirichlet, self.neumann, self.robin, self.regions = conditions
        everything = (*self.neumann, *self.dirichlet, *self.robin)
        self._functions = functions_in(*(datum for part in everything for datum in part[1:]))
        self._compiled: dict[tuple[int, int], tuple[fem.Expression, Ints, Bools]] = {}
        self._sharing = Sharing(grid.comm, space.dofmap.index_map)
        self._dofs = [np.flatnonzero(self.dofs_on(where)) for where, _ in self.dirichlet]
        self.is_dirichlet: Bools = np.zeros(len(self._sharing.shared), bool)
        for dofs in self._dofs:
            self.is_dirichlet[dofs] = True

    def refresh(self) -> None:
        """Sample again what UFL cannot evaluate."""
        refresh(self._functions)

    def _nodes(self, facets: Bools) -> tuple[Ints, Bools]:
        """Return the owned cells beside these facets, and which of their nodes lie on them."""
        sides = facets[self._grid.cell_facets]
        cells = np.flatnonzero(sides.any(axis=1)).astype(np.int32)
        return cells, sides[cells] @ on_sides(nodes_of(self._space))

    def dofs_on(self, facets: Bools) -> Bools:
        """Tell which dofs lie on these facets."""
        cells, on = self._nodes(facets)
        marks = np.zeros(len(self._sharing.shared), bool)
        marks[self._space.dofmap.list[cells][on]] = True
        return self._sharing.combine(marks, np.logical_or)

    def _at_nodes(self, facets: Bools, formula: Expr) -> tuple[Ints, Floats]:
        """Return the dofs on the facets of one part, with repeats, and its formula's values."""
        mesh, key = self._grid.mesh, (id(facets), id(formula))
        if key not in self._compiled:
            compiled = compile_expression(mesh, formula, nodes_of(self._space))
            self._compiled[key] = compiled, *self._nodes(facets)
        compiled, cells, on = self._compiled[key]
        return self._space.dofmap.list[cells][on], compiled.eval(mesh, cells).reshape(on.shape)[on]

    def _places(self, facets: Bools) -> Floats:
        """Return where those dofs lie."""
        grid, nodes, (cells, on) = self._grid, nodes_of(self._space), self._nodes(facets)
        return grid.points_at(nodes, cells)[on]

    def dirichlet_values(self) -> Floats:
        """Return the Dirichlet value of each dof where it now stands, and zero for free ones."""
        result = np.zeros(len(self.is_dirichlet))
        for (where, datum), dofs in zip(self.dirichlet, self._dofs):
            if isinstance(datum, np.ndarray):
                result[dofs] = datum
                continue
            mine, values = self._at_nodes(where, datum)
            part = np.full(len(result), -np.inf)
            part[mine] = np.where(np.isfinite(values), values, np.inf)
            result[dofs] = self._sharing.combine(part, np.maximum)[dofs]
        with together(self._grid.comm):
            for dof in np.flatnonzero(~np.isfinite(result))[:1]:
                place = self._space.tabulate_dof_coordinates()[dof, : self._grid.dim]
                raise DatumError(f"dirichlet is not finite at {show(place)}.")
        return result

    @cached_property
    def vertex_dofs(self) -> Ints:
        """The dof at each row of ``mesh.geometry.x``. Not collective."""
        corners, dofs = self._grid.skeleton.cells, np.empty(len(self._grid.x), np.int32)
        dofs[corners] = self._space.dofmap.list[:, : corners.shape[1]]
        return dofs

    @property
    def dirichlet_vertices(self) -> Bools:
        """``is_dirichlet`` at the rows of ``mesh.geometry.x``."""
        return self.is_dirichlet[self.vertex_dofs]

    def vertex_values(self) -> Floats:
        """Return ``dirichlet_values`` at the rows of ``mesh.geometry.x``."""
        return self.dirichlet_values()[self.vertex_dofs]

    def robin_vertices(self) -> Bools:
        """Check each h, and tell by row of ``mesh.geometry.x`` where it fixes the level."""
        marks = np.zeros(len(self.is_dirichlet), bool)
        for where, h, _ in self.robin:
            if isinstance(h, np.ndarray):
                marks |= self.dofs_on(where) & (h > 0)
                continue
            (dofs, values), places = self._at_nodes(where, h), self._places(where)
            with together(self._grid.comm):
                TRANSFER_COEFFICIENT.check(values, places)
            marks[dofs[values > 0]] = True
        return self._sharing.combine(marks, np.logical_or)[self.vertex_dofs]

    @cached_property
    def _ds(self) -> ufl.Measure:
        parts = np.zeros(len(self._grid.facets.labels), np.int32)
        for i, where in enumerate([p.where for p in self.neumann] + [p.where for p in self.robin]):
            parts[where] = i + 1
        return measure(self._grid, "facet", parts)

    def degrees(self, degree: int | None) -> list[int]:
        """Return the quadrature degree of each Neumann part, and then of each Robin part."""
        order = highest_degree(self._space)
        needed = [degree_for(g, order, order) for _, g in self.neumann]
        # One rule for both sides, so that u = ambient passes no flux.
        needed += [
            degree_for(h, max(2 * order, degree_for(u, order, order)), order)
            for _, h, u in self.robin
        ]
        return [degree or own + self._grid.added_quadrature for own in needed]

    def terms(self, u: Expr, v: Expr, degree: int | None) -> tuple[list[Form], list[Form]]:
        """Return the integrals that join the bilinear form, and those that join the load."""
        grid, left = self._grid, []
        measures = [self._ds(i, degree=own) for i, own in enumerate(self.degrees(degree), 1)]
        right = [as_ufl(grid, g) * v * ds for (_, g), ds in zip(self.neumann, measures)]
        for robin, ds in zip(self.robin, measures[len(self.neumann) :]):
            h = as_ufl(grid, robin.h)
            left.append(h * u * v * ds)
            right.append(h * as_ufl(grid, robin.ambient) * v * ds)
        return left, right

    def dirichlet_jumps(self) -> list[tuple[Floats, float]]:
        """Return some places where two Dirichlet parts meet with other values, and the jumps."""
        grid, imposed, found = self._grid, self.dirichlet_values(), []
        span = np.ptp(np.concatenate(grid.comm.allgather(imposed[self.is_dirichlet])), axis=0)
        level = grid.comm.allreduce(np.abs(imposed).max(initial=0), op=MPI.MAX)
        for where, datum in self.dirichlet[:-1]:
            cell, side = np.nonzero(where[grid.cell_facets])
            rows = grid.cells[cell[:, None], other_corners(grid.dim + 1)[side]].ravel()
            dofs, places, values = self.vertex_dofs[rows], grid.x[rows, : grid.dim], datum
            if not isinstance(datum, np.ndarray):
                (dofs, values), places = self._at_nodes(where, datum), self._places(where)
            sizes = np.abs(imposed[dofs] - values)
            for i in np.flatnonzero(sizes > _JUMP_OF_RANGE * span + _JUMP_OF_LEVEL * level):
                found.append((places[i], float(sizes[i])))
        return [jump for part in grid.comm.allgather(found) for jump in part]
