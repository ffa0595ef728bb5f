"""The calls that differ between DOLFINx releases or reach into its C++ objects."""

import importlib
import os
import sys
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from ._types import Floats, Ints

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}

# Ranks on communicators of their own share one form cache, and wait for whichever
# compiles first. DOLFINx gives up after 10 s, which a busy node exceeds.
_JIT_OPTIONS = {"timeout": 300}


def _load_h5py() -> None:
    """Bind h5py to its own HDF5, for our files and for the user's ArviZ.

    PETSc makes the symbols of DOLFINx's HDF5 global. An h5py wheel that is loaded afterwards
    in the usual way mixes the two libraries, and fails with "Not a datatype".
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


if sys.platform == "linux":
    _load_h5py()


def cell_nodes(mesh: dmesh.Mesh) -> Ints:
    """Return the rows of ``mesh.geometry.x`` at each cell's corners, ghost cells last."""
    return mesh.geometry.dofmaps[0]


def geometry_degree(mesh: dmesh.Mesh) -> int:
    """Return the polynomial degree of the cells' shape."""
    return mesh.geometry.cmaps[0].degree


def clone(mesh: dmesh.Mesh, x: Any = None, input_indices: Ints | None = None) -> dmesh.Mesh:
    """Return a mesh that shares the topology and owns its coordinates. Collective."""
    old, dim = mesh.geometry, mesh.geometry.dim
    x = old.x if x is None else x
    element = basix.ufl.element("Lagrange", SIMPLICES[dim], 1, shape=(dim,), dtype=x.dtype)
    geometry = dmesh.create_geometry(
        old.index_map(),
        cell_nodes(mesh),
        fem.coordinate_element(mesh.topology.cell_type, 1, dtype=x.dtype),
        np.ascontiguousarray(x[:, :dim]),
        old.input_global_indices if input_indices is None else input_indices,
    )
    kind = getattr(dolfinx.cpp.mesh, f"Mesh_{x.dtype.name}")
    new = dmesh.Mesh(
        kind(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object), ufl.Mesh(element)
    )
    new.name = mesh.name
    return new


def tags_fit(tags: dmesh.MeshTags, mesh: dmesh.Mesh) -> bool:
    """Tell whether ``tags`` were made on the topology of ``mesh``."""
    return tags.topology is mesh.topology._cpp_object


def sharers(index_map: Any) -> tuple[Ints, Ints]:
    """Return pairs (local index, another rank that holds it), as two arrays. Collective."""
    links = index_map.index_to_dest_ranks(7741)  # Any message tag that DOLFINx does not use.
    ranks = np.array(links.array)
    entries = np.arange(len(ranks), dtype=links.offsets.dtype)
    return np.searchsorted(links.offsets, entries, side="right") - 1, ranks


def create_mesh(comm: MPI.Comm, cells: Ints, x: Floats) -> dmesh.Mesh:
    """Partition cells over ``comm``, with a layer of ghosts. Collective."""
    dim = cells.shape[1] - 1
    element = basix.ufl.element("Lagrange", SIMPLICES[dim], 1, shape=(dim,), dtype=np.float64)
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    return dmesh.create_mesh(comm, cells, element, x, partitioner if comm.size > 1 else None)


def tag_entities(mesh: dmesh.Mesh, dim: int, entities: Ints, values: Ints) -> dmesh.MeshTags:
    """Tag entities, given on any rank by their vertices' input indices. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, local_values = dolfinx.io.distribute_entity_data(
        mesh, dim, np.ascontiguousarray(entities, np.int64), values.astype(np.int32)
    )
    return dmesh.meshtags_from_entities(mesh, dim, dolfinx.graph.adjacencylist(local), local_values)


def form(integrals: Any) -> Any:
    """Compile a UFL form. Collective."""
    return fem.form(integrals, jit_options=_JIT_OPTIONS)


def expression(mesh: dmesh.Mesh, formula: Any, points: Floats) -> fem.Expression:
    """Compile a UFL expression at reference points. Collective."""
    dtype = mesh.geometry.x.dtype
    return fem.Expression(
        formula, points.astype(dtype), comm=mesh.comm, dtype=dtype, jit_options=_JIT_OPTIONS
    )
