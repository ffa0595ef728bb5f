"""How an integral changes when cells are bent onto their shapes.

These are the material derivatives of shape calculus. UFL's own derivative by the coordinates fails
on curved cells once a form holds a second derivative, or one of an H(div) or H(curl) field.
"""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from .._types import Expr, Floats, Form, Ints
from ..mesh.fields import by_cell, fields_of, highest_degree, is_quadrature
from ..mesh.grid import Grid
from ..model.quadrature import with_rules
from .norms import CellIntegrals

#: Functions that move with the mesh, each with how it changes besides, or None. All others are
#: data, which stay where they are.
type Carried = Mapping[fem.Function, Expr | None]


def shape_change(grid: Grid, form: Form, motion: fem.Function, carried: Carried) -> Floats:
    """Return by owned cell how a functional changes when the mesh moves. Collective.

    Args:
        grid: The mesh.
        form: The functional.
        motion: How the mesh moves.
        carried: The functions that move with it.
    """
    degree, normal = highest_degree(motion.function_space), ufl.FacetNormal(grid.mesh)
    integrals = CellIntegrals(grid, expand_derivatives(with_rules(form, degree)))
    terms = []
    for integral in integrals.form.integrals():
        integrand, kind = integral.integrand(), integral.integral_type()
        change = _integrand_rate(integrand, kind, motion, carried)
        if kind == "exterior_facet" and grid.degree == 1:
            # An arc is longer than its chord, by as much as the gap matters otherwise.
            tilt = ufl.dot(normal, ufl.grad(motion))
            longer = (ufl.dot(tilt, tilt) - ufl.dot(tilt, normal) ** 2) / 2
            bent = (1 + longer) * ufl.replace(integrand, {normal: (1 - longer) * normal})
            change += bent - integrand
        terms.append(integral.reconstruct(change))
    moving = np.flatnonzero(by_cell(motion, grid).any(axis=(1, 2)))
    integrals.form = _on_cells_only(grid, ufl.Form(terms), moving)
    return integrals()


def _integrand_rate(integrand: Expr, kind: str, motion: fem.Function, carried: Carried) -> Expr:
    """Return the material derivative of an integrand times its measure, by the chain rule."""
    mesh = motion.function_space.mesh
    step, direction = (ufl.Coefficient(fem.functionspace(mesh, ("DG", 0))) for _ in range(2))
    nodes = list(unique_pre_traversal(integrand))
    rates = {
        n: expand_derivatives(r) for n in nodes if (r := _rate(n, motion, carried)) is not None
    }
    moved = {node: node + step * rate for node, rate in rates.items()}
    stretch, normal = ufl.div(motion), ufl.FacetNormal(mesh)
    if kind != "cell":
        stretch -= ufl.dot(normal, ufl.grad(motion) * normal)
    if kind == "interior_facet":  # What needs no side is continuous, but its rate may not be.
        sided = {n: ufl.replace(n, moved) for n in nodes if isinstance(n, ufl.classes.Restricted)}
        moved = {node: node + (step * rate)("+") for node, rate in rates.items()} | sided
        stretch = stretch("+")
    rate = expand_derivatives(ufl.derivative(ufl.replace(integrand, moved), step, direction))
    return ufl.replace(rate, {step: ufl.zero(), direction: ufl.as_ufl(1.0)}) + stretch * integrand


def _rate(node: Expr, motion: fem.Function, carried: Carried) -> Expr | None:
    """Return the material derivative of a function, x, the normal, or a gradient of those."""
    strain = ufl.grad(motion)
    if isinstance(node, ufl.classes.Grad):
        inner = _rate(node.ufl_operands[0], motion, carried)
        return -ufl.dot(node, strain) + (0 * node if inner is None else ufl.grad(inner))
    if isinstance(node, ufl.SpatialCoordinate):
        return motion
    if isinstance(node, ufl.FacetNormal):
        return ufl.dot(node, strain * node) * node - strain.T * node
    if not isinstance(node, fem.Function):
        return None
    if node in carried:
        rates = [r for r in (carried[node], _piola_rate(node, strain)) if r is not None]
        return sum(rates[1:], rates[0]) if rates else None
    if highest_degree(node.function_space) and not is_quadrature(node.function_space):
        return ufl.dot(ufl.grad(node), motion)
    return None


def _piola_rate(function: fem.Function, strain: Expr) -> Expr | None:
    """Return how H(div) and H(curl) fields change when their dofs stay as they are."""
    dim = strain.ufl_shape[0]
    maps = {"HDiv": strain - ufl.tr(strain) * ufl.Identity(dim), "HCurl": -strain.T}
    if not (fields := [f for f in fields_of(function.function_space) if f.continuity in maps]):
        return None
    values = [function[index] for index in np.ndindex(function.ufl_shape)]
    rates = np.zeros(len(values), object)
    for field in fields:
        for vector in np.reshape(field.components, (-1, dim)):
            rate = maps[field.continuity] * ufl.as_vector([values[i] for i in vector])
            for axis, i in enumerate(vector):
                rates[i] = rate[axis]
    return ufl.as_tensor(rates.reshape(function.ufl_shape).tolist())


def _on_cells_only(grid: Grid, form: Form, cells: Ints) -> Form:
    """Restrict a form's integrals over all cells to these, outside which they vanish."""
    tags = dmesh.meshtags(grid.mesh, grid.dim, cells, np.ones(len(cells), np.int32))

    def restricted(integral: ufl.Integral) -> ufl.Integral:
        if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
            return integral
        return integral.reconstruct(subdomain_id=1, subdomain_data=tags)

    return ufl.Form([restricted(integral) for integral in form.integrals()])
