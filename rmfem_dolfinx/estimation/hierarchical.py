"""The error in a norm for any element: the size of a Newton step in the enriched space.

This is the hierarchical estimator of Bank and Smith (1993), with a global solve. So it also sees
error that arises far from where it is felt.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._types import Expr, Floats, Form, Ints
from ..geometry.simplex import cell_sizes
from ..mesh.fields import Field, field_dofs, fields_of, is_mixed
from ..mesh.grid import Grid
from ..mesh.transfer import prolong
from ..model.discrete import DiscreteProblem
from ..model.quadrature import with_rules
from ..model.solver import is_symmetric
from .dirichlet_error import with_dirichlet_error
from .energy import never_negative
from .enriched_space import EnrichedSpace, enrich
from .enrichment import EnrichedSolver
from .norms import CellIntegrals
from .primal_dual import enriched_residual, recovered_errors

#: A field below this share of the whole solution, in norm, is rounding.
_ROUNDING = 1e-10
_NAMES = {
    "H1": "H¹ seminorm",
    "L2": "broken H¹ seminorm",
    "HDiv": "H(div) norm",
    "HCurl": "H(curl) norm",
}


@dataclass(frozen=True)
class CellNorms:
    """A squared norm on V⁺, cell by cell, with a part for each field. Calls are collective.

    Attributes:
        name: What is measured.
        rich: V⁺.
        w: The function that ``parts`` measure.
        parts: The squared norms.
        pinned: The fields that are measured up to a constant, as a pinned pressure is.
    """

    name: str
    rich: EnrichedSpace
    w: fem.Function
    parts: list[CellIntegrals]
    pinned: tuple[Field, ...] = ()

    def __call__(self, values: Floats) -> Floats:
        """Return ``(parts, owned cells)`` for a vector of V⁺."""
        self.w.x.array[:] = _less_means(self.rich, values, self.pinned)
        return np.array([part() for part in self.parts])


@dataclass(frozen=True)
class HierarchicalError:
    """A solution's error in a norm. It outlives the problem's solver.

    Attributes:
        uh: The solution.
        norms: Measures functions in its enriched space.
        squares: η²_K on the owned cells, in proportion to each field's relative error.
        energies: The solution's squared norm on them.
        variation: The error at which the worst field would be as wrong as it varies, or zero for a
            constant. A tolerance on the fields' sum alone would hide those in small units.
    """

    uh: fem.Function
    norms: CellNorms
    squares: Floats
    energies: Floats
    variation: float

    @property
    def name(self) -> str:
        """The norm's name."""
        return self.norms.name

    @property
    def degree(self) -> int:
        """The power of h at which the error should fall."""
        return max(self.norms.rich.degree, 1)

    def change_from(self, coarse: Self, ancestors: Ints) -> Floats:
        """Return by owned cell the squared distance from a solution on a coarser mesh."""
        carried = fem.Function(self.uh.function_space)
        prolong(coarse.uh, carried, ancestors)
        change = self.norms.rich.raising @ (self.uh.x.array - carried.x.array)
        return self.norms(change).sum(axis=0).clip(min=0)


def hierarchical_error(problem: DiscreteProblem, *, own: bool = True) -> HierarchicalError:
    """Estimate the error of a problem that has been solved. Collective.

    Args:
        problem: The problem.
        own: Whether the norm may be the energy, where there is one.
    """
    grid, u, rich = problem.grid, problem.u, enrich(problem)
    guess = with_dirichlet_error(problem, rich, *recovered_errors(problem, rich, [u]))
    if not problem.operator.assembled:  # Newton's method leaves that of an earlier iterate.
        problem.solve_linearised(np.zeros_like(u.x.array))
    with closing(EnrichedSolver(problem, rich)) as solver:
        error = solver.error(enriched_residual(problem, rich), guess, adjoint=False).error
    raised = rich.raising @ u.x.array

    norms = _energy(problem, rich) if own else None
    if norms is None or not all(_is_positive(norms, w) for w in (raised, error)):
        norms = _sobolev_norms(problem, rich)
    varying = _less_means(rich, raised, fields_of(rich.space))
    measured = (norms(w).clip(min=0) for w in (error, varying, varying + error))
    squares, variation = _field_by_field(grid, *measured)
    spread, level = (
        grid.comm.allreduce(np.abs(w).max(initial=0), MPI.MAX) for w in (varying, raised)
    )
    if spread <= _ROUNDING * level:
        variation = 0.0
    return HierarchicalError(u, norms, squares, norms(raised).clip(min=0).sum(axis=0), variation)


def _is_positive(norms: CellNorms, w: Floats) -> bool:
    comm, squares = norms.rich.grid.comm, norms(w)
    return never_negative(comm, squares) and comm.allreduce(squares.sum()) > 0


