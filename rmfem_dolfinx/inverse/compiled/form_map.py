"""The assembled map, which puts its forms onto a tape once a chain is about to run."""

from collections.abc import Callable
from contextlib import suppress
from typing import cast, override

import numpy as np

from ..._types import Floats, SolveError
from ...mesh.fields import flat_cell_dofs, lagrange_degree
from ...model.discrete import DiscreteProblem
from ...model.requirements import DatumError
from ...model.solver import is_symmetric
from ..assembled_map import AssembledMap
from ..maps import ForwardMap, Observables
from ..parametrised import ParametrisedModel
from .banded_map import MAX_BAND, BandedMap
from .equations import Layout
from .factors import envelope
from .forms import trace_forms
from .formulas import Inputs, UntraceableError
from .readings import LinearReadings
from .traced_map import Experiment

#: The tape must give DOLFINx's readings, all together, to this share of their noise.
_SAME_READINGS = 1e-3
#: It is compared at the anchor, and at the first of these distances in ξ that can be solved for.
_DISTANCES = 1.0, 0.1


class FormMap(AssembledMap):
    """While it has an anchor, a tape solves the linear, symmetric problems that it can.

    The tape is first compared with DOLFINx's assembly, and that still takes each ξ that the tape
    refuses, such as one at which the matrix is indefinite. So only the speed differs.

    Args:
        model: The model.
        observables: What is read.
        noise_std: That of the readings.
    """

    def __init__(
        self, model: ParametrisedModel, observables: Observables, noise_std: Floats
    ) -> None:
        super().__init__(model, observables, observed=True)
        self._noise_std = noise_std
        self._taped: dict[bytes, BandedMap | None] = {}
        self.tape: BandedMap | None = None

    @override
    def anchor(self, xi: Floats | None) -> None:
        self.tape = None
        if xi is None or not self._may_be_taped():
            return
        with suppress(SolveError, DatumError, UntraceableError):
            if (key := xi.tobytes()) not in self._taped:
                self._taped = {key: None}
                self._taped[key] = self._checked(xi)
            if tape := self._taped[key]:
                tape.anchor(xi)
                self.tape = tape

    def _may_be_taped(self) -> bool:
        grid, problems = self._model.grid, [self._model.discrete[key] for key in self._observables]
        return (
            grid.comm.size == grid.degree == 1
            and all(one.is_linear and lagrange_degree(one.u.function_space) for one in problems)
            and all(
                read.is_affine(one.u) for read, one in zip(self._observables.values(), problems)
            )
        )

    def _checked(self, xi: Floats) -> BandedMap | None:
        """Return the map by a tape, if it agrees with the assembled one."""
        expected, tape = self.predict(xi), self._traced()

        def agrees(there: Floats, expected: Floats) -> bool:
            difference = (tape.predict(there) - expected) / self._noise_std
            return bool(np.linalg.norm(difference) <= _SAME_READINGS)

        for distance in _DISTANCES if agrees(xi, expected) else ():
            with suppress(SolveError):
                there = xi + distance * np.cos(np.arange(len(xi)))
                problems = (self._model.discrete[key] for key in self._observables)
                if agrees(there, self.predict(there)):
                    return tape if all(is_symmetric(p.operator.matrix) for p in problems) else None
                break
        return None

    def _traced(self) -> BandedMap:
        model, layouts, experiments = self._model, dict[object, Layout](), []
        inputs = Inputs(model, model.thetas)
        for key, observable in self._observables.items():
            problem = model.discrete[key]
            layout = _layout_of(problem, layouts)
            problem.u.x.array[:] = 0
            matrix = observable.derivative(problem.u)
            readings = LinearReadings(matrix, observable.values(problem.u), matrix.sum(axis=1))
            experiments.append(
                Experiment(problem, layout, trace_forms(problem, layout, inputs), readings)
            )
        if len({one.layout.ends.shape for one in experiments}) > 1:
            raise UntraceableError("The experiments have different elements.")
        return BandedMap(inputs.xi, experiments, released=False)

    def _by_either(self, call: Callable[[ForwardMap], Floats]) -> Floats:
        if self.tape:
            with suppress(SolveError):
                return call(self.tape)
        return call(cast(ForwardMap, super()))

    @override
    def predict(self, xi: Floats) -> Floats:
        return self._by_either(lambda forward: forward.predict(xi))

    @override
    def differentiate(self, xi: Floats) -> Floats:
        return self._by_either(lambda forward: forward.differentiate(xi))

    @override
    def pullback(self, xi: Floats, weights: Floats) -> Floats:
        return self._by_either(lambda forward: forward.pullback(xi, weights))


def _layout_of(problem: DiscreteProblem, known: dict[object, Layout]) -> Layout:
    """Return the numbering of a problem's dofs, which equal Dirichlet parts share."""
    dofs = flat_cell_dofs(problem.u.function_space, slice(None))
    fixed = np.isin(np.arange(len(problem.u.x.array)), problem.dirichlet_dofs)
    if dofs.size * dofs.shape[1] > MAX_BAND:
        raise UntraceableError("The mesh is too large.")
    if (key := (dofs.shape, fixed.tobytes())) not in known:
        known[key] = Layout.of(dofs, fixed)
    if envelope(known[key].ends, known[key].free, False)[-1] > MAX_BAND:
        raise UntraceableError("The band is too wide.")
    return known[key]
