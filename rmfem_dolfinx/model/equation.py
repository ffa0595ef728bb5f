"""What a posed problem knows of itself, for estimates and derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx import fem

from .._types import Bools, Expr, Floats, Form, Ints
from ..mesh.grid import Grid
from .matrices import Operator
from .points import PointLoads


@dataclass(frozen=True)
class Equation:
    """F(u; v) = Σ strength · v(point), for all v that vanish at the fixed dofs.

    Arrays are in the order of u's space, ghosts included. All calls are collective.

    Attributes:
        residual: F.
        jacobian: Its derivative by u.
        u: The unknown, which holds the last solution.
        linear: Whether ``jacobian`` is free of u.
        operator: Its matrix.
        given: Reads the data as they now stand, without solving. It returns the Dirichlet values,
            with zero at free dofs.
        walls: The local facets that may have Dirichlet data.
        formulas: Fixed dofs, with the expression that their values come from, where that is known
            off the boundary too.
        points: The point sources.
        symmetric: Whether ``jacobian`` is known to be symmetric and positive.
    """

    grid: Grid
    residual: Form
    jacobian: Form
    u: fem.Function
    linear: bool
    operator: Operator
    given: Callable[[], Floats]
    walls: Bools
    formulas: list[tuple[Ints, Expr]]
    points: PointLoads
    symmetric: bool = False

    @property
    def fixed(self) -> Ints:
        """The dofs with Dirichlet values."""
        return self.operator.fixed

    def solve(self, parts: Floats, *, transposed: bool = False) -> Floats:
        """Solve with the Jacobian at the last solution. One factor serves until the next.

        Args:
            parts: This rank's part of the right-hand side, as ``fem.assemble_vector`` leaves it.
                The ranks' parts are summed, and fixed dofs are ignored.
            transposed: Solve the adjoint problem.

        Returns:
            The solution, with zero at fixed dofs.
        """
        if not self.operator.assembled:
            self.operator.assemble_matrix()
        self.operator.set_rhs(parts)
        return self.operator.solve_free(transposed=transposed and not self.symmetric)
