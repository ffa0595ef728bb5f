"""The map that solves by PETSc: for large meshes, several ranks, or the user's own options."""

from contextlib import suppress
from typing import cast, override

import numpy as np
from dolfinx import la
from petsc4py import PETSc
from scipy.linalg.blas import daxpy

from ... import _compat
from ..._types import Floats, Options, SolveError
from ...model import solver as solvers
from ...model.diffusion import DiscreteDiffusion
from ...model.solver import Solver, positive_options
from . import tape as op
from .banded_map import TOLERANCE
from .equations import Layout
from .factors import Matrix, subtract_product
from .traced_map import PADDING, UNSOLVABLE, Experiment, TracedMap
from .tracing import Node

#: Iterations of CG after which a matrix gets a factor or a hierarchy of its own.
_ITERATIONS = 50
#: In 2D, a factor costs about as much as this many solves by multigrid.
_SOLVES_PER_FACTOR = 8
#: One cycle of multigrid. It serves a whole chain, so it is chosen for its solves, not its set-up.
_CYCLE = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class _SparseSolver:
    """Solves with the matrix that it was last given. All is collective."""

    def __init__(self, system: DiscreteDiffusion, layout: Layout) -> None:
        dofs = system.space.dofmap.index_map
        self._dofs = system.dofs[np.argsort(layout.number)].astype(np.intp)
        self._free = layout.free
        self._work, self._comm = la.vector(dofs), system.grid.comm
        rows = dofs.local_to_global(self._dofs.astype(np.int32)).astype(PETSc.IntType)
        i, j = np.where(layout.ends[:, 1] < layout.free, rows[layout.ends.T], -1)  # PETSc skips −1.
        sizes = dofs.size_local, dofs.size_global
        self._matrix = PETSc.Mat().create(self._comm)
        self._matrix.setSizes((sizes, sizes))
        self._matrix.setType("aij")
        places = np.concatenate([i, j, rows]), np.concatenate([j, i, rows])
        self._fill = _compat.coo_filler(self._matrix, *places)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._x, self._b = self._matrix.createVecs()
        self._solver: Solver | None = None
        self._options: Options = {}
        given, dim = system.problem.petsc_options, system.grid.dim
        self.choices = positive_options(self._matrix, dim, given, many_solves=True)

    def take(self, matrix: Matrix, options: Options) -> None:
        """Assemble ``matrix``, to be solved with these options."""
        count, off = len(self._dofs), -matrix.conductance
        diagonal = np.bincount(matrix.ends.ravel(), matrix.conductance.repeat(2), count)
        diagonal[: len(matrix.row_sums)] += matrix.row_sums
        if self._comm.allreduce(not np.isfinite(diagonal).all()):
            raise SolveError(UNSOLVABLE)
        diagonal[self._free :] = 1
        self._fill(np.concatenate([off, off, diagonal]))
        # Multigrid would keep parts of its last hierarchy, and a result depend on earlier calls.
        if (
            self._solver is None
            or options != self._options
            or options["pc_type"] not in ("cholesky", "redundant")
        ):
            if self._solver is not None:
                self._solver.destroy()
            self._solver, self._options = Solver(self._matrix, options), options

    def __call__(self, load: Floats, *, roughly: bool = False) -> Floats:
        """Return the solution that is zero at the fixed vertices; ``roughly``, to precondition."""
        assert self._solver is not None
        work, free, owned = self._work, self._dofs[: self._free], self._b.getLocalSize()
        work.array[:] = 0
        work.array[free] = load[: self._free]
        work.scatter_reverse(la.InsertMode.add)
        self._b.array[:] = work.array[:owned]
        (self._solver.apply if roughly else self._solver.solve)(self._b, self._x)
        work.array[:owned] = self._x.array_r
        work.scatter_forward()
        result = np.zeros(len(load))
        work.array.take(free, out=result[: self._free], mode="clip")  # This mode needs no copy.
        return result

    def close(self) -> None:
        """Free PETSc's objects."""
        for item in (self._solver, self._matrix, self._x, self._b):
            if item is not None:
                item.destroy()


