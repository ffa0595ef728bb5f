"""Make the main demo's input: a Gmsh mesh of an L-shaped plate, and synthetic sensor readings.

The plate is 0.4 m across. Its left edge is held at 20 °C, 2 kW/m² enter at the end of the
other leg, and the rest is insulated. The readings come from a hidden patch of poor conductor,
on a mesh 16 times finer, with noise of 0.01 K.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

import rmfem_dolfinx as rm

DATA = Path(__file__).parent / "data"
KAPPA = 50.0
PROBLEM = rm.Diffusion(kappa=KAPPA, dirichlet={"cold": 20.0}, neumann={"heated": 2000.0})
NOISE = 0.01


def true_kappa(x: Any, exp: Any = ufl.exp) -> Any:
    return KAPPA * exp(-0.7 * exp(-((x[0] - 0.27) ** 2 + (x[1] - 0.12) ** 2) / (2 * 0.09**2)))


def write_mesh(path: Path, size: float = 0.05) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    corners = [(0, 0), (0.4, 0), (0.4, 0.4), (0.2, 0.4), (0.2, 0.2), (0, 0.2)]
    points = [geo.addPoint(x, y, 0, size) for x, y in corners]
    lines = [geo.addLine(a, b) for a, b in zip(points, points[1:] + points[:1])]
    plate = geo.addPlaneSurface([geo.addCurveLoop(lines)])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [plate], name="steel")
    gmsh.model.addPhysicalGroup(1, [lines[5]], name="cold")
    gmsh.model.addPhysicalGroup(1, [lines[2]], name="heated")
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def write_sensors(mesh_path: Path, path: Path) -> None:
    random = np.random.default_rng(0)
    grid = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 20
    points = grid[(grid[:, 0] > 0.2) | (grid[:, 1] < 0.2)]
    points = np.round(points + random.uniform(-0.015, 0.015, points.shape), 3)
    domain = rm.read_mesh(mesh_path, MPI.COMM_SELF)
    for _ in range(4):
        domain = rm.refine(domain)
    still = rm.RandomMesh(domain, pinned=lambda x: np.full(x.shape[1], True))
    exact = rm.solve_ensemble(replace(PROBLEM, kappa=true_kappa), still, samples=1, points=points)
    values = exact.values[0] + NOISE * random.standard_normal(len(points))
    rows = [
        f"T{i + 1:02},{x:.3f},{y:.3f},{v:.4f},{NOISE}"
        for i, ((x, y), v) in enumerate(zip(points, values))
    ]
    header = ["# Synthetic readings, made by make_plate.py", "sensor,x [m],y [m],value [C],std [C]"]
    path.write_text("\n".join([*header, *rows, ""]))


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 0:
    write_mesh(DATA / "plate.msh")
    write_sensors(DATA / "plate.msh", DATA / "sensors.csv")
