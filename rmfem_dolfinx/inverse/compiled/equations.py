"""The P1 equations of a ``Diffusion`` as nodes of a tape, on this rank's cells.

The matrix is held as a weighted graph Laplacian: a conductance for each edge, which is minus its
entry, and the sum of each row, which only Robin conditions and reactions make other than zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._types import Bools, Expr, Floats, Ints
from ...geometry.simplex import barycentric, cell_gradients, cell_sizes, quadrature
from ...mesh.grid import Kind
from ...mesh.locate import Located
from ...model.data import Resolved
from ...model.diffusion import DiscreteDiffusion
from .formulas import CellPoints, Inputs, UntraceableError, less
from .tracing import Node, Sparse, Term, exp, fold, products, require_positive, size_of, tile

#: Added to a coefficient that may be zero, so that the test for a positive one serves.
ZERO_IS_ALLOWED = 1e-300
#: What rounding may do to a mesh's volume, as a share; to a barycentric coordinate; and to the
#: square of the relative difference between κ_ij and κ_ji.
_SAME_VOLUME, _ON_A_FACET, _SYMMETRIC = 1e-12, 1e-10, 1e-12


class Layout(NamedTuple):
    """The numbering of vertices and edges that all realisations of a mesh share."""

    number: Ints  # The place of each row of geometry.x.
    free: int  # That many vertices come first, and have no Dirichlet value.
    cell_edges: Ints  # (cells, edges of a cell)
    ends: Ints

    @classmethod
    def of(cls, cells: Ints, fixed: Bools) -> Layout:
        """Order the free vertices by reverse Cuthill–McKee."""
        cells, count, free = cells.astype(np.int64), len(fixed), np.flatnonzero(~fixed)
        a, b = (cells[:, corners] for corners in np.triu_indices(cells.shape[1], 1))
        graph = csr_array((np.ones(a.size, bool), (a.ravel(), b.ravel())), shape=(count, count))
        if len(free):
            graph = (graph + graph.T)[free][:, free]
            free = free[reverse_cuthill_mckee(graph, symmetric_mode=True)]
        number = np.argsort(np.concatenate([free, np.flatnonzero(fixed)]))
        low, high = np.minimum(number[a], number[b]), np.maximum(number[a], number[b])
        # Edges in the order of their cells' sides would wait on each other's stores.
        edges, cell_edges = np.unique((high - low) * count + low, return_inverse=True)
        ends = np.column_stack([edges % count, edges % count + edges // count])
        return cls(number, len(free), cell_edges.astype(np.uint32), ends.astype(np.uint32))


class Traced(NamedTuple):
    """One experiment's equations for its solution less ``level``."""

    conductance: Term
    row_sums: Term  # Empty if it is zero.
    load: Term
    dirichlet: Term  # Dirichlet values, and zero where free.
    level: float
    checks: list[Node]


class _Rule(NamedTuple):
    """Quadrature on n cells or facets of k corners."""

    places: CellPoints
    weights: Floats  # Of the points, with sum one.
    sizes: Floats  # (n,)
    hats: Floats  # (points, k)
    vertices: Ints  # (n, k)
    edges: Ints  # (n, pairs of corners)

    def _integrals(self, rows: Ints, shapes: Floats) -> Sparse:
        entries = (self.weights[:, None] * shapes)[:, None] * self.sizes[:, None]
        columns = np.arange(len(shapes) * len(rows)).repeat(rows.shape[1])
        return Sparse(np.broadcast_to(rows, entries.shape).ravel(), columns, entries.ravel())

    def on_vertices(self) -> Sparse:
        """Return the matrix from f at the points to each ∫ f φ_i."""
        return self._integrals(self.vertices, self.hats)

    def on_edges(self) -> Sparse:
        """Return the matrix from f at the points to each −∫ f φ_i φ_j."""
        i, j = np.triu_indices(self.hats.shape[1], 1)
        return self._integrals(self.edges, -self.hats[:, i] * self.hats[:, j])


class _Known(NamedTuple):
    """What an experiment holds that no unknown changes, and that takes all ranks to find."""

    dirichlet: Floats  # The values at the vertices.
    condition: Ints  # Which Dirichlet condition holds each vertex, or −1.
    level: float
    sources: Located | None  # Where the point sources are.
    load: Floats | None  # This rank's part, if θ is the only unknown.
    kappa: Floats | None  # Then also κ, times the weights of its rule.


