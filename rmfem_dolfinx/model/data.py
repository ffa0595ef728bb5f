"""A user's coefficients, given as numbers, functions or dicts, on a tagged domain."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import _compat
from .._parallel import together
from .._types import Bools, Expr, Floats, Ints, real_array, show
from ..mesh.domain import UNTAGGED
from ..mesh.grid import Grid, Key
from ..mesh.p1 import dg0_function
from ..mesh.simplex import barycentric, quadrature

#: A number, a matrix, a UFL expression or a function of UFL's x; or a dict of those by key.
Datum = ArrayLike | Expr | Callable[[Expr], Expr] | Mapping[Key, Any] | None
#: An array for a constant, and else a UFL expression.
Resolved = Floats | Expr

#: The highest degree of quadrature that is chosen unasked. UFL's own guess has no bound.
_TOP_DEGREE = 6


def resolve(grid: Grid, name: str, datum: Datum) -> Resolved:
    """Return one datum as an array if it is a constant, and else as a UFL expression."""
    if callable(datum) and not isinstance(datum, ufl.core.expr.Expr):
        try:
            datum = datum(ufl.SpatialCoordinate(grid.mesh))
        except (TypeError, AttributeError, IndexError) as error:
            raise TypeError(
                f"{name} must take UFL's x, of length {grid.dim}, and return a UFL expression "
                f"(use ufl.sin and the like, not NumPy). It raised: {error}"
            ) from error
    if isinstance(datum, list | tuple) and not _numeric(datum):
        datum = ufl.as_tensor(datum)
    if not isinstance(datum, ufl.core.expr.Expr):
        if not _numeric(datum):
            raise TypeError(f"{name} must be a number, a function of x or a dict, not {datum!r}.")
        return real_array(name, np.asarray(datum))
    meshes = ufl.domain.extract_domains(datum)
    if any(mesh is not grid.mesh.ufl_domain() for mesh in meshes):
        raise ValueError(
            f"{name} is tied to another mesh. Give it as a function of x, which suits any mesh."
        )
    if meshes:
        return datum
    values = [datum(None, component=index) for index in np.ndindex(datum.ufl_shape)]
    return real_array(name, np.reshape(values, datum.ufl_shape))


def _numeric(datum: object) -> bool:
    if isinstance(datum, list | tuple):
        return all(map(_numeric, datum))
    return not isinstance(datum, ufl.core.expr.Expr) and np.asarray(datum).dtype.kind in "iufc"


def shape_of(datum: Resolved) -> tuple[int, ...]:
    """Return the shape of what ``resolve`` returned."""
    return datum.shape if isinstance(datum, np.ndarray) else datum.ufl_shape


def as_ufl(grid: Grid, datum: Resolved) -> Expr:
    """Return what ``resolve`` returned in UFL. As a ``Constant``, a number needs no new form."""
    if isinstance(datum, np.ndarray):
        return fem.Constant(grid.mesh, datum.astype(grid.mesh.geometry.x.dtype))
    return datum


def degree_for(datum: Resolved, extra: int = 0) -> int:
    """Return a degree of quadrature for ``datum`` times a polynomial of degree ``extra``."""
    if isinstance(datum, np.ndarray):
        return extra
    guess = ufl.algorithms.estimate_total_polynomial_degree(
        ufl.algorithms.expand_derivatives(datum)
    )
    return min(guess + extra, _TOP_DEGREE)


class CellDatum:
    """A coefficient on the cells: κ, which may be a matrix and must be positive, or a source.

    Attributes:
        shape: ``()`` or ``(d, d)``.
        constant: The value, if it is the same everywhere, else None.
        degree: A degree of quadrature for its mean; 0 if it is constant on each cell.
    """

    def __init__(self, grid: Grid, name: str, datum: Datum) -> None:
        self._grid, self._name, dim = grid, name, grid.dim
        self._is_kappa = name == "kappa"
        given = grid.by_tag("cell", name, datum) if isinstance(datum, Mapping) else {None: datum}
        if self._is_kappa and None not in given:
            self._require_cover(given)
        parts = {tag: resolve(grid, name, part) for tag, part in given.items()}
        shapes = {shape_of(part) for part in parts.values()}
        if wrong := shapes - {(), (dim, dim) if self._is_kappa else ()}:
            allowed = f"a scalar or a {dim}×{dim} matrix" if self._is_kappa else "a scalar"
            raise ValueError(f"{name} must be {allowed}, but has shape {wrong.pop()}.")
        self.shape: tuple[int, ...] = max(shapes, default=())
        self._numbers: dict[int | None, Floats] = {}
        self._formulas: dict[int | None, Expr] = {}
        for tag, part in parts.items():
            number = isinstance(part, np.ndarray)
            if shape_of(part) != self.shape:
                part = part * (np.eye(dim) if number else ufl.Identity(dim))
            if number and self._is_kappa and not _positive(np.asarray(part)[None])[0]:
                where = "" if tag is None else f" on cell tag {grid.describe('cell', [tag])}"
                raise ValueError(f"{self._demand()}, but is {part.tolist()}{where}.")
            (self._numbers if number else self._formulas)[tag] = part
        self.constant: Floats | None = self._numbers.get(None)
        self.degree = max((max(degree_for(f), 1) for f in self._formulas.values()), default=0)
        self._ufl: Expr = None
        self._compiled: dict[bytes, fem.Expression] = {}

    def _require_cover(self, given: Mapping[Any, Datum]) -> None:
        grid = self._grid
        if missing := [tag for tag in grid.existing("cell") if tag not in given]:
            raise ValueError(f"kappa has no value for cell tag {grid.describe('cell', missing)}.")
        if bare := grid.comm.allreduce(int((self._labels() == UNTAGGED).sum())):
            raise ValueError(f"kappa is given by tag, but {bare} cells have no tag.")

    def _demand(self) -> str:
        if not self._is_kappa:
            return f"{self._name} must be finite"
        return f"kappa must be {'symmetric and positive definite' if self.shape else 'positive'}"

    def _labels(self) -> Ints:
        return self._grid.labels[: len(self._grid.cells)]

    def _piecewise(self) -> Floats:
        """Return the constant parts on the owned cells, with zero elsewhere."""
        if self.constant is not None:
            return np.broadcast_to(self.constant, (len(self._grid.cells), *self.shape))
        tags, index = np.unique(self._labels(), return_inverse=True)
        table = [self._numbers.get(tag, np.zeros(self.shape)) for tag in tags.tolist()]
        return np.reshape(table, (-1, *self.shape))[index]

    def ufl(self) -> Expr:
        """Return the datum as one UFL expression. Collective."""
        if self._ufl is None:
            mesh = self._grid.mesh
            if self.constant is not None or None in self._formulas:
                self._ufl = as_ufl(self._grid, self._formulas.get(None, self.constant))
            else:
                self._ufl = dg0_function(mesh, self._piecewise())
                for tag, formula in self._formulas.items():
                    inside = dg0_function(mesh, self._labels() == tag)
                    self._ufl = ufl.conditional(inside > 0.5, formula, self._ufl)
        return self._ufl

    def batches(self, points: Floats, cells: Ints | None = None) -> Iterator[tuple[Ints, Floats]]:
        """Yield owned cells and their values ``(cells, points, *shape)``, a few at a time.

        The first step is collective. A ``ValueError`` for a bad value is raised on one rank.
        """
        grid, key = self._grid, points.tobytes()
        if self.degree and key not in self._compiled:
            self._compiled[key] = _compat.expression(grid.mesh, self.ufl(), points)
        cells = np.arange(len(grid.cells), dtype=np.int32) if cells is None else cells
        piecewise = None if self.degree else self._piecewise()
        for batch in np.array_split(cells, len(cells) * len(points) // 2**18 + 1):
            shape = (len(batch), len(points), *self.shape)
            if piecewise is not None:
                yield batch, np.broadcast_to(piecewise[batch, None], shape)
                continue
            values = self._compiled[key].eval(grid.mesh, batch).reshape(shape).astype(np.float64)
            flat = values.reshape(-1, *self.shape)
            good = _positive(flat) if self._is_kappa else np.isfinite(flat)
            if not good.all():
                cell, point = divmod(int(np.argmin(good)), len(points))
                where = barycentric(points)[point] @ grid.x[grid.cells[batch[cell]]]
                raise ValueError(
                    f"{self._demand()}, but is {values[cell, point].tolist()} "
                    f"at {show(where[: grid.dim])}."
                )
            yield batch, values

    def at(self, points: Floats) -> Floats:
        """Return checked values ``(owned cells, points, *shape)``. Collective."""
        with together(self._grid.comm):
            return np.concatenate([values for _, values in self.batches(points)])

    def means(self, degree: int | None = None) -> Floats:
        """Return the checked mean on each owned cell. Collective."""
        if not self.degree:
            return self._piecewise()
        points, weights = quadrature(self._grid.dim, self.degree if degree is None else degree)
        with together(self._grid.comm):
            return np.concatenate(
                [np.tensordot(v, weights, (1, 0)) for _, v in self.batches(points)]
            )


def _positive(values: Floats) -> Bools:
    """Tell which numbers are positive, or which matrices are symmetric positive definite."""
    if values.ndim == 1:
        return np.isfinite(values) & (values > 0)
    size = np.abs(values).max(axis=(1, 2))
    good = np.isfinite(size) & (size > 0)
    scaled = np.where(good[:, None, None], values, 0) / np.where(good, size, 1)[:, None, None]
    good &= np.abs(scaled - scaled.mT).max(axis=(1, 2)) < 1e-6
    for k in range(1, values.shape[1] + 1):
        good &= np.linalg.det(scaled[:, :k, :k]) > 0
    return good
