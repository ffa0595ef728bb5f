"""Dirichlet and Neumann data on a tagged domain."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .. import _compat
from .._parallel import together
from .._types import Bools, Expr, Floats, Form, Ints, show
from ..mesh.grid import Grid
from ..mesh.simplex import other_corners
from .data import Datum, Resolved, as_ufl, degree_for, resolve, shape_of


class BoundaryData:
    """Where the two kinds of data apply, and their values. All calls are collective.

    Attributes:
        fixed: Whether each row of ``mesh.geometry.x`` has a Dirichlet value.
    """

    def __init__(self, grid: Grid, dirichlet: Datum, neumann: Datum) -> None:
        self._grid, facets, comm = grid, grid.facets, grid.comm
        named = {
            name: grid.by_tag("facet", name, data) if isinstance(data, Mapping) else {}
            for name, data in (("dirichlet", dirichlet), ("neumann", neumann))
        }
        if both := sorted(named["dirichlet"].keys() & named["neumann"].keys()):
            where = grid.describe("facet", both)
            raise ValueError(f"Facet tag {where} has both Dirichlet and Neumann data.")
        for tag in named["neumann"]:
            if comm.allreduce(bool((facets.labels[~facets.exterior] == tag).any()), op=MPI.LOR):
                where = grid.describe("facet", [tag])
                raise ValueError(f"neumann names facet tag {where}, which is inside the domain.")
        rest = facets.exterior & ~np.isin(facets.labels, [*named["dirichlet"], *named["neumann"]])

        def parts(name: str, data: Datum) -> list[tuple[Bools, Resolved]]:
            given = [(facets.labels == tag, datum) for tag, datum in named[name].items()]
            if data is not None and not isinstance(data, Mapping):
                given.append((rest.copy(), data))
                rest[:] = False  # A plain Neumann datum leaves nothing for a plain Dirichlet one.
            given = [(where, resolve(grid, name, datum)) for where, datum in given]
            if any(shape_of(datum) for _, datum in given):
                raise ValueError(f"{name} must be a scalar.")
            return given

        self._neumann = parts("neumann", neumann)
        self._dirichlet = [(self._nodes(f), datum) for f, datum in parts("dirichlet", dirichlet)]
        self._compiled: dict[int, tuple[fem.Expression, Ints, Ints]] = {}
        self.fixed: Bools = np.zeros(len(grid.x), bool)
        for nodes, _ in self._dirichlet:
            self.fixed[nodes] = True
        _require_grounded(grid, self.fixed)

    def _nodes(self, facets: Bools) -> Ints:
        grid = self._grid
        cell, side = np.nonzero(facets[grid.cell_facets])
        marks = np.zeros(len(grid.x), bool)
        marks[grid.cells[cell[:, None], other_corners(grid.dim + 1)[side]]] = True
        return np.flatnonzero(grid.vertices.combine(marks, np.logical_or))

    def values(self) -> Floats:
        """Return the Dirichlet value of each vertex where it now stands, and zero for free ones."""
        mesh, dim = self._grid.mesh, self._grid.dim
        values = np.zeros(len(self.fixed))
        for i, (nodes, datum) in enumerate(self._dirichlet):
            if isinstance(datum, np.ndarray):
                values[nodes] = datum
                continue
            if i not in self._compiled:
                corners = np.empty(len(values), np.int64)
                corners[_compat.cell_nodes(mesh).ravel()] = np.arange(_compat.cell_nodes(mesh).size)
                compiled = _compat.expression(mesh, datum, np.eye(dim + 1)[:, 1:])
                self._compiled[i] = compiled, *np.divmod(corners[nodes], dim + 1)
            compiled, cells, corner = self._compiled[i]
            values[nodes] = compiled.eval(mesh, cells)[np.arange(len(nodes)), corner]
        with together(mesh.comm):
            for node in np.flatnonzero(~np.isfinite(values))[:1]:
                raise ValueError(f"dirichlet is not finite at {show(mesh.geometry.x[node, :dim])}.")
        return values

    def flux_terms(self, v: Expr, degree: int | None) -> list[Form]:
        """Return the Neumann integrals against the test function ``v``."""
        grid = self._grid
        part = np.zeros(len(grid.facets.labels), np.int32)
        for i, (facets, _) in enumerate(self._neumann, 1):
            part[facets] = i
        grid.mesh.topology.create_connectivity(grid.dim - 1, grid.dim)
        tags = dmesh.meshtags(grid.mesh, grid.dim - 1, np.flatnonzero(part), part[part > 0])
        ds = ufl.Measure("ds", grid.mesh, subdomain_data=tags)
        return [
            as_ufl(grid, datum) * v * ds(i, degree=degree or degree_for(datum, 1))
            for i, (_, datum) in enumerate(self._neumann, 1)
        ]


def _require_grounded(grid: Grid, fixed: Bools) -> None:
    """Refuse a mesh with a piece that no Dirichlet value reaches: its level is undetermined."""
    comm, cells = grid.comm, grid.cells
    if not comm.allreduce(bool(fixed.any()), op=MPI.LOR):
        raise ValueError(
            "The problem has no Dirichlet boundary, so its solution is not unique. "
            "Name some facets in dirichlet={...}."
        )
    edges = (np.repeat(cells[:, 0], grid.dim), cells[:, 1:].ravel())
    graph = coo_array((np.ones(len(edges[0]), bool), edges), shape=(len(fixed),) * 2)
    piece = connected_components(graph, directed=False)[1]
    reached, before = fixed, -1
    while before < (before := comm.allreduce(int(reached.sum()))):
        reached = grid.vertices.combine(np.isin(piece, piece[reached]), np.logical_or)
    with together(comm):
        for node in np.flatnonzero(~reached)[:1]:
            raise ValueError(
                f"The separate piece of the mesh around {show(grid.x[node, : grid.dim])} has "
                "no Dirichlet boundary, so the solution there is not unique."
            )
