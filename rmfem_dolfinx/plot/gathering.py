"""Whole meshes and fields on rank 0."""

from importlib import import_module
from typing import Any

import numpy as np
from dolfinx import fem

from .._types import Floats
from ..mesh.arrays import MeshArrays, gather
from ..mesh.grid import Grid, as_grid
from ..mesh.p1 import cell_values, is_p1, vertex_values


def library(name: str) -> Any:
    """Import an optional package, or say which extra brings it."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"Pictures need {name}: install rmfem-dolfinx[plot].") from error


def gather_vertex_data(grid: Grid, *data: Floats) -> tuple[MeshArrays, list[Floats]] | None:
    """Collect a mesh and arrays with a row per vertex. Collective."""
    arrays, *corners = gather(grid, *(rows[grid.cells] for rows in data))
    if arrays is None:
        return None
    whole = [np.empty((len(arrays.x), *rows.shape[1:])) for rows in data]
    for rows, values in zip(whole, corners):
        rows[arrays.cells] = values
    return arrays, whole


def is_dg0(function: fem.Function) -> bool:
    """Tell whether a function is constant on each cell."""
    return function.function_space.dofmap.list.shape[1] == 1


def as_p1(function: fem.Function) -> fem.Function:
    """Return a function itself if it is P1, and else its P1 interpolant. Collective."""
    if is_p1(function):
        return function
    shape, mesh = function.ufl_shape, function.function_space.mesh
    space = fem.functionspace(mesh, ("Lagrange", 1, shape) if shape else ("Lagrange", 1))
    linear = fem.Function(space, name=function.name, dtype=function.dtype)
    linear.interpolate(function)
    return linear


def gather_function(function: fem.Function) -> tuple[MeshArrays, Floats, bool] | None:
    """Collect a function, or its length if a vector; and whether it is by cell. Collective."""
    grid = as_grid(function.function_space.mesh)
    if is_dg0(function) and not function.ufl_shape:
        arrays, values = gather(grid, cell_values(function))
        return arrays and (arrays, values, True)
    values = vertex_values(as_p1(function))
    whole = gather_vertex_data(
        grid, np.linalg.norm(values, axis=1) if function.ufl_shape else values[:, 0]
    )
    return whole and (whole[0], whole[1][0], False)
