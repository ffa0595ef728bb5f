"""Choosing and making the compiled forward map of P1 ``Diffusion``s."""

from contextlib import suppress
from typing import cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._types import Expr, Floats
from ...geometry.simplex import quadrature
from ...model.diffusion import Diffusion, DiscreteDiffusion
from ...model.external_data import ExternalDatum
from ...model.observables import Sensors
from ...model.requirements import DatumError
from ...statistics.readings import Key
from ..maps import ForwardMap, Observables, basis_at
from ..parametrised import ParametrisedModel
from .banded_map import MAX_BAND, BandedMap
from .equations import Layout, trace_equations
from .factors import envelope
from .formulas import Inputs, terminals
from .readings import linear_readings
from .released import ReleasedMap
from .sparse_map import SparseMap
from .traced_map import Experiment
from .tracing import Node, combination


class CompiledMaps:
    """Makes the fast maps on the realisations of one mesh, and keeps what they share.

    All is collective.

    Attributes:
        released: Whether to round as the release did that wrote checkpoints of format 1.
    """

    def __init__(self) -> None:
        self.released = False
        self._systems: list[DiscreteDiffusion] = []
        self._layouts: dict[bytes, tuple[Layout, int]] = {}
        self._read: list[tuple[fem.Constant | fem.Function, Floats]] = []
        self._petsc: SparseMap | ReleasedMap | None = None
        #: Those of the last sparse map. Each realisation has its own.
        self._observables: Observables = {}

    def on(self, model: ParametrisedModel, observables: Observables) -> ForwardMap | None:
        """Return the map of P1 ``Diffusion``s on straight cells with linear readings, or None."""
        grid, problems = model.grid, [model.models[key] for key in observables]
        if not all(isinstance(one, Diffusion) and one.degree == 1 for one in problems):
            return None
        if grid.degree > 1 or (self.released and not model.scaled):
            return None
        if (
            self._petsc
            and observables == self._observables
            and not (self.released or self.outdated())
        ):
            self._petsc.anchor(None)
            return self._petsc
        try:
            systems = self._systems_of(model, list(observables))
        except DatumError:
            if model.scaled:
                raise
            return None  # The prior's centre may be unsolvable, and other values not.
        if not model.scaled and self._follows_unknowns(model):
            return None
        readings = []
        for observable, system in zip(observables.values(), systems):
            if (linear := linear_readings(observable, system)) is None:
                return None
            readings.append(linear)
        layouts, entries = zip(*(self._layout_of(system) for system in systems))
        options = any(system.problem.petsc_options for system in systems)
        banded = grid.comm.size == 1 and not options and max(entries) <= MAX_BAND
        if self.released and model.scaled and not banded:
            if not isinstance(self._petsc, ReleasedMap):
                self.close()
                self._petsc = ReleasedMap(systems[0], model.scaled)
            return self._petsc.follow(cast(Sensors, observables[None]).located)

        if _on_any_rank(grid.comm, not len(grid.cells)):
            return None
        self.close()
        inputs, experiments = Inputs(model, {} if model.scaled else model.thetas), []
        thetas = _thetas(inputs, systems)
        for system, layout, theta, read in zip(systems, layouts, thetas, readings):
            try:
                traced = trace_equations(system, layout, inputs, theta)
            except DatumError:
                return None
            if traced is None:
                return None
            experiments.append(
                Experiment(system, layout, traced, read, system.problem.petsc_options)
            )
        if banded:
            return BandedMap(inputs.xi, experiments, self.released)
        self._petsc, self._observables = SparseMap(inputs.xi, experiments), observables
        return self._petsc

    def _systems_of(self, model: ParametrisedModel, keys: list[Key]) -> list[DiscreteDiffusion]:
        """Return the experiments on the mesh as it now stands, checked at the prior's centre."""
        systems = [cast(DiscreteDiffusion, model.discrete[key]) for key in keys]
        if not model.scaled:
            model.set(np.zeros(model.unknowns.size))
        for system in systems:
            system.refresh()
            system.check()
        unknowns = {*model.constants.values(), *([] if model.scaled else model.thetas.values())}
        held = [t for s in systems for datum in _data(s) for t in terminals(datum)]
        self._read = [(t, _value(t).copy()) for t in held if t not in unknowns]
        self._systems = systems if self._read else []
        return systems

    def _follows_unknowns(self, model: ParametrisedModel) -> bool:
        """Tell whether a NumPy function reads an unknown, which a tape would freeze."""
        if not any(isinstance(terminal, ExternalDatum) for terminal, _ in self._read):
            return False
        with suppress(DatumError), model.nudged(np.cos(np.arange(model.unknowns.size))):
            if not self.outdated():
                return False
        self._systems = []
        return True

    def _layout_of(self, system: DiscreteDiffusion) -> tuple[Layout, int]:
        """Return the numbering, which equal Dirichlet parts share, and the size of its band."""
        fixed, comm = system.boundary.dirichlet_vertices, system.grid.comm
        if (key := fixed.tobytes()) not in self._layouts:
            layout = Layout.of(system.grid.cells, fixed)
            entries = envelope(layout.ends, layout.free, False)[-1] if comm.size == 1 else 0
            self._layouts[key] = layout, entries
        return self._layouts[key]

    def outdated(self) -> bool:
        """Tell whether a ``Constant`` or function that the last map copied has changed since."""
        if not self._systems:
            return False
        for system in self._systems:
            system.refresh()
        same = all(np.array_equal(_value(t), old, equal_nan=True) for t, old in self._read)
        return _on_any_rank(self._systems[0].grid.comm, not same)

    def close(self) -> None:
        """Free PETSc's objects."""
        if self._petsc:
            self._petsc.close()
            self._petsc = None


def _on_any_rank(comm: MPI.Comm, mine: bool) -> bool:
    return bool(comm.allreduce(mine, op=MPI.LOR))


def _value(terminal: fem.Constant | fem.Function) -> Floats:
    if isinstance(terminal, fem.Constant):
        return terminal.value
    terminal.x.scatter_forward()
    return terminal.x.array


def _data(system: DiscreteDiffusion) -> list[Floats | Expr]:
    boundary, cells = system.boundary, (system.kappa, system.source, system.reaction)
    parts = [part for datum in cells for part in datum.parts]
    data = [
        d
        for part in (*parts, *boundary.dirichlet, *boundary.neumann, *boundary.robin)
        for d in part[1:]
    ]
    return data + [datum for part in system.point_loads.parts for datum in part]


def _thetas(inputs: Inputs, systems: list[DiscreteDiffusion]) -> list[Node | None]:
    """Return for each experiment the θ that scales its κ, at the points of its rule."""
    model, made = inputs.stated, {}
    for degree in sorted({system.stiffness_degree for system in systems}):
        if prior := model.scaled:
            basis = basis_at(prior, model.grid, quadrature(model.grid.dim, degree)[0])
            basis = basis.transpose(2, 1, 0).reshape(prior.modes, -1)
            made[degree] = combination(basis, inputs.xi[0 : prior.modes])
    return [made.get(system.stiffness_degree) for system in systems]
