"""Functions of space that are plain arrays, so that every rank and every file can hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._compat import SIMPLICES
from .._parallel import together
from .._types import Floats, Ints, show
from ..mesh.arrays import MeshArrays, build
from ..mesh.domain import UNTAGGED
from ..mesh.grid import Grid
from ..mesh.locate import locate, weights_in


def _outside(points: Floats, stray: Ints, low: Floats, high: Floats) -> ValueError:
    return ValueError(
        f"{len(stray)} of {len(points)} points lie outside the domain of the prior; the first is "
        f"row {stray[0]} at {show(points[stray[0]])}, and the domain spans {show(low)} to "
        f"{show(high)}. Does the prior cover the mesh, in the same units?"
    )


def _in_batches(evaluate: Callable[[slice], Floats], count: int, width: int) -> Floats:
    step = max(1, 2**17 // width)
    return np.concatenate([evaluate(slice(i, i + step)) for i in range(0, max(count, 1), step)])


@dataclass(frozen=True)
class Sines:
    """Products of sines on a box."""

    bounds: Floats  # (d, 2)
    waves: Ints  # (functions, d) half waves along each side
    amplitudes: Floats

    def __call__(self, points: Floats) -> Floats:
        """Return the values ``(n, functions)``."""
        low, high = self.bounds.T
        unit = (points - low) / (high - low)
        if len(stray := np.flatnonzero((np.abs(unit - 0.5) > 0.5 + 1e-6).any(axis=1))):
            raise _outside(points, stray, low, high)
        values = np.tile(self.amplitudes, (len(points), 1))
        for coordinate, waves in zip(unit.T, self.waves.T):
            sines = np.sin(np.pi * np.outer(coordinate, np.arange(1, waves.max() + 1)))
            values *= sines[:, waves - 1]
        return values


def matern_correlation(a: Floats, b: Floats, length: float) -> Floats:
    """Return the Matérn correlation of smoothness 3/2 between two sets of points."""
    r = cdist(a, b)
    r *= -np.sqrt(3) / length
    result = np.exp(r)
    result *= np.subtract(1, r, out=r)
    return result


@dataclass(frozen=True)
class KernelSums:
    """Weighted sums of Matérn correlations, defined everywhere."""

    nodes: Floats  # (nodes, d)
    weights: Floats  # (nodes, functions)
    length: Floats  # ()

    def __call__(self, points: Floats) -> Floats:
        """Return the values ``(n, functions)``."""
        return _in_batches(
            lambda rows: (
                matern_correlation(points[rows], self.nodes, float(self.length)) @ self.weights
            ),
            len(points),
            len(self.nodes),
        )


def lagrange_table(degree: int, reference: Floats) -> Floats:
    """Return the Lagrange functions of a simplex, in Basix's order, at reference points."""
    if degree == 0:
        return np.ones((len(reference), 1))
    cell = basix.CellType[SIMPLICES[reference.shape[1]]]
    element = basix.create_element(basix.ElementFamily.P, cell, degree)
    return np.asarray(element.tabulate(0, np.ascontiguousarray(reference)))[0, :, :, 0]


@dataclass(frozen=True)
class CellPolynomials:
    """Polynomials of degree 0, 1 or 2 on the cells of a whole mesh."""

    x: Floats  # (vertices, d)
    cells: Ints  # (cells, d + 1)
    dofs: Ints  # (cells, nodes) rows of `values`
    values: Floats  # (rows, functions)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _grid(self) -> Grid:
        return build(MPI.COMM_SELF, MeshArrays.untagged(self.x, self.cells))

    def __call__(self, points: Floats) -> Floats:
        """Return the values ``(n, functions)``, extended half a cell beyond the boundary.

        Another mesh of a curved domain reaches that far.
        """
        located, cells = locate(self._grid, points), np.zeros(len(points), np.int64)
        cells[located.rows] = self._grid.mesh.topology.original_cell_index[located.cells]
        if len(lost := np.flatnonzero(~located.found)):
            ranks = np.arange(min(16, len(self.cells))) + 1
            near = KDTree(self.x[self.cells].mean(axis=1)).query(points[lost], ranks)[1]
            weights = weights_in(
                self.x, self.cells[near.ravel()], points[lost].repeat(len(ranks), 0)
            )[0]
            depths = weights.min(axis=1).reshape(near.shape)
            if len(stray := lost[depths.max(axis=1) < -0.5]):
                raise _outside(points, stray, self.x.min(axis=0), self.x.max(axis=0))
            cells[lost] = near[np.arange(len(lost)), depths.argmax(axis=1)]
        nodes = self.dofs.shape[1]
        degree = 0 if nodes == 1 else 1 if nodes == self.cells.shape[1] else 2
        table = lagrange_table(degree, weights_in(self.x, self.cells[cells], points)[0][:, 1:])
        return _in_batches(
            lambda rows: np.einsum("nj,njf->nf", table[rows], self.values[self.dofs[cells[rows]]]),
            len(points),
            nodes * self.values.shape[1],
        )


@dataclass(frozen=True)
class Zones(CellPolynomials):
    """A value for each cell tag. ``values`` has a last row for cells without one."""

    tags: Ints

    def by_tag(self, grid: Grid) -> Ints | None:
        """Return the row of each owned cell, if ``grid`` has the zones' tags. Collective.

        Tags follow an interface that refinement has moved onto its curve, which places do not.
        The places of a few cells tell whether equal tags mean the same.
        """
        if grid.existing("cell") != self.tags.tolist():
            return None
        labels = grid.labels[: len(grid.cells)]
        rows = np.where(labels == UNTAGGED, len(self.tags), np.searchsorted(self.tags, labels))
        some = slice(None, None, len(labels) // 500 + 1)
        with together(grid.comm):
            placed = self(grid.x[grid.cells[some], : grid.dim].mean(axis=1))
        agree = (placed == self.values[rows[some]]).all(axis=1)
        return rows if grid.comm.allreduce(float(np.sum(agree - 0.75))) > 0 else None


@dataclass(frozen=True)
class Uniform:
    """The same values everywhere."""

    values: Floats  # (functions,)

    def __call__(self, points: Floats) -> Floats:
        """Return the values ``(n, functions)``."""
        return np.tile(self.values, (len(points), 1))


Field = Sines | KernelSums | Zones | CellPolynomials | Uniform

#: The name under which a file stores each kind.
KINDS: dict[str, type[Field]] = {
    "sines": Sines,
    "matern": KernelSums,
    "zones": Zones,
    "polynomials": CellPolynomials,
    "uniform": Uniform,
}
