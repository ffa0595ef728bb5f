"""Reading a domain from a Gmsh or XDMF file."""

import os
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import h5py
import numpy as np
from dolfinx import io

from .._parallel import together
from .._types import Floats, Ints
from ..mesh.arrays import MeshArrays, scatter
from ..mesh.domain import UNTAGGED, Domain, require_sound_cells
from ..mesh.simplex import other_corners
from .gmsh_file import GmshFile, parse_gmsh

_XDMF_SIMPLICES = {"polyvertex": 0, "polyline": 1, "triangle": 2, "tetrahedron": 3}


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Read a mesh with its tags and physical names. Collective on ``comm``.

    Args:
        path: A Gmsh ``.msh`` file (2.2 or 4.1, text or binary), or an ``.xdmf`` file.
        comm: The ranks to distribute the mesh over. Rank 0 reads the file.

    Returns:
        A ``Domain`` with a layer of ghost cells. A flat mesh gets ``gdim == tdim``.
    """
    with together(comm):
        arrays = _read(Path(path)) if comm.rank == 0 else None
    return scatter(comm, arrays).domain


def _read(path: Path) -> MeshArrays:
    suffix = path.suffix.lower()
    if suffix not in (".msh", ".xdmf"):
        raise ValueError(f"Cannot read {path}: a mesh file must end in .msh or .xdmf.")
    try:
        return _clean(parse_gmsh(path.read_bytes()) if suffix == ".msh" else _parse_xdmf(path))
    except (ValueError, IndexError, RuntimeError, ElementTree.ParseError) as error:
        raise ValueError(f"Cannot read the mesh {path}: {str(error).rstrip('.')}.") from error


def _parse_xdmf(path: Path) -> GmshFile:
    """Find the mesh and its tags among the file's grids, and let DOLFINx read them."""
    tree = ElementTree.parse(path)
    for item in tree.iterfind(".//DataItem[@Format='HDF']"):
        if not (path.parent / (name := (item.text or "").strip().rpartition(":")[0])).is_file():
            raise FileNotFoundError(f"{path} keeps its data in {name}, which is missing.")
    grids = []
    for grid in tree.iterfind("Domain/Grid[Topology]"):
        kind = grid.findall("Topology")[0].get("TopologyType", "").lower()
        if kind not in _XDMF_SIMPLICES:
            raise ValueError(
                f"it has {kind} cells, but only straight simplices are supported: "
                "intervals, triangles and tetrahedra"
            )
        grids.append((_XDMF_SIMPLICES[kind], grid.get("Name", ""), grid))
    if not grids:
        raise ValueError("it holds no grid of cells")
    dim, mesh_name, _ = max(grids, key=lambda g: (g[0], g[2].find("Geometry") is not None))
    text = tree.find(".//DataItem[@Format='HDF']") is None
    encoding = io.XDMFFile.Encoding.ASCII if text else io.XDMFFile.Encoding.HDF5
    with io.XDMFFile(MPI.COMM_SELF, path, "r", encoding=encoding) as file:
        x, cells = file.read_geometry_data(mesh_name), file.read_topology_data(mesh_name)
        elements = {dim: np.column_stack([np.arange(len(cells)), [UNTAGGED] * len(cells), cells])}
        for d in (dim, dim - 1):
            found = {
                attribute.get("Name", ""): (name, attribute.findall("DataItem")[0])
                for grid_dim, name, grid in grids
                for attribute in grid.iterfind("Attribute[@Center='Cell']")
                if grid_dim == d and attribute.get("Name") != "gmsh:geometrical"
            }
            if len(found) > 1:
                raise ValueError(
                    f"it has several sets of tags of dimension {d}, {list(found)}. "
                    "Read the one you want with dolfinx.io.XDMFFile, and pass it to Domain"
                )
            for name, item in found.values():
                entities, tags = file.read_topology_data(name), _tag_values(path, item)
                rows = np.column_stack([np.arange(len(tags)), tags, entities])
                elements[d] = np.concatenate([elements.get(d, rows[:0]), rows])
    return GmshFile(np.arange(len(x)), np.pad(x, ((0, 0), (0, 3 - x.shape[1]))), elements, {})


