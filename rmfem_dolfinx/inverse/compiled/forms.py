"""The equations of any linear, symmetric form in Lagrange elements, as nodes of a tape.

Each integrand is written as a sum of coefficient × derivative of v × derivative of u, as form
compilers do (argument factorisation). The coefficients go onto the tape, and the rest is tabulated
once, with the quadrature rule that FFCx would take. It is for one rank, and straight cells.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import classes as c
from ufl.algorithms import compute_form_data, expand_indices, extract_type

from ..._types import Expr, Floats, Form, Ints
from ...geometry.simplex import barycentric, cell_gradients, other_corners, quadrature
from ...mesh.fields import flat_cell_dofs
from ...model.discrete import DiscreteProblem
from .equations import ZERO_IS_ALLOWED, Layout, Traced
from .formulas import CellPoints, Inputs, UntraceableError
from .tracing import Node, Sparse, Term, products, require_positive

#: Products that one integral may put onto the tape, which then takes some hundred megabytes.
_MOST_ENTRIES = 10_000_000
#: A formula with none of these is analytic, so it cannot be affine in one place and not another.
_SWITCHES = c.Condition, c.Abs, c.MinValue, c.MaxValue


class _Jet(NamedTuple):
    """A component of v or of u, or a first derivative of it."""

    is_trial: bool
    component: int
    axis: int | None


#: An integrand, as the coefficient of each product of jets. The test function's comes first.
type _Factors = dict[tuple[_Jet, ...], Expr]


class _Rule(NamedTuple):
    """Quadrature on n cells, or on one side of each."""

    places: CellPoints
    weights: Floats  # (points, n)
    shapes: Floats  # (points, nodes)
    slopes: Floats  # (points, n, nodes, d)

    def table(self, jet: _Jet, components: int) -> Floats:
        """Return the jet of each of a cell's basis functions, ``(points, n, dofs)``."""
        table = np.zeros((*self.slopes.shape[:3], components))
        own = self.shapes[:, None] if jet.axis is None else self.slopes[..., jet.axis]
        table[..., jet.component] = own
        return table.reshape(*self.weights.shape, -1)


def trace_forms(problem: DiscreteProblem, layout: Layout, inputs: Inputs) -> Traced:
    """Return a problem's equations, or raise ``UntraceableError``."""
    space, size = problem.u.function_space, problem.u.function_space.dofmap.bs
    rows = layout.number[flat_cell_dofs(space, slice(None))]
    i, j = np.triu_indices(rows.shape[1], 1)
    conductance, row_sums, load, checks = [], [], [], []

    for rule, factors in _integrals(problem, problem.jacobian):
        cells, jets_of = rule.places.cells, defaultdict(list)
        for jets, coefficient in factors.items():
            jets_of[coefficient].append(jets)
        if len(jets_of) * rule.weights.size * len(i) > _MOST_ENTRIES:
            raise UntraceableError("The tape would be too long.")
        for coefficient, pairs in jets_of.items():
            value = inputs.trace(coefficient, rule.places)
            on_edges, on_rows = (
                np.zeros((*rule.weights.shape, n)) for n in (len(i), rows.shape[1])
            )
            for test, trial in pairs:
                left = rule.table(test, size) * rule.weights[..., None]
                on_edges -= left[..., i] * rule.table(trial, size)[..., j]
                on_rows += left * (trial.axis is None)  # The basis sums to one.
                if test[1:] == trial[1:] and isinstance(value, Node):
                    checks.append(require_positive(value + ZERO_IS_ALLOWED))
            conductance.append((_summing(layout.cell_edges[cells], on_edges), value))
            row_sums.append((_summing(rows[cells], on_rows), value))

    for rule, factors in _integrals(problem, problem.residual):
        for jets, coefficient in factors.items():
            if len(jets) == 1:
                entries = -rule.table(jets[0], size) * rule.weights[..., None]
                value = inputs.trace(coefficient, rule.places)
                load.append((_summing(rows[rule.places.cells], entries), value))

    _require_no_switches(problem, inputs)
    load += _affine(lambda: problem.point_loads.vector(space), layout, inputs)
    dirichlet, count = _affine(problem.dirichlet_values, layout, inputs), len(layout.number)
    return Traced(
        products(conductance, len(layout.ends)),
        products([term for term in row_sums if len(term[0].rows)], count),
        products(load, count),
        products(dirichlet, count),
        0.0,
        checks,
    )


def _summing(rows: Ints, entries: Floats) -> Sparse:
    """Return the matrix that adds ``entries (points, n, k)`` times a value to ``rows (n, k)``."""
    points, items, places = np.nonzero(entries)
    values = entries[points, items, places]
    return Sparse(rows[items, places], points * len(rows) + items, values)


