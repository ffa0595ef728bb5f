"""Goals on one mesh, as sums of integrals."""

from __future__ import annotations

from functools import cached_property
from typing import get_args, override

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from .._forms import compile_form
from .._parallel import together
from .._types import Bools, Expr, Floats, Form
from ..mesh import locate
from ..mesh.domain import Key
from ..mesh.grid import Grid, Kind
from ..mesh.regions import select
from .block_forms import of_solution
from .boundary import measure
from .discrete import TAKES_NO_TIMES, DiscreteProblem
from .goals import (
    At,
    Average,
    Combination,
    Flux,
    Goal,
    PointSum,
    Summable,
    Value,
    describe_goal,
    require_goal,
)
from .observables import Observable, derivatives, has_fixed_slope
from .point_values import point_kernel, side_by_side
from .points import find


def functional_of(goal: Goal, discrete: DiscreteProblem, uh: fem.Function) -> Functional:
    """Return a goal of the solution ``uh`` of ``discrete``. Collective."""
    require_goal(goal)
    if isinstance(goal, At):
        raise ValueError(TAKES_NO_TIMES)
    grid = discrete.grid
    if isinstance(goal, Value):
        return _AtPoint(grid, uh, goal)
    if isinstance(goal, PointSum):
        return _AtPoints(grid, uh, goal)
    if isinstance(goal, Average):
        return _Mean(grid, uh, goal)
    if isinstance(goal, Flux):
        return _Through(discrete, goal)
    if isinstance(goal, Combination):
        return _Sum([(weight, functional_of(one, discrete, uh)) for weight, one in goal.terms])
    if isinstance(goal, Summable):
        raise ValueError(
            f"A file keeps only the description of the goal {describe_goal(goal)}. State it again."
        )
    with together(grid.comm, may_communicate=True):
        form = of_solution(goal, uh, grid.domain)
        if not isinstance(form, ufl.Form) or form.arguments():
            what = (
                "a form with a test function" if isinstance(form, ufl.Form) else type(form).__name__
            )
            raise TypeError(
                f"The goal must return a scalar UFL functional, such as uh * ufl.dx, not {what}."
            )
        if uh not in form.coefficients():
            raise ValueError("The goal's functional does not hold the solution that it was given.")
    return Functional(grid, uh, [form])


class Functional(Observable):
    """A goal on one mesh. Its methods are collective.

    Attributes:
        forms: Integrals whose sum changes with u and with the mesh as the goal does.
        place: The point that it is taken at, if any.
        carried: Coefficients that belong to the mesh, and not to places in space.
        lift: For a flux, the function that the residual is tested with.
        own: The ``Constant``s in ``forms`` that are no data of the problem.
    """

    place: Floats | None = None
    carried: tuple[fem.Function, ...] = ()
    lift: fem.Function | None = None
    own: tuple[fem.Constant, ...] = ()

    def __init__(self, grid: Grid, uh: fem.Function, forms: list[Form]) -> None:
        self.grid, self.u, self.forms = grid, uh, forms
        self._derivatives: dict[fem.Function, list[fem.Form]] = {}

    @cached_property
    def _compiled(self) -> list[fem.Form]:
        return [compile_form(form) for form in self.forms]

    def value(self) -> float:
        """Return the goal for the solution as it now stands."""
        return float(self.grid.comm.allreduce(sum(map(fem.assemble_scalar, self._compiled))))

    def __len__(self) -> int:
        return 1

    @override
    def values(self, uh: fem.Function) -> Floats:
        return np.array([self.value()])

    @override
    def derivative(self, uh: fem.Function, by: fem.Function | None = None) -> csr_array:
        by = uh if by is None else by
        if by not in self._derivatives:
            forms = derivatives(self.forms, ufl.TestFunction(by.function_space), by)
            self._derivatives[by] = [compile_form(form) for form in forms]
        row = np.zeros(len(by.x.array))
        for form in self._derivatives[by]:
            fem.assemble_vector(row, form)
        return csr_array(row[None])

    @override
    def is_affine(self, uh: fem.Function) -> bool:
        return has_fixed_slope(self.forms, uh, {*self.carried, *self.own})

    def drift(self, motion: Expr) -> list[Form]:
        """Return what the shape derivative of ``forms`` misses, when the mesh moves this way."""
        return []


def scalar_formula(goal: Value | Average, uh: fem.Function) -> Expr:
    """Return what a goal takes the value or the mean of, checked. Collective."""
    with together(uh.function_space.mesh.comm, may_communicate=True):
        formula = uh if goal.of is None else of_solution(goal.of, uh)
        if not isinstance(formula, ufl.core.expr.Expr):
            raise TypeError(
                f"of must return a scalar UFL expression, not {type(formula).__name__}."
            )
        if formula.ufl_shape:
            raise ValueError(
                f"A goal must be a scalar, but this {type(goal).__name__} has shape "
                f"{formula.ufl_shape}. Choose a part of it, as in of=lambda u: u[0]."
            )
        if uh not in ufl.algorithms.extract_coefficients(formula):
            raise ValueError("of(u) does not hold the solution that it was given.")
    return formula


