"""A problem's solution, in the norm that its equation gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._forms import compile_form
from .._types import Floats, Form, Ints
from ..geometry.lagrange import lagrange_element, lagrange_table
from ..geometry.simplex import cell_sizes
from ..mesh.fields import cell_dofs, lagrange_space, nodes_of
from ..mesh.grid import Grid
from ..mesh.locate import barycentric_in
from ..mesh.patches import Patches
from ..model.discrete import DiscreteProblem
from ..model.quadrature import with_rules
from ..model.solver import is_symmetric
from .calibrated import calibrated_squares, crossing_squares
from .estimate import WeightedField
from .materials import materials
from .norms import FormNorm, stiffness
from .recovery import recovered, recovered_interpolation_error

#: Below this share of the largest value, a negative energy or a function's variation is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Energy:
    """A P1 or P2 function with a norm: ∫ κ∇w·∇w, a bilinear form, or their sum.

    All is collective. The object outlives the problem's solver.

    Attributes:
        field: The function, and κ.
        patches: Its mesh.
        labels: The materials, which no recovery crosses.
        recovered_error: Its error by patch recovery, if that has been needed.
        form: The bilinear form, if the norm has one.
        has_stiffness: Whether the norm has the term of κ.
        is_galerkin: Whether ``recovered_error`` has been projected as Galerkin's method does.
    """

    field: WeightedField
    patches: Patches
    labels: Ints | None
    recovered_error: Floats | None = None
    form: FormNorm | None = None
    has_stiffness: bool = True
    is_galerkin: bool = False

    @property
    def name(self) -> str:
        """The norm's name."""
        return self.field.norm if self.has_stiffness else "energy norm"

    @property
    def degree(self) -> int:
        """That of the function."""
        return self.field.degree

    def __call__(self, values: Floats) -> Floats:
        """Return on each owned cell the squared norm of ``(cells, nodes, components)``."""
        squares = np.zeros(len(values)) if self.form is None else self.form(values).clip(min=0)
        if self.has_stiffness:
            squares += stiffness(self.field.grid, self.field.kappa, values)
        return squares

    @cached_property
    def energies(self) -> Floats:
        """The function's squared norm on each owned cell."""
        return self(self.field.nodal) if self.form else self.field.energies()[0]

    def recover_error(self) -> Floats:
        """Return the error at the nodes of one degree more, ``(cells, nodes, components)``."""
        if self.recovered_error is not None:
            return self.recovered_error
        # As in ``estimate_error``, P2 also counts what no cubic explains.
        fit = recovered if self.degree == 2 else recovered_interpolation_error
        return fit(self.patches, self.labels, self.degree, self.field.nodal)

    def change_from(self, coarse: Self, ancestors: Ints) -> Floats:
        """Return by owned cell the squared distance from a solution on a coarser mesh."""
        grids = coarse.field.grid, self.field.grid
        carried = _prolonged(*grids, ancestors, self.degree, coarse.field.nodal)
        return self(self.field.nodal - carried)

    def form_squares(self) -> Floats:
        """Return the part of η²_K that is not κ∇e·∇e: the reaction and Robin terms'."""
        if self.form is None:
            return np.zeros(self.patches.owned)
        return np.maximum(self.form(self.recover_error()), 0)

    def squares(self) -> Floats:
        """Return η²_K on the owned cells."""
        function = self.field, self.patches, self.labels
        if self.is_galerkin or self.degree == 2:
            return self(self.recover_error()) + crossing_squares(*function)
        return calibrated_squares(*function).clip(min=0) + self.form_squares()

    @cached_property
    def variation(self) -> float:
        """The norm on the cells alone of the function less its mean, or zero for a constant.

        The norm itself is larger in kelvin than in degrees Celsius, and has no bound if a stiff
        Robin condition or a penalty stands for Dirichlet data.
        """
        grid, nodal = self.field.grid, self.field.nodal
        comm, volumes = grid.comm, cell_sizes(grid.x, grid.cells)[0]
        mean = comm.allreduce(volumes @ nodal.mean(axis=1)) / comm.allreduce(volumes.sum())
        spread = comm.allreduce(np.abs(nodal - mean).max(initial=0), op=MPI.MAX)
        if spread <= max(_ROUNDING, 64 * grid.eps) * np.abs(mean).max():
            return 0.0
        squares = self.energies
        if self.form:
            squares = self.form.on_cells(nodal - mean).clip(min=0)
            squares += self.field.energies()[0] if self.has_stiffness else 0
        return float(np.sqrt(comm.allreduce(squares.sum())))


