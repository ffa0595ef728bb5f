"""A model that can be solved, and tells nothing else of itself."""

from typing import Protocol

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._parallel import together
from .._types import Floats, SolveError
from ..mesh.grid import Grid
from ..model.interface import require_solution


class Solvable(Protocol):
    """What a user's model returns."""

    def solve(self) -> object:
        """Return a ``Function``, or an array of predictions."""


class UserSolver:
    """A user's solver, whose failures of any kind become a ``SolveError``."""

    def __init__(self, solver: Solvable, grid: Grid) -> None:
        self._solver, self.grid = solver, grid
        self._sound: tuple[fem.Function, Floats] | None = None

    def solve(self) -> fem.Function | Floats:
        """Return the solution, or the predictions if the solver gives those. Collective."""
        try:
            with together(self.grid.comm, may_communicate=True):
                result = self._solve()
        except SolveError:
            if self._sound:  # Newton's method would start its next solve from the wreck.
                self._sound[0].x.array[:] = self._sound[1]
            raise
        if isinstance(result, fem.Function):
            self._sound = result, result.x.array.copy()
        return result

    def _solve(self) -> fem.Function | Floats:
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
        if isinstance(result, np.ndarray):
            result = values = result.astype(np.float64)
        else:
            require_solution(result, self.grid.mesh)
            values = result.x.array
        if not np.isfinite(values).all():
            raise SolveError("The model's solution holds NaN or infinity.")
        return result

    def close(self) -> None:
        """Do nothing: what the user made is theirs."""
