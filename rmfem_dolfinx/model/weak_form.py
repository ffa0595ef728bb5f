"""A user's own equation in UFL, solved by PETSc."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_type

from .. import _compat
from .._forms import compile_form
from .._parallel import warn
from .._types import Bools, Expr, Floats, Form, Ints, Options, SolveError, Unknown, rule_degree
from ..mesh.fields import lagrange_degree, nodal_components
from ..mesh.grid import Grid
from .acceptance import ROUNDING
from .block_forms import JoinedFunction, as_stated, joined_rate, joined_space, on_mixed_element
from .discrete import NEEDS_TIMES, DiscreteProblem, FluxTerms
from .equation import is_linear, residual_and_jacobian, residual_of
from .external_data import functions_in, refresh
from .kept import kept_problem
from .matrices import Operator
from .newton import newton
from .points import PointLoads
from .reactions import reaction
from .series import Input, require_time_terms
from .solver import general_options, in_one_spelling

#: A singular system counts as solved if its residual has fallen to this share of the first. One
#: with no solution keeps a share near one.
_CONSISTENT = 1e-3
#: Parts of the options by which users tell PETSc of a null space.
_FOR_NULL_SPACES = "null", "icntl_24", "shift", "svd"
_ONLY_REAL = "Only real ones are supported: state the real and imaginary parts as two fields."
_SINGULAR = (
    "The system is singular, so its solution is not unique: nothing fixes its level, or the body "
    "can still shift or turn. Add boundary conditions that hold it, or pin a pressure at one point."
)


@dataclass(frozen=True, eq=False)
class WeakForm:
    """An equation on one mesh, from which we derive the energy norm, the residual and the adjoint.

    A function of a mesh may return one wherever it may return a ``Function``.

    Args:
        equation: ``a == L``, or ``F == 0`` with F linear or not.
        u: The unknown. For a nonlinear F, it holds the first guess. For forms on a
            ``ufl.MixedFunctionSpace``, a list with a ``Function`` for each of its spaces.
        bcs: Its ``DirichletBC``s.
        petsc_options: KSP and SNES options that override ours. Those are LU, or multigrid first for
            large systems, and Newton's method with a line search.
        rate: A ``Function`` that stands for ∂u/∂t in F. Then ``u`` holds the value at t = 0, and
            ``evolve`` solves the problem. Fields whose rate is not in F are algebraic.
            If ``u`` is a list, so is this.
        inputs: For each ``Constant`` that varies in time, a ``Series`` or a Python function of t.
    """

    equation: ufl.equation.Equation
    u: Unknown
    bcs: Sequence[fem.DirichletBC] = ()
    petsc_options: Options | None = None
    _: KW_ONLY
    rate: Unknown | None = None
    inputs: Mapping[fem.Constant, Input] | None = None

    def __post_init__(self) -> None:
        for part in self.u if isinstance(self.u, list | tuple) else [self.u]:
            _require_real_unknown(part)
        bcs = (self.bcs,) if isinstance(self.bcs, fem.DirichletBC) else tuple(self.bcs or ())
        if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise TypeError("bcs must be a list of DirichletBCs, as fem.dirichletbc makes them.")
        object.__setattr__(self, "bcs", bcs)
        if isinstance(self.u, list | tuple):
            on_one_space(self)
            return
        if not all(_compat.bc_fits(bc, self.u.function_space) for bc in bcs):
            raise ValueError(
                "One of bcs is not on the space of u or a subspace of it, so it would be ignored."
            )
        _require_real_and_sane(residual := residual_of(self.equation, self.u, self.rate)[0])
        require_time_terms(residual, self.u, self.rate, self.inputs)

    def solve(self) -> Unknown:
        """Solve into ``u`` and return it, or raise ``SolveError``. Collective.

        Later calls reuse the matrix and the solver, and the factor while the matrix stays the same.
        """
        if self.rate is not None or self.inputs:
            raise ValueError(NEEDS_TIMES)
        form, options = on_one_space(self), in_one_spelling(self.petsc_options)
        comm = form.u.function_space.mesh.comm
        problem = kept_problem(self, options, comm, lambda: DiscreteWeakForm(copy(form)))
        assert isinstance(problem, DiscreteWeakForm)
        problem.restart()
        return as_stated(problem.solve())


def on_one_space(form: WeakForm) -> WeakForm:
    """Return a problem whose u is a list as one on a mixed element, and any other as it is."""
    if not isinstance(form.u, list | tuple):
        return form
    if "_joined" not in vars(form):
        u = JoinedFunction(joined_space(form.u), form.u)
        changes: dict = {"u": u, "bcs": [u.join_conditions(form.bcs)] if form.bcs else []}
        if isinstance(equation := form.equation, ufl.equation.Equation):
            sides = (on_mixed_element(side, u) for side in (equation.lhs, equation.rhs))
            if form.rate is not None:
                changes["rate"] = rate = joined_rate(u, form.rate)
                sides = (rate.substitute(s) if isinstance(s, ufl.Form) else s for s in sides)
            changes["equation"] = ufl.equation.Equation(*sides)
        vars(form)["_joined"] = replace(form, **changes)
    vars(form)["_joined"].u.read_parts()
    return vars(form)["_joined"]


def _require_real_unknown(u: object) -> None:
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx Function, or a list of them, not {type(u).__name__}.")
    if np.iscomplexobj(u.x.array):
        raise ValueError(f"u holds complex numbers. {_ONLY_REAL}")
    if u.x.array.dtype != np.float64:
        raise ValueError(f"u must hold real numbers in float64, not {u.x.array.dtype}.")


def _require_real_and_sane(residual: Form) -> None:
    """Refuse complex numbers, and quadrature rules that would not fit into memory."""
    data = (*residual.constants(), *residual.coefficients())
    kinds = {np.dtype(getattr(datum, "dtype", float)).kind for datum in data}
    if "c" in kinds or extract_type(residual, ufl.classes.ComplexValue):
        raise ValueError(f"The equation holds complex numbers. {_ONLY_REAL}")
    for integral in residual.integrals():
        if (degree := integral.metadata().get("quadrature_degree", 0)) not in (-1, None, "auto"):
            rule_degree(degree)


class DiscreteWeakForm(DiscreteProblem):
    """The compiled forms and the solver of a ``WeakForm``. All is collective.

    Args:
        form: The problem, ``on_one_space``.
        grid: Its mesh. Solving alone needs none, and so works on any cells that DOLFINx has.
        peers: As for ``Operator``.
    """

    def __init__(
        self, form: WeakForm, grid: Grid | None = None, peers: list[Operator] | None = None
    ) -> None:
        self.form, self._peers = form, peers
        if grid is not None:
            self.grid, self.point_loads = grid, PointLoads(grid, None)
        self.restart()
        self._residual, self._jacobian = residual_and_jacobian(form.equation, form.u, form.rate)
        self.is_linear = is_linear(self.u, self.residual, self.jacobian)
        self._functions = functions_in(self.residual)

    def restart(self) -> None:
        """Take what ``u`` now holds for the first guess, and the matrix for an unknown one."""
        self._start, self._known_regular = self.u.x.array.copy(), False

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self.form.u

    @property
    def residual(self) -> Form:
        """F, or a(u, v) − L(v)."""
        return self._residual

    @property
    def jacobian(self) -> Form:
        """Its derivative by u."""
        return self._jacobian

    @cached_property
    def operator(self) -> Operator:
        """The Jacobian's matrix, with its solver."""
        return self.operator_for(self.jacobian)

    def operator_for(self, bilinear: Form) -> Operator:
        """Return a new matrix of a form, with this problem's conditions and solver."""
        space, options = self.u.function_space, self.form.petsc_options
        dim = space.mesh.topology.dim
        nodal = len(nodal_components(space)) == np.prod(self.u.ufl_shape)
        choose = partial(
            general_options,
            dim=dim,
            given=options,
            multigrid=nodal,
            many_solves=self._peers is not None,
        )
        operator = Operator(
            bilinear, self.form.bcs, choose, self._peers if self.is_linear else None
        )
        if lagrange_degree(space) and self.u.ufl_shape == (space.mesh.geometry.dim,) != (1,):
            places = operator.x.duplicate()  # Multigrid needs to know the rigid motions.
            rows = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
            places.array[:] = rows[:, : self.u.ufl_shape[0]].ravel()
            motions = PETSc.NullSpace().createRigidBody(places)
            operator.matrix.setNearNullSpace(motions)
            motions.destroy()
            places.destroy()
        return operator

    @cached_property
    def _compiled(self) -> fem.Form:
        return compile_form(self.residual)

    def _parts(self) -> Floats:
        return fem.assemble_vector(self._compiled).array

    def dirichlet_values(self) -> Floats:
        """Return the Dirichlet values, with zero at free dofs."""
        if isinstance(self.u, JoinedFunction):
            self.u.read_conditions()
        values = np.zeros_like(self.u.x.array)
        for bc in self.form.bcs:
            bc.set(values)
        return values

    def dirichlet_formulas(self) -> list[tuple[Ints, Expr]]:
        """Return the dofs of each condition whose values are a ``Function``, with that."""
        if isinstance(self.u, JoinedFunction):  # Its condition has values at its own dofs alone.
            return []
        functions = [(bc, _compat.bc_function(bc, self.u.function_space)) for bc in self.form.bcs]
        return [(bc.dof_indices()[0], g) for bc, g in functions if g is not None]

    def flux(self, facets: Bools, component: int | None = None) -> FluxTerms:
        """Return the reaction on Dirichlet facets."""
        return reaction(self, facets, component)

    def solve(self) -> fem.Function:
        """Solve, always from the same first guess, so that no result depends on earlier ones."""
        u = self.u.x.array
        u[:] = self._start
        refresh(self._functions)  # Among them is u.
        for bc in self.form.bcs:
            if hasattr(bc.g, "x"):
                bc.g.x.scatter_forward()
        dirichlet = self.dirichlet_values()  # Now, since a condition may read them from u itself.
        try:
            first_residual = (self._solve_linear if self.is_linear else self._solve_nonlinear)(
                dirichlet
            )
            if not self._known_regular:
                self._check_uniqueness(first_residual)
        except SolveError as error:
            singular = self.is_linear and self.operator.assembled and self.operator.has_free_level()
            u[:] = self._start
            if singular:
                raise SolveError(_SINGULAR) from error
            raise
        finally:
            if not self.is_linear:  # The matrix is that of the iterate before the last.
                self.operator.assembled = False
        return self.u

    def _residual_norm(self, lift_from: Floats | None = None) -> float:
        """Put −F into the operator's right side, and return its norm."""
        self.operator.set_rhs(-self._parts(), lift_from)
        return self.operator.b.norm()

    def _linearise(self, lift_from: Floats | None = None) -> float:
        """Assemble the equations of a Newton step, and return the residual's norm."""
        self.operator.assemble_matrix()
        if not np.isfinite((size := self._residual_norm(lift_from)) + self.operator.matrix.norm()):
            raise SolveError("The equation's terms are not finite. Check its data.")
        return size

    def _solve_linear(self, dirichlet: Floats) -> float:
        """Take one step from the Dirichlet values, and return the norm of the first residual."""
        self.u.x.array[:] = dirichlet
        size, right = self._linearise(), self.form.equation.rhs
        if size == 0 and isinstance(right, ufl.Form) and len(right.arguments()) == 2:
            raise ValueError(
                "Both sides of the equation are bilinear and there is no load, so its solution is "
                "zero. Eigenproblems are not supported: solve them with SLEPc."
            )
        self.u.x.array[:] += self.operator.solve_free()
        return size

    def _solve_nonlinear(self, dirichlet: Floats) -> float:
        """Start from a coarser mesh's solution if there is one; if that fails, from the guess."""
        if self.warm_start is None:
            return self._iterate(dirichlet)
        size = None
        if self.warm_start.guess(self.grid, self.u):
            with suppress(SolveError):
                size = self._iterate(dirichlet)
        if size is None:
            self.u.x.array[:] = self._start
            self.u.x.scatter_forward()
            size = self._iterate(dirichlet)
        self.warm_start.remember(self.u)
        return size

    def _iterate(self, dirichlet: Floats) -> float:
        """Run Newton's method, and return the norm of the residual that it began with."""
        operator, u = self.operator, self.u.x.array
        unmet = bool((u != dirichlet)[operator.fixed].any())
        # With the data met, the residual's norm has one unit, and the line search can trust it.
        if self.u.function_space.mesh.comm.allreduce(unmet, op=MPI.LOR):
            with suppress(SolveError):
                self._linearise(lift_from=u)
                u += operator.solve_free()
            u[operator.fixed] = dirichlet[operator.fixed]
        size = 0.0 if self._known_regular else self._residual_norm()
        newton(operator, self.u, self._parts, self.form.petsc_options)
        return size

    def _check_uniqueness(self, first_residual: float) -> None:
        """Refuse a singular system, unless it was solved by the user's own solver, or by Newton."""
        if self.operator.is_singular():
            options = in_one_spelling(self.form.petsc_options)
            ours = self.is_linear and not {"pc_type", "ksp_type"} & set(options)
            expected = any(part in str(options) for part in _FOR_NULL_SPACES)
            if (ours and not expected) or self._is_unsolved(first_residual):
                raise SolveError(_SINGULAR)
            if not expected:
                warn(self.u.function_space.mesh.comm, _SINGULAR)
        self._known_regular = True

    def _is_unsolved(self, first_residual: float) -> bool:
        """Tell whether the residual is still large, and rounding only beside a huge solution."""
        operator, start = self.operator, self._start[: self.operator.x.getLocalSize()]
        rounding = 0 if self.is_linear else ROUNDING * operator.norms.of_terms(start).max()
        return self._residual_norm() > _CONSISTENT * first_residual + rounding

    def close(self) -> None:
        """Free PETSc's objects."""
        if "operator" in vars(self):
            self.operator.close()
