"""Meshes and fields, by PyVista. A 3D mesh is shown cut through its middle."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from .._types import Floats, Ints
from ..estimation.estimate import ErrorEstimate
from ..mesh.domain import MeshLike
from ..mesh.grid import as_grid
from ..mesh.locate import padded
from ..perturbation.random_mesh import RandomMesh
from ..posterior.posterior import Posterior
from .gathering import gather_function, gather_vertex_data, library

if TYPE_CHECKING:
    from pyvista import Plotter

_VTK_CELLS = {2: 3, 3: 5, 4: 10}
_COLOURS = ("#d95f02", "#1b9e77", "#7570b3", "#e7298a")


@cache
def can_render() -> bool:
    """Tell whether PyVista can draw here. Not collective.

    Without OpenGL, VTK ends the process instead of raising, so another process tries.
    """
    trial = (
        "import pyvista as v; p = v.Plotter(off_screen=True); p.add_mesh(v.Cube()); p.screenshot()"
    )
    try:
        return (
            subprocess.run(
                [sys.executable, "-c", trial], capture_output=True, timeout=120
            ).returncode
            == 0
        )
    except subprocess.TimeoutExpired:
        return False


def _grid(x: Floats, cells: Ints) -> Any:
    return library("pyvista").UnstructuredGrid({_VTK_CELLS[cells.shape[1]]: cells}, padded(x))


def _kept(x: Floats, cells: Ints) -> Any:
    """Return which cells to show: in 3D, those behind the middle."""
    if x.shape[1] < 3:
        return slice(None)
    depth = x[cells, 1].mean(axis=1)
    return depth >= min((x[:, 1].min() + x[:, 1].max()) / 2, depth.max())


def _plotter(given: Plotter | None, panels: int = 1) -> Plotter:
    if given is not None:
        return given
    return library("pyvista").Plotter(
        shape=(1, panels), window_size=(700 * panels, 700), border=False
    )


def _aim(plotter: Plotter, dim: int) -> Plotter:
    if dim == 3:
        plotter.view_vector((0.6, -1, 0.5), viewup=(0, 0, 1))
    else:
        plotter.enable_parallel_projection()
        plotter.view_xy()
        plotter.camera.zoom(1.1 if dim == 2 else 0.9)
    return plotter


def _draw(
    plotter: Plotter,
    x: Floats,
    cells: Ints,
    values: Floats,
    by_cell: bool,
    title: str,
    **style: Any,
) -> Plotter:
    dim, kept = x.shape[1], _kept(x, cells)
    if dim == 1 and not by_cell:  # Its graph, scaled to half the domain's length.
        x = np.column_stack([x, (values - values.min()) / (np.ptp(values) or 1) * np.ptp(x) / 2])
    grid = _grid(x, cells[kept])
    (grid.cell_data if by_cell else grid.point_data)[title] = values[kept] if by_cell else values
    bar = {
        "title": title,
        "n_labels": 2,
        "fmt": "%.3g",
        "position_x": 0.2,
        "width": 0.6,
        "position_y": 0.02,
    }
    bar |= {"height": 0.08, "title_font_size": 16, "label_font_size": 14}
    defaults = {
        "scalar_bar_args": bar,
        "lighting": dim == 3,
        "ambient": 0.4 if dim == 3 else 0.0,
        "edge_opacity": 0.35,
        "line_width": 4 if dim == 1 else 1,
    }
    plotter.add_mesh(grid, scalars=title, **(defaults | style))
    return _aim(plotter, dim)


def mesh(
    mesh: MeshLike | RandomMesh,
    *,
    realisations: Sequence[int] = (0,),
    radii: bool = True,
    plotter: Plotter | None = None,
) -> Plotter | None:
    """Draw a mesh; for a ``RandomMesh``, with some realisations and each vertex's reach.

    Args:
        mesh: A ``Mesh``, ``Domain`` or ``RandomMesh``.
        realisations: Which to draw over the mesh.
        radii: Whether to shade the balls that the vertices move in.
        plotter: Draw into this plotter's active panel, in place of a new one.
    """
    law = mesh if isinstance(mesh, RandomMesh) else None
    data = [law.radii, *map(law.displacement, realisations)] if law else []
    whole = gather_vertex_data(as_grid(law.domain if law else mesh), *data)
    if whole is None:
        return None
    pv, plotter, (arrays, data) = library("pyvista"), _plotter(plotter), whole
    x, dim, cells = padded(arrays.x), arrays.x.shape[1], arrays.cells[_kept(arrays.x, arrays.cells)]
    lift = np.array([0, 0, 1e-3 * np.ptp(arrays.x, axis=0).max() * (dim < 3)])
    edges = {"show_edges": True, "edge_color": "#999999" if law else "black", "lighting": dim == 3}
    plotter.add_mesh(_grid(x, cells), color="white" if dim > 1 else "black", **edges)
    if dim == 1:
        plotter.add_points(x, color="black", point_size=8)
    if law and radii and len(moving := np.intersect1d(cells, np.flatnonzero(data[0]))):
        centres = pv.PolyData(x[moving] + lift)
        centres["radius"] = data[0][moving]
        ball = (
            pv.Sphere(radius=1.0, theta_resolution=12, phi_resolution=8)
            if dim == 3
            else pv.Circle(radius=1.0, resolution=32)
        )
        balls = centres.glyph(geom=ball, scale="radius", orient=False)
        plotter.add_mesh(balls, color="#9db7d5", opacity=0.5, lighting=dim == 3)
    for i, moves in enumerate(data[1:]):
        colour = _COLOURS[i % len(_COLOURS)]
        if dim == 1:
            plotter.add_points(x + moves + 2 * lift, color=colour, point_size=8)
        else:
            plotter.add_mesh(
                _grid(x + moves + 2 * lift, cells),
                style="wireframe",
                color=colour,
                line_width=2,
                lighting=False,
            )
    return _aim(plotter, dim)


def solution(
    uh: fem.Function, *, title: str | None = None, plotter: Plotter | None = None, **style: Any
) -> Plotter | None:
    """Draw a function on its mesh; a vector by its length.

    Args:
        uh: The function. Unless it is P1 or DG0, its P1 interpolant is drawn.
        title: Of the colour bar. The default is the function's name.
        plotter: Draw into this plotter's active panel, in place of a new one.
        **style: For PyVista's ``add_mesh``, such as ``show_edges=False`` or ``clim``.
    """
    whole = gather_function(uh)
    if whole is None:
        return None
    arrays, values, by_cell = whole
    style = {"show_edges": len(arrays.cells) < 30_000 or arrays.x.shape[1] == 3} | style
    return _draw(
        _plotter(plotter), arrays.x, arrays.cells, values, by_cell, title or uh.name, **style
    )


def indicators(
    estimate: ErrorEstimate,
    *,
    title: str = "indicator",
    plotter: Plotter | None = None,
    **style: Any,
) -> Plotter | None:
    """Draw an estimate's η_K. The arguments are those of ``solution``."""
    return solution(
        estimate.indicators, title=title, plotter=plotter, **({"cmap": "magma_r"} | style)
    )