def _less_means(rich: EnrichedSpace, values: Floats, fields: Sequence[Field]) -> Floats:
    """Return a vector of V⁺ with about the mean taken from each of these Lagrange fields."""
    grid, values = rich.grid, values.copy()
    for field in (field for field in fields if field.is_lagrange):
        dofs, volumes = (
            field_dofs(rich.space, field, slice(None)),
            cell_sizes(grid.x, grid.cells)[0],
        )
        integral = grid.comm.allreduce(volumes @ values[dofs[: len(volumes)]].mean(axis=1))
        values[dofs] -= integral / grid.comm.allreduce(volumes.sum())
    return values


def _field_by_field(
    grid: Grid, of_error: Floats, of_solution: Floats, of_exact: Floats
) -> tuple[Floats, float]:
    """Return ``squares`` and ``variation``, from squared norms ``(fields, owned cells)``."""
    errors, sizes, exact = (
        grid.comm.allreduce(s.sum(axis=1)) for s in (of_error, of_solution, of_exact)
    )
    # No relative tolerance can be met by a field that is zero, as a pressure may be.
    counts = (exact > errors) & (sizes > _ROUNDING**2 * sizes.sum())
    relative = np.append(errors[counts] / sizes[counts], errors.sum() / (sizes.sum() or np.inf))
    if len(errors) == 1 or not relative.max():
        return of_error.sum(axis=0), float(np.sqrt(sizes.sum()))
    weights = np.where(counts, 1 / np.where(counts, sizes, 1), 1 / sizes.sum())
    squares = weights @ of_error * (errors.sum() / (weights @ errors))
    return squares, float(np.sqrt(errors.sum() / relative.max()))


def _energy(problem: DiscreteProblem, rich: EnrichedSpace) -> CellNorms | None:
    """Return the Jacobian's integrals over cells, if it is symmetric and has but one field.

    Those over facets are left out, since penalties grow without bound as the cells shrink.
    """
    if len(fields_of(rich.space)) > 1 or not is_symmetric(problem.operator.matrix):
        return None
    w = fem.Function(rich.space)
    on_cells: Form = ufl.Form(problem.jacobian.integrals_by_type("cell"))
    functional = ufl.replace(on_cells, dict.fromkeys(problem.jacobian.arguments(), w))
    return CellNorms("energy norm", rich, w, [CellIntegrals(rich.grid, with_rules(functional, 2))])


def _sobolev_norms(problem: DiscreteProblem, rich: EnrichedSpace) -> CellNorms:
    """Return for each field the norm of its space; or of L², if the equation takes no derivative.

    The domain's length gives a divergence or a curl the units of its field.
    """
    grid, w, fields = problem.grid, fem.Function(rich.space), fields_of(rich.space)
    length, names, parts, pinned = fem.Constant(grid.mesh, grid.length()), [], [], []
    for field, differentiated in zip(fields, _differentiated(problem)):
        part, name = _part(w, field), _NAMES[field.continuity]
        if field.continuity in ("HDiv", "HCurl"):
            derivative = ufl.div(part) if field.continuity == "HDiv" else ufl.curl(part)
            density = ufl.inner(part, part) + length**2 * ufl.inner(derivative, derivative)
        elif differentiated:
            density = ufl.inner(ufl.grad(part), ufl.grad(part))
        else:
            density, name = ufl.inner(part, part), "L² norm"
            if grid.comm.allreduce(rich.held[field_dofs(rich.space, field, slice(None))].sum()):
                pinned.append(field)
        names.append(name)
        parts.append(CellIntegrals(grid, density * ufl.dx(grid.mesh)))
    return CellNorms(" and ".join(dict.fromkeys(names)), rich, w, parts, tuple(pinned))


def _part(w: Expr, field: Field) -> Expr:
    for i in field.path:
        w = ufl.split(w)[i]
    return w


def _differentiated(problem: DiscreteProblem) -> list[bool]:
    """Tell for each field whether the Jacobian has its test and trial functions' gradients."""
    space, jacobian = problem.u.function_space, problem.jacobian
    on_cells = ufl.algorithms.expand_derivatives(ufl.Form(jacobian.integrals_by_type("cell")))
    everything = set(range(sum(len(field.components) for field in fields_of(space))))
    found = {argument: set[int]() for argument in jacobian.arguments()}
    for node in ufl.algorithms.extract_type(on_cells, ufl.classes.Operator):
        for operand in node.ufl_operands:
            if isinstance(operand, ufl.classes.Grad) and operand.ufl_operands[0] in found:
                indexed = isinstance(node, ufl.classes.Indexed) and is_mixed(space)
                index: Expr = node.ufl_operands[1][0] if indexed else None
                one = isinstance(index, ufl.classes.FixedIndex)
                found[operand.ufl_operands[0]] |= {int(index)} if one else everything
    both = set.intersection(*found.values())
    return [
        field.degree > 0 and not both.isdisjoint(field.components) for field in fields_of(space)
    ]
