"""The calls that differ between builds of DOLFINx and PETSc, or reach into their insides."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from ._hdf5 import load_h5py
from ._types import Floats, Ints, Options

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}

VERSION = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
if not (0, 9) <= VERSION <= (0, 11):
    raise ImportError(
        f"rmfem_dolfinx works with DOLFINx 0.9, 0.10 and 0.11, but this is {dolfinx.__version__}. "
        "Install one of those, or use rmfem-dolfinx[binary] in a new environment."
    )


load_h5py()


def cell_nodes(mesh: dmesh.Mesh) -> Ints:
    """Return the rows of ``mesh.geometry.x`` at each cell's corners, ghost cells last."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def geometry_degree(mesh: dmesh.Mesh) -> int:
    """Return the polynomial degree of the cells' shape."""
    return _coordinate_map(mesh).degree


def _coordinate_map(mesh: dmesh.Mesh) -> fem.CoordinateElement:
    return mesh.geometry.cmaps[0] if VERSION >= (0, 11) else mesh.geometry.cmap


def coordinate_element(mesh: dmesh.Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element whose nodes are the rows of ``mesh.geometry.x``."""
    cmap, cell = _coordinate_map(mesh), mesh.basix_cell()
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, cell, cmap.degree, variant)


def clone(
    mesh: dmesh.Mesh, x: Floats | None = None, input_indices: Ints | None = None
) -> dmesh.Mesh:
    """Return a mesh that shares the topology and owns its coordinates. Collective."""
    old, cmap = mesh.geometry, _coordinate_map(mesh)
    keys = old.input_global_indices if input_indices is None else input_indices
    nodes = old.index_map(), cell_nodes(mesh), keys, old.x if x is None else x
    return _with_nodes(mesh, *nodes, cmap.degree, basix.LagrangeVariant(cmap.variant))


def straight_clone(
    mesh: dmesh.Mesh, vertices: dolfinx.common.IndexMap, cells: Ints, keys: Ints, x: Floats
) -> dmesh.Mesh:
    """Return a mesh of straight cells between these vertices, on the same topology. Collective."""
    return _with_nodes(mesh, vertices, cells, keys, x, 1)


def raised_clone(space: fem.FunctionSpace) -> dmesh.Mesh:
    """Return the mesh of a Lagrange space, on its topology, with a node at each dof. Collective.

    Vertices keep their input indices, and the other nodes follow.
    """
    mesh, nodes, cells = space.mesh, space.dofmap.index_map, space.dofmap.list
    x, old = space.tabulate_dof_coordinates(), mesh.geometry.input_global_indices
    keys = nodes.local_to_global(np.arange(len(x), dtype=np.int32))
    keys += mesh.comm.allreduce(int(old.max(initial=0)), op=MPI.MAX) + 1
    corners = mesh.topology.dim + 1
    keys[cells[:, :corners]] = old[cell_nodes(mesh)[:, :corners]]
    return _with_nodes(mesh, nodes, cells, keys, x, space.element.basix_element.degree)


def _with_nodes(
    mesh: dmesh.Mesh,
    nodes: dolfinx.common.IndexMap,
    cells: Ints,
    keys: Ints,
    x: Floats,
    degree: int,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.gll_warped,
) -> dmesh.Mesh:
    dim = mesh.geometry.dim
    variant = variant if degree > 2 else basix.LagrangeVariant.unset  # They differ only there.
    element = basix.ufl.element(
        "Lagrange", SIMPLICES[dim], degree, variant, shape=(dim,), dtype=x.dtype
    )
    cmap = fem.coordinate_element(mesh.topology.cell_type, degree, int(variant), dtype=x.dtype)
    geometry = getattr(dolfinx.cpp.mesh, f"Geometry_{x.dtype.name}")(
        nodes, cells, cmap._cpp_object, np.ascontiguousarray(x[:, :dim]), keys
    )
    kind = getattr(dolfinx.cpp.mesh, f"Mesh_{x.dtype.name}")
    new = dmesh.Mesh(kind(mesh.comm, mesh.topology._cpp_object, geometry), ufl.Mesh(element))
    new.name = mesh.name
    return new


def same_topology(mesh: dmesh.Mesh, other: dmesh.Mesh) -> bool:
    """Tell whether two meshes are the same, or one is a clone of the other."""
    return mesh.topology._cpp_object is other.topology._cpp_object


def tags_fit(tags: dmesh.MeshTags, mesh: dmesh.Mesh) -> bool:
    """Tell whether ``tags`` were made on the topology of ``mesh``."""
    return tags.topology is mesh.topology._cpp_object


def sharers(index_map: dolfinx.common.IndexMap) -> tuple[Ints, Ints]:
    """Return pairs (local index, another rank that holds it), as two arrays. Collective."""
    tag = [7741] if VERSION >= (0, 10) else []  # Any message tag that DOLFINx does not use.
    links = index_map.index_to_dest_ranks(*tag)
    ranks = np.array(links.array)
    entries = np.arange(len(ranks), dtype=links.offsets.dtype)
    return np.searchsorted(links.offsets, entries, side="right") - 1, ranks


def create_mesh(comm: MPI.Comm, cells: Ints, x: Floats, ranks: Ints | None = None) -> dmesh.Mesh:
    """Partition cells over ``comm``, with a layer of ghosts. Collective.

    A row of ``ranks`` gives a cell's owner, and then the ranks that get it as a ghost, or −1.
    """
    dim = cells.shape[1] - 1
    element = basix.ufl.element("Lagrange", SIMPLICES[dim], 1, shape=(dim,), dtype=np.float64)
    partitioner = cell_partitioner(dmesh.GhostMode.shared_facet) if comm.size > 1 else None
    if ranks is not None:
        offsets = np.append(0, np.cumsum((ranks >= 0).sum(axis=1))).astype(np.int32)
        links = dolfinx.cpp.graph.AdjacencyList_int32(ranks[ranks >= 0].astype(np.int32), offsets)
        partitioner = lambda *_: links  # noqa: E731
    return dmesh.create_mesh(comm, cells, e=element, x=x, partitioner=partitioner)


def cell_partitioner(ghosts: dmesh.GhostMode) -> Callable[..., object]:
    """Return a partitioner for meshes with at most two cells at a facet."""
    graph, links = dolfinx.cpp.graph, [2] if VERSION >= (0, 11) else []
    # ParMETIS, the default where there is one, fails on one rank alone if no cell has a neighbour.
    if hasattr(graph, "partitioner_parmetis") and hasattr(graph, "partitioner_scotch"):
        return dmesh.create_cell_partitioner(graph.partitioner_scotch(), ghosts, *links)
    return dmesh.create_cell_partitioner(ghosts, *links)


def split_edges(mesh: dmesh.Mesh, edges: Ints | None) -> tuple[dmesh.Mesh, Ints]:
    """Split edges, or all of them, and keep each new cell on its parent's rank. Collective.

    Returns:
        The mesh, and the parent of each owned cell in the order of ``original_cell_index``.
    """
    # On one rank the default partitioner leaks a communicator.
    in_place = {} if VERSION >= (0, 10) and mesh.comm.size > 1 else {"partitioner": None}
    return dmesh.refine(mesh, edges, option=dmesh.RefinementOption.parent_cell, **in_place)[:2]


def tag_entities(mesh: dmesh.Mesh, dim: int, entities: Ints, values: Ints) -> dmesh.MeshTags:
    """Tag entities, given on any rank by their vertices' input indices. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, local_values = dolfinx.io.distribute_entity_data(
        mesh, dim, np.ascontiguousarray(entities, np.int64), values.astype(np.int32)
    )
    return dmesh.meshtags_from_entities(mesh, dim, dolfinx.graph.adjacencylist(local), local_values)