def posterior(posterior: Posterior, mesh: MeshLike | RandomMesh, **style: Any) -> Plotter | None:
    """Draw the mean and std of κ side by side, with the sensors; a matrix by its mean eigenvalue.

    Args:
        posterior: The posterior.
        mesh: Any mesh of the domain. κ is evaluated at its vertices.
        **style: For PyVista's ``add_mesh``.
    """
    grid = as_grid(mesh.domain if isinstance(mesh, RandomMesh) else mesh)
    whole = gather_vertex_data(grid)
    if whole is None:
        return None
    x, cells, plotter = whole[0].x, whole[0].cells, _plotter(None, 2)
    sensors = padded(posterior.observations.points)
    sensors[:, 2] += 1e-3 * np.ptp(x, axis=0).max() * (grid.dim < 3)
    for panel, (name, values) in enumerate(zip(("mean", "std"), posterior.kappa(x))):
        plotter.subplot(0, panel)
        scalars = values if values.ndim == 1 else np.trace(values, axis1=1, axis2=2) / grid.dim
        plotter.add_points(sensors, color="red", point_size=9, render_points_as_spheres=True)
        _draw(
            plotter,
            x,
            cells,
            scalars,
            False,
            f"{name} of kappa",
            **({"cmap": ("viridis", "Blues")[panel]} | style),
        )
    return plotter
