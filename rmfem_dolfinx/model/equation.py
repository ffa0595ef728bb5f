"""From a user's ``a == L`` or ``F == 0`` to its residual and Jacobian."""

from contextlib import suppress

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type

from .._types import Form
from .quadrature import is_polynomial, with_rules_of


def residual_of(equation: object, u: fem.Function, rate: object) -> tuple[Form, Form | None]:
    """Return F(u; v), and the bilinear form if the user gave one."""
    if not isinstance(equation, ufl.equation.Equation) or not isinstance(equation.lhs, ufl.Form):
        raise TypeError(
            f"equation must be a == L or F == 0 with UFL forms, not {type(equation).__name__}."
        )
    left, right = equation.lhs, equation.rhs
    if isinstance(right, ufl.Form):
        left = left if right.empty() else left - right
    elif not isinstance(right, ufl.form.ZeroBaseForm) and right != 0:
        raise TypeError(f"The right side of the equation must be a UFL form or 0, not {right!r}.")
    arguments = left.arguments()
    if not arguments or any(a.ufl_function_space() != u.function_space for a in arguments):
        raise ValueError(
            "The equation's test and trial functions must be those of the space of u."
            if arguments
            else "The equation has no test function."
        )
    if len(arguments) == 1:
        if u not in left.coefficients() and rate is None:
            raise ValueError("F == 0 must hold u itself, but holds neither u nor a trial function.")
        return left, None
    if u in left.coefficients():
        raise ValueError(
            "a == L holds u itself, beside the trial function. Write a nonlinear problem as "
            "F == 0, and keep an earlier solution in a Function of its own."
        )
    if isinstance(right, ufl.Form) and len(right.arguments()) == 1:
        bilinear = equation.lhs
        if all(len(ufl.Form([i]).arguments()) == 2 for i in bilinear.integrals()):
            return ufl.replace(left, {arguments[1]: u}), bilinear
    return ufl.replace(left, {arguments[1]: u}), None


def residual_and_jacobian(
    equation: ufl.equation.Equation, u: fem.Function, rate: object
) -> tuple[Form, Form]:
    """Return F and its derivative by u, with the same quadrature wherever that matters.

    F has the rules that DOLFINx would give it. But if it is linear, its terms in u have those of
    the bilinear form, as in a ``LinearProblem``. Stored checkpoints depend on both.
    """
    residual, given = residual_of(equation, u, rate)
    jacobian = given or ufl.algorithms.expand_derivatives(ufl.derivative(residual, u))
    if is_polynomial(residual):
        return residual, jacobian
    own = with_rules_of(jacobian, jacobian)
    shared = own if is_polynomial(jacobian) else with_rules_of(jacobian, residual)
    if not own.equals(shared) and is_linear(u, residual, jacobian):
        with suppress(ValueError):  # UFL cannot take every form apart.
            trial = jacobian.arguments()[1]
            load = equation.rhs if given else ufl.rhs(ufl.replace(residual, {u: trial}))
            return ufl.replace(own, {trial: u}) - with_rules_of(load, residual), own
    return with_rules_of(residual, residual), shared


def is_linear(u: fem.Function, residual: Form, jacobian: Form) -> bool:
    """Tell whether F is linear. A condition on ``u`` leaves no trace in the derivative."""
    parts = jacobian, *extract_type(residual, ufl.classes.Condition)
    return not any(u in extract_coefficients(part) for part in parts)