def trace_equations(
    problem: DiscreteDiffusion, layout: Layout, inputs: Inputs, theta: Node | None
) -> Traced | None:
    """Return a problem's equations, or None if a tape cannot compute them on some rank. Collective.

    Args:
        problem: The problem on the mesh as it now stands.
        layout: Its numbering.
        inputs: The unknowns.
        theta: θ at the points of the stiffness's rule, if exp θ scales κ. Then no datum holds an
            unknown.
    """
    known = _known_parts(problem, only_theta=theta is not None)
    try:
        traced = _Tracer(problem, layout, inputs, known).trace(theta)
    except UntraceableError:
        traced = None
    return None if problem.grid.comm.allreduce(traced is None) else traced


def _has_row_sums(problem: DiscreteDiffusion) -> bool:
    return bool(problem.boundary.robin) or not problem.reaction.vanishes


def _known_parts(problem: DiscreteDiffusion, *, only_theta: bool) -> _Known:
    grid, boundary = problem.grid, problem.boundary
    values, condition = boundary.vertex_values(), np.full(len(boundary.dirichlet_vertices), -1)
    for i, (where, _) in enumerate(boundary.dirichlet):
        condition[boundary.dofs_on(where)[problem.dofs]] = i
    level = 0.0  # Taken off the solution, since an offset such as 300 K would cost digits.
    if not _has_row_sums(problem):
        level = float(
            np.concatenate(grid.comm.allgather(values[boundary.dirichlet_vertices])).mean()
        )
    if not only_theta:
        sources = problem.point_loads.located() if len(problem.point_loads) else None
        return _Known(values, condition, level, sources, None, None)
    points, weights = quadrature(grid.dim, problem.stiffness_degree)
    kappa = np.einsum("cq...,q->cq...", problem.kappa.at(points), weights)
    load = problem.load()
    load[problem.space.dofmap.index_map.size_local :] = 0
    return _Known(values, condition, level, None, load, kappa)