def _tag_values(path: Path, item: ElementTree.Element) -> Ints:
    text = (item.text or "").strip()
    if item.get("Format") == "HDF":
        name, _, dataset = text.rpartition(":")
        try:
            with h5py.File(path.parent / name) as file:
                values = np.ravel(file[dataset])
        except (OSError, KeyError) as error:
            raise ValueError(f"{name} is damaged ({error})") from error
    else:
        values = np.array(text.split(), float)
    if (values != np.rint(values)).any():
        raise ValueError("its cell data are not whole numbers, so they cannot serve as tags")
    return values.astype(np.int64)


def _clean(file: GmshFile) -> MeshArrays:
    """Number the nodes in use from zero, list each element once, and check the result."""
    dim = max((d for d, rows in file.elements.items() if len(rows)), default=0)
    if dim == 0:
        raise ValueError("it holds no cells. If it has physical groups, does one hold the cells?")
    names = [dict(file.names.get(d, {})) for d in (dim, dim - 1)]
    cells = _distinct(file.elements[dim], names[0], "cell")
    facets = file.elements.get(dim - 1, cells[:0, :-1])
    facets = _distinct(facets[facets[:, 1] != UNTAGGED], names[1], "facet")
    used = np.unique(cells[:, 2:])
    if len(missing := np.setdiff1d(used, file.node_numbers)):
        raise ValueError(f"a cell uses node {missing[0]}, which the file does not define")
    by_number = np.argsort(file.node_numbers)
    x = _flattened(file.x[by_number[np.searchsorted(file.node_numbers[by_number], used)]], dim)
    corners = np.searchsorted(used, cells[:, 2:])
    require_sound_cells(x, corners, cells[:, 0], float(np.finfo(float).eps))

    sides = _as_records(cells[:, 2:][:, other_corners(dim + 1)].reshape(-1, dim))
    sides, count = np.unique(sides, return_counts=True)
    if count.max() > 2:
        raise ValueError("more than two cells share a facet, so some of its cells overlap")
    if len(stray := facets[~np.isin(_as_records(facets[:, 2:]), sides)]):
        raise ValueError(
            f"element {stray[0, 0]}, tagged {stray[0, 1]}, is not a facet of any cell. "
            "In Gmsh, embed it, or put the cells beside it into a physical group"
        )
    return MeshArrays(
        x,
        corners,
        cells[:, 1],
        np.searchsorted(used, facets[:, 2:]),
        facets[:, 1],
        names[0],
        names[1],
    )


def _as_records(nodes: Ints) -> np.ndarray:
    """Return one comparable value for each set of nodes."""
    rows = np.ascontiguousarray(np.sort(nodes, axis=1), np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _distinct(rows: Ints, names: dict[str, int], kind: str) -> Ints:
    """Merge repeats of an element, which may add a tag but not a second one."""
    _, first, same = np.unique(_as_records(rows[:, 2:]), return_index=True, return_inverse=True)
    tags = np.full(len(first), UNTAGGED, np.int64)
    np.maximum.at(tags, same, rows[:, 1])
    for i in np.flatnonzero((rows[:, 1] != tags[same]) & (rows[:, 1] != UNTAGGED))[:1]:
        titles = {tag: repr(name) for name, tag in names.items()}
        both = " and ".join(titles.get(t, str(t)) for t in (int(rows[i, 1]), int(tags[same[i]])))
        raise ValueError(
            f"element {rows[i, 0]} is in the physical groups {both}, but a {kind} can carry "
            "only one tag. Make the groups disjoint"
        )
    result = rows[first]
    result[:, 1] = tags
    return result[np.argsort(first)]


def _flattened(x: Floats, dim: int) -> Floats:
    if not np.isfinite(x).all():
        raise ValueError("a node's coordinates are not finite")
    if (np.ptp(x[:, dim:], axis=0) > 1e-9 * np.ptp(x, axis=0).max()).any():
        flat = "on the x axis" if dim == 1 else "in a plane of constant z"
        raise ValueError(
            f"its {dim}D cells do not lie {flat}, and manifolds are not supported. If it is meant "
            "to be a solid, mesh its inside and put that into a physical group"
        )
    return np.ascontiguousarray(x[:, :dim])
