"""Make the wall demo's input: a Gmsh mesh of a rounded corner, and synthetic probe readings.

The wall is 0.2 m of brick, with 0.1 m of foam outside it. A brick rib crosses the foam of one
leg. The readings come from damp foam of 0.055 W/(m K), by quadratic elements on a mesh 8 times
finer, with noise of 0.02 K.
"""

from itertools import pairwise
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rmfem_dolfinx as rm

DATA = Path(__file__).parent / "data"
AIR = {"inside": (7.7, 20.0), "outside": (25.0, -5.0)}
FOAM, NOISE = 0.055, 0.02
#: Of the inner face, the joint and the outer face. The legs run toward negative x and y.
RADII = (0.3, 0.5, 0.6)
#: Along one leg: its end, the two sides of the rib, and where the bend starts.
STATIONS = (-0.6, -0.35, -0.25, 0.0)


def write_mesh(path: Path, size: float = 0.1) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    centre, rows, faces = geo.addPoint(0, 0, 0), [], []
    for r in RADII:
        places = [*((x, r) for x in STATIONS), (r, 0), (r, STATIONS[0])]
        rows.append([geo.addPoint(x, y, 0, size) for x, y in places])
        faces.append(
            [
                geo.addCircleArc(a, centre, b) if i == 3 else geo.addLine(a, b)
                for i, (a, b) in enumerate(pairwise(rows[-1]))
            ]
        )
    parts: dict[str, list[int]] = {"brick": [], "foam": []}
    for layer, cuts in enumerate([(0, 5), (0, 1, 2, 5)]):
        across = {i: geo.addLine(rows[layer][i], rows[layer + 1][i]) for i in cuts}
        for a, b in pairwise(cuts):
            back = [-line for line in reversed(faces[layer + 1][a:b])]
            loop = geo.addCurveLoop([*faces[layer][a:b], across[b], *back, -across[a]])
            parts["foam" if layer and a != 1 else "brick"].append(geo.addPlaneSurface([loop]))
    geo.synchronize()
    for name, surfaces in parts.items():
        gmsh.model.addPhysicalGroup(2, surfaces, name=name)
    gmsh.model.addPhysicalGroup(1, faces[0], name="inside")
    gmsh.model.addPhysicalGroup(1, faces[2], name="outside")
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def write_probes(mesh_path: Path, path: Path) -> None:
    random = np.random.default_rng(0)
    points = np.vstack(
        [
            [(-0.5, r), (-0.3, r), (-0.1, r), (0.6 * r, 0.8 * r), (r, -0.1), (r, -0.45)]
            for r in (0.33, 0.46)
        ]
    )
    wall = rm.read_mesh(mesh_path, MPI.COMM_SELF)
    for _ in range(3):
        wall = rm.refine(wall, curved=True)
    heat = rm.Diffusion({"brick": 0.8, "foam": FOAM}, dirichlet={}, robin=AIR, degree=2)
    values = random.normal(rm.evaluate(heat.solve(wall), points), NOISE)
    rows = [
        f"P{i + 1:02},{x:.3f},{y:.3f},{v:.3f},{NOISE}"
        for i, ((x, y), v) in enumerate(zip(points, values))
    ]
    header = ["# Synthetic readings, made by make_wall.py", "sensor,x [m],y [m],value [C],std [C]"]
    path.write_text("\n".join([*header, *rows, ""]))


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 0:
    write_mesh(DATA / "wall.msh")
    write_probes(DATA / "wall.msh", DATA / "probes.csv")
