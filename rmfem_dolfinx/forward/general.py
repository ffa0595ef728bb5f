"""The forward map of any model."""

from contextlib import suppress
from typing import override

import numpy as np
from dolfinx import fem

from .._parallel import together
from .._types import Floats, SolveError
from ..mesh.p1 import is_p1
from ..statistics.readings import Key, of_experiment
from .maps import ForwardMap, Probes
from .stated import Stated


class GeneralMap(ForwardMap):
    """Sets the unknowns, solves each experiment as it is posed, and reads the sensors.

    Args:
        stated: The model.
        probes: The sensors.
        observed: Whether these are the observations' own, which a model may predict by itself.
    """

    def __init__(self, stated: Stated, probes: Probes, observed: bool) -> None:
        super().__init__(stated.unknowns.size)
        self._stated, self._probes, self._observed = stated, probes, observed
        self.lasting = stated.scaled is None
        self._solutions: dict[Key, fem.Function | Floats] = {}

    @override
    def predict(self, xi: Floats) -> Floats:
        self._stated.set(xi)
        readings = []
        for key in self._probes:  # Read at once, since experiments may share their Function.
            self._solutions[key] = self._stated.posed[key].solve()
            readings.append(self._read(key, self._solutions[key]))
        return np.concatenate(readings)

    def _read(self, key: Key, solution: fem.Function | Floats) -> Floats:
        probe = self._probes[key]
        if isinstance(solution, fem.Function):
            probe.require_fit(solution.ufl_shape, key)
            return probe.read(solution)
        with together(self._stated.grid.comm):
            if not self._observed:
                raise ValueError(
                    "The model returns an array of predictions, so it cannot be read at other "
                    "points. Let it return its solution, a Function."
                )
            if solution.shape != (len(probe.points),):
                raise ValueError(
                    f"The model{of_experiment(key)} returned an array of shape {solution.shape}, "
                    f"but there are {len(probe.points)} observations. Return one prediction for "
                    f"each, in shape ({len(probe.points)},), on every rank."
                )
        return solution

    @override
    def reads_p1(self) -> bool:
        with suppress(SolveError):  # The search for the mode starts here too, and will report it.
            self.predict(np.zeros(self.size))
        return len(self._solutions) == len(self._probes) and all(
            isinstance(uh, fem.Function) and is_p1(uh) for uh in self._solutions.values()
        )
