"""UFL expressions of the unknowns, evaluated at points as nodes of a tape."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ..._types import Expr, Floats, Ints
from ...mesh.locate import padded
from ...statistics.laws import LOG_NORMAL, NORMAL, coded
from ..parametrised import ParametrisedModel
from .tracing import INPUT, Node, Sparse, Term, chain, combination, exp, products, total


class UntraceableError(Exception):
    """A tape cannot compute this model, so the assembled map must."""


class CellPoints(NamedTuple):
    """Some points in each of n owned cells. Point q of item t has the index q * n + t."""

    cells: Ints  # (n,)
    hats: Floats  # (points, n, d + 1) barycentric coordinates


def _choose(condition: Term, a: Term, b: Term) -> Term:
    return chain(condition, a) + chain(1.0 - condition, b)


def _indicator(comparison: np.ufunc, a: Term, b: Term) -> Term:
    result = comparison(a, b)
    return result if isinstance(result, Node) else result.astype(np.float64)


def less(a: Term, b: Term) -> Term:
    """Return one where a < b, and else zero."""
    return _indicator(np.less, a, b)


def _at_most(a: Term, b: Term) -> Term:
    return _indicator(np.less_equal, a, b)


def _is_nan(a: Term) -> Term:
    return 1.0 - _at_most(a, a)


#: As in the C that FFCx writes, only ≠ holds of NaN, and ``fmin`` and ``fmax`` pass over it.
_OPERATORS: dict[type, Callable[..., Term]] = {
    c.Sum: np.add,
    c.Product: np.multiply,
    c.Division: np.divide,
    c.Power: np.power,
    c.Sqrt: np.sqrt,
    c.Exp: np.exp,
    c.Ln: np.log,
    c.Sin: np.sin,
    c.Cos: np.cos,
    c.Tan: lambda a: np.sin(a) / np.cos(a),
    c.Sinh: lambda a: np.tanh(a) * (np.exp(a) + np.exp(-a)) / 2,
    c.Cosh: lambda a: (np.exp(a) + np.exp(-a)) / 2,
    c.Tanh: np.tanh,
    c.Atan: np.arctan,
    c.Erf: scipy.special.erf,
    c.Conj: lambda a: a,
    c.Real: lambda a: a,
    c.Abs: lambda a: _choose(less(a, 0.0), -a, a),
    c.MinValue: lambda a, b: _choose(less(a, b) + _is_nan(b), a, b),
    c.MaxValue: lambda a, b: _choose(less(a, b) + _is_nan(a), b, a),
    c.Conditional: _choose,
    c.LT: less,
    c.GT: lambda a, b: less(b, a),
    c.LE: _at_most,
    c.GE: lambda a, b: _at_most(b, a),
    c.EQ: lambda a, b: _at_most(a, b) * _at_most(b, a),
    c.NE: lambda a, b: 1.0 - _at_most(a, b) * _at_most(b, a),
    c.AndCondition: np.multiply,
    c.OrCondition: lambda a, b: a + b - a * b,
    c.NotCondition: lambda a: 1.0 - a,
}


class Inputs:
    """A model's numbers, and those of its fields that data hold, as nodes. Collective."""

    def __init__(self, stated: ParametrisedModel, thetas: dict[str, fem.Function]) -> None:
        self.stated, self.xi = stated, Node(INPUT, stated.unknowns.size)
        self._numbers = {one: self._number(name) for name, one in stated.constants.items()}
        self._thetas = {theta: self._corners(name) for name, theta in thetas.items()}

    def _number(self, name: str) -> Node:
        unknowns = self.stated.unknowns
        (kind, a, b), xi = coded(unknowns.numbers[name]), self.xi[unknowns.slices[name]]
        if kind == LOG_NORMAL:
            return exp(b * xi, a)
        return a + b * (xi if kind == NORMAL else (1.0 + scipy.special.erf(xi / np.sqrt(2))) / 2)

    def _corners(self, name: str) -> Node:
        basis, xi = self.stated.basis(name), self.xi[self.stated.unknowns.slices[name]]
        return combination(basis.reshape(-1, basis.shape[-1]).T, xi)

    def continuous(self, datum: Floats | Expr) -> bool:
        """Tell whether a datum holds no ``Function``, and so has one value at each vertex."""
        return not any(isinstance(t, fem.Function) for t in terminals(datum))

    def moves(self, datum: Floats | Expr) -> bool:
        """Tell whether a datum holds any unknown."""
        return any(t in self._numbers or t in self._thetas for t in terminals(datum))

    def trace(
        self, datum: Floats | Expr, places: CellPoints | None, component: tuple[int, ...] = ()
    ) -> Term:
        """Return one component of a datum at the places. It may be one number for them all."""
        if isinstance(datum, np.ndarray):
            return np.float64(datum[component])
        known: dict[tuple[object, ...], Term] = {}

        def value(e: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Term:
            key = id(e), component, tuple(indices[i] for i in e.ufl_free_indices)
            if key not in known:
                known[key] = compute(e, component, indices)
            return known[key]

        def compute(e: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Term:
            if isinstance(e, c.Terminal):
                return self._terminal(e, places, component)
            first, last = e.ufl_operands[0], e.ufl_operands[-1]
            if isinstance(e, c.Indexed):
                at = (int(i) if isinstance(i, c.FixedIndex) else indices[i.count()] for i in last)
                return value(first, tuple(at), indices)
            if isinstance(e, c.ComponentTensor):
                return value(first, (), indices | {i.count(): k for i, k in zip(last, component)})
            if isinstance(e, c.IndexSum):
                index, count = e.index().count(), e.dimension()
                return total(value(first, component, indices | {index: k}) for k in range(count))
            if isinstance(e, c.ListTensor):
                return value(e.ufl_operands[component[0]], component[1:], indices)
            if isinstance(e, c.Variable):
                return value(first, component, indices)
            if type(e) not in _OPERATORS:
                raise UntraceableError(type(e).__name__)
            shapes = [
                (a, () if isinstance(a, c.Condition) else a.ufl_shape) for a in e.ufl_operands
            ]
            return _OPERATORS[type(e)](
                *(value(a, shape and component, indices) for a, shape in shapes)
            )

        with np.errstate(all="ignore"):
            return value(apply_derivatives(apply_algebra_lowering(datum)), component, {})

    def _terminal(self, e: Expr, places: CellPoints | None, component: tuple[int, ...]) -> Term:
        if isinstance(e, c.Zero | c.RealValue | c.Identity):
            return np.float64(e.evaluate(None, {}, component, {}))
        if isinstance(e, fem.Constant):
            return self._numbers[e] if e in self._numbers else np.float64(e.value[component])
        if places is None or not isinstance(e, c.SpatialCoordinate | fem.Function):
            raise UntraceableError(type(e).__name__)
        grid, (cells, hats) = self.stated.grid, places
        if e in self._thetas:
            return self._theta(self._thetas[e], places)
        x = np.einsum("qnj,njk->qnk", hats, grid.x[grid.cells[cells], : grid.dim], optimize=True)
        values = x.reshape(-1, grid.dim)
        if isinstance(e, fem.Function):
            owners = np.tile(cells, len(hats)).astype(np.int32)
            values = e.eval(padded(values), owners).reshape(-1, *e.ufl_shape)
        return np.ascontiguousarray(values[:, *component], np.float64)

    def _theta(self, corners: Node, places: CellPoints) -> Term:
        count, _, size = shape = places.hats.shape
        rows = np.arange(count * len(places.cells)).repeat(size)
        columns = np.broadcast_to(size * places.cells[:, None] + np.arange(size), shape)
        interpolation = Sparse(rows, columns.ravel(), places.hats.ravel())
        return products([(interpolation, corners)], len(rows) // size)


def terminals(datum: Floats | Expr) -> list[Expr]:
    """Return the ``Constant``s and ``Function``s in a datum, in the same order on all ranks."""
    if isinstance(datum, np.ndarray):
        return []
    constants = ufl.algorithms.extract_type(datum, c.Constant)
    return [*constants, *ufl.algorithms.extract_coefficients(datum)]
