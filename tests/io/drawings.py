"""Models for Gmsh to mesh and save, and measures of what was read from them."""

import math
import warnings

import numpy as np
from dolfinx import mesh as dmesh
from helpers import WORLD

import rmfem_dolfinx as rm


def write(path, build, dim=2, **options):
    if WORLD.rank == 0:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            for name, value in ({"MeshSizeMax": 0.25} | options).items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            build(gmsh.model)
            if dim is not None:  # Or the model has been meshed.
                gmsh.model.mesh.generate(dim)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()
    WORLD.Barrier()
    return path


def halves(dim, groups=True):
    def build(model):
        occ = model.occ
        if dim == 1:
            points = [occ.addPoint(x, 0, 0) for x in (0, 0.5, 1)]
            parts = [occ.addLine(points[0], points[1]), occ.addLine(points[2], points[1])]
        else:
            parts = [
                occ.addRectangle(x, 0, 0, 0.5, 1) if dim == 2 else occ.addBox(x, 0, 0, 0.5, 1, 1)
                for x in (0, 0.5)
            ]
            occ.fragment([(dim, parts[0])], [(dim, parts[1])])
        occ.addPoint(7, 7, 7)  # A node that no cell uses.
        occ.synchronize()
        model.mesh.setReverse(dim, parts[0])
        for tag, name in enumerate(["steel", "föam 2"] * groups, 1):
            model.addPhysicalGroup(dim, [parts[tag - 1]], tag, name)
        for x, name in enumerate(["left", "right"] * groups):
            side = model.getEntitiesInBoundingBox(x - 0.01, -1, -1, x + 0.01, 2, 2, dim - 1)
            model.addPhysicalGroup(dim - 1, [tag for _, tag in side], 3 + x, name)

    return build


def recombined(dim, whole=True):
    """The halves in boxes. If only one is, Gmsh puts pyramids between them and the tetrahedra."""

    def build(model):
        halves(dim)(model)
        for _, tag in model.getEntities(1):
            model.mesh.setTransfiniteCurve(tag, 3)
        parts = model.getEntities(dim)[: None if whole else 1]
        for _, tag in parts if dim == 2 else model.getBoundary(parts, False, False):
            model.mesh.setTransfiniteSurface(tag)
            model.mesh.setRecombine(2, tag)
        for _, tag in parts if dim == 3 else ():
            model.mesh.setTransfiniteVolume(tag)

    return build


def extruded(model):
    """The halves in prisms."""
    occ = model.occ
    bases, _ = occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
    occ.extrude(bases, 0, 0, 1, [2], recombine=True)
    occ.synchronize()
    for tag, name in enumerate(["steel", "föam 2"], 1):
        model.addPhysicalGroup(3, [tag], tag, name)
    for x, name in enumerate(["left", "right"]):
        model.addPhysicalGroup(2, at_x(model, x, 2), 3 + x, name)


def at_x(model, x, dim):
    return [tag for _, tag in model.getEntitiesInBoundingBox(x - 0.01, -9, -9, x + 0.01, 9, 9, dim)]


def save(path, content):
    if WORLD.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, **options):
    """Return the domain, and on every rank the text of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        domain = rm.read_mesh(path, **options)
    return domain, WORLD.bcast(" ".join(str(warning.message) for warning in caught))


def _simplices(mesh, dim, entities):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    owned = np.unique(entities[entities < mesh.topology.index_map(dim).size_local])
    x = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim, owned.astype(np.int32))]
    edges = x[:, 1:] - x[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(dim), x.mean(axis=1)


def measure(domain, kind, key=None, moment=None):
    """The size of the cells or facets of a tag or name, or the integral of a coordinate there.

    Without a key, it is of all cells or of the boundary.
    """
    mesh, top = domain.mesh, domain.mesh.topology.dim
    mesh.topology.create_connectivity(top - 1, top)
    if key is not None:
        tags, names = getattr(domain, f"{kind}_tags"), getattr(domain, f"{kind}_names")
        entities = tags.indices[np.isin(tags.values, names.get(key, key))]
    elif kind == "cell":
        entities = np.arange(mesh.topology.index_map(top).size_local)
    else:
        entities = dmesh.exterior_facet_indices(mesh.topology)
    sizes, middles = _simplices(mesh, top - (kind == "facet"), entities)
    return mesh.comm.allreduce(sizes.sum() if moment is None else sizes @ middles[:, moment])


def assert_is_the_halves(domain, keys=(1, 2, 3, 4)):
    """Each tag has its size and its place. Facets that did not match would add to the boundary."""
    kinds = ("cell", "cell", "facet", "facet")
    found = [[measure(domain, *pair, moment) for pair in zip(kinds, keys)] for moment in (None, 0)]
    expected = np.array([[0.5, 0.5, 1, 1], [0.125, 0.375, 0, 1]])[:, : len(keys)]
    np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_allclose(measure(domain, "facet"), 2 * domain.mesh.topology.dim)


def ball(dim):
    def build(model):
        model.occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()

    return build


def off_the_unit_sphere(domain):
    """How far the vertices of the boundary are from it, after the default refinement."""
    mesh = rm.refine(domain).mesh
    top = mesh.topology.dim
    mesh.topology.create_connectivity(top - 1, top)
    nodes = dmesh.entities_to_geometry(mesh, top - 1, dmesh.exterior_facet_indices(mesh.topology))
    radii = np.linalg.norm(mesh.geometry.x[nodes.ravel()], axis=1)
    return max(WORLD.allgather(np.abs(radii - 1).max(initial=0)))
