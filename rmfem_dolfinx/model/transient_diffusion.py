"""The problem m ∂u/∂t − ∇·(κ∇u) + c u = f on one mesh."""

import copy
from contextlib import closing
from functools import cached_property
from typing import Self, override

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from .._forms import compile_form
from .._types import Expr, Floats, Form, Ints
from ..mesh.grid import Grid
from ..stepping.krylov import LocalMatrix
from ..stepping.modes import ALL_MODES, LinearEquation
from .clock import Clock
from .coefficients import CellDatum, cell_datum
from .data import value_now
from .diffusion import Diffusion, DiscreteDiffusion
from .matrices import Operator
from .series import TimeFunction, varies_in_time
from .transient import TransientProblem

#: With its diagonal taken out, a mass matrix needs some tens of iterations on any mesh.
_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_atol": 0.0}
#: Where the capacity is zero, the initial value is projected with this share of its largest.
_LEAST_WEIGHT = 1e-6


class _Instant(DiscreteDiffusion):
    """A diffusion problem at one time, with the term m u̇ as a part of its residual."""

    def __init__(self, problem: Diffusion, capacity: CellDatum, factor: Expr) -> None:
        self.capacity = capacity
        super().__init__(problem, capacity.grid, factor)
        self._u, self.rate = fem.Function(self.space, name="u"), fem.Function(self.space)

    @property
    @override
    def u(self) -> fem.Function:
        return self._u

    @property
    @override
    def _absorbing(self) -> list[CellDatum]:
        return super()._absorbing + [self.capacity] * (not self.capacity.vanishes)

    @cached_property
    @override
    def residual(self) -> Form:
        dx = ufl.dx(self.grid.mesh, degree=self._degree(self.capacity, 2 * self.degree))
        storage = self.capacity.ufl() * self.rate * ufl.TestFunction(self.space) * dx
        return ufl.action(self.jacobian, self.u) - self._lower_terms[1] + storage


