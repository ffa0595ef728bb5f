"""The inverse problem, and its forward maps on the realisations of a mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import _compat
from .._parallel import free_leftovers
from .._types import Floats
from ..mesh.arrays import gather
from ..mesh.domain import MeshLike
from ..mesh.grid import Grid, View, as_grid, view_like
from ..mesh.locate import as_points, locate_all, relocate
from ..mesh.simplex import quadrature
from ..model.data import CellDatum
from ..model.diffusion import Diffusion, System
from ..statistics.fields import CellPolynomials, Field, Uniform, lagrange_table
from ..statistics.observations import Observations, describe
from ..statistics.priors import KLPrior, dimension
from .diffusion_maps import MAX_BAND, BandedMap, Layout, PetscMap
from .maps import Forward, ForwardMap, ModelMap

#: Forward maps are kept from one phase to the next up to this many, since a user's model holds
#: communicators, and up to this many cells in all.
_KEPT_MAPS, _KEPT_CELLS = 52, 400_000


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """Infer a field θ from point data on the solution of a model.

    Args:
        model: A ``Diffusion``, whose κ is multiplied by exp θ. Or a function ``(mesh, theta)``
            that returns anything with ``.solve()``, such as a ``LinearProblem``. ``theta`` is a
            ``Function`` that is changed in place before each solve. ``.solve()`` returns a scalar
            ``Function``, or an array with a prediction for each observation.
        prior: The prior of θ.
        observations: The data.
    """

    model: Diffusion | Callable[..., Any]
    prior: KLPrior
    observations: Observations

    def __post_init__(self) -> None:
        if not (isinstance(self.model, Diffusion) or callable(self.model)):
            raise TypeError("model must be a Diffusion, or a function of (mesh, theta).")
        for name, kind in (("prior", KLPrior), ("observations", Observations)):
            if not isinstance(value := getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")

    def forward(self, mesh: MeshLike) -> Forward:
        """Return the map ξ → predictions on ``mesh``, a plain callable. Collective."""
        return Forward(Maps(self, as_grid(mesh), view_like(mesh)).on(None))


class Maps:
    """The forward maps on one mesh and on its realisations. All calls are collective on it."""

    def __init__(
        self,
        problem: InverseProblem,
        grid: Grid,
        view: View,
        displacement: Callable[[int], Floats] | None = None,
    ) -> None:
        self._problem, self.view, self._displacement = problem, view, displacement
        self.random = displacement is not None
        self.grid, data = grid.in_double(), problem.observations
        if dimension(problem.prior) != grid.dim:
            raise ValueError(
                f"The prior is {dimension(problem.prior)}D, but the mesh is {grid.dim}D."
            )
        self._points = as_points(data.points, grid.dim)
        self.home = locate_all(
            self.grid, self._points, "observation points", partial(describe, data)
        )
        self._kept: dict[int | None, ForwardMap] = {}
        self._built = 0
        self._system = self._layout = self._petsc = None
        if isinstance(problem.model, Diffusion):
            self._system = System(problem.model, self._clone() if displacement else self.grid)
            if grid.comm.size == 1 and not problem.model.petsc_options:
                self._layout = Layout.of(self._system)
            if self._layout is None or self._layout.starts[-1] > MAX_BAND:
                self._petsc = PetscMap(self._system, problem.prior)

    def _clone(self) -> Grid:
        return self.grid.on(_compat.clone(self.grid.mesh))

    def on(self, k: int | None) -> ForwardMap:
        """Return the map on realisation ``k``, or on the mesh itself; valid until the next call."""
        k = k if self._displacement else None
        if k in self._kept:
            self._kept[k].anchor(None)
            return self._kept[k]
        problem, moved, located = self._problem, self.grid, self.home
        if self._displacement:
            moved = self._system.grid if self._system else self._clone()
            moved.mesh.geometry.x[:] = self.grid.x + (0 if k is None else self._displacement(k))
            located = relocate(moved, self._points, self.home)
        if self._petsc:
            return self._petsc.follow(located)
        made: ForwardMap
        if self._system and self._layout:
            made = BandedMap(self._system, self._layout, problem.prior, located)
        else:
            self._built += 1
            free_leftovers(moved.comm, self._built)
            made = ModelMap(problem.model, problem.prior, moved, self.view, self._points, located)  # type: ignore[arg-type]
        cells = moved.cell_count / moved.comm.size
        if len(self._kept) < min(_KEPT_MAPS, _KEPT_CELLS / cells):
            self._kept[k] = made
        return made

    def close(self) -> None:
        """Free the maps, and PETSc's objects with them."""
        self._kept.clear()
        if self._petsc:
            self._petsc.close()


def base_conductivity(model: object, grid: Grid) -> Field | None:
    """Return on rank 0 the κ that exp θ multiplies; a formula is fitted by a quadratic per cell."""
    kappa = CellDatum(grid, "kappa", model.kappa if isinstance(model, Diffusion) else 1.0)
    if kappa.constant is not None:
        return Uniform(np.ravel(kappa.constant))
    points = quadrature(grid.dim, 6 if kappa.degree else 0)[0]
    values = kappa.at(points).reshape(len(grid.cells), len(points), int(np.prod(kappa.shape)))
    arrays, fitted = gather(
        grid, np.linalg.pinv(lagrange_table(2 * bool(kappa.degree), points)) @ values
    )
    if arrays is None:
        return None
    dofs = np.arange(fitted[:, :, 0].size).reshape(fitted.shape[:2])
    return CellPolynomials(arrays.x, arrays.cells, dofs, fitted.reshape(dofs.size, -1))