class _AtPoint(Functional):
    """An integral against the polynomial, on one cell, that reproduces values at the point."""

    place: Floats

    def __init__(self, grid: Grid, uh: fem.Function, goal: Value) -> None:
        points = locate.as_points(np.atleast_1d(goal.point), grid.dim)
        if len(points) != 1:
            raise ValueError(f"A Value is taken at one point, not at {len(points)}.")
        self.place, self._formula = points[0], scalar_formula(goal, uh)
        self._located = find(grid, points, "goal points")
        kernel, self._dx = point_kernel(grid, self._located, np.ones(1))
        self.carried = (kernel,)
        super().__init__(grid, uh, [self._formula * kernel * self._dx])

    def value(self) -> float:
        if self._formula is not self.u:
            return super().value()
        mine = locate.evaluate_in_cells(
            self.u, self.place[None][self._located.rows], self._located.cells
        )
        return float(locate.spread(self.grid.comm, self._located, mine)[0])

    def drift(self, motion: Expr) -> list[Form]:
        return [-ufl.div(self._formula * motion) * self.carried[0] * self._dx]


class _AtPoints(Functional):
    """The same for many points, in one integral."""

    def __init__(self, grid: Grid, uh: fem.Function, goal: PointSum) -> None:
        self._read = side_by_side(uh)
        strengths = goal.strengths.reshape(len(goal.points), -1)[:, : len(self._read)]
        located = locate.locate_all(grid, locate.as_points(goal.points, grid.dim), "points")
        kernel, self._dx = point_kernel(grid, located, strengths)
        self.carried = (kernel,)
        super().__init__(grid, uh, [ufl.dot(self._read, kernel) * self._dx])

    def drift(self, motion: Expr) -> list[Form]:
        return [-ufl.dot(ufl.div(ufl.outer(self._read, motion)), self.carried[0]) * self._dx]


def _region(grid: Grid, key: Key) -> tuple[Kind, Bools]:
    found, errors = dict[Kind, Bools](), []
    for kind in get_args(Kind):
        try:
            found[kind] = select(grid, kind, "Average", key)
        except ValueError as error:
            errors.append(str(error))
        if found and callable(key):
            break
    if not found:
        raise ValueError(" ".join(errors))
    if len(found) > 1:
        raise ValueError(
            f"Average names {key!r}, which stands for both cells and facets of this mesh. Use a "
            "name or a locator that stands for one of them."
        )
    return next(iter(found.items()))


class _Mean(Functional):
    """∫ (of(u) − mean) / size, which is zero, and changes as the mean does."""

    def __init__(self, grid: Grid, uh: fem.Function, goal: Average) -> None:
        formula, (kind, where) = scalar_formula(goal, uh), _region(grid, goal.where)
        self._mean, self._size = (fem.Constant(grid.mesh, np.float64(v)) for v in (0, 1))
        density, forms, sizes = (formula - self._mean) / self._size, [], []
        inner = ~grid.facets.exterior if kind == "facet" else np.zeros_like(where)
        for inside in (False, True):
            part = where & (inner == inside)
            if grid.comm.allreduce(bool(part.any()), op=MPI.LOR):
                over = measure(grid, kind, part.astype(np.int32), inside)(1)
                forms.append((ufl.avg(density) if inside else density) * over)
                sizes.append(1 * over)
        super().__init__(grid, uh, forms)
        self.own = self._mean, self._size
        self._size.value = Functional(grid, uh, sizes).value()

    def value(self) -> float:
        self._mean.value = 0
        self._mean.value = mean = super().value()
        return mean


class _Through(Functional):
    """A flux, as the problem states it, less the point sources that its lift takes in."""

    def __init__(self, problem: DiscreteProblem, goal: Flux) -> None:
        facets = select(problem.grid, "facet", "Flux", goal.facets)
        forms, self.lift = problem.flux(facets, goal.component)
        self.carried = () if self.lift is None else (self.lift,)
        self._points = problem.point_loads
        super().__init__(problem.grid, problem.u, forms)

    def value(self) -> float:
        taken = 0.0
        if self.lift is not None and len(self._points):
            mine = self._points.vector(self.u.function_space) @ self.lift.x.array
            taken = self.grid.comm.allreduce(mine)
        return super().value() - taken

    @override
    def is_affine(self, uh: fem.Function) -> bool:
        return not len(self._points) and super().is_affine(uh)


class _Sum(Functional):
    """A weighted sum of goals."""

    def __init__(self, terms: list[tuple[float, Functional]]) -> None:
        grid, uh = terms[0][1].grid, terms[0][1].u
        # As a Constant, a weight needs no form of its own compiled.
        self._terms = [(fem.Constant(grid.mesh, np.float64(w)), one) for w, one in terms]
        self.carried = tuple(function for _, one in terms for function in one.carried)
        self.own = tuple(c for weight, one in self._terms for c in (weight, *one.own))
        if lifts := [(w, one.lift) for w, one in terms if one.lift is not None]:
            self.lift = fem.Function(lifts[0][1].function_space)
            self.lift.x.array[:] = sum(weight * lift.x.array for weight, lift in lifts)
        super().__init__(grid, uh, [w * form for w, one in self._terms for form in one.forms])

    def value(self) -> float:
        return sum(float(weight.value) * one.value() for weight, one in self._terms)

    def drift(self, motion: Expr) -> list[Form]:
        return [weight * form for weight, one in self._terms for form in one.drift(motion)]

    @override
    def is_affine(self, uh: fem.Function) -> bool:
        return all(one.is_affine(uh) for _, one in self._terms)
