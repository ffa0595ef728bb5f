"""Forward maps ξ → predictions: what all have in common, and the one for a user's own model."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, override

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .._parallel import together
from .._types import Floats, SolveError, real_array
from ..mesh.grid import Grid, View
from ..mesh.locate import Located, evaluate, spread
from ..mesh.p1 import is_p1, set_cell_values
from ..mesh.simplex import barycentric, quadrature
from ..model.interface import require_solution
from ..statistics.priors import KLPrior


class ForwardMap:
    """The map from ξ to the solution at the sensors, on one mesh. Calls are collective on it.

    A solve that fails or overflows raises ``SolveError``.
    """

    def __init__(self, modes: int) -> None:
        self.modes = modes

    def predict(self, xi: Floats) -> Floats:
        """Return the predictions, ``(sensors,)``."""
        raise NotImplementedError

    def differentiate(self, xi: Floats) -> Floats:
        """Return their derivatives, ``(sensors, modes)``."""
        step = 1e-3  # Of the prior's width; large enough to rise above an iterative solver's error.
        columns = [self.predict(xi + e) - self.predict(xi - e) for e in step * np.eye(len(xi))]
        return np.column_stack(columns) / (2 * step)

    def anchor(self, xi: Floats | None) -> None:
        """Prepare for many solves near ``xi``; or with None, forget that."""

    def reads_p1(self) -> bool:
        """Tell whether the predictions are values of a continuous P1 function."""
        return True


class Forward:
    """A forward map as users get it. Calls are collective on its mesh."""

    def __init__(self, inner: ForwardMap) -> None:
        self._map = inner

    def __call__(self, xi: ArrayLike) -> Floats:
        """Return the predictions, ``(sensors,)``."""
        return self._map.predict(self._checked(xi))

    def jacobian(self, xi: ArrayLike) -> Floats:
        """Return their derivatives, ``(sensors, modes)``; for a user's model, by differences."""
        return self._map.differentiate(self._checked(xi))

    def _checked(self, xi: ArrayLike) -> Floats:
        xi = real_array("xi", xi)
        if xi.shape != (self._map.modes,):
            raise ValueError(f"xi must have shape ({self._map.modes},), not {xi.shape}.")
        return xi


def basis_at(prior: KLPrior, grid: Grid, reference: Floats) -> Floats:
    """Return the prior's basis ``(cells, points, modes)`` at reference points. Collective."""
    points = barycentric(reference) @ grid.x[grid.cells, : grid.dim]
    with together(grid.comm):
        values = prior.basis(points.reshape(-1, grid.dim))
    return values.reshape(len(points), len(reference), prior.modes)


class ModelMap(ForwardMap):
    """A user's model, solved as they wrote it.

    θ is a discontinuous P1 function that equals the prior's expansion at the points of the
    degree-2 rule. So it is exact in such forms, and accurate in any other.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        prior: KLPrior,
        grid: Grid,
        view: View,
        points: Floats,
        located: Located,
    ) -> None:
        super().__init__(prior.modes)
        self._mesh, self._points, self._located = grid.mesh, points, located
        rule = quadrature(grid.dim, 2)[0]
        self._basis = np.linalg.inv(barycentric(rule)) @ basis_at(prior, grid, rule)
        self._theta = fem.Function(fem.functionspace(grid.mesh, ("DG", 1)), name="theta")
        with together(grid.comm, may_communicate=True):
            self._solver = model(view(grid), self._theta)
            if not callable(getattr(self._solver, "solve", None)):
                raise TypeError(
                    "The model must return something with a .solve() method, such as a "
                    f"LinearProblem, not {type(self._solver).__name__}."
                )
        self._sound: tuple[fem.Function, Floats] | None = None

    @override
    def predict(self, xi: Floats) -> Floats:
        set_cell_values(self._theta, self._basis @ xi)
        try:
            with together(self._mesh.comm, may_communicate=True):
                uh = self._solve()
        except SolveError:
            if self._sound:  # Newton's method would start its next solve from the wreck.
                self._sound[0].x.array[:] = self._sound[1]
            raise
        if not isinstance(uh, fem.Function):
            return uh
        self._sound = uh, uh.x.array.copy()
        mine = evaluate(uh, self._points[self._located.rows], self._located.cells)
        return spread(self._mesh.comm, self._located, mine)

    @override
    def reads_p1(self) -> bool:
        with suppress(SolveError):  # The search for the mode starts here too, and will report it.
            self.predict(np.zeros(self.modes))
        return self._sound is not None and is_p1(self._sound[0])

    def _solve(self) -> Any:
        try:
            result = self._solver.solve()
        except (ArithmeticError, np.linalg.LinAlgError, RuntimeError) as error:
            # PETSc has a class of its own, but DOLFINx's Newton solver says it in words alone.
            says_so = any(word in str(error).lower() for word in ("converge", "diverge"))
            if says_so or isinstance(error, PETSc.Error) or not isinstance(error, RuntimeError):
                raise SolveError(f"The model's solve failed: {error}") from error
            raise
        inner = getattr(self._solver, "solver", None)  # Silent by default when it fails.
        if isinstance(inner, PETSc.KSP | PETSc.SNES) and (reason := inner.getConvergedReason()) < 0:
            raise SolveError(f"The model's solver did not converge (PETSc's reason is {reason}).")
        if isinstance(result, np.ndarray) and result.shape == (len(self._points),):
            result = values = result.astype(np.float64)
        else:
            require_solution(result, self._mesh)
            if result.ufl_shape:
                raise ValueError(
                    "The model's solution must be a scalar Function. Return the component that "
                    "the sensors read, or an array with a prediction for each."
                )
            values = result.x.array
        if not np.isfinite(values).all():
            raise SolveError("The model's solution holds NaN or infinity.")
        return result
