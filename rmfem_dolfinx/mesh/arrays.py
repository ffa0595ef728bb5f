"""Moving a domain between communicators, by way of plain arrays."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from .. import _compat
from .._types import Floats, Ints
from .domain import UNTAGGED, Domain
from .grid import Grid
from .simplex import other_corners


@dataclass(frozen=True)
class MeshArrays:
    """A whole mesh, or one rank's share of it. Vertices are numbered through all shares."""

    x: Floats  # (vertices, d)
    cells: Ints  # (cells, d + 1)
    cell_tags: Ints  # (cells,), UNTAGGED where there is none
    facets: Ints  # (tagged facets, d)
    facet_tags: Ints
    cell_names: dict[str, int]
    facet_names: dict[str, int]
    input_indices: Ints | None = None  # Where they differ from the row numbers of x.
    eps: float = float(np.finfo(np.float64).eps)

    @classmethod
    def untagged(cls, x: Floats, cells: Ints) -> "MeshArrays":
        """Return a mesh without tags."""
        none = np.full(len(cells), UNTAGGED, np.int32)
        return cls(x, cells, none, cells[:0, 1:], none[:0], {}, {})

    def nothing(self) -> "MeshArrays":
        """Return the share of a rank that brings no cells."""
        arrays = {k: v[:0] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def share(grid: Grid) -> MeshArrays:
    """Return what this rank owns of ``grid``. Collective."""
    index_map = grid.mesh.geometry.index_map()
    numbers = index_map.local_to_global(np.arange(len(grid.x), dtype=np.int32))
    cells = numbers[grid.cells]
    facets, facet_tags = cells[:0, 1:], grid.labels[:0]
    if grid.domain.facet_tags is not None:
        labels = grid.facets.labels[grid.cell_facets]
        cell, corner = np.nonzero(labels != UNTAGGED)
        facets = cells[cell[:, None], other_corners(grid.dim + 1)[corner]]
        facet_tags = labels[cell, corner]
    return MeshArrays(
        grid.x[: index_map.size_local, : grid.dim],
        cells,
        grid.labels[: len(cells)],
        facets,
        facet_tags,
        grid.domain.cell_names,
        grid.domain.facet_names,
        grid.mesh.geometry.input_global_indices[: index_map.size_local],
        grid.eps,
    )


def gather(grid: Grid, *cell_data: np.ndarray) -> tuple[Any, ...]:
    """Collect a domain on its rank 0, in an order that does not depend on the ranks. Collective.

    Returns:
        The ``MeshArrays``, then each array of ``cell_data`` in the order of its cells.
        On other ranks, as many Nones.
    """
    mine = share(grid)
    rows = {k: v for k, v in vars(mine).items() if isinstance(v, np.ndarray)}
    parts = grid.comm.gather([*rows.values(), *cell_data])
    if parts is None:
        return (None,) * (1 + len(cell_data))
    joined = [np.concatenate(column) for column in zip(*parts)]
    whole = dict(zip(rows, joined))
    by_input = np.argsort(whole["input_indices"])
    number = np.empty_like(by_input)
    number[by_input] = np.arange(len(number))
    cells = number[whole["cells"]]
    order = np.lexsort(np.sort(cells, axis=1).T[::-1])
    facets, first = np.unique(np.sort(number[whole["facets"]], axis=1), axis=0, return_index=True)
    arrays = replace(
        mine,
        x=whole["x"][by_input],
        input_indices=whole["input_indices"][by_input],
        cells=cells[order],
        cell_tags=whole["cell_tags"][order],
        facets=facets,
        facet_tags=whole["facet_tags"][first],
    )
    return arrays, *(data[order] for data in joined[len(rows) :])


def build(comm: MPI.Comm, arrays: MeshArrays) -> Grid:
    """Partition the ranks' shares of a mesh over ``comm``. Collective."""
    dim = arrays.cells.shape[1] - 1
    mesh = _compat.create_mesh(comm, arrays.cells, arrays.x)
    tags: list[dmesh.MeshTags | None] = []
    for name, entity_dim, entities, values in (
        ("cell_tags", dim, arrays.cells, arrays.cell_tags),
        ("facet_tags", dim - 1, arrays.facets, arrays.facet_tags),
    ):
        tagged, made = values != UNTAGGED, None
        if comm.allreduce(int(tagged.sum())):
            made = _compat.tag_entities(mesh, entity_dim, entities[tagged], values[tagged])
            made.name = name
        tags.append(made)
    if arrays.input_indices is not None:
        # Random moves are keyed by input index, so each vertex asks its source for the old one.
        rows = np.array(mesh.geometry.input_global_indices)
        ends = np.cumsum(comm.allgather(len(arrays.x)))
        source = np.searchsorted(ends, rows, side="right")
        asked = comm.alltoall([rows[source == rank] for rank in range(comm.size)])
        offset = ends[comm.rank] - len(arrays.x)
        answers = comm.alltoall([arrays.input_indices[wanted - offset] for wanted in asked])
        rows[np.argsort(source, kind="stable")] = np.concatenate(answers)
        mesh = _compat.clone(mesh, input_indices=rows)
    grid = Grid(Domain(mesh, *tags, cell_names=arrays.cell_names, facet_names=arrays.facet_names))
    grid.eps = arrays.eps
    return grid


def scatter(comm: MPI.Comm, arrays: MeshArrays | None) -> Grid:
    """Partition over ``comm`` a mesh that its rank 0 holds. Collective."""
    nothing = comm.bcast(arrays.nothing() if arrays and comm.rank == 0 else None)
    return build(comm, arrays if arrays and comm.rank == 0 else nothing)
