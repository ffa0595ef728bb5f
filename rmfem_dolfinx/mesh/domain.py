"""A mesh with its tags and their names."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import mesh as dmesh

from .. import _compat
from .._jit import plain
from .._parallel import together
from .._types import Bools, Floats, Ints, show
from .sharing import Sharing
from .simplex import cell_sizes

#: The label of a cell or facet that has no tag.
UNTAGGED = np.iinfo(np.int32).min


class Facets(NamedTuple):
    """What all ranks together know of each local facet, ghosts included."""

    labels: Ints
    exterior: Bools
    interface: Bools  # Between cells of different tags.


class Domain:
    """A mesh with its tags, and their physical names where it has any. Collective.

    Args:
        mesh: Straight intervals, triangles or tetrahedra that fill their space.
        cell_tags: Materials.
        facet_tags: Parts of the boundary, or surfaces inside.
        cell_names: The tag that each material's name stands for.
        facet_names: The same for facets.

    Attributes:
        mesh: The DOLFINx mesh. The other arguments are attributes too.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        cell_tags: dmesh.MeshTags | None = None,
        facet_tags: dmesh.MeshTags | None = None,
        *,
        cell_names: Mapping[str, int] | None = None,
        facet_names: Mapping[str, int] | None = None,
    ) -> None:
        require_simplices(mesh)
        self.mesh = mesh
        self.cell_tags = cell_tags
        self.facet_tags = facet_tags
        self.cell_names = dict(cell_names or {})
        self.facet_names = dict(facet_names or {})
        self._dim: int = mesh.topology.dim
        self._eps = float(np.finfo(mesh.geometry.x.dtype).eps)
        for name, tags, dim in (
            ("cell", cell_tags, self._dim),
            ("facet", facet_tags, self._dim - 1),
        ):
            if tags is not None and tags.dim != dim:
                raise ValueError(f"{name}_tags must have dimension {dim}, not {tags.dim}.")
            if tags is not None and not _compat.tags_fit(tags, mesh):
                raise ValueError(
                    f"{name}_tags belong to another mesh. To carry tags, refine with rm.refine."
                )
        with together(mesh.comm):
            require_sound_cells(self._x, self._cells, mesh.topology.original_cell_index, self._eps)

    def __repr__(self) -> str:
        cells = self.mesh.topology.index_map(self._dim).size_global
        return (
            f"Domain({cells} {_compat.SIMPLICES[self._dim]} cells, "
            f"cell_names={self.cell_names}, facet_names={self.facet_names})"
        )

    @property
    def _x(self) -> Floats:
        """Coordinates ``(vertices, 3)`` in float64, not to be written to."""
        return plain(self.mesh.geometry.x, np.float64)

    @cached_property
    def _cells(self) -> Ints:
        """Rows of ``_x`` at the corners of the cells that this rank owns."""
        owned = self.mesh.topology.index_map(self._dim).size_local
        return plain(_compat.cell_nodes(self.mesh)[:owned], np.int32)

    @cached_property
    def _vertices(self) -> Sharing:
        return Sharing(self.mesh.comm, self.mesh.geometry.index_map())

    @cached_property
    def _labels(self) -> Ints:
        """The tag of each cell, ghosts last."""
        labels = _dense(self.cell_tags, len(_compat.cell_nodes(self.mesh)))
        if self.cell_tags is not None:
            cells = self.mesh.topology.index_map(self._dim)
            Sharing(self.mesh.comm, cells).combine(labels, np.maximum)
        return labels

    @cached_property
    def _cell_facets(self) -> Ints:
        """The facet opposite each corner of each owned cell."""
        topology, dim = self.mesh.topology, self._dim
        topology.create_connectivity(dim, dim - 1)
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[: len(self._cells)]
        return facets[:, ::-1] if dim == 1 else facets

    @cached_property
    def _facets(self) -> Facets:
        facets = self._cell_facets.ravel()
        index_map = self.mesh.topology.index_map(self._dim - 1)
        sharing = Sharing(self.mesh.comm, index_map)
        count = len(sharing.shared)
        sides = sharing.combine(np.bincount(facets, minlength=count), np.add)
        interface = np.zeros(count, bool)
        if self.cell_tags is not None:
            labels = np.repeat(self._labels[: len(self._cells)], self._dim + 1)
            low, high = np.full(count, -1 - UNTAGGED, np.int32), _dense(None, count)
            np.minimum.at(low, facets, labels)
            np.maximum.at(high, facets, labels)
            interface = sharing.combine(low, np.minimum) != sharing.combine(high, np.maximum)
        labels = sharing.combine(_dense(self.facet_tags, count), np.maximum)
        return Facets(labels, sides == 1, interface)

    def _bounds(self) -> tuple[Floats, Floats]:
        """Return the corners of the bounding box. Collective."""
        columns = self._x.T[: self._dim]
        box = np.array([[c.min(initial=np.inf), -c.max(initial=-np.inf)] for c in columns])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
        return box[:, 0], -box[:, 1]

    def _length(self) -> float:
        """Return the longest side of the bounding box. Collective."""
        low, high = self._bounds()
        return float((high - low).max())

    def _existing(self, kind: str) -> list[int]:
        """Return the ``"cell"`` or ``"facet"`` tags that occur on any rank. Collective."""
        tags = getattr(self, f"{kind}_tags")
        mine = [] if tags is None else np.unique(tags.values).tolist()
        return sorted({int(tag) for part in self.mesh.comm.allgather(mine) for tag in part})

    def _describe(self, kind: str, tags: list[int]) -> str:
        names = {tag: name for name, tag in getattr(self, f"{kind}_names").items()}
        return ", ".join(f"{t} ({names[t]!r})" if t in names else str(t) for t in tags) or "none"

    def _by_tag(self, kind: str, name: str, data: Mapping[Any, Any]) -> dict[int, Any]:
        """Return ``data`` with its keys, tags or names, turned into tags. Collective."""
        existing, result = self._existing(kind), {}
        for key, value in data.items():
            tag: Any = key if isinstance(key, Integral) else getattr(self, f"{kind}_names").get(key)
            if tag not in existing:
                raise ValueError(
                    f"{name} names {key!r}, which is no {kind} tag of this mesh. "
                    f"Its {kind} tags are: {self._describe(kind, existing)}."
                )
            if tag in result:
                raise ValueError(f"{name} gives {kind} tag {self._describe(kind, [tag])} twice.")
            result[int(tag)] = value
        return result

    def _on(self, mesh: dmesh.Mesh) -> Domain:
        """Return these tags on a clone of the mesh."""
        twin = copy.copy(self)
        twin.mesh = mesh
        return twin

    def _in_double(self) -> Domain:
        """Return this domain in the float64 that PETSc needs. Collective."""
        if self.mesh.geometry.x.dtype == np.float64:
            return self
        return self._on(_compat.clone(self.mesh, self._x))


