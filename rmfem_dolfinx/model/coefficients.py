"""A coefficient on the cells, such as κ or a source: as a UFL expression, and as checked values."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from .._forms import compile_expression
from .._parallel import together
from .._types import Bools, Expr, Floats, Ints
from ..geometry.simplex import barycentric, quadrature
from ..mesh.domain import UNTAGGED, Key
from ..mesh.grid import Grid, Region
from ..mesh.p1 import dg0_function
from ..mesh.regions import has_locator, keyed, somewhere
from .data import Datum, Part, as_ufl, degree_for, resolve, shape_of
from .external_data import ExternalDatum, functions_in, refresh
from .requirements import DatumError, Requirement, finite, not_negative, positive_definite

#: Points that are evaluated at once, which bounds the memory to some megabytes.
_POINTS_PER_BATCH = 2**18


class CellDatum:
    """A coefficient on the cells of one mesh, as ``cell_datum`` returns it.

    Attributes:
        parts: Where it has which value. Elsewhere it is zero.
        shape: ``()``, or ``(d, d)`` for a κ that is a matrix.
        regions: The parts that locators chose.
        constant: The value, if it is one plain number or matrix, else None.
        degree: A degree of quadrature for its mean; 0 if all parts are plain numbers.
    """

    def __init__(
        self,
        grid: Grid,
        parts: Sequence[Part],
        requirement: Requirement,
        regions: Sequence[Region],
        *,
        by_key: bool,
        element_degree: int,
    ) -> None:
        self.grid, self.parts, self.regions = grid, list(parts), list(regions)
        self._requirement, self._by_key = requirement, by_key
        self.shape = shape_of(parts[0].datum) if parts else ()
        self._formulas = [part for part in parts if not isinstance(part.datum, np.ndarray)]
        self._functions = functions_in(*(part.datum for part in parts))
        self.constant = None if by_key or self._formulas else parts[0].datum
        self.degree = max(
            (max(degree_for(f, 0, element_degree), 1) for _, f in self._formulas), default=0
        )
        self._ufl: Expr = None
        self._compiled: dict[bytes, fem.Expression] = {}

    @property
    def vanishes(self) -> bool:
        """Whether it is zero, and stays so."""
        return not self._formulas and not any(datum.any() for _, datum in self.parts)

    def refresh(self) -> None:
        """Sample again what UFL cannot evaluate."""
        refresh(self._functions)

    def _piecewise(self) -> Floats:
        """Return the parts that are plain numbers on the owned cells, with zero elsewhere."""
        count = len(self.grid.cells)
        if self.constant is not None:
            return np.broadcast_to(self.constant, (count, *self.shape))
        values = np.zeros((count, *self.shape))
        for where, datum in self.parts:
            if isinstance(datum, np.ndarray):
                values[where[:count]] = datum
        return values

    def ufl(self) -> Expr:
        """Return the datum as one UFL expression."""
        if self._ufl is None:
            mesh = self.grid.mesh
            if not self._by_key:
                self._ufl = as_ufl(self.grid, self.parts[0].datum)
            else:
                self._ufl = dg0_function(mesh, self._piecewise())
                for where, formula in self._formulas:
                    inside = dg0_function(mesh, where[: len(self.grid.cells)])
                    self._ufl = ufl.conditional(inside > 0.5, formula, self._ufl)
        return self._ufl

    def batches(self, points: Floats, cells: Ints | None = None) -> Iterator[tuple[Ints, Floats]]:
        """Yield owned cells and their values ``(cells, points, *shape)``, a few at a time.

        The first step is collective. A ``DatumError`` for a bad value is raised on one rank.
        """
        grid, key = self.grid, points.tobytes()
        if self.degree and key not in self._compiled:
            self._compiled[key] = compile_expression(grid.mesh, self.ufl(), points)
        cells = np.arange(len(grid.cells), dtype=np.int32) if cells is None else cells
        piecewise = None if self.degree else self._piecewise()

        def places(cells: Ints) -> Floats:
            corners = grid.x[grid.cells[cells], : grid.dim]
            return (barycentric(points) @ corners).reshape(-1, grid.dim)

        for batch in np.array_split(cells, len(cells) * len(points) // _POINTS_PER_BATCH + 1):
            shape = (len(batch), len(points), *self.shape)
            if piecewise is not None:
                yield batch, np.broadcast_to(piecewise[batch, None], shape)
                continue
            values = self._compiled[key].eval(grid.mesh, batch).reshape(shape).astype(np.float64)
            for where, datum in self._formulas:
                if isinstance(datum, ExternalDatum):  # It may vary more than its projection.
                    inside = where[batch]
                    values[inside] = datum.at(places(batch[inside])).reshape(-1, *shape[1:])
            if not self._requirement.holds(flat := values.reshape(-1, *self.shape)).all():
                self._requirement.check(flat, places(batch))
            yield batch, values

    def at(self, points: Floats) -> Floats:
        """Return checked values ``(owned cells, points, *shape)``."""
        with together(self.grid.comm):
            return np.concatenate([values for _, values in self.batches(points)])

    def means(self, degree: int | None = None) -> Floats:
        """Return the checked mean on each owned cell."""
        if not self.degree:
            return self._piecewise()
        points, weights = quadrature(self.grid.dim, self.degree if degree is None else degree)
        with together(self.grid.comm):
            return np.concatenate(
                [np.tensordot(v, weights, (1, 0)) for _, v in self.batches(points)]
            )


def cell_datum(grid: Grid, name: str, datum: Datum, degree: int = 1) -> CellDatum:
    """Put a user's ``"kappa"``, ``"reaction"`` or other datum on a mesh, and check it. Collective.

    ``degree`` is that of the elements that it is for.
    """
    if by_key := isinstance(datum, Mapping):
        masks, stated = keyed(grid, "cell", {name: datum})[name], dict(datum)
        if name == "kappa":
            _require_cover(grid, masks)
    else:
        masks, stated = {(): np.ones(len(grid.labels), bool)}, {(): datum}
    requirement = _requirement_on(name, matrix=False)
    data = {
        k: resolve(grid, name, stated[k], ("cell", masks[k]), requirement, degree) for k in masks
    }
    shape = _common_shape(name, {shape_of(value) for value in data.values()}, grid.dim)
    requirement, parts = _requirement_on(name, matrix=bool(shape)), []
    for key, value in data.items():
        is_number = isinstance(value, np.ndarray)
        if shape_of(value) != shape:  # An isotropic material beside anisotropic ones.
            value = value * (np.eye(grid.dim) if is_number else ufl.Identity(grid.dim))
        if is_number and not requirement.holds(np.asarray(value)[None])[0]:
            where = f" for {getattr(key, '__name__', key)!r}" if by_key else ""
            raise DatumError(f"{requirement.text}, but is {value.tolist()}{where}.")
        parts.append(Part(masks[key], np.asarray(value) if is_number else value))
    regions: list[Region] = [("cell", mask) for key, mask in masks.items() if has_locator(key)]
    return CellDatum(grid, parts, requirement, regions, by_key=by_key, element_degree=degree)


def _requirement_on(name: str, *, matrix: bool) -> Requirement:
    if name == "kappa":
        return positive_definite(name, matrix=matrix)
    return not_negative(name) if name in ("reaction", "capacity") else finite(name)


def _common_shape(name: str, shapes: set[tuple[int, ...]], dim: int) -> tuple[int, ...]:
    """Return the shape of a datum whose parts have these. Only κ may be a matrix."""
    if wrong := shapes - {(), (dim, dim) if name == "kappa" else ()}:
        allowed = f"a scalar or a {dim}×{dim} matrix" if name == "kappa" else "a scalar"
        raise ValueError(f"{name} must be {allowed}, but has shape {wrong.pop()}.")
    return max(shapes, default=())


def _require_cover(grid: Grid, masks: Mapping[Key, Bools]) -> None:
    """Refuse a κ whose keys leave cells out."""
    bare = ~np.logical_or.reduce([np.zeros(len(grid.labels), bool), *masks.values()])
    if not (count := grid.comm.allreduce(int(bare[: len(grid.cells)].sum()))):
        return
    if any(map(has_locator, masks)):
        raise ValueError(
            f"kappa has no value for {count} cells, such as {somewhere(grid, 'cell', bare)}. "
            "A locator takes the cells whose middle it accepts."
        )
    tags = {t for part in grid.comm.allgather(set(grid.labels[bare].tolist())) for t in part}
    if missing := sorted(tags - {UNTAGGED}):
        raise ValueError(f"kappa has no value for cell tag {grid.describe('cell', missing)}.")
    raise ValueError(f"kappa is given by tag, but {count} cells have no tag.")
