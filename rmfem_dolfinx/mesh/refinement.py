"""Refinement that carries tags."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from .. import _compat
from .._parallel import together
from .._types import Ints
from .arrays import build, share
from .domain import UNTAGGED, Domain, MeshLike
from .grid import Grid, as_grid
from .sharing import Sharing, global_order
from .simplex import cell_gradients, cell_sizes

#: Cells are dealt out afresh when a rank holds this many times the mean.
_IMBALANCE = 1.2


def refine(mesh: MeshLike, cells: ArrayLike | None = None, *, rebalance: bool = True) -> Domain:
    """Refine a mesh, and carry its cell tags, facet tags and names along. Collective.

    Args:
        mesh: The mesh, which is left as it is.
        cells: Local indices of the cells to split, such as ``mark`` returns. None splits all.
            Neighbours are split too, as far as the mesh needs to stay conforming and graded.
        rebalance: Repartition if a rank would hold over 1.2 times the mean number of cells.

    Returns:
        The refined ``Domain``, with a layer of ghost cells.
    """
    fine = split(as_grid(mesh), cells)[0]
    return (balanced(fine) if rebalance else fine).domain


def balanced(fine: Grid) -> Grid:
    """Deal the cells out afresh, if a rank holds too many. Collective."""
    comm, count = fine.comm, len(fine.cells)
    limit = _IMBALANCE * comm.allreduce(count) / comm.size + 1
    if comm.allreduce(count, op=MPI.MAX) > limit:
        # A step of its own: DOLFINx's parent maps are wrong when refinement repartitions.
        return build(comm, share(fine))
    return fine


def split(grid: Grid, cells: ArrayLike | None = None) -> tuple[Grid, Ints]:
    """Refine with each child left on its parent's rank, and return each owned cell's parent."""
    mesh, dim = grid.mesh, grid.dim
    mesh.topology.create_connectivity(dim, 1)
    edges = None
    if cells is not None:
        marked, count = np.asarray(cells), len(_compat.cell_nodes(mesh))
        with together(mesh.comm):
            if marked.size and not (
                marked.dtype.kind in "iu" and marked.min() >= 0 and marked.max() < count
            ):
                raise ValueError(f"cells must be local cell indices, from 0 to {count - 1}.")
        marked = _graded(grid, marked) if dim == 1 else marked
        edges = dmesh.compute_incident_entities(mesh.topology, marked.astype(np.int32), dim, 1)
    fine, parents, _ = dmesh.refine(mesh, edges, option=dmesh.RefinementOption.parent_cell)
    fine = _renumbered(fine)
    owned = fine.topology.index_map(dim)
    parents = parents[fine.topology.original_cell_index[: owned.size_local] - owned.local_range[0]]
    coarse, child = grid.domain, Grid(Domain(fine))
    cell_tags = facet_tags = None
    if coarse.cell_tags is not None:
        labels = np.full(owned.size_local + owned.num_ghosts, UNTAGGED, np.int32)
        labels[: len(parents)] = grid.labels[parents]
        cell_tags = _tags(fine, dim, labels, coarse.cell_tags.name)
    if coarse.facet_tags is not None:
        fine.topology.create_connectivity(dim - 1, dim)  # Whoever uses the tags needs it.
        labels = _facet_labels(grid, child, parents)
        facet_tags = _tags(fine, dim - 1, labels, coarse.facet_tags.name)
    names = {"cell_names": coarse.cell_names, "facet_names": coarse.facet_names}
    result = Grid(Domain(fine, cell_tags, facet_tags, **names))
    result.eps = grid.eps
    return result, parents


def _graded(grid: Grid, marked: Ints) -> Ints:
    """Also split intervals that would be over twice as long as a new neighbour.

    Conformity does this in 2D and 3D. Without it, most estimators lose sight of a long cell
    between short ones, and it is never refined.
    """
    cells, lengths = grid.cells, cell_sizes(grid.x, grid.cells)[0]
    chosen, added = np.isin(np.arange(len(cells)), marked), 1
    while added:
        least = np.full(len(grid.x), np.inf)
        np.minimum.at(least, cells[chosen], lengths[chosen, None] / 2)
        more = ~chosen & (
            lengths > 2.01 * grid.vertices.combine(least, np.minimum)[cells].min(axis=1)
        )
        chosen |= more
        added = grid.comm.allreduce(int(more.sum()))
    return np.union1d(marked, np.flatnonzero(chosen))


def _renumbered(mesh: dmesh.Mesh) -> dmesh.Mesh:
    """Give vertices input indices, and so random moves, that do not depend on the ranks."""
    index_map = mesh.geometry.index_map()
    numbers = np.full(len(mesh.geometry.x), -1)
    numbers[: index_map.size_local] = global_order(
        mesh.comm, mesh.geometry.x[: index_map.size_local]
    )
    Sharing(mesh.comm, index_map).combine(numbers, np.maximum)
    return _compat.clone(mesh, input_indices=numbers)


def _tags(mesh: dmesh.Mesh, dim: int, labels: Ints, name: str) -> dmesh.MeshTags:
    Sharing(mesh.comm, mesh.topology.index_map(dim)).combine(labels, np.maximum)
    tagged = np.flatnonzero(labels != UNTAGGED)
    tags = dmesh.meshtags(mesh, dim, tagged, labels[tagged])
    tags.name = name
    return tags


def _facet_labels(coarse: Grid, fine: Grid, parents: Ints) -> Ints:
    """Give each facet the tag of the coarse facet that it lies in.

    DOLFINx's transfer does not cover intervals or ghosts. A child's vertices have barycentric
    coordinates of 0, ½ or 1 in its parent, so the test below has a wide margin.
    """
    dim = coarse.dim
    tags = coarse.facets.labels[coarse.cell_facets][parents]
    facets = fine.cell_facets
    index_map = fine.mesh.topology.index_map(dim - 1)
    labels = np.full(index_map.size_local + index_map.num_ghosts, UNTAGGED, np.int32)
    child, side = np.nonzero(tags != UNTAGGED)
    corners = coarse.cells[parents[child]]
    normals = cell_gradients(coarse.x, corners)[1][np.arange(len(child)), side]
    origins = coarse.x[corners[np.arange(len(child)), (side + 1) % (dim + 1)], None, :dim]
    heights = np.einsum("cjk,ck->cj", fine.x[fine.cells[child], :dim] - origins, normals)
    touching = (heights < 0.25).sum(axis=1) == dim
    labels[facets[child, heights.argmax(axis=1)][touching]] = tags[child, side][touching]
    return labels