class _Tracer:
    """Collects the terms of one problem's equations, on this rank alone."""

    def __init__(
        self, problem: DiscreteDiffusion, layout: Layout, inputs: Inputs, known: _Known
    ) -> None:
        self._problem, self._layout, self._inputs, self._known = problem, layout, inputs, known
        self._grid = problem.grid
        self._volumes, self._gradients = cell_gradients(self._grid.x, self._grid.cells)
        self._checks: list[Node] = []
        self._conductance: list[tuple[Sparse, Term]] = []
        self._row_sums: list[tuple[Sparse, Term]] = []
        self._load: list[tuple[Sparse, Term]] = []

    def trace(self, theta: Node | None) -> Traced:
        """Return the equations, or raise ``UntraceableError``."""
        problem, known, count = self._problem, self._known, len(self._layout.number)
        if theta is None:
            self._add_stiffness()
            self._add_sources()
        else:
            self._add_scaled_stiffness(theta)
        self._add_reaction_and_robin()
        load = products(self._load, count)
        if known.load is not None:
            load = known.load[problem.dofs[np.argsort(self._layout.number)]]
        conductance = products(self._conductance, len(self._layout.ends))
        row_sums = products(self._row_sums, count) if _has_row_sums(problem) else np.zeros(0)
        dirichlet = self._dirichlet_values()
        return Traced(conductance, row_sums, load, dirichlet, known.level, self._checks)

    def _rules(self, kind: Kind, where: Bools, degree: int | None) -> list[_Rule]:
        """Return a rule if this rank has any of the region; with no degree, on the corners."""
        grid, dim = self._grid, self._grid.dim
        if kind == "cell":
            cells = np.flatnonzero(where[: len(grid.cells)])
            corners, sizes = np.tile(np.arange(dim + 1), (len(cells), 1)), self._volumes[cells]
        else:
            cells, sides = np.nonzero(where[grid.cell_facets])
            corners = np.arange(dim) + (np.arange(dim) >= sides[:, None])
            sizes = (
                dim * self._volumes[cells] * np.linalg.norm(self._gradients[cells, sides], axis=1)
            )
        if not len(cells):
            return []
        hats, weights = np.eye(k := corners.shape[1]), np.full(k, 1 / k)
        if k > 1 and degree is not None:
            points, weights = quadrature(k - 1, degree)
            hats = barycentric(points)
        pairs = np.zeros((dim + 1, dim + 1), int)
        pairs[np.triu_indices(dim + 1, 1)] = np.arange(self._layout.cell_edges.shape[1])
        i, j = np.triu_indices(k, 1)
        edges = self._layout.cell_edges[cells[:, None], pairs[corners[:, i], corners[:, j]]]
        vertices = self._layout.number[grid.cells[cells[:, None], corners]]
        places = CellPoints(cells, (hats @ np.eye(dim + 1)[corners]).swapaxes(0, 1))
        return [_Rule(places, weights, sizes, hats, vertices, edges)]

    def _require(self, value: Term) -> None:
        if isinstance(value, Node):  # `DiscreteDiffusion.check` has seen the rest.
            self._checks.append(require_positive(value))

    def _add_terms(self, cells: Ints | slice, stiffness: Floats, kappa: Term) -> None:
        """Add conductances ``(points, cells, edges of a cell)``, each row times its ``kappa``."""
        terms = stiffness.reshape(-1, stiffness.shape[-1]).T
        rows = np.tile(self._layout.cell_edges[cells].T, len(stiffness)).ravel()
        columns = np.tile(np.arange(terms.shape[1], dtype=np.uint32), len(terms))
        self._conductance.append((Sparse(rows, columns, terms.ravel()), kappa))

    def _add_scaled_stiffness(self, theta: Node) -> None:
        kappa, volumes, hats, every = self._known.kappa, self._volumes, self._gradients, slice(None)
        assert kappa is not None
        i, j = np.triu_indices(hats.shape[1], 1)
        if self._problem.kappa.shape:  # Each point has a matrix of its own.
            stiffness = np.einsum("c,cek,cqkm,cem->qce", -volumes, hats[:, i], kappa, hats[:, j])
            self._add_terms(every, stiffness, exp(theta))
        else:
            stiffness = -volumes[:, None] * np.vecdot(hats[:, i], hats[:, j])
            self._add_terms(every, stiffness[None], fold(exp(theta, kappa.T.ravel()), len(hats)))

    def _add_stiffness(self) -> None:
        problem, trace = self._problem, self._inputs.trace
        i, j = np.triu_indices(self._grid.dim + 1, 1)
        for where, datum in problem.kappa.parts:
            for rule in self._rules("cell", where, problem.stiffness_degree):
                cells, hats = rule.places.cells, self._gradients[rule.places.cells]
                kappa = {
                    at: trace(datum, rule.places, at) for at in np.ndindex(problem.kappa.shape)
                }
                for value in _positive_if_definite(kappa):
                    self._require(value)
                for at, value in kappa.items():
                    if size_of(value) > 1:
                        value = fold(value * rule.weights.repeat(len(cells)), len(cells))
                    slopes = (
                        hats[:, i, at[0]] * hats[:, j, at[1]]
                        if at
                        else np.vecdot(hats[:, i], hats[:, j])
                    )
                    self._add_terms(cells, -(rule.sizes[:, None] * slopes)[None], value)

    def _add_reaction_and_robin(self) -> None:
        problem, trace, boundary = self._problem, self._inputs.trace, self._problem.boundary
        degrees = boundary.degrees(problem.problem.quadrature_degree)[len(boundary.neumann) :]

        def add(rule: _Rule, rate: Term) -> None:
            self._conductance.append((rule.on_edges(), rate))
            self._row_sums.append((rule.on_vertices(), rate))

        for where, datum in [] if problem.reaction.vanishes else problem.reaction.parts:
            for rule in self._rules("cell", where, problem.reaction_degree):
                add(rule, rate := trace(datum, rule.places))
                self._require(rate + ZERO_IS_ALLOWED)
        for (where, h, ambient), degree in zip(boundary.robin, degrees):
            for rule in self._rules("facet", where, degree):
                add(rule, rate := trace(h, rule.places))
                self._load.append((rule.on_vertices(), rate * trace(ambient, rule.places)))
            for rule in self._rules("facet", where, None):
                self._require(trace(h, rule.places) + ZERO_IS_ALLOWED)

    def _add_sources(self) -> None:
        problem, inputs, boundary = self._problem, self._inputs, self._problem.boundary
        degrees = boundary.degrees(problem.problem.quadrature_degree)
        parts: list[tuple[Kind, Bools, Resolved, int]] = [
            *(("cell", *part, problem.source_degree) for part in problem.source.parts),
            *(("facet", *part, degree) for part, degree in zip(boundary.neumann, degrees)),
        ]
        for kind, where, datum, degree in parts:
            for rule in self._rules(kind, where, degree):
                self._load.append((rule.on_vertices(), inputs.trace(datum, rule.places)))
        for row, (place, strength) in enumerate(problem.point_loads.parts):
            if inputs.moves(place):
                self._add_moving_source(place, inputs.trace(strength, None))
            elif (sources := self._known.sources) and (mine := sources.rows == row).any():
                rows = self._layout.number[self._grid.cells[sources.cells[mine]]].ravel()
                shares = Sparse(rows, np.zeros_like(rows), sources.weights[mine].ravel())
                self._load.append((shares, inputs.trace(strength, None)))

    def _add_moving_source(self, place: Expr, strength: Term) -> None:
        """Share a source among the corners of whichever cells hold it."""
        grid, hats = self._grid, self._gradients.swapaxes(0, 1)
        volume, size = cell_sizes(grid.rest, grid.cells)[0].sum(), hats[:, :, 0].size
        if grid.comm.size > 1 or abs(self._volumes.sum() - volume) > _SAME_VOLUME * volume:
            raise UntraceableError("A source may lie outside these cells.")
        origin, rows = grid.x[0, : grid.dim], np.arange(size)
        at_origin = np.vecdot(hats, origin - grid.x[grid.cells[:, 0], : grid.dim])
        at_origin[0] += 1
        terms = [(Sparse(rows, rows, at_origin.ravel()), np.float64(1))]
        for k in range(grid.dim):
            coordinate = self._inputs.trace(place, None, (k,) * len(place.ufl_shape))
            terms.append((Sparse(rows, rows, hats[:, :, k].ravel()), coordinate - origin[k]))
        weights = products(terms, size)
        inside = less(fold(less(weights, -_ON_A_FACET), len(grid.cells)), 0.5)
        self._require(count := fold(inside, 1))
        shares = tile(inside, size) * weights * (strength / count)
        vertices = self._layout.number[grid.cells.T].ravel()
        self._load.append((Sparse(vertices, rows, np.ones(size)), shares))

    def _dirichlet_values(self) -> Term:
        number, grid, terms = self._layout.number, self._grid, []
        for i, (_, datum) in enumerate(self._problem.boundary.dirichlet):
            if not self._inputs.moves(datum):
                rows = np.flatnonzero(self._known.condition == i)
                value: Term = self._known.dirichlet[rows]
            else:
                if not self._inputs.continuous(datum):
                    raise UntraceableError("A Function may have several values at a vertex.")
                rows, first = np.unique(grid.cells, return_index=True)
                mine = self._known.condition[rows] == i
                rows, (cells, corners) = rows[mine], np.divmod(first[mine], grid.dim + 1)
                places = CellPoints(cells, np.eye(grid.dim + 1)[None, corners])
                value = self._inputs.trace(datum, places) if len(rows) else 0.0
            if len(rows):
                pick = Sparse(number[rows], np.arange(len(rows)), np.ones(len(rows)))
                terms.append((pick, value - self._known.level))
        return products(terms, len(number))


def _positive_if_definite(k: dict[tuple[int, ...], Term]) -> list[Term]:
    """Return what is positive just if a number, or a matrix, is symmetric positive definite."""
    if len(k) == 1:
        return list(k.values())
    first, dim = k[0, 0], max(k)[0] + 1
    gaps = [(k[i, j] - k[j, i]) / (k[i, i] + k[j, j]) for i in range(dim) for j in range(i)]
    rest: dict[tuple[int, ...], Term] = {
        (i - 1, j - 1): k[i, j] - k[i, 0] / first * k[0, j] for i, j in k if i > 0 and j > 0
    }
    return [first, *(_SYMMETRIC - gap * gap for gap in gaps), *_positive_if_definite(rest)]
