"""The derivatives of a forward map whose equations are on a tape, however they are solved."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, override

from mpi4py import MPI

import numpy as np

from ..._types import Floats, Ints, Options, SolveError
from ...model.discrete import DiscreteProblem
from ..maps import ForwardMap
from . import tape as op
from .banded import SEEDS, SensorTable, adjoint_load, read_sensors, write_seeds
from .equations import Layout, Traced
from .factors import Matrix, subtract_product
from .readings import LinearReadings
from .tracing import INPUT, Node, Taping, Term, adjoints, embed, same, tangents, total

#: Spare entries at the end of a vector, since the last panel of a tiled factor has eight rows.
PADDING = 8
#: Rows of the Jacobian that go through a basis together: enough for BLAS, and little memory.
_ROWS_AT_ONCE = 32
UNSOLVABLE = (
    "The solve failed: a coefficient is out of its range, or overflows, or varies too much for "
    "this precision."
)


class Experiment(NamedTuple):
    """One experiment on one mesh."""

    system: DiscreteProblem
    layout: Layout
    traced: Traced
    readings: LinearReadings
    options: Options | None = None  # The user's, for PETSc.


class _Adjoint(NamedTuple):
    """The programs from the seeds to the gradient by ξ, and the places of their results."""

    head: Ints  # Stops short of the bases.
    direct: slice
    fields: list[tuple[slice, Floats, slice]]  # The gradient by θ, its basis, and its part of ξ.
    whole: Ints
    gradient: slice


class TracedMap(ForwardMap):
    """It copies what it needs, so the mesh may move on afterwards.

    Vectors are on this rank's vertices, in each experiment's numbering. The ranks' loads add up to
    the whole, and their solutions agree where they meet.

    Attributes:
        leaders: For each experiment, the first that has the same matrix.
    """

    has_adjoint = True

    def __init__(self, xi: Node, experiments: list[Experiment]) -> None:
        super().__init__(xi.size)
        self._xi, self._comm = xi, experiments[0].system.grid.comm
        self._layouts = [one.layout for one in experiments]
        self.leaders = self._find_leaders(experiments)
        self._sensors = _all_sensors(experiments)
        self._count = len(self._layouts[0].number)
        self._solutions = np.zeros((len(experiments), self._count + PADDING))
        self._record(experiments)

    def _record(self, experiments: list[Experiment]) -> None:
        """Write the program from ξ to all equations, each distinct matrix once."""
        self._results: list[Term] = [
            value
            for one, leader in zip(experiments, self.leaders)
            for value in (*experiments[leader].traced[:2], *one.traced[2:4])
        ]
        self._recorder = Taping(self._xi)
        checks = [check for one in experiments for check in one.traced.checks]
        self._forward = self._recorder.program([*self._results, *checks])
        self._spans = np.zeros((len(experiments), 2 * SEEDS, 2), np.int64)
        self._spans[:, :SEEDS] = self._places(self._results)
        self._tape = self._recorder.tape()

    def _find_leaders(self, experiments: list[Experiment]) -> list[int]:
        return [
            next(i for i, other in enumerate(experiments) if self._alike(one, other))
            for one in experiments
        ]

    def _alike(self, a: Experiment, b: Experiment) -> bool:
        mine = a.layout is b.layout and same(a.traced[:2], b.traced[:2])
        return not self._comm.allreduce(not (mine and a.options == b.options))

    def _settle(self, xi: Floats) -> None:
        """Bring the tape and the solutions to ``xi``, and get ready to ``_solve`` there."""
        raise NotImplementedError

    def _solve(self, experiment: int, load: Floats) -> Floats:
        """Return the solution that is zero at the fixed vertices. ``load`` may be overwritten."""
        raise NotImplementedError

    def _places(self, values: list[Term]) -> Ints:
        return np.reshape([self._recorder.span(value) for value in values], (-1, SEEDS, 2))

    def _parts(self, spans: Ints) -> list[Floats]:
        return [self._tape.values[start:stop] for start, stop in spans[:SEEDS]]

    def _matrix(self, experiment: int, spans: Ints | None = None) -> Matrix:
        layout = self._layouts[experiment]
        conductance, row_sums, *_ = self._parts(
            (self._spans if spans is None else spans)[experiment]
        )
        return Matrix(layout.ends, conductance, row_sums, layout.free, np.zeros(0, np.int64), False)

    def _sum(self, parts: Floats) -> Floats:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, parts)
        if not np.isfinite(parts).all():
            raise SolveError(UNSOLVABLE)
        return parts

    def _observe(self, solutions: Floats, *, offset: bool) -> Floats:
        readings = np.zeros(len(self._sensors.offsets))
        for e, u in enumerate(solutions):
            read_sensors(self._sensors, e, u, offset, readings)
        return self._sum(readings)

    @cached_property
    def _tangent(self) -> tuple[Ints, slice, Ints]:
        direction = Node(INPUT, self.size)
        rates = tangents(self._results, self._xi, direction)
        program = self._recorder.program(rates)
        result = program, slice(*self._recorder.span(direction)), self._places(rates)
        self._tape = self._recorder.tape()
        return result

    def _sensitivities(self) -> Iterator[Floats]:
        """Yield the solutions' derivatives by each unknown in turn, at the settled ξ."""
        program, direction, spans = self._tangent
        for j in range(self.size):
            self._tape.values[direction] = np.arange(self.size) == j
            op.run(self._tape, program)
            rates = np.zeros_like(self._solutions)
            for e, u in enumerate(self._solutions):
                *_, load, dirichlet = self._parts(spans[e])
                rates[e, : self._count] = load
                subtract_product(self._matrix(e, spans), u, rates[e])
                if dirichlet.any():
                    subtract_product(self._matrix(e), dirichlet, rates[e])
                rates[e] = self._solve(e, rates[e])
                rates[e, : self._count] += dirichlet
            yield rates

    @cached_property
    def _adjoint(self) -> _Adjoint:
        recorder = self._recorder
        seeds = [Node(INPUT, r.size if isinstance(r, Node) else 0) for r in self._results]
        pairs = [(r, s) for r, s in zip(self._results, seeds) if isinstance(r, Node)]
        direct, fields = adjoints(pairs, self._xi)
        head = recorder.program([direct, *(pull for _, pull in fields)])
        through, blocks = [direct], []
        for theta, pull in fields:
            part, basis = slice(*recorder.span(theta.arguments[0])), np.asarray(theta.matrix)
            product = Node(op.BASIS_TRANSPOSED, len(basis), (pull,), basis)
            through.append(embed(product, part.start, self.size))
            blocks.append((slice(*recorder.span(pull)), basis, part))
        tail = recorder.program([gradient := total(through)])
        self._spans[:, SEEDS:] = self._places([*seeds])
        self._tape = recorder.tape()
        places = [slice(*recorder.span(value)) for value in (direct, gradient)]
        return _Adjoint(head, places[0], blocks, np.vstack([head, tail]), places[1])

    def _run_back(self, weights: Floats, program: Ints) -> None:
        starts, load = self._sensors.starts, np.zeros(self._count + PADDING)
        for e, u in enumerate(self._solutions):
            adjoint_load(self._sensors, e, weights, load)
            z = self._solve(e, load.copy()) if weights[starts[e] : starts[e + 1]].any() else load
            write_seeds(self._tape.values, self._spans[e], self._matrix(e), u, load, z)
        op.run(self._tape, program)

    @override
    def pullback(self, xi: Floats, weights: Floats) -> Floats:
        adjoint = self._adjoint
        self._settle(xi)
        self._run_back(np.ascontiguousarray(weights, np.float64), adjoint.whole)
        return self._sum(self._tape.values[adjoint.gradient].copy())

    @override
    def differentiate(self, xi: Floats) -> Floats:
        """Take a solve for each unknown or for each sensor, whichever are fewer."""
        self._settle(xi)
        count = len(self._sensors.offsets)
        if self.size * len(self._solutions) <= count:
            return np.column_stack([self._observe(u, offset=False) for u in self._sensitivities()])
        adjoint, jacobian = self._adjoint, np.zeros((count, self.size))
        for rows in np.array_split(np.arange(count), count // _ROWS_AT_ONCE + 1):
            blocks = [np.empty((len(rows), basis.shape[1])) for _, basis, _ in adjoint.fields]
            for i, row in enumerate(rows):
                self._run_back(np.eye(1, count, row)[0], adjoint.head)
                jacobian[row] = self._tape.values[adjoint.direct]
                for block, (place, _, _) in zip(blocks, adjoint.fields):
                    block[i] = self._tape.values[place]
            for block, (_, basis, part) in zip(blocks, adjoint.fields):
                jacobian[rows, part] += block @ basis.T  # One pass over the basis serves them all.
        return self._sum(jacobian)

    def _expand(self, xi: Floats, out: Floats) -> Floats:
        """Write the solutions at ``xi`` and their derivatives, and return their energies."""
        self._settle(xi)
        out[:, 0] = self._solutions
        for j, rates in enumerate(self._sensitivities(), 1):
            out[:, j] = rates
        flows = np.zeros_like(self._solutions)
        for e, u in enumerate(self._solutions):
            subtract_product(self._matrix(e), u, flows[e])
        return self._sum(-np.vecdot(flows, self._solutions))


def _all_sensors(experiments: list[Experiment]) -> SensorTable:
    """Return all readings, with no entries for the cells of other ranks."""
    starts = np.cumsum([0, *(len(one.readings.offsets) for one in experiments)])
    counts, vertices, weights, offsets = [np.zeros(1, int)], [], [], []
    for _, layout, traced, readings, _ in experiments:
        counts.append(np.diff(readings.matrix.indptr))
        vertices.append(layout.number[readings.matrix.indices].astype(np.uint32))
        weights.append(readings.matrix.data)
        offsets.append(readings.offsets + traced.level * readings.gains)
    rows = np.cumsum(np.concatenate(counts)).astype(np.uint32)
    return SensorTable(starts, rows, *map(np.concatenate, (vertices, weights, offsets)))