def _integrals(problem: DiscreteProblem, form: Form) -> Iterator[tuple[_Rule, _Factors]]:
    """Yield each of a form's integrals, as UFL groups them and estimates their degrees."""
    tags = {one.integral_type(): one.subdomain_data() for one in form.integrals()}
    tags |= {i.integral_type(): i.subdomain_data() for i in form.integrals() if i.subdomain_data()}
    for group in compute_form_data(form, do_append_everywhere_integrals=False).integral_data:
        kind = group.integral_type
        for integral, tag in product(group.integrals, group.subdomain_id):
            options = integral.metadata()
            if options.get("quadrature_rule", "default") != "default":
                raise UntraceableError("A rule of the user's own.")
            if (degree := options.get("quadrature_degree", -1)) < 0:
                degree = options["estimated_polynomial_degree"]
            factors = _factorise(expand_indices(integral.integrand()), problem.u)
            for rule in _rules(problem, kind, tags[kind], tag, degree):
                yield rule, factors


def _rules(
    problem: DiscreteProblem, kind: str, tags: object, tag: int | str, degree: int
) -> Iterator[_Rule]:
    grid, dim = problem.grid, problem.grid.dim
    if kind not in ("cell", "exterior_facet"):
        raise UntraceableError(kind)
    where = np.ones(len(grid.cells), bool) if kind == "cell" else grid.facets.exterior
    if not isinstance(tag, str):
        if not isinstance(tags, dmesh.MeshTags):
            raise UntraceableError("A region that is no tag.")
        where = where & np.isin(np.arange(len(where)), tags.find(tag))
    volumes, gradients = cell_gradients(grid.x, grid.cells)
    parts = [(where, np.arange(dim + 1), volumes)]
    if kind != "cell":
        areas = dim * volumes * np.linalg.norm(gradients, axis=2).T
        parts = list(zip(where[grid.cell_facets].T, np.sort(other_corners(dim + 1)), areas))
    for inside, corners, sizes in parts:
        if len(cells := np.flatnonzero(inside)):
            hats, weights = np.ones((1, 1)), np.ones(1)
            if len(corners) > 1:
                points, weights = quadrature(len(corners) - 1, degree)
                hats = barycentric(points)
            hats = hats @ np.eye(dim + 1)[corners]
            element = problem.u.function_space.element.basix_element
            table = element.tabulate(1, hats[:, 1:].copy())[..., 0]
            slopes = np.einsum("aqi,nak->qnik", table[1:], gradients[cells, 1:], optimize=True)
            places = CellPoints(cells, hats[:, None].repeat(len(cells), axis=1))
            yield _Rule(places, np.outer(weights, sizes[cells]), table[0], slopes)


def _factorise(e: Expr, u: fem.Function) -> _Factors:
    """Split a scalar with no free indices, which is linear in v, and affine in u or its trial."""
    if not extract_type(e, c.Argument) and u not in extract_type(e, c.Coefficient):
        return {(): e}
    base, indices, axis = e, [], None
    if isinstance(e, c.Indexed):
        base, indices = e.ufl_operands[0], [int(index) for index in e.ufl_operands[1]]
    if isinstance(base, c.Grad):
        base, axis = base.ufl_operands[0], indices.pop()
    if isinstance(base, c.FormArgument):
        component = int(np.ravel_multi_index(indices, base.ufl_shape)) if indices else 0
        return {(_Jet(base is u or base.number() == 1, component, axis),): ufl.as_ufl(1.0)}

    first, last = e.ufl_operands[0], e.ufl_operands[-1]
    terms: list[tuple[tuple[_Jet, ...], Expr]]
    if isinstance(e, c.Sum):
        terms = [*_factorise(first, u).items(), *_factorise(last, u).items()]
    elif isinstance(e, c.Product):
        pairs = product(_factorise(first, u).items(), _factorise(last, u).items())
        terms = [(tuple(sorted(a + b)), x * y) for (a, x), (b, y) in pairs]
    elif isinstance(e, c.Division):
        terms = [(jets, value / last) for jets, value in _factorise(first, u).items()]
    elif isinstance(e, c.Variable):
        return _factorise(first, u)
    else:
        raise UntraceableError(type(e).__name__)
    factors: _Factors = {}
    for jets, value in terms:
        factors[jets] = factors[jets] + value if jets in factors else value
    return factors


def _require_no_switches(problem: DiscreteProblem, inputs: Inputs) -> None:
    sources = problem.point_loads.parts
    data = [datum for _, datum in (*problem.dirichlet_formulas(), *sources)]
    switches = any(inputs.moves(datum) and extract_type(datum, _SWITCHES) for datum in data)
    if switches or any(inputs.moves(place) for place, _ in sources):
        raise UntraceableError("A Dirichlet value or a point source is not affine in an unknown.")


def _affine(
    read: Callable[[], Floats], layout: Layout, inputs: Inputs
) -> list[tuple[Sparse, Term]]:
    """Return the terms of values by dof, taking them to be affine in the named numbers."""

    def column(values: Floats) -> Sparse:
        return _summing(layout.number[None], values[None, None])

    model, base = inputs.stated, read()
    terms: list[tuple[Sparse, Term]] = [(column(base), 1.0)]
    for name, number in model.constants.items():
        before, step = float(number.value), np.zeros(model.unknowns.size)
        step[model.unknowns.slices[name]] = 0.1
        with model.nudged(step):
            change, moved = read() - base, float(number.value) - before
        if change.any():
            terms.append((column(change / moved), inputs.trace(number, None) - before))
    return terms