def cholesky_options(ranks: int) -> dict[str, object]:
    """Return options for a Cholesky factor with the best package that this PETSc has."""
    if ranks > 1 and PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    # PETSc's test for a zero pivot is absolute, and would refuse a κ in small units.
    own = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
    if ranks == 1:
        return own
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in own.items()}


def coo_filler(matrix: PETSc.Mat, rows: Ints, columns: Ints) -> Callable[[Floats], None]:
    """Give a new matrix these entries, and return what sets their values. Both are collective.

    Entries that come twice are summed, and those with an index of −1 are skipped.
    """
    if hasattr(matrix, "setPreallocationCOO"):
        matrix.setPreallocationCOO(rows, columns)
        return matrix.setValuesCOO
    # The petsc4py that comes with DOLFINx 0.9 lacks these calls.
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    kept = kept[np.argsort(rows[kept], kind="stable")]
    used, starts = np.unique(rows[kept], return_index=True)
    starts = np.append(starts, len(kept)).astype(PETSc.IntType)
    matrix.setUp()

    def fill(values: Floats) -> None:
        matrix.zeroEntries()
        matrix.setValuesIJV(starts, columns[kept], values[kept], addv=True, rowmap=used)
        matrix.assemble()

    return fill


@contextmanager
def options_in_force(prefix: str, options: Options) -> Iterator[set[str]]:
    """Put options into PETSc's global database for the length of a block.

    Yields:
        A set that after the block holds those that were read; all, if this petsc4py cannot tell.
    """
    database, used = PETSc.Options(), set[str]()
    for key, value in options.items():
        database[prefix + key] = value
    try:
        yield used
    finally:
        for key in options:
            if not hasattr(database, "used") or database.used(prefix + key):
                used.add(key)
            database.delValue(prefix + key)


def bc_fits(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Tell whether a condition is on ``space`` or on a subspace of it."""
    own = bc.function_space
    return space._cpp_object.contains(getattr(own, "_cpp_object", own))


def bc_function(bc: fem.DirichletBC, space: fem.FunctionSpace) -> fem.Function | None:
    """Return the function that gives a condition its values, if any, copied into ``space``.

    If the condition is on a subspace, the other components are zero.
    """
    value, part = getattr(bc.g, "_cpp_object", bc.g), space
    if not hasattr(value, "function_space"):
        return None
    for index in getattr(bc.function_space, "_cpp_object", bc.function_space).component():
        part = part.sub(int(index))
    source, target = (
        (dofs.bs * dofs.list[:, :, None] + np.arange(dofs.bs)).ravel()
        for dofs in (fem.dofmap.DofMap(value.function_space.dofmap), part.dofmap)
    )
    if len(source) != len(target):
        return None
    copy = fem.Function(space)
    copy.x.array[target] = value.x.array[source]
    return copy
