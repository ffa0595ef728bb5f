"""Solutions on many realisations of a random mesh."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from .._parallel import progress_bar, together
from .._types import Floats, Ints, whole
from ..mesh.domain import Domain
from ..mesh.locate import as_points, evaluate, locate_all, relocate, spread
from ..mesh.p1 import p1_function
from ..mesh.simplex import cell_gradients, vertex_corners
from ..perturbation.moves import landing_cells
from ..perturbation.random_mesh import RandomMesh
from .diffusion import Diffusion, System, solve_any
from .solver import SolveError, free_leftovers


@dataclass(frozen=True)
class Ensemble:
    """What ``solve_ensemble`` returns.

    Attributes:
        mean: The mean of the solutions at the unperturbed vertices, a P1 ``Function``.
        std: Their sample standard deviation there.
        values: The solutions at ``points`` on every rank, ``(samples, n)`` with one more axis
            for a vector solution; None without ``points``.
    """

    mean: fem.Function
    std: fem.Function
    values: Floats | None


def solve_ensemble(
    problem: Any,
    random_mesh: RandomMesh,
    *,
    samples: int,
    points: ArrayLike | None = None,
    progress: bool | None = None,
) -> Ensemble:
    """Solve on realisations 0 to ``samples - 1``. Collective.

    Args:
        problem: A ``Diffusion``, or a function from a mesh to a ``Function``. One mesh is moved
            from call to call, so the function should keep nothing that depends on its geometry.
        random_mesh: The law of the mesh.
        samples: The number of realisations.
        points: Where to record every solution, the same on all ranks.
        progress: Whether to show a bar. By default only a terminal or notebook gets one.
    """
    if not isinstance(random_mesh, RandomMesh):
        raise TypeError(f"random_mesh must be a RandomMesh, not {type(random_mesh).__name__}.")
    samples, base = whole("samples", samples), random_mesh.domain
    comm, moved, values = base.mesh.comm, random_mesh._moved(0), []
    if points is not None:
        points = as_points(points, base._dim)
        home = locate_all(base, points, "points")
    corners = vertex_corners(base._cells, len(base._x))
    mean: Any = 0.0
    squares: Any = 0.0
    with ExitStack() as stack:
        system = None
        if isinstance(problem, Diffusion):
            system = stack.enter_context(closing(System(problem, moved)))
        bar = stack.enter_context(progress_bar(comm, progress, total=samples, unit="mesh"))
        for k in range(samples):
            moves = random_mesh.displacement(k)
            moved.mesh.geometry.x[:] = base._x + moves
            if system:
                uh = system.solve()
            else:
                uh = solve_any(problem, moved, random_mesh._bare)
                free_leftovers(comm, k + 1)
            with together(comm):
                if not np.isfinite(uh.x.array).all():
                    raise SolveError(f"The solution on realisation {k} holds NaN or infinity.")
            step = _at_old_vertices(uh, moved, moves, corners) - mean
            mean = mean + step / (k + 1)
            squares = squares + step**2 * k / (k + 1)
            if points is not None:
                located = relocate(moved, points, home)
                mine = evaluate(uh, points[located.rows], located.cells)
                values.append(spread(comm, located, mine))
            bar.update()
    return Ensemble(
        p1_function(base.mesh, mean, uh.ufl_shape, "mean"),
        p1_function(base.mesh, np.sqrt(squares / max(samples - 1, 1)), uh.ufl_shape, "std"),
        None if points is None else np.array(values),
    )


def _at_old_vertices(
    uh: fem.Function, moved: Domain, moves: Floats, corners: tuple[Ints, Ints]
) -> Floats:
    """Evaluate where each vertex stood, which is in one of its own moved cells. Collective."""
    hats = cell_gradients(moved._x, moved._cells)[1]
    cells, depths = landing_cells(corners, hats, -moves)
    best = depths == moved._vertices.combine(depths.copy(), np.maximum)
    values = np.full((len(moves), *uh.ufl_shape), -np.inf)
    values[best] = evaluate(uh, (moved._x - moves)[best], cells[best])
    return moved._vertices.combine(values, np.maximum)