def energy_of(problem: DiscreteProblem, uh: fem.Function, *, own: bool = True) -> Energy:
    """Return a solution in its problem's energy norm, or if it has none, the H¹ seminorm.

    Collective. A problem has one if its Jacobian is symmetric and positive.

    Args:
        problem: The problem.
        uh: Its solution.
        own: If False, take the H¹ seminorm in any case.
    """
    grid, kappa = problem.grid, problem.kappa if own else None
    field = WeightedField(uh, kappa, grid.domain, quadratic=True)
    only_a_form = problem.kappa is None and problem.has_equation
    patches = Patches(grid)
    labels = materials(patches, problem.jacobian if only_a_form else field.conductivity)
    energy = Energy(field, patches, labels)

    if kappa is not None and problem.other_terms:
        energy = replace(energy, form=FormNorm(grid, problem.other_terms, field.degree + 1))
    elif own and only_a_form:
        energy = _in_norm_of_form(problem, energy)
    if not energy.has_stiffness or (kappa is not None and kappa.shape):
        error = _less_galerkin_projection(problem, field.degree, energy.recover_error())
        energy = replace(energy, recovered_error=error, is_galerkin=True)
    return energy


def _in_norm_of_form(problem: DiscreteProblem, energy: Energy) -> Energy:
    """Take the Jacobian for the norm, if it is symmetric, and positive on u and on its error."""
    if not problem.operator.assembled:
        problem.operator.assemble_matrix()
    if not is_symmetric(problem.operator.matrix):
        return energy
    form = FormNorm(problem.grid, _without_penalties(problem.jacobian), energy.degree + 1)
    energy = replace(energy, recovered_error=(error := energy.recover_error()))
    if all(never_negative(problem.grid.comm, form(w)) for w in (energy.field.nodal, error)):
        return replace(energy, form=form, has_stiffness=False)
    return energy


def _without_penalties(form: Form) -> Form:
    """Drop the facet terms of a form if they hold the cells' size, as Nitsche's do.

    They grow without bound as the cells shrink, and would dwarf any error.
    """
    on_facets = ufl.Form([i for i in form.integrals() if i.integral_type() != "cell"])
    geometry = ufl.algorithms.extract_type(on_facets, ufl.classes.GeometricQuantity)
    if all(isinstance(one, ufl.SpatialCoordinate | ufl.FacetNormal) for one in geometry):
        return form
    return ufl.Form(form.integrals_by_type("cell"))


def never_negative(comm: MPI.Comm, squares: Floats) -> bool:
    """Tell whether no cell's energy is below zero, but for rounding. Collective."""
    largest = comm.allreduce(squares.max(initial=0), op=MPI.MAX)
    return not comm.allreduce(int((squares < -_ROUNDING * largest).sum()))


def _less_galerkin_projection(problem: DiscreteProblem, degree: int, error: Floats) -> Floats:
    """Return an interpolation error less its projection, in the energy, on the solution's space.

    In a norm with strong and weak directions, an interpolant has several times the error of
    the best approximation, which is what Galerkin's method finds.
    """
    space, owned = problem.u.function_space, slice(len(problem.grid.cells))
    w = fem.Function(lagrange_space(space, degree + 1, "DG"))
    w.x.array[cell_dofs(w.function_space, owned)] = error
    w.x.scatter_forward()
    load: Form = ufl.replace(problem.jacobian, {problem.jacobian.arguments()[1]: w})
    projection = problem.solve_linearised(
        fem.assemble_vector(compile_form(with_rules(load, 1))).array
    )
    raising = lagrange_table(degree, nodes_of(w.function_space))
    return error - raising @ projection[cell_dofs(space, owned)]


def _prolonged(grid: Grid, fine: Grid, ancestors: Ints, degree: int, values: Floats) -> Floats:
    """Return a function ``(owned cells, nodes, components)`` on a nested refinement."""
    dim, nodes = grid.dim, lagrange_element(grid.dim, degree).points
    result = np.empty((len(ancestors), *values.shape[1:]))
    for start in range(0, len(ancestors), 2**15):
        rows = slice(start, start + 2**15)
        places = fine.points_at(nodes, rows).reshape(-1, dim)
        weights = barycentric_in(grid, ancestors[rows].repeat(len(nodes)), places)
        basis = lagrange_table(degree, weights[:, 1:]).reshape(-1, len(nodes), len(nodes))
        result[rows] = basis @ values[ancestors[rows]]
    return result
