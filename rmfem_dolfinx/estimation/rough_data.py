"""The data of a form, sampled densely: where are they too rough for the mesh?

A datum is any largest part of an integrand that depends on the place, and not on the solution.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from .._forms import compile_expression
from .._parallel import together
from .._types import Bools, Expr, Floats, Form, Ints
from ..geometry.lagrange import lagrange_element, lagrange_table
from ..geometry.simplex import barycentric, cell_sizes, other_corners, spread_points
from ..mesh.grid import Grid
from ..model.external_data import ExternalDatum
from ..model.quadrature import leaves_polynomials

#: A cell has one of these numbers of samples, by its volume; a rough one at least the second.
_COUNTS = (16, 256, 4096)
_SIDE_COUNT = 256
#: A datum is rough where a quadratic leaves this share of its variation in a cell...
_UNFITTED = 0.1
#: ...and this share of its largest value, below which lie the tails of any peak.
_NEGLIGIBLE = 1e-4
#: A cell hides a barrier if a value in it is below this share of those around it.
_BARRIER = 0.5


@dataclass(frozen=True)
class RoughDatum:
    """A datum on the owned cells, or on their boundary facets. Only rough cells count.

    Attributes:
        formula: The datum.
        integral_type: ``"cell"`` or ``"exterior_facet"``.
        rough: Whether a quadratic fails to fit it.
        fit: The quadratic with the samples' moments, ``(cells, nodes, components)``.
        scatter: The samples' root mean square about their mean, ``(cells, components)``.
        barrier: A (A / H − 1), for the arithmetic and harmonic means A and H of a cell with a thin
            layer of low values. Were the datum a conductivity, the flux across the layer would
            feel it as so much less than A. The means are the bounds of Voigt and Reuss.
        mean: A.
    """

    formula: Expr
    integral_type: str
    rough: Bools
    fit: Floats
    scatter: Floats
    barrier: Floats
    mean: Floats


def with_indicators(form: Form, unknowns: Sequence[fem.Function]) -> Form:
    """Write each choice by place between terms in the unknowns as a sum, weighted by a datum."""
    choices = {}
    for node in ufl.algorithms.extract_type(form, classes.Conditional):
        condition, first, second = node.ufl_operands
        indicator = ufl.conditional(condition, 1.0, 0.0)
        if data_of(indicator, unknowns) == [indicator] and data_of(node, unknowns) != [node]:
            choices[node] = indicator * first + (1 - indicator) * second
    return ufl.replace(form, choices) if choices else form


def data_of(integrand: Expr, unknowns: Sequence[fem.Function]) -> list[Expr]:
    """Return the data that an integrand holds, but for polynomials."""
    alien = (classes.Argument, classes.Restricted, ExternalDatum)
    free, placed, curved = set[Expr](), set[Expr](), set[Expr]()
    nodes = list(ufl.corealg.traversal.unique_post_traversal(integrand))
    for node in nodes:
        operands, is_x = node.ufl_operands, isinstance(node, classes.SpatialCoordinate)
        of_mesh = isinstance(node, classes.GeometricQuantity) and not is_x
        own = of_mesh or isinstance(node, alien) or any(node is u for u in unknowns)
        if not own and free.issuperset(operands):
            free.add(node)
        if is_x or not placed.isdisjoint(operands):
            placed.add(node)
        if not curved.isdisjoint(operands) or leaves_polynomials(node, placed):
            curved.add(node)

    found, seen, waiting = [], set(), [integrand]
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        has_value = not isinstance(node, classes.Condition | classes.MultiIndex | classes.Label)
        if isinstance(node, ExternalDatum) or (
            node in free and node in curved and has_value and not node.ufl_free_indices
        ):
            found.append(node)
        else:
            waiting.extend(node.ufl_operands)
    return found


def rough_data(
    grid: Grid, forms: Sequence[Form], unknowns: Sequence[fem.Function], held: Bools, samples: int
) -> list[RoughDatum]:
    """Sample the data of some forms, and return those that are rough anywhere. Collective.

    Args:
        grid: The mesh.
        forms: The forms.
        unknowns: The functions in them that are no data.
        held: Which corners of each owned cell have Dirichlet values. Test functions vanish there,
            so a datum may well be infinite, and its ``scatter`` counts for less.
        samples: About how many to take of each datum, unless the cells are too many for that.
    """
    wanted = {
        (datum, integral.integral_type()): None
        for form in forms
        for integral in form.integrals()
        if integral.integral_type() in ("cell", "exterior_facet")[: grid.dim]
        for datum in data_of(integral.integrand(), unknowns)
    }
    found = (_sampled(grid, datum, kind, held, samples) for datum, kind in wanted)
    return [datum for datum in found if grid.comm.allreduce(int(datum.rough.sum()))]


def _inside(dim: int, count: int) -> Floats:
    """Return the barycentric coordinates of a simplex's corners and of ``count`` points in it.

    They keep off its sides, where a datum may be infinite.
    """
    weights = np.vstack([np.eye(dim + 1), barycentric(spread_points(dim, count))])
    return (count * weights + 1 / (dim + 1)) / (count + 1)


class _Samples(NamedTuple):
    """A datum at the same points of some owned cells."""

    cells: Ints
    hats: Floats  # The points' barycentric coordinates.
    values: Floats  # (cells, components, points)
    at_corners: Floats  # (cells, components): the least value there.


def _values(grid: Grid, datum: Expr, hats: Floats, cells: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Yield owned cells with values ``(cells, components, points)``, a few at a time."""
    points, external = hats[:, 1:].copy(), isinstance(datum, ExternalDatum)
    compiled = None if external else compile_expression(grid.mesh, datum, points)
    with together(grid.comm), np.errstate(all="ignore"):
        for batch in np.array_split(cells, len(cells) * len(points) // 2**16 + 1):
            if not len(batch):
                continue
            if compiled is None:
                values = datum.at(grid.points_at(points, batch).reshape(-1, grid.dim))
            else:
                values = compiled.eval(grid.mesh, batch.astype(np.int32))
            values = np.array(values.reshape(len(batch), len(points), -1).mT, np.float64, order="C")
            values[~np.isfinite(values)] = 0
            yield batch, values


def _in_cells(grid: Grid, datum: Expr, cells: Ints, count: int) -> Iterator[_Samples]:
    corners, hats = grid.dim + 1, _inside(grid.dim, count)
    for batch, values in (
        _values(grid, datum, hats, cells) if grid.comm.allreduce(len(cells)) else ()
    ):
        yield _Samples(batch, hats[corners:], values[..., corners:], values[..., :corners].min(2))


def _on_boundary(grid: Grid, datum: Expr, present: Bools) -> Iterator[_Samples]:
    dim, sides = grid.dim, grid.facets.exterior[grid.cell_facets]
    hats = np.zeros((dim + 1, _SIDE_COUNT, dim + 1))
    for side, corners in enumerate(other_corners(dim + 1)):
        hats[side][:, corners] = _inside(dim - 1, _SIDE_COUNT)[dim:]
    points = hats.reshape(-1, dim + 1)
    for batch, values in _values(grid, datum, points, np.flatnonzero(present & sides.any(axis=1))):
        for pattern in np.unique(sides[batch], axis=0):
            rows, on = (sides[batch] == pattern).all(axis=1), pattern.repeat(_SIDE_COUNT)
            yield _Samples(batch[rows], points[on], values[rows][..., on], 0 * values[rows, :, 0])


def _sampled(grid: Grid, datum: Expr, kind: str, held: Bools, samples: int) -> RoughDatum:
    """Sample one datum on the cells or on the boundary. Collective."""
    comm, count, size = grid.comm, len(grid.cells), int(np.prod(datum.ufl_shape))
    fit = np.zeros((count, lagrange_element(grid.dim, 2).dim, size))
    mean, scatter, deficit, unfitted, lowest, highest, corners = np.zeros((7, count, size))
    present = np.ones(count, bool)
    if isinstance(datum, ExternalDatum):
        present = np.isin(np.arange(count), datum.cells)

    def take(batches: Iterator[_Samples]) -> None:
        for cells, hats, values, at_corners in batches:
            table, rows = lagrange_table(2, hats[:, 1:].copy()), values.reshape(-1, len(hats))
            nodal = np.linalg.pinv(table.T @ table, rtol=1e-12, hermitian=True) @ (rows @ table).T
            left = np.abs(rows - nodal.T @ table.T).max(axis=1).reshape(-1, size)
            low, high = values.min(axis=2), values.max(axis=2)
            fit[cells] = nodal.T.reshape(len(cells), size, -1).mT
            unfitted[cells] = left * (left > _UNFITTED * (high - low))
            lowest[cells], highest[cells], corners[cells] = low, high, at_corners
            rough = (_dips(low, at_corners) | (unfitted[cells] > 0)).any(axis=1)
            cells, values, positive = cells[rough], values[rough], low[rough, :, None] > 0
            mean[cells], scatter[cells] = values.mean(axis=2), _scatter(values, hats, held[cells])
            over_harmonic = mean[cells] * (1 / np.where(positive, values, 1)).mean(axis=2)
            deficit[cells] = mean[cells] * (over_harmonic - 1)

    def is_rough() -> Bools:
        least = _NEGLIGIBLE * max(comm.allgather(np.abs([lowest, highest]).max(initial=0)))
        return ((unfitted > least) | _dips(lowest, corners)).any(axis=1)

    if kind == "cell":
        volumes = cell_sizes(grid.x, grid.cells)[0]
        level = np.searchsorted(_COUNTS[:-1], samples * volumes / comm.allreduce(volumes.sum()))
        for i, number in enumerate(_COUNTS):
            take(_in_cells(grid, datum, np.flatnonzero(present & (level == i)), number))
            level[(level == 0) & is_rough()] = 1
        # A layer may hold a corner too. In 1D all flux crosses even one that ends a cell.
        wide = highest if grid.dim == 1 else _closing(grid, highest, present)
        corners[:] = np.where(unfitted > 0, np.maximum(wide, corners), corners)
    else:
        take(_on_boundary(grid, datum, present))
    rough, barrier = is_rough(), np.where(_dips(lowest, corners), deficit, 0)
    return RoughDatum(datum, kind, rough, fit, scatter * rough[:, None], barrier, mean)


def _dips(lowest: Floats, around: Floats) -> Bools:
    return (lowest > 0) & (lowest < _BARRIER * around)


def _closing(grid: Grid, highest: Floats, present: Bools) -> Floats:
    """Return the least of the highest values of the cells that touch each owned cell. Collective.

    This morphological closing stays low beside a region of low values, but not at a layer that is
    too thin to fill a cell.
    """
    at_vertices = np.full((len(grid.x), highest.shape[1]), np.inf)
    np.minimum.at(at_vertices, grid.cells[present], highest[present, None])
    return grid.vertices.combine(at_vertices, np.minimum)[grid.cells].min(axis=1)


def _scatter(values: Floats, hats: Floats, held: Bools) -> Floats:
    """Return the scatter as a test function feels it: 1 at the free corners, or else a bubble."""
    weights = np.maximum(~held @ hats.T, (hats * hats.shape[1]).prod(axis=1))[:, None] ** 2
    centre = np.vecdot(weights, values) / weights.sum(axis=2).clip(min=1e-300)
    return np.sqrt(np.vecdot(weights, (values - centre[..., None]) ** 2) / len(hats))