class SparseMap(TracedMap):
    """Near an anchor it runs CG, with the anchor's factor or multigrid as the preconditioner.

    Then a step assembles and factors nothing. A result depends on ξ and the anchor alone.
    """

    def __init__(self, xi: Node, experiments: list[Experiment]) -> None:
        super().__init__(xi, experiments)
        self._problems = {
            e: cast(DiscreteDiffusion, experiments[e].system) for e in sorted(set(self.leaders))
        }
        self._own = {
            e: _SparseSolver(system, self._layouts[e]) for e, system in self._problems.items()
        }
        self._frozen: dict[int, _SparseSolver] = {}
        #: Which of its choices each matrix at this ξ is set up for.
        self._ready: dict[int, int] = {}
        self._settled = False
        self._centre = self._expansions = self._energies = np.zeros(0)

    @override
    def predict(self, xi: Floats) -> Floats:
        self._settled = False
        self._settle(xi)
        return self._observe(self._solutions, offset=True)

    @override
    def _settle(self, xi: Floats) -> None:
        if self._settled and np.array_equal(self._tape.values[: self.size], xi):
            return
        self._settled, self._ready, self._tape.values[: self.size] = False, {}, xi
        if self._comm.allreduce(not op.run(self._tape, self._forward)):
            raise SolveError(UNSOLVABLE)
        for e, u in enumerate(self._solutions):
            *_, load, dirichlet = self._parts(self._spans[e])
            free, near = self._layouts[e].free, len(self._centre) > 0
            u[: self._count] = dirichlet
            if near:
                u[:free] = np.append(1, xi - self._centre) @ self._expansions[e, :, :free]
            rest = np.pad(load, (0, PADDING))
            subtract_product(self._matrix(e), u, rest)
            if (change := self._iterate(e, rest, self._energies[e] if near else 0.0)) is None:
                u[:free], rest = (
                    0,
                    np.pad(load, (0, PADDING)),
                )  # The guess may be far worse than none.
                subtract_product(self._matrix(e), u, rest)
                change = self._solve_afresh(e, rest)
            u += change
        self._settled = True

    @override
    def _solve(self, experiment: int, load: Floats) -> Floats:
        result = self._iterate(experiment, load.copy(), 0.0)
        return self._solve_afresh(experiment, load) if result is None else result

    @override
    def differentiate(self, xi: Floats) -> Floats:
        self._settle(xi)
        for e, inverse in self._own.items():
            if self.size > _SOLVES_PER_FACTOR and _worth_factoring(self._problems[e]):
                self._set_up(e, len(inverse.choices) - 1)
        return super().differentiate(xi)

    def _set_up(self, leader: int, choice: int) -> None:
        if self._ready.get(leader) != choice:
            self._own[leader].take(self._matrix(leader), self._own[leader].choices[choice])
            self._ready[leader] = choice

    def _solve_afresh(self, experiment: int, load: Floats) -> Floats:
        leader = self.leaders[experiment]
        inverse = self._own[leader]
        for choice in range(self._ready.get(leader, 0), len(inverse.choices)):
            self._set_up(leader, choice)
            try:
                return inverse(load)
            except SolveError as error:
                failure = error
        raise failure

    def _iterate(self, experiment: int, r: Floats, energy: float) -> Floats | None:
        """Run CG from zero, for an addition to a solution of this energy. None if that is slow."""
        leader, matrix = self.leaders[experiment], self._matrix(experiment)
        if leader not in self._frozen or leader in self._ready:
            return None
        (x, p, q), previous = np.zeros((3, len(r))), np.inf
        with suppress(SolveError), np.errstate(all="ignore"):
            for iteration in range(_ITERATIONS):
                z, q[:] = self._frozen[leader](r, roughly=True), 0
                if (product := self._comm.allreduce(r @ z)) == 0:
                    return x
                p = daxpy(p, z, a=product / previous)  # In place: fresh memory is slow to fill.
                subtract_product(matrix, p, q)
                step = -product / self._comm.allreduce(p @ q)
                x, r = daxpy(p, x, a=step), daxpy(q, r, a=step)
                # This step took step · product of the error's energy, which shrinks as before.
                left, previous = step * product * min(product / previous, 1), product
                energy = energy or step * product
                if iteration and 0 <= left <= TOLERANCE**2 * energy:
                    return x
        return None

    @override
    def anchor(self, xi: Floats | None) -> None:
        while self._frozen:
            self._frozen.popitem()[1].close()
        self._centre, self._settled = np.zeros(0), False
        if xi is None:
            return
        self._tape.values[: self.size] = xi
        op.run(self._tape, self._forward)
        for e, system in self._problems.items():
            if not system.problem.petsc_options:
                inverse = self._frozen[e] = _SparseSolver(system, self._layouts[e])
                inverse.take(
                    self._matrix(e), inverse.choices[-1] if _worth_factoring(system) else _CYCLE
                )
        if self._frozen:
            self._expansions = np.empty(
                (len(self._solutions), 1 + self.size, self._count + PADDING)
            )
            self._energies, self._centre = self._expand(xi, self._expansions), xi.copy()
            self._settled = False

    @override
    def close(self) -> None:
        self.anchor(None)
        while self._own:
            self._own.popitem()[1].close()


def _worth_factoring(system: DiscreteDiffusion) -> bool:
    """A factor that serves many solves pays on larger meshes than one for a single solve."""
    size, dim = system.space.dofmap.index_map.size_global, system.grid.dim
    return size <= solvers.DIRECT_LIMIT[dim] * (2 if dim == 3 else 1)
