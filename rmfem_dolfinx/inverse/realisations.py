"""The forward maps of a model on one mesh and on its random realisations."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Protocol, cast

import numpy as np

from .._parallel import free_leftovers
from .._types import Floats
from ..mesh.grid import Grid, View
from ..mesh.locate import as_points, locate_all
from ..model.integration import Steps
from ..model.observables import Observable, Sensors
from ..model.quantities import Quantities, observe, quantities_at, recorder_of
from ..model.recorder import Recorder
from ..model.transient import as_transient
from ..perturbation.law import PerturbationLaw
from ..statistics.observations import Observations, describe, has_unasked_times, quantities_read
from ..statistics.priors import dimension
from ..statistics.readings import Key, of_experiment
from .assembled_map import AssembledMap, Predicted
from .compiled.entry import CompiledMaps
from .compiled.form_map import FormMap
from .likelihood import Likelihood
from .maps import ForwardMap, StackedMap
from .parametrised import InverseModel, ParametrisedModel
from .transient_map import TransientMap, steps_for

#: Realisations are kept from one phase to the next up to this many, since a user's model holds
#: communicators, and up to this many cells in all.
_KEPT, _KEPT_CELLS = 52, 400_000


#: What to read in some experiments.
Asked = Mapping[Key, Quantities]


class Moves(Protocol):
    """What ``Maps`` needs of a random mesh."""

    def displacement(self, k: int) -> Floats:
        """Return the moves of realisation ``k``."""


class Maps:
    """A model's forward maps. All calls are collective on the mesh.

    What ``on`` and ``parametrised`` return is valid until either is called again, on any view.

    Args:
        model: As ``InverseProblem`` takes it.
        likelihood: The unknowns and the readings.
        grid: The unperturbed mesh.
        view: What a model that is a function expects of a mesh.
        perturbation: Makes the realisations. Without it, each is the mesh itself. A law is made
            to hold the borders of the model's regions and of the prior's zones.
        keep: The most realisations to keep for a later call.

    Attributes:
        quantities: What is read in each experiment.
        steps: Those of each experiment in time. Views and other meshes share them.
        called_at: The ξ that the numbers hold when the model is called. It should not matter.
        sensors: Its points on the unperturbed mesh. The arguments are attributes too.
    """

    def __init__(
        self,
        model: InverseModel,
        likelihood: Likelihood,
        grid: Grid,
        view: View,
        perturbation: Moves | None = None,
        *,
        keep: int = _KEPT,
    ) -> None:
        self.model, self.likelihood, self.view = model, likelihood, view
        self.perturbation = perturbation
        self.unknowns, self.readings = likelihood
        self.grid, self.random = grid.in_double(), perturbation is not None
        for prior in self.unknowns.fields.values():
            if dimension(prior) != grid.dim:
                raise ValueError(f"The prior is {dimension(prior)}D, but the mesh is {grid.dim}D.")
        self.steps: dict[Key, Steps] = {}
        self._observed, self.called_at = True, np.zeros(self.unknowns.size)
        self._room = max(1, min(keep, _KEPT_CELLS * grid.comm.size / grid.cell_count))
        self._compiled = CompiledMaps()
        self._maps: dict[int | None, ForwardMap] = {}
        self._current: ForwardMap | None = None
        self._models: dict[int | None, ParametrisedModel] = {}
        #: The realisations that are not kept. All but the last have been closed.
        self._passing: list[tuple[int | None, ParametrisedModel] | None] = []
        self.quantities: Asked = {
            key: self.quantities_in(key, data) for key, data in self.readings.experiments.items()
        }
        self.sensors = {key: self._locate(key) for key in self.quantities}
        if isinstance(perturbation, PerturbationLaw):
            self.perturbation = perturbation.holding(self.parametrised(None).regions())

    def quantities_in(self, key: Key, data: Observations) -> Quantities:
        """Return what readings are of in an experiment. A steady one ignores unasked times."""
        if has_unasked_times(data) and not self.parametrised(None).discrete[key].is_transient:
            return quantities_at(cast(Floats, data.points), data.direction, None)
        return quantities_read(data)

    def _locate(self, key: Key) -> Sensors:
        quantities, whose = self.quantities[key], of_experiment(key)
        points = as_points(quantities.points, self.grid.dim)
        if self._observed:
            data = self.readings.experiments[key]

            def origin(point: int) -> str:
                return describe(data, quantities.first_to_read(point))

            located = locate_all(self.grid, points, f"observation points{whose}", origin)
        else:
            located = locate_all(self.grid, points, "points")
        return Sensors(points, quantities.direction, located, whose)

    def reading(self, asked: Asked | None) -> Maps:
        """Return a view that reads these, or by default the observations. It needs no closing."""
        if asked is None:
            return self
        other = copy.copy(self)
        other.quantities, other._maps, other._observed = asked, {}, False
        other.sensors = {key: other._locate(key) for key in asked}
        return other

    def parametrised(self, k: int | None) -> ParametrisedModel:
        """Return the model on realisation ``k``, or on the mesh itself."""
        k = k if self.random else None
        if not callable(self.model):  # It holds on any mesh, so one mesh is moved to and fro.
            if None not in self._models:
                self._models[None] = self._parametrise(None)
            if self.random:
                self._models[None].grid.mesh.geometry.x[:] = self.grid.nodes_for(self._vertices(k))
                self._models[None].forget()
            return self._models[None]
        if k in self._models:
            return self._models[k]
        if len(self._models) < self._room:
            return self._models.setdefault(k, self._parametrise(k))
        if self._passing and (last := self._passing[-1]):
            if last[0] == k:
                return last[1]
            last[1].close()
            self._passing[-1] = last = None
        made = self._parametrise(k)
        self._passing.append((k, made))
        return made

    def _vertices(self, k: int | None) -> Floats:
        return self.grid.x + (
            self.perturbation.displacement(k) if self.perturbation and k is not None else 0
        )

    def _parametrise(self, k: int | None) -> ParametrisedModel:
        grid = self.grid
        if self.random:
            grid = grid.moved(self._vertices(k))
        if callable(self.model):
            free_leftovers(grid.comm, 1 + len(self._models) + len(self._passing))
        return ParametrisedModel(self.model, self.likelihood, grid, self.view, self.called_at)

    def on(self, k: int | None) -> ForwardMap:
        """Return the map on realisation ``k``, or on the mesh itself."""
        k = k if self.random else None
        if k in self._maps:
            self._maps[k].anchor(None)
            return self._maps[k]
        if not self.steps and self._transient:
            self.choose_steps(np.zeros(self.unknowns.size))
        model = self.parametrised(k)
        if any(model.discrete[key].is_transient for key in self.quantities):
            return StackedMap([self._map_in_time(model, key) for key in self.quantities])
        observables = {key: self.observable(model, key) for key in self.quantities}
        made = self._compiled.on(model, observables)
        if not made and self._observed and not self._compiled.released:
            made = FormMap(model, observables, self.readings.noise_std)
        made = made or AssembledMap(model, observables, self._observed)
        kept = model in self._models.values() and len(self._maps) < self._room
        if made.lasting and kept and self._observed:
            self._maps[k] = made
        return made

    def _sensors_on(self, model: ParametrisedModel, key: Key) -> Sensors:
        return self.sensors[key].moved(model.grid) if self.random else self.sensors[key]

    def observable(self, model: ParametrisedModel, key: Key) -> Observable:
        """Return what reads a steady experiment's quantities on that model's mesh."""
        problem, quantities = model.discrete[key], self.quantities[key]
        if self._observed and not problem.has_equation and quantities.timing is not None:
            return Predicted(len(self.readings.experiments[key]))
        return observe(quantities, problem, self._sensors_on(model, key))

    def _recorder(self, model: ParametrisedModel, key: Key) -> Recorder:
        problem = as_transient(model.discrete[key])
        return recorder_of(self.quantities[key], problem, self._sensors_on(model, key))

    def _map_in_time(self, model: ParametrisedModel, key: Key) -> ForwardMap:
        if model.discrete[key].is_transient:
            return TransientMap(model, self._recorder(model, key), self.steps[key])
        return AssembledMap(model, {key: self.observable(model, key)}, self._observed)

    def choose_steps(self, xi: Floats) -> None:
        """Fit the time steps to the solution at ξ, for all maps that are made from now on."""
        for key in self._transient:
            model, noise = self.parametrised(None), None
            if self._observed:
                noise = self.likelihood.scale(xi) * self.readings.experiments[key].noise_std
            self.steps[key] = steps_for(model, self._recorder(model, key), xi, noise)

    @property
    def _transient(self) -> list[Key]:
        """The experiments in time."""
        timed = [key for key, one in self.quantities.items() if one.timing is not None]
        return [key for key in timed if self.parametrised(None).discrete[key].is_transient]

    def on_mesh(self, grid: Grid, perturbation: Moves | None) -> Maps:
        """Return the maps on another mesh, with the time steps of these. It keeps only one."""
        other = Maps(self.model, self.likelihood, grid, self.view, perturbation, keep=1)
        other.steps = self.steps
        return other

    def current(self) -> ForwardMap:
        """Return the map on the mesh itself: the same again, until the model's data change."""
        if self._current is None or self._compiled.outdated():
            self._maps.clear()
            self._current = self.on(None)
        return self._current

    def as_released(self) -> None:
        """From now on, round as the release did that wrote checkpoints of format 1."""
        self._maps.clear()
        self._compiled.released = True

    def close(self) -> None:
        """Free the maps, and PETSc's objects with them."""
        passing = [last[1] for last in self._passing if last]
        for forward in self._maps.values():
            forward.close()
        self._compiled.close()
        for model in (*self._models.values(), *passing):
            model.close()
        for held in (self._maps, self._models, self._passing):
            held.clear()
