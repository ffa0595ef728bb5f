"""The matrix of a bilinear form with Dirichlet conditions, and solves with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._forms import compile_form
from .._types import Floats, Form, Options, SolveError
from ..mesh.fields import component_of_dofs
from .acceptance import ROUNDING, FieldNorms, scattered
from .solver import Solver

#: A matrix is singular to working precision if refinement changes a solution by this share.
_NO_DIGITS_LEFT = 1e-2


class Operator:
    """A PETSc matrix with its vectors and solver. All is collective.

    Arrays are in the order of the space, ghosts included.

    Args:
        bilinear: The form.
        bcs: Its conditions.
        choose: From the assembled matrix to solver options, in the order to try them.
        peers: Operators whose factor serves here whenever their matrix is the same. This one
            joins the list.

    Attributes:
        fixed: The dofs that have Dirichlet values.
        owned_fixed: Those of them that this rank owns.
    """

    def __init__(
        self,
        bilinear: Form,
        bcs: Sequence[fem.DirichletBC],
        choose: Callable[[PETSc.Mat], list[Options]],
        peers: list[Operator] | None = None,
    ) -> None:
        self.form, self.bcs, self._choose = compile_form(bilinear), list(bcs), choose
        dofs = [bc.dof_indices()[0] for bc in bcs]
        self.fixed = np.unique(np.concatenate([np.zeros(0, np.int32), *dofs]))
        self.matrix = petsc.create_matrix(self.form)
        self.x, self.b = self.matrix.createVecs()
        self.owned_fixed = self.fixed[self.fixed < self.x.getLocalSize()]
        self._space = bilinear.arguments()[0].ufl_function_space()
        self._work = fem.Function(self._space).x
        self._peers = [] if peers is None else peers
        self._earlier, self._failures = len(self._peers), 0
        self._solvers: dict[int, Solver] = {}
        self._peers.append(self)
        self.assembled = False

    def assemble_matrix(self) -> None:
        """Assemble it for the data as they now stand."""
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.form, bcs=self.bcs)
        self.matrix.assemble()
        self.assembled, self._failures = True, 0

    def set_rhs(self, parts: Floats, lift_from: Floats | None = None) -> None:
        """Set ``b`` to the sum of the ranks' ``parts``, and to zero at fixed dofs.

        With ``lift_from``, first take away what it costs to move from there to the Dirichlet data.
        """
        self._work.array[:] = parts
        if lift_from is not None:
            fem.apply_lifting(self._work.array, [self.form], [self.bcs], x0=[lift_from])
        self._work.scatter_reverse(la.InsertMode.add)
        self._work.array[self.fixed] = 0
        self.b.array[:] = self._work.array[: self.b.getLocalSize()]

    def with_ghosts(self, x: PETSc.Vec) -> Floats:
        """Return a vector as an array, with zero at fixed dofs."""
        self._work.array[: x.getLocalSize()] = x.array_r
        self._work.scatter_forward()
        self._work.array[self.fixed] = 0
        return self._work.array.copy()

    def solve_free(self, solver: Solver | None = None, *, transposed: bool = False) -> Floats:
        """Solve for ``b``, and return the result. Another ``solver`` is taken at its word."""
        if solver is None:
            self.solve_into(self.b, self.x, transposed=transposed)
        else:
            solver.apply(self.b, self.x)
        return self.with_ghosts(self.x)

    def precondition(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        """Solve roughly and cheaply, with what the last solve has set up."""
        lender = self._lender()
        lender._solvers[lender._failures].precondition(b, x, transposed=transposed)

    def _lender(self) -> Operator:
        for peer in self._peers[: self._earlier]:
            alike = peer.assembled and peer.matrix.getSize() == self.matrix.getSize()
            if alike and peer.matrix.equal(self.matrix):
                return peer
        return self

    @cached_property
    def choices(self) -> list[Options]:
        """The solvers to try."""
        return self._choose(self.matrix)

    @cached_property
    def norms(self) -> FieldNorms:
        """Measures vectors in each component of the space."""
        return FieldNorms(self.matrix, component_of_dofs(self._space)[: self.x.getLocalSize()])

    def solve_into(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool = False) -> None:
        """Solve by the first of the ``choices`` that succeeds, or raise ``SolveError``."""
        if (lender := self._lender()) is not self:
            return lender.solve_into(b, x, transposed=transposed)
        while True:
            tried = self._failures
            if tried not in self._solvers:
                self._solvers[tried] = Solver(self.matrix, self.choices[tried], norms=self.norms)
            try:
                return self._solvers[tried].solve(b, x, transposed=transposed)
            except SolveError:
                self._solvers.pop(tried).destroy()  # PETSc would remember the failed factor.
                if tried + 1 == len(self.choices):
                    raise
                self._failures += 1

    def has_free_level(self) -> bool:
        """Tell whether a constant added to some component leaves every equation as it is."""
        for component in range(self.norms.count):
            ones = (self.norms.field == component).astype(np.float64)
            ones[self.owned_fixed] = 0
            terms = self.norms.of_terms(ones)
            if terms.any() and (self.norms.of_product(ones) <= ROUNDING * terms).all():
                return True
        return False

    def is_singular(self) -> bool:
        """Tell after a solve whether the matrix is singular, which rounding hides from a factor.

        One step of iterative refinement then changes the solution for an arbitrary load
        altogether, in any units. An iterative solver reveals only a free level.
        """
        if self.has_free_level():
            return True
        lender = self._lender()
        solver = lender._solvers.get(lender._failures)
        if solver is None or not solver.is_direct:
            return False
        b, x, change = (self.x.duplicate() for _ in range(3))
        try:
            b.array[:] = 1 + scattered(b) / 2
            b.array[self.owned_fixed] = 0
            solver.precondition(b, x, transposed=False)
            self.matrix.mult(x, change)
            b.axpy(-1, change)
            solver.precondition(b, change, transposed=False)
            return not (self.norms(change) <= _NO_DIGITS_LEFT * self.norms(x)).all()
        finally:
            for vector in (b, x, change):
                vector.destroy()

    def close(self) -> None:
        """Free PETSc's objects now, since the garbage collector cannot on several ranks."""
        self.assembled, self._peers = False, []
        for item in (*self._solvers.values(), self.matrix, self.x, self.b):
            item.destroy()
