"""The error of a solution or of an adjoint: one Newton step in the enriched space.

A direct solve finds it for any element. For one continuous Lagrange field a few Krylov steps do,
from patch recovery. That is close where all is smooth, and far off beside a singularity, where
local steps mend it.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._forms import compile_form
from .._types import Floats, SolveError
from ..mesh.fields import lagrange_degree
from ..model.discrete import DiscreteProblem
from ..model.quadrature import with_rules
from ..model.solver import Solver, general_options, is_symmetric
from .enriched_space import EnrichedSpace

#: The steps end once the residual has fallen by this factor. A goal feels its square.
_REDUCTION, _MOST_STEPS = 0.03, 60


class EnrichedError(NamedTuple):
    """An error in the enriched space. Arrays are vectors of that space.

    Attributes:
        error: The guess, plus a correction in the solution's own space, plus ``rough``.
        guess: What the solve began with.
        residual: What ``error`` leaves.
        rough: What only the enriched space could add.
        rough_load: The matrix times that.
    """

    error: Floats
    guess: Floats
    residual: Floats
    rough: Floats
    rough_load: Floats


class EnrichedSolver:
    """A problem's Jacobian in the enriched space. All is collective.

    The Krylov steps are preconditioned by the diagonal, plus the problem's own solver. So they do
    not depend on the ranks.

    Args:
        problem: It must have been solved with since its Jacobian last changed.
        rich: Its enriched space.
    """

    def __init__(self, problem: DiscreteProblem, rich: EnrichedSpace) -> None:
        self._problem, self._rich = problem, rich
        test, trial = problem.jacobian.arguments()
        arguments = {test: ufl.TestFunction(rich.space), trial: ufl.TrialFunction(rich.space)}
        form = with_rules(ufl.replace(problem.jacobian, arguments), 2)
        self._matrix = petsc.assemble_matrix(compile_form(form))
        self._matrix.assemble()
        self._x, self._b = self._matrix.createVecs()
        self._work = fem.Function(rich.space).x
        self._free = ~rich.held[rich.owned]
        self._free_raising = rich.raising[: len(self._free)] * self._free[:, None]
        self._matrix.getDiagonal(self._x)
        diagonal = np.abs(self._x.array_r)
        self._jacobi = np.divide(self._free, diagonal, out=0 * diagonal, where=diagonal > 0)
        self._symmetric = problem.is_positive or is_symmetric(self._matrix)
        self._transposed = False
        self._direct: tuple[Solver, PETSc.Mat] | None = None

    def error(self, residual: Floats, guess: Floats, *, adjoint: bool) -> EnrichedError:
        """Return the error that has this residual, from a guess that meets its Dirichlet data."""
        self._transposed, owned = adjoint and not self._symmetric, len(self._free)
        left = residual - self._times(guess)
        smooth = self._with_ghosts(self._in_own_space(left[:owned]))
        left -= self._times(smooth)
        self._b.array[:] = left[:owned]
        if not self._iterated():
            self._solve_directly()
        rough = self._with_ghosts(self._x.array_r)
        rough_load = self._times(rough)
        return EnrichedError(guess + smooth + rough, guess, left - rough_load, rough, rough_load)

    def _with_ghosts(self, owned: Floats) -> Floats:
        self._work.array[: len(owned)] = owned
        self._work.scatter_forward()
        return self._work.array.copy()

    def _times(self, values: Floats) -> Floats:
        self._x.array[:] = values[: len(self._free)]
        matrix = self._matrix
        (matrix.multTranspose if self._transposed else matrix.mult)(self._x, self._b)
        return self._with_ghosts(self._b.array_r)

    def _in_own_space(self, residual: Floats) -> Floats:
        """Return the correction that the problem's own solver finds, roughly. Owned dofs only."""
        operator = self._problem.operator
        operator.set_rhs(residual @ self._free_raising)
        operator.precondition(operator.b, operator.x, transposed=self._transposed)
        return self._free_raising @ operator.with_ghosts(operator.x)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        """Precondition, for PETSc. Held dofs get no step, and their residuals do not count."""
        out.array[:] = self._in_own_space(residual.array_r) + self._jacobi * residual.array_r

    applyTranspose = apply

    def _iterated(self) -> bool:
        """Take the Krylov steps, if they suit the element, and tell whether they served."""
        if lagrange_degree(self._rich.space) is None:
            return False
        return (self._symmetric and self._iterate("cg")) or self._iterate("gmres")

    def _iterate(self, method: str) -> bool:
        ksp = PETSc.KSP().create(self._matrix.comm)
        try:
            ksp.setOperators(self._matrix)
            ksp.setType(method)
            ksp.setTolerances(rtol=_REDUCTION, atol=0.0, max_it=_MOST_STEPS)
            if method == "cg":
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self)
            (ksp.solveTranspose if self._transposed else ksp.solve)(self._b, self._x)
            return ksp.getConvergedReason() > 0 or ksp.getIterationNumber() == _MOST_STEPS
        finally:
            ksp.destroy()

    def _solve_directly(self) -> None:
        if self._direct is None:
            matrix = self._matrix.copy()
            held = matrix.getOwnershipRange()[0] + np.flatnonzero(~self._free)
            matrix.zeroRowsColumns(held.astype(PETSc.IntType))
            options = general_options(matrix, self._problem.grid.dim, None)[-1]
            self._direct = Solver(matrix, options), matrix
        self._b.array[:] *= self._free
        (solver, matrix), left = self._direct, self._b.duplicate()
        try:
            solver.solve(self._b, self._x, transposed=self._transposed)
            # A singular matrix passes the solver's own test, by a solution of rounding errors.
            (matrix.multTranspose if self._transposed else matrix.mult)(self._x, left)
            left.axpy(-1, self._b)
            if left.norm() > _REDUCTION * self._b.norm():
                raise SolveError("Its matrix is singular.")
        except SolveError as error:
            raise SolveError(
                "The error cannot be estimated, since the equation cannot be solved with every "
                "field one degree higher. Its form must hold for that degree too, which one "
                f"without gradients, as for finite volumes, does not. {error}"
            ) from error
        finally:
            left.destroy()

    def close(self) -> None:
        """Free PETSc's objects."""
        for item in (*(self._direct or ()), self._matrix, self._x, self._b):
            item.destroy()
