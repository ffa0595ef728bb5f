"""What every estimator takes and returns."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._jit import plain
from .._types import Floats
from ..mesh.domain import Domain
from ..mesh.grid import Grid
from ..mesh.p1 import dg0_function, vertex_values
from ..mesh.simplex import dims_of, energies
from ..model.data import CellDatum, Datum

type Materials = dmesh.MeshTags | Domain | None


@dataclass(frozen=True)
class ErrorEstimate:
    """An estimate of the error in a finite element function.

    Attributes:
        indicators: η_K, not squared, as a DG0 ``Function``.
        total: The root of the summed squares, over all ranks.
        relative: ``total`` over the same norm of the function.
    """

    indicators: fem.Function
    total: float
    relative: float


class Subject:
    """A checked P1 function as arrays, with the norm that its error is measured in. Collective.

    Attributes:
        values: ``(vertices, components)``.
        kappa: The mean of κ on each owned cell, ``(cells, d, d)``, or one row for all cells.
    """

    def __init__(self, uh: fem.Function, kappa: Datum = None, cell_tags: Materials = None) -> None:
        if not isinstance(uh, fem.Function):
            raise TypeError(f"Expected a dolfinx Function, not {type(uh).__name__}.")
        mesh = uh.function_space.mesh
        if isinstance(cell_tags, Domain):
            self.grid = Grid(Domain(mesh, cell_tags.cell_tags, cell_names=cell_tags.cell_names))
        else:
            self.grid = Grid(Domain(mesh, cell_tags))
        self.values = vertex_values(uh)
        self.conductivity = CellDatum(self.grid, "kappa", 1.0 if kappa is None else kappa)
        constant = self.conductivity.constant
        means = self.conductivity.means() if constant is None else constant[None]
        if not self.conductivity.shape:
            means = means[:, None, None] * np.eye(self.grid.dim)
        self.kappa: Floats = plain(means, np.float64)

    def components(self, values: Floats | None = None) -> list[Floats]:
        """Return each column of the values as an array of its own."""
        columns = (self.values if values is None else values).T
        return [np.ascontiguousarray(column) for column in columns]

    def energies(self, values: Floats | None = None) -> tuple[Floats, float]:
        """Return the squared norm on each owned cell, and the part that rounding could explain."""
        x, cells = self.grid.x, self.grid.cells
        parts = [energies(dims_of(cells), x, cells, u, self.kappa) for u in self.components(values)]
        noise = (64 * self.grid.eps) ** 2 * sum(part[1] for part in parts)
        return sum((part[0] for part in parts[1:]), parts[0][0]), noise

    def estimate(self, squares: Floats) -> ErrorEstimate:
        """Return the estimate with these η²_K on the owned cells, overwriting them. Collective."""
        mesh, squares = self.grid.mesh, np.maximum(squares, 0, out=squares)
        energy, noise = self.energies()
        total, norm, noise = np.sqrt(
            mesh.comm.allreduce(np.array([squares.sum(), energy.sum(), noise]))
        )
        # A constant function has neither norm nor error, only the rounding of its values.
        relative = total / norm if norm > noise else 0.0
        indicators = dg0_function(mesh, np.sqrt(squares, out=squares), "eta")
        return ErrorEstimate(indicators, float(total), float(relative))
