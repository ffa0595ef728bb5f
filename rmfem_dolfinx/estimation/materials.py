"""The parts of a mesh within which a solution is smooth."""

import numpy as np
import ufl

from .._forms import compile_expression
from .._types import Bools, Expr, Floats, Form, Ints
from ..geometry.simplex import quadrature
from ..mesh.fields import is_discontinuous, is_quadrature
from ..mesh.grid import Grid
from ..mesh.patches import Patches
from ..model.coefficients import CellDatum


def materials(patches: Patches, coefficient: CellDatum | Form) -> Ints | None:
    """Return a label for each cell of ``patches``, or None if all are alike. Collective.

    Cells differ by their tag, by the locator that gave them their κ, and by the plateau of equal
    coefficients that they lie in.

    Args:
        patches: The mesh.
        coefficient: κ, or a bilinear form whose coefficients count.
    """
    grid, count = patches.grid, patches.owned
    points, columns, values = quadrature(grid.dim, 2)[0], list[np.ndarray](), None
    if grid.domain.cell_tags is not None:
        columns.append(grid.labels[:count])
    if isinstance(coefficient, CellDatum):
        columns += [where[:count] for _, where in coefficient.regions]
        values = coefficient.at(points) if coefficient.degree else None
    elif switches := _switches(coefficient):
        compiled = compile_expression(grid.mesh, ufl.as_vector(switches), points)
        values = compiled.eval(grid.mesh, np.arange(count, dtype=np.int32))
        values = values.reshape(count, len(points), len(switches))
    labels = [patches.on_cells(column) for column in columns]
    if values is not None and (plateaus := _plateaus(patches, values)) is not None:
        labels.append(plateaus)
    if len(labels) < 2:
        return labels[0].astype(np.int32) if labels else None
    return _hashed(np.column_stack(labels))


def _switches(form: Form) -> list[Expr]:
    """Return the coefficients of a form that may jump, and its conditions on the place."""
    found = [
        f[index] if index else f
        for f in form.coefficients()
        if is_discontinuous(f.function_space) and not is_quadrature(f.function_space)
        for index in np.ndindex(f.ufl_shape)
    ]
    for integral in form.integrals_by_type("cell"):
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand()):
            if isinstance(node, ufl.classes.Conditional):
                test = ufl.conditional(node.ufl_operands[0], 1.0, 0.0)
                if not ufl.algorithms.extract_type(test, ufl.classes.FormArgument):
                    found.append(test)
    return found


def _hashed(rows: Ints) -> Ints:
    mixed = np.zeros(len(rows), np.uint64)
    for column in rows.astype(np.uint64).T:
        mixed = (mixed ^ column ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed.view(np.int64)


def _plateaus(patches: Patches, values: Floats) -> Ints | None:
    """Label cells by their value, or with zero if it varies or holds over too few cells to fit."""
    grid, cells = patches.grid, patches.cells
    values = values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))
    scale = np.abs(values).max(axis=(1, 2), initial=0)
    flat = np.ptp(values, axis=1).max(axis=1, initial=0) <= 1e-10 * scale
    if not grid.comm.allreduce(int(flat.sum())):
        return None
    rounded = np.where(np.abs(values[:, 0]) > 1e-10 * scale[:, None], values[:, 0], 0)
    bits = rounded.astype(np.float32).view(np.uint32)
    labels = patches.on_cells(np.where(flat, _hashed(bits) | 1, 0))
    low, high = np.full((2, len(patches.x)), [[np.iinfo(np.int64).max], [np.iinfo(np.int64).min]])
    np.minimum.at(low, cells, labels[:, None])
    np.maximum.at(high, cells, labels[:, None])
    inner = patches.on_vertices((low == high)[: patches.local] & ~on_boundary(grid))
    wide = np.unique(np.concatenate(grid.comm.allgather(np.unique(labels[inner[cells].any(1)]))))
    return np.where(np.isin(labels, wide), labels, 0)


def on_boundary(grid: Grid) -> Bools:
    """Tell which rows of ``grid.x`` lie on the boundary. Collective."""
    marks = np.zeros(len(grid.x), bool)
    marks[grid.facet_nodes(np.flatnonzero(grid.facets.exterior))] = True
    return grid.vertices.combine(marks, np.logical_or)


def split_materials(patches: Patches, labels: Ints | None) -> tuple[Ints, Ints]:
    """Give each material its own copy of the vertices on an interface.

    Returns:
        The cells, renumbered; and for each vertex added after the others, its original.
    """
    if labels is None:
        return patches.cells, np.zeros(0, np.int64)
    cells, keeper = patches.cells.copy(), np.zeros(len(patches.x), labels.dtype)
    keeper[cells] = labels[:, None]
    cell, corner = np.nonzero(keeper[cells] != labels[:, None])
    copies = np.column_stack([cells[cell, corner], labels[cell]])
    copies, number = np.unique(copies, axis=0, return_inverse=True)
    cells[cell, corner] = len(patches.x) + number.ravel()
    return cells, copies[:, 0]