class TransientDiffusion(TransientProblem):
    """A ``Diffusion`` in time, whose vertices may move between runs. All is collective.

    Args:
        problem: The problem.
        grid: The mesh.
        factor: A UFL expression that multiplies κ.
    """

    instant: _Instant

    def __init__(self, problem: Diffusion, grid: Grid, factor: Expr = None) -> None:
        self._stated, self._factor, clock = problem, factor, Clock(grid, {})
        self._bound = _at_one_time(problem, clock)
        capacity = cell_datum(grid, "capacity", clock.bind(problem.capacity), problem.degree)
        instant = _Instant(self._bound, capacity, factor)
        super().__init__(instant, instant.rate, clock)
        self._initial: CellDatum | None = None
        if not isinstance(problem.initial, str):
            self._initial = cell_datum(grid, "initial", clock.bind(problem.initial), problem.degree)
        own = [capacity, *([self._initial] if self._initial else [])]
        self.regions = [*instant.regions, *(region for datum in own for region in datum.regions)]

    @override
    def at_next_degree(self) -> Self:
        rule = self._stated.quadrature_degree
        higher = _changed(self._stated, degree=self._stated.degree + 1)
        return type(self)(
            _changed(higher, quadrature_degree=rule and rule + 2), self.grid, self._factor
        )

    @cached_property
    @override
    def dirichlet_dofs(self) -> Ints:
        return np.flatnonzero(self.instant.boundary.is_dirichlet)

    @override
    def dirichlet_values(self) -> Floats:
        return self.instant.boundary.dirichlet_values()

    @override
    def factorise(self, u: Floats, rate: Floats, shift: float) -> None:
        if not self.has_constant_matrices:
            self.instant.check()
        super().factorise(u, rate, shift)

    @override
    def initial_values(self) -> Floats:
        self.clock.set(0.0)
        self.instant.refresh()
        self.instant.capacity.refresh()
        if self.has_constant_matrices:  # Others are checked at each step.
            self.instant.check()
        if self._initial is None:
            self.clock.set(-np.finfo(np.float64).tiny)
            return self._steady.solve().x.array.copy()
        if (uniform := self._uniform_initial()) is not None:
            return np.full(len(self.u.x.array), uniform)
        return self._projected(self._initial)

    @cached_property
    def _steady(self) -> DiscreteDiffusion:
        return DiscreteDiffusion(self._bound, self.grid, self._factor)

    def _uniform_initial(self) -> float | None:
        assert self._initial is not None
        if isinstance(self._stated.initial, fem.Constant):
            return float(value_now(self._stated.initial))
        return None if self._initial.constant is None else float(self._initial.constant)

    @cached_property
    def _projection(self) -> tuple[fem.Constant, Form, Form]:
        """The least weight, and both sides of the projection of the initial value."""
        assert self._initial is not None
        instant, least = self.instant, fem.Constant(self.grid.mesh, np.float64(1))
        rule = instant._degree(instant.capacity, 2 * instant.degree + self._initial.degree)
        weight = ufl.max_value(instant.capacity.ufl(), least) * ufl.TestFunction(instant.space)
        dx = ufl.dx(self.grid.mesh, degree=rule)
        left, right = ufl.TrialFunction(instant.space), self._initial.ufl()
        return least, left * weight * dx, right * weight * dx

    @cached_property
    def _compiled_initial_load(self) -> fem.Form:
        return compile_form(self._projection[2])

    @override
    def initial_term(self, weight: fem.Function) -> Form | None:
        if self._initial is None or not self._initial.degree:
            return None
        load = self._projection[2]
        return ufl.replace(load, {load.arguments()[0]: weight})

    def _projected(self, initial: CellDatum) -> Floats:
        """Return the L² projection, weighted by the capacity so that it holds the same heat."""
        initial.refresh()
        initial.means()  # Names the place of a value that is not finite.
        least, bilinear, _ = self._projection
        largest = self.comm.allreduce(self.instant.capacity.means().max(initial=0), op=MPI.MAX)
        least.value[...] = _LEAST_WEIGHT * largest or 1.0
        with closing(Operator(bilinear, [], lambda _: [_MASS_SOLVER])) as operator:
            operator.assemble_matrix()
            operator.set_rhs(fem.assemble_vector(self._compiled_initial_load).array)
            return operator.solve_free()

    @override
    def close(self) -> None:
        if "_steady" in vars(self):
            self._steady.close()
        super().close()

    # The path that takes no steps.

    @cached_property
    @override
    def takes_steps(self) -> bool:
        moving = any(varies_in_time(place) for place, _ in self._stated.point_sources or ())
        return moving or not (self.clock.has_only_tables and self.has_constant_matrices)

    @cached_property
    def _matrices(self) -> list[tuple[fem.Form, la.MatrixCSR]]:
        forms = [compile_form(form) for form in (self.mass, self.jacobian)]
        return [(form, fem.create_matrix(form)) for form in forms]

    def _assembled(self, form: fem.Form, matrix: la.MatrixCSR) -> LocalMatrix:
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, form)
        if self.comm.size == 1 and len(self.u.x.array) <= ALL_MODES:
            return matrix.to_dense()
        part = csr_array(matrix.to_scipy(ghosted=True))
        # Its last columns are for entries that other ranks would send.
        return part if self.comm.size == 1 else part[:, : part.shape[0]]

    @override
    def linear_equation(self, end: float) -> LinearEquation:
        initial, first = self.initial_values(), self.clock.first_values()
        sizes = np.array([np.abs(series.values).max() or 1.0 for _, series in self.clock.tables])
        loads, lifts = np.zeros((2, 1 + len(first), len(initial)))
        self.put(0 * initial, 0 * initial)
        for row, values in enumerate([first, *(first + np.diag(sizes))]):
            self.clock.set_tables(values)
            loads[row], lifts[row] = -self.residual_parts(), self.dirichlet_values()
        if self.comm.allreduce(not np.isfinite(loads).all(), op=MPI.LOR):
            self.instant.load()  # Names the datum at fault.
        for rows in (loads, lifts):  # Both are affine in the tables.
            rows[1:] = (rows[1:] - rows[0]) / sizes[:, None]
        free = ~self.instant.boundary.is_dirichlet
        # The modes then hold only what differs from this level, such as from 300 K.
        held = lifts[0, ~free]
        totals = self.comm.allreduce(np.array([held.sum(), len(held), initial.sum(), len(initial)]))
        lifts[0, free] = totals[0] / totals[1] if totals[1] else totals[2] / totals[3]
        mass, stiffness = (self._assembled(*pair) for pair in self._matrices)
        forcing = self.clock.forcing(end)
        return LinearEquation(self.comm, mass, stiffness, free, loads, lifts, forcing, initial)


def _at_one_time(problem: Diffusion, clock: Clock) -> Diffusion:
    """Return the steady problem whose data are what the clock holds."""
    names = ("kappa", "source", "dirichlet", "neumann", "robin", "reaction")
    data = {name: clock.bind(getattr(problem, name)) for name in names}
    sources = []
    for source in problem.point_sources or ():
        if isinstance(source, tuple | list) and source and isinstance(source[-1], TimeFunction):
            place = clock.bind(np.atleast_1d(np.array(source[0], object)).tolist())
            source = place, clock.formula(source[-1], ufl.as_vector(place))
        sources.append(clock.bind(source))
    return _changed(problem, **data, point_sources=sources, capacity=0.0, initial=0.0)


def _changed(problem: Diffusion, **changes: object) -> Diffusion:
    """Return a copy without the checks on what a user may state, such as the highest degree."""
    problem = copy.copy(problem)
    vars(problem).update(changes)
    return problem
