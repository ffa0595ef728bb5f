"""The two forward maps of a ``Diffusion``: compiled for small meshes, by PETSc for the rest."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple, override

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._parallel import together
from .._types import Floats, Ints, SolveError
from ..mesh.locate import Located, spread
from ..mesh.p1 import dg0_function, set_cell_values
from ..mesh.simplex import cell_gradients, quadrature, slopes
from ..model.diffusion import LinearSystem, System
from ..model.solver import Solver
from ..statistics.priors import KLPrior
from . import banded
from .maps import ForwardMap, Probes, basis_at
from .stated import Stated

#: Entries of the banded factor beyond which PETSc's sparse one is the better preconditioner.
MAX_BAND = 8_000_000
#: Below this mean width of the band, factoring costs less than iterating.
_NARROW = 12
_OVERFLOW = "The solve failed: exp θ overflows, or varies too much for this precision."


class Terms(NamedTuple):
    """What the stiffness matrix is made of, on the mesh as it now stands."""

    basis: Floats  # (cells, points, modes)
    kappa: Floats  # (cells, points, *shape) times the rule's weights
    volumes: Floats
    hats: Floats

    @classmethod
    def of(cls, system: System, prior: KLPrior) -> Terms:
        """Evaluate them. Collective."""
        grid = system.grid
        points, weights = quadrature(grid.dim, system.problem.quadrature_degree or 2)
        kappa = np.einsum("cq...,q->cq...", system.kappa.at(points), weights)
        return cls(basis_at(prior, grid, points), kappa, *cell_gradients(grid.x, grid.cells))


class Layout(NamedTuple):
    """The numbering of vertices and edges that all realisations of a mesh share."""

    number: Ints  # The place of each row of geometry.x.
    cell_edges: Ints  # (cells, edges of a cell)
    ends: Ints
    starts: Ints

    @classmethod
    def of(cls, system: System) -> Layout:
        """Order the free vertices by reverse Cuthill–McKee, on one rank."""
        cells, fixed = system.grid.cells.astype(np.int64), system.boundary.fixed
        count, free = len(fixed), np.flatnonzero(~fixed)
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
        first = np.arange(count)
        np.minimum.at(first, ends[:, 1], ends[:, 0])
        widths = (np.arange(count) - first + 1)[: len(free)]
        return cls(number, cell_edges, ends.astype(np.uint32), np.append(0, np.cumsum(widths)))


class BandedMap(ForwardMap):
    """The compiled map. It copies what it needs, so the mesh may move on afterwards."""

    lasting = has_adjoint = True

    def __init__(self, system: System, layout: Layout, prior: KLPrior, located: Located) -> None:
        super().__init__(prior.modes)
        basis, weights, volumes, hats = Terms.of(system, prior)
        i, j = np.triu_indices(hats.shape[1], 1)
        edges, count = layout.cell_edges, len(layout.number)
        if system.kappa.shape:  # Each point has a matrix of its own, and so is a term of its own.
            stiffness = np.einsum("c,cek,cqkm,cem->qce", -volumes, hats[:, i], weights, hats[:, j])
            stiffness, edges = stiffness.reshape(-1, len(i)), np.tile(edges, (basis.shape[1], 1))
            weights = np.ones(basis.shape[:2])
        else:
            stiffness = -volumes[:, None] * np.vecdot(hats[:, i], hats[:, j])
        order, fixed = np.argsort(layout.number), system.boundary.fixed
        given = system.boundary.values()
        level = float(given[fixed].mean())  # An offset such as 300 K would cost digits.
        sensors = np.argsort(located.rows)
        around = system.grid.cells[located.cells[sensors]]
        self.band = banded.Band(
            basis=basis.transpose(2, 1, 0).reshape(prior.modes, -1).copy(),
            weights=weights.T.flatten(),
            term_edges=edges.T.astype(np.uint32, order="C"),
            term_stiffness=stiffness.T.copy(),
            ends=layout.ends,
            starts=layout.starts,
            load=system.load()[system.dofs[order]],
            given=np.where(fixed, given - level, 0)[order],
            level=level,
            sensor_vertices=layout.number[around].astype(np.uint32),
            sensor_weights=located.weights[sensors],
            centre=np.zeros(prior.modes),
            expansion=np.zeros((1 + prior.modes, count)),
            anchor_factor=np.zeros(layout.starts[-1]),
            energy=np.zeros(1),
            kappa=np.zeros(weights.size),
            term_kappa=np.zeros(len(edges)),
            conductance=np.zeros(len(layout.ends)),
            factor=np.zeros(layout.starts[-1]),
            vectors=np.zeros((5, count)),
            predictions=np.zeros(len(sensors)),
        )

    @override
    def predict(self, xi: Floats) -> Floats:
        if not banded.predict(self.band, xi):
            raise SolveError(_OVERFLOW)
        return self.band.predictions.copy()

    def _linearise(self, xi: Floats, factor: Floats, expansion: Floats) -> tuple[float, Floats]:
        jacobian = np.empty((len(xi), len(self.band.predictions)))
        energy = banded.linearise(self.band, xi, factor, expansion, jacobian)
        if not np.isfinite(energy):
            raise SolveError(_OVERFLOW)
        return energy, jacobian.T

    @override
    def differentiate(self, xi: Floats) -> Floats:
        return self._linearise(xi, self.band.factor, np.empty_like(self.band.expansion))[1]

    @override
    def anchor(self, xi: Floats | None) -> None:
        band = self.band
        band.energy[0] = 0
        if xi is not None and len(band.factor) > _NARROW * (len(band.starts) - 1):
            band.centre[:] = xi
            band.energy[0] = self._linearise(xi, band.anchor_factor, band.expansion)[0]


class PetscMap(ForwardMap):
    """DOLFINx assembles from the cells' mean conductivities, and PETSc solves, on any ranks."""

    has_adjoint = True

    def __init__(self, system: System, prior: KLPrior) -> None:
        super().__init__(prior.modes)
        self._system, self._prior, grid = system, prior, system.grid
        self._kappa = dg0_function(grid.mesh, np.zeros((len(grid.cells), *system.kappa.shape)))
        self._linear = LinearSystem(system, self._kappa, 0)
        self._corners = system.dofs[grid.cells]
        self._near: Solver | None = None

    def follow(self, located: Located) -> PetscMap:
        """Take up the mesh as it now stands."""
        self.anchor(None)
        self._terms, self._located = Terms.of(self._system, self._prior), located
        self._linear.update_data(self._system.load())
        return self

    def _assemble(self, xi: Floats) -> Floats:
        with np.errstate(over="ignore"):
            factors = np.exp(self._terms.basis @ xi)
        with together(self._system.grid.comm):
            if not ((factors > 1e-150) & (factors < 1e150)).all():
                raise SolveError(_OVERFLOW)
        set_cell_values(self._kappa, np.einsum("cq,cq...->c...", factors, self._terms.kappa))
        self._linear.assemble()
        return factors

    def _observe(self, u: Floats) -> Floats:
        mine = np.vecdot(self._located.weights, u[self._corners[self._located.cells]])
        return spread(self._system.grid.comm, self._located, mine)

    @override
    def predict(self, xi: Floats) -> Floats:
        self._assemble(xi)
        if self._near is not None:
            guess = np.append(1, xi - self._centre) @ self._expansion
            self._linear.x.array[:] = guess
            with suppress(SolveError):  # Too many iterations: factor this matrix itself.
                self._linear.solve(self._near)
                return self._observe(self._linear.u.x.array)
        self._linear.solve()
        return self._observe(self._linear.u.x.array)

    def _expand(self, xi: Floats) -> list[Floats]:
        """Return the solution and its derivatives, all from one factorisation."""
        factors, (basis, kappa, volumes, hats) = self._assemble(xi), self._terms
        self._linear.solve()
        u = self._linear.u.x.array.copy()
        gradients, expansion = slopes(hats, self._corners, u), [u]
        for j in range(len(xi)):
            rate = np.einsum("cq,cq...->c...", factors * basis[:, :, j], kappa)
            flux = (
                np.vecdot(rate, gradients[:, None]) if rate.ndim > 1 else rate[:, None] * gradients
            )
            parts = -volumes[:, None] * np.vecdot(hats, flux[:, None])
            self._linear.set_rhs(np.bincount(self._corners.ravel(), parts.ravel(), len(u)))
            expansion.append(self._linear.solve_free())
        return expansion

    @override
    def differentiate(self, xi: Floats) -> Floats:
        return np.column_stack([self._observe(rate) for rate in self._expand(xi)[1:]])

    @override
    def anchor(self, xi: Floats | None) -> None:
        if self._near is not None:
            self._near.destroy()
            self._near = None
        if xi is None or self._system.problem.petsc_options:
            return
        linear = self._linear
        expansion = np.array(self._expand(xi))
        expansion[:, linear.fixed] = 0
        self._centre, self._expansion = xi.copy(), expansion[:, : linear.x.getLocalSize()]
        options = linear.options | {"ksp_type": "cg", "ksp_initial_guess_nonzero": True}
        options |= {"ksp_rtol": 1e-10, "ksp_atol": 0.0}
        options["ksp_max_it"] = 200 if options["pc_type"] == "gamg" else 20
        frozen = linear.matrix.copy()
        self._near = Solver(linear.matrix, options, frozen)
        frozen.destroy()  # The solver keeps its own reference.

    @override
    def close(self) -> None:
        self.anchor(None)
        self._linear.close()


class DiffusionMaps:
    """Makes the fast maps on the realisations of one mesh, and keeps what they share."""

    def __init__(self) -> None:
        self.released = False
        self._system: System | None = None
        self._layout: Layout | None = None
        self._petsc: PetscMap | None = None

    def on(self, stated: Stated, probes: Probes) -> ForwardMap | None:
        """Return the map of a model's ``Diffusion``s, or None if it needs the general one."""
        if stated.scaled is None or None not in probes or stated.unknowns.noise_scale:
            return None
        if self._system is None:
            self._system = System(stated.models[None], stated.grid)
            if stated.grid.comm.size == 1 and not self._system.problem.petsc_options:
                self._layout = Layout.of(self._system)
            if self._layout is None or self._layout.starts[-1] > MAX_BAND:
                self._petsc = PetscMap(self._system, stated.scaled)
        if self._petsc:
            return self._petsc.follow(probes[None].located)
        return BandedMap(self._system, self._layout, stated.scaled, probes[None].located)

    def close(self) -> None:
        """Free PETSc's objects."""
        if self._petsc:
            self._petsc.close()