def _dense(tags: dmesh.MeshTags | None, count: int) -> Ints:
    labels = np.full(count, UNTAGGED, np.int32)
    if tags is not None:
        labels[tags.indices] = tags.values
    return labels


def require_simplices(mesh: Any) -> None:
    """Refuse anything but straight simplices that fill their space."""
    if not isinstance(mesh, dmesh.Mesh):
        raise TypeError(
            f"Expected a dolfinx Mesh, a Domain or Gmsh MeshData, not {type(mesh).__name__}."
        )
    if np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
        raise ValueError("This DOLFINx is built with complex scalars; use a real build.")
    dim = mesh.topology.dim
    kinds = [kind.name for kind in mesh.topology.entity_types[dim]]
    if kinds != [_compat.SIMPLICES.get(dim)]:
        raise ValueError(
            f"The mesh has {' and '.join(kinds)} cells, but only simplices are supported: "
            "intervals, triangles and tetrahedra."
        )
    if (degree := _compat.geometry_degree(mesh)) != 1:
        raise ValueError(
            f"The mesh has curved cells (geometry of degree {degree}). Mesh it again at order 1."
        )
    if mesh.geometry.dim != dim:
        raise ValueError(
            f"The mesh is a {dim}D manifold in {mesh.geometry.dim}D space, which is not supported. "
            f"If it is flat, create it with gdim={dim}, or use read_mesh."
        )


def require_sound_cells(x: Floats, cells: Ints, numbers: Ints, eps: float) -> None:
    """Name the first cell that is flat to within the rounding of its own coordinates."""
    widths = cell_sizes(x, cells)[1]
    suspects = np.flatnonzero(~(widths > eps * max(x.max(initial=0), -x.min(initial=0))))
    corners = x[cells[suspects]][:, :, : cells.shape[1] - 1]
    for i in np.flatnonzero(~(widths[suspects] > eps * np.abs(corners).max(axis=(1, 2))))[:1]:
        raise ValueError(
            f"Cell {numbers[suspects[i]]} is degenerate: its vertices "
            f"{', '.join(map(show, corners[i]))} enclose no volume. Repair the mesh there."
        )


def as_domain(mesh: Any) -> Domain:
    """Return a ``Mesh``, a ``Domain`` or Gmsh's ``MeshData`` as a ``Domain``. Collective."""
    if isinstance(mesh, Domain):
        return mesh
    if not hasattr(mesh, "physical_groups"):
        return Domain(mesh)
    dim, groups = mesh.mesh.topology.dim, mesh.physical_groups.items()
    return Domain(
        mesh.mesh,
        mesh.cell_tags,
        mesh.facet_tags,
        cell_names={name: group.tag for name, group in groups if group.dim == dim},
        facet_names={name: group.tag for name, group in groups if group.dim == dim - 1},
    )
