"""One interface to every kind of model, for ensembles, adaptivity and inference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._parallel import together
from ..mesh.domain import Domain
from ..mesh.grid import Grid, View
from .diffusion import Diffusion, System

#: What a user may pass for a problem.
Problem = Diffusion | Callable[[dmesh.Mesh | Domain], object]


class Posed(Protocol):
    """A problem on one mesh. Its methods are collective."""

    grid: Grid
    diffusion: Diffusion | None

    def solve(self) -> fem.Function:
        """Return the solution for the data as they now stand, or raise ``SolveError``."""

    def close(self) -> None:
        """Free PETSc's objects."""


@dataclass(frozen=True)
class Model:
    """A problem on any mesh.

    Attributes:
        state: Gives what the user states on a mesh.
        follows_moves: Whether what ``on`` returned still holds after the vertices have moved.
    """

    state: Callable[[Grid], object]
    follows_moves: bool = False

    def on(self, grid: Grid) -> Posed:
        """Pose the problem on a mesh. Collective."""
        with together(grid.comm, may_communicate=True):
            stated = self.state(grid)
        return pose(stated, grid)


def as_model(problem: Problem, view: View) -> Model:
    """Return a user's problem as a model. A function of theirs gets that view of each mesh."""
    if isinstance(problem, Diffusion):
        return Model(lambda _: problem, follows_moves=True)
    if not callable(problem):
        raise TypeError(
            "problem must be a Diffusion or a function from a mesh to a Function, "
            f"not {type(problem).__name__}."
        )
    return Model(lambda grid: problem(view(grid)))


def pose(stated: object, grid: Grid) -> Posed:
    """Return what a user has stated on ``grid``, ready to be solved. Collective."""
    if isinstance(stated, Diffusion):
        return System(stated, grid.in_double())
    return BlackBox(stated, grid)


class BlackBox:
    """A solution that came without its equation."""

    diffusion: Diffusion | None = None

    def __init__(self, solution: object, grid: Grid) -> None:
        self._solution, self.grid = solution, grid

    def solve(self) -> fem.Function:
        """Return it, checked."""
        with together(self.grid.comm):
            require_solution(self._solution, self.grid.mesh)
        return self._solution

    def close(self) -> None:
        """Do nothing: what the user made is theirs."""


def require_solution(uh: object, mesh: dmesh.Mesh) -> None:
    """Refuse what a user's model returned, unless it is a real function on ``mesh``."""
    if not isinstance(uh, fem.Function):
        raise TypeError(f"The model must return a dolfinx Function, not {type(uh).__name__}.")
    if np.iscomplexobj(uh.x.array):
        raise ValueError("The model's solution is complex; only real scalars are supported.")
    own = uh.function_space.mesh
    if own is not mesh and not np.array_equal(own.geometry.x, mesh.geometry.x):
        raise ValueError("The model must solve on the mesh that it is given, but used another.")
