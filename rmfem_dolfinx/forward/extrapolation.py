"""A guess at the exact predictions, from a mesh and its uniform refinement."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import override

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._types import Floats
from ..mesh.grid import Grid
from ..mesh.locate import Located, spread
from ..mesh.refinement import balanced, split
from .maps import ForwardMap
from .realisations import Maps

#: Nodes are drawn this far toward their cell's centre, which keeps them on its side of a slit.
_INSET = 1e-3


class _Extrapolated(ForwardMap):
    """W G_{h/2} − G_h / 3, where the rows of W sum to 4/3."""

    def __init__(self, weights: csr_array, fine: ForwardMap, coarse: ForwardMap) -> None:
        super().__init__(fine.size)
        self._weights, self._fine, self._coarse = weights, fine, coarse

    @override
    def predict(self, xi: Floats) -> Floats:
        return self._weights @ self._fine.predict(xi) - self._coarse.predict(xi) / 3

    @override
    def differentiate(self, xi: Floats) -> Floats:
        return self._weights @ self._fine.differentiate(xi) - self._coarse.differentiate(xi) / 3


@contextmanager
def extrapolated(maps: Maps) -> Iterator[ForwardMap]:
    """Yield the forward map of Richardson's extrapolation. Collective on the mesh.

    A P1 solution's error at a sensor depends on where in its cell the sensor lies, so it does not
    fall by four under refinement. At the vertices it does. So we extrapolate there, and
    interpolate by quadratics. Any other model is extrapolated at the sensors.
    """
    coarse, weights = maps.on(None), 4 / 3 * eye_array(len(maps.readings), format="csr")
    with closing(
        Maps(maps.model, maps.likelihood, balanced(split(maps.grid)[0]), maps.view)
    ) as fine:
        if coarse.reads_p1() and None in maps.probes and maps.probes[None].direction is None:
            nodes, weights = _quadratic_stencils(maps.grid, maps.probes[None].located)
            fine = fine.at({None: nodes})
        yield _Extrapolated(weights, fine.on(None), coarse)


def _quadratic_stencils(grid: Grid, sensors: Located) -> tuple[Floats, csr_array]:
    """Return the P2 nodes of the sensors' cells, and the weights of I₂ + I₁ / 3 at the sensors."""
    comm, size = grid.comm, grid.dim + 1
    corners = spread(comm, sensors, grid.x[grid.cells[sensors.cells], : grid.dim])
    corners += _INSET * (corners.mean(axis=1, keepdims=True) - corners)
    hats = (spread(comm, sensors, sensors.weights) - _INSET / size) / (1 - _INSET)
    i, j = np.triu_indices(size, 1)
    nodes = np.concatenate([corners, (corners[:, i] + corners[:, j]) / 2], axis=1)
    weights = np.hstack([hats * (2 * hats - 1) + hats / 3, 4 * hats[:, i] * hats[:, j]])
    nodes, columns = np.unique(nodes.reshape(-1, grid.dim), axis=0, return_inverse=True)
    rows = np.repeat(np.arange(len(weights)), weights.shape[1])
    return nodes, csr_array((weights.ravel(), (rows, columns)))
