"""The quadrature rules of forms.

DOLFINx chooses one rule for all terms of a measure, from their estimated degree. So a term gets
another rule in a(u, v) − L(v) than in a(u, v), or in a residual than in its Jacobian. Where no
rule is exact, as for a jump in κ, those are different equations. Fixing the rules keeps them one.
"""

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_post_traversal

from .._types import Expr, Form

_NOT_POLYNOMIAL = (
    classes.Conditional,
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Inverse,
)


def leaves_polynomials(node: Expr, varying: set[Expr]) -> bool:
    """Tell whether an operation gives no polynomial, if those in ``varying`` are polynomials."""
    if varying.isdisjoint(node.ufl_operands):
        return False
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, classes.IntValue) and int(exponent) >= 0)
    if isinstance(node, classes.Division):
        return node.ufl_operands[1] in varying
    return isinstance(node, _NOT_POLYNOMIAL)


def is_polynomial(form: Form) -> bool:
    """Tell whether the rules that DOLFINx would choose integrate a form exactly."""
    varying = set[Expr]()
    for integral in form.integrals():
        if not integral.ufl_domain().is_piecewise_linear_simplex_domain():
            return False
        for node in unique_post_traversal(integral.integrand()):
            if leaves_polynomials(node, varying):
                return False
            is_field = isinstance(node, classes.SpatialCoordinate | classes.Coefficient)
            if not varying.isdisjoint(node.ufl_operands) or (
                is_field and not node.is_cellwise_constant()
            ):
                varying.add(node)
    return True


def with_rules_of(form: Form, source: Form) -> Form:
    """Return a form with the rules that DOLFINx would choose for ``source``, where it has none."""
    if any(element.is_quadrature for element in extract_elements(source)):
        return form  # Their points are the rule.
    degrees: dict[tuple[str, object], int] = {}
    for integral in filter(_has_no_rule, source.integrals()):
        degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        degree += compute_integrand_scaling_factor(integral)[1]
        for measure in _measures(integral):
            degrees[measure] = max(degree, degrees.get(measure, 0))

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        if not _has_no_rule(integral):
            return integral
        degree = max(degrees[measure] for measure in _measures(integral))
        return integral.reconstruct(metadata={"quadrature_degree": degree})

    return ufl.Form([fixed(integral) for integral in form.integrals()])


def with_rules(form: Form, more: int = 0, *, degree: int | None = None) -> Form:
    """Return a form with this degree of quadrature, or else with ``more`` than it was given."""

    def changed(integral: ufl.Integral) -> ufl.Integral:
        given, elements = _degree(integral), extract_elements(integral)
        if (given < 0 and degree is None) or any(e.is_quadrature for e in elements):
            return integral
        return integral.reconstruct(metadata={"quadrature_degree": degree or given + more})

    return ufl.Form([changed(integral) for integral in form.integrals()])


def _degree(integral: ufl.Integral) -> int:
    """Return the degree that an integral was given, which is negative if it is left open."""
    given = integral.metadata().get("quadrature_degree")
    return -1 if given in (None, "auto") else given


def _has_no_rule(integral: ufl.Integral) -> bool:
    scheme = integral.metadata().get("quadrature_rule", "default")
    return _degree(integral) < 0 and scheme == "default"


def _measures(integral: ufl.Integral) -> list[tuple[str, object]]:
    tags = integral.subdomain_id()
    return [(integral.integral_type(), t) for t in (tags if isinstance(tags, tuple) else [tags])]
