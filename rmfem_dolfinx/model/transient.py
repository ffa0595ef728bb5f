"""A problem in time on one mesh, F(t, u, u̇; v) = 0, as the integrators need it."""

from abc import abstractmethod
from functools import cached_property
from typing import Self, override

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._forms import compile_form
from .._types import Bools, Floats, Form, Ints, SolveError
from ..mesh.fields import field_dofs, fields_of
from ..mesh.grid import Grid
from ..stepping.modes import LinearEquation
from .clock import Clock
from .discrete import NEEDS_TIMES, TAKES_NO_TIMES, DiscreteProblem, FluxTerms
from .matrices import Operator


class TransientProblem(DiscreteProblem):
    """An equation that holds at each time. All is collective.

    Its forms read the solution from ``u``, its derivative in time from ``rate``, and the data from
    the clock's ``Constant``s. Its ``operator`` is the matrix of a step.

    Args:
        instant: The equation at one time, for which the rate is a datum.
        rate: ∂u/∂t.
        clock: Sets the data.
    """

    is_transient = True
    rate: fem.Function

    def __init__(self, instant: DiscreteProblem, rate: fem.Function, clock: Clock) -> None:
        self.instant, self.rate, self.clock = instant, rate, clock
        self.grid, self.regions, self.comm = instant.grid, instant.regions, instant.grid.comm
        self.point_loads, self.is_positive = instant.point_loads, instant.is_positive
        self._shift = fem.Constant(self.grid.mesh, np.float64(1))

    @abstractmethod
    def initial_values(self) -> Floats:
        """Read and check all data as they now stand, and return the solution at t = 0."""

    def at_next_degree(self) -> Self | None:
        """Return the problem stated anew for elements of one degree more, if it can be."""
        return None

    def initial_term(self, weight: fem.Function) -> Form | None:
        """Return the mass form of the initial value and a weight, if that value is a formula."""
        return None

    def restated(self, grid: Grid) -> "TransientProblem":
        """Return the problem on another mesh of its domain."""
        assert self.on is not None
        return as_transient(self.on(grid))

    @property
    def takes_steps(self) -> bool:
        """False if there is a ``linear_equation``, which needs none."""
        return True

    def linear_equation(self, end: float) -> LinearEquation:
        """Return the matrices and loads for the data as they now stand, up to that time."""
        raise NotImplementedError

    @override
    def solve(self) -> fem.Function:
        raise ValueError(NEEDS_TIMES)

    @override
    def close(self) -> None:
        if "operator" in vars(self):
            self.operator.close()
        self.instant.close()

    # The equation.

    @property
    @override
    def u(self) -> fem.Function:
        return self.instant.u

    @property
    @override
    def residual(self) -> Form:
        return self.instant.residual

    @property
    @override
    def jacobian(self) -> Form:
        return self.instant.jacobian

    @cached_property
    def mass(self) -> Form:
        """The derivative of F by the rate. It is empty if only the data vary."""
        trial = ufl.TrialFunction(self.u.function_space)
        return ufl.algorithms.expand_derivatives(ufl.derivative(self.residual, self.rate, trial))

    @cached_property
    def _step_form(self) -> Form:
        return self.jacobian if self.mass.empty() else self.jacobian + self._shift * self.mass

    @cached_property
    @override
    def operator(self) -> Operator:
        return self.instant.operator_for(self._step_form)

    @cached_property
    def _compiled_residual(self) -> fem.Form:
        return compile_form(self.residual)

    def residual_parts(self) -> Floats:
        """Return this rank's part of F less the point loads, for the state as it now stands."""
        parts = np.zeros(len(self.u.x.array))
        fem.assemble_vector(parts, self._compiled_residual)
        if len(self.point_loads):
            parts -= self.point_loads.vector(self.u.function_space)
        return parts

    @property
    @override
    def dirichlet_facets(self) -> Bools:
        return self.instant.dirichlet_facets

    @override
    def dirichlet_values(self) -> Floats:
        return self.instant.dirichlet_values()

    @override
    def flux(self, facets: Bools, component: int | None = None) -> FluxTerms:
        return self.instant.flux(facets, component)

    def put(self, u: Floats, rate: Floats) -> None:
        """Make this the state that the forms read."""
        self.u.x.array[:], self.rate.x.array[:] = u, rate

    # What makes it an ``ImplicitEquation``.

    @cached_property
    def fields(self) -> list[Ints]:
        """The dofs of each field."""
        space = self.u.function_space
        return [np.unique(field_dofs(space, field, slice(None))) for field in fields_of(space)]

    @cached_property
    def has_constant_matrices(self) -> bool:
        """Whether F is linear, with matrices that do not vary in time."""
        held = {*self._step_form.coefficients(), *self._step_form.constants()}
        return self.instant.is_linear and not held & {self.u, self.rate, *self.clock.constants}

    def differential_fields(self, u: Floats) -> Bools:
        """Tell which fields have a rate in F, near the state ``u``."""
        u, residuals = u + 1e-3 * np.random.default_rng(0).random(len(u)), []
        for dofs in (np.zeros(0, int), *self.fields):
            self.put(u, 0 * u)
            self.rate.x.array[dofs] = 1e30 * (2 + np.cos(dofs**2.0))  # Over any other term.
            residuals.append(self.residual_parts())
        felt = [not np.array_equal(r, residuals[0], equal_nan=True) for r in residuals[1:]]
        return np.array([self.comm.allreduce(one, op=MPI.LOR) for one in felt])

    def move_to(self, time: float, u: Floats) -> None:
        """Take the data at this time, and put the Dirichlet values into ``u``."""
        self.clock.set(time)
        u[self.dirichlet_dofs] = self.dirichlet_values()[self.dirichlet_dofs]

    def factorise(self, u: Floats, rate: Floats, shift: float) -> None:
        """Make ∂F/∂u + shift · ∂F/∂u̇ the matrix of ``operator``."""
        self.put(u, rate)
        self._shift.value[...] = shift
        self.operator.assemble_matrix()

    def newton_update(self, u: Floats, rate: Floats) -> Floats:
        """Return the matrix's inverse times −F."""
        self.put(u, rate)
        self.operator.set_rhs(-self.residual_parts())
        if not np.isfinite(self.operator.b.norm()):
            raise SolveError("The equation's terms are not finite.")
        return self.operator.solve_free()


def as_transient(problem: DiscreteProblem) -> TransientProblem:
    """Return a problem that times were given for, unless it is steady."""
    if not isinstance(problem, TransientProblem):
        raise ValueError(TAKES_NO_TIMES)
    return problem
