"""The calls that differ between builds of DOLFINx and PETSc, or reach into their insides."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from ._types import Expr, Floats, Form, Ints, Options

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


def clone(
    mesh: dmesh.Mesh, x: Floats | None = None, input_indices: Ints | None = None
) -> dmesh.Mesh:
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


def sharers(index_map: dolfinx.common.IndexMap) -> tuple[Ints, Ints]:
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


def form(integrals: Form) -> fem.Form:
    """Compile a UFL form. Collective."""
    return fem.form(integrals, jit_options=_JIT_OPTIONS)


def expression(mesh: dmesh.Mesh, formula: Expr, points: Floats) -> fem.Expression:
    """Compile a UFL expression at reference points. Collective."""
    dtype = mesh.geometry.x.dtype
    return fem.Expression(
        formula, points.astype(dtype), comm=mesh.comm, dtype=dtype, jit_options=_JIT_OPTIONS
    )


def cholesky_options(ranks: int) -> dict[str, object]:
    """Return options for a Cholesky factor with the best package that this PETSc has."""
    if ranks == 1:
        # PETSc's test for a zero pivot is absolute, and would refuse a κ in small units.
        ordering = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
        return {"pc_type": "cholesky", **ordering}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return {"pc_type": "redundant"}


@contextmanager
def options_in_force(prefix: str, options: Options) -> Iterator[None]:
    """Put options into PETSc's global database for the length of a block."""
    database = PETSc.Options()
    names = {prefix + key.lstrip("-"): value for key, value in options.items()}
    for name, value in names.items():
        database[name] = value
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)


def bc_fits(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Tell whether a condition is on ``space`` or on a subspace of it."""
    own = bc.function_space
    return space._cpp_object.contains(getattr(own, "_cpp_object", own))


def bc_function(bc: fem.DirichletBC, space: fem.FunctionSpace) -> fem.Function | None:
    """Return a copy of the function that gives a condition its values, if that is in ``space``."""
    value = getattr(bc.g, "_cpp_object", bc.g)
    if getattr(value, "function_space", None) is not space._cpp_object:
        return None
    copy = fem.Function(space)
    copy.x.array[:] = value.x.array
    return copy
