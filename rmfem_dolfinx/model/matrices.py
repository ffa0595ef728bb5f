"""The matrix of a bilinear form with Dirichlet conditions, and solves with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from .. import _compat
from .._types import Floats, Form, Options, SolveError
from .solver import Solver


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
    """

    def __init__(
        self,
        bilinear: Form,
        bcs: Sequence[fem.DirichletBC],
        choose: Callable[[PETSc.Mat], list[Options]],
        peers: list[Operator] | None = None,
    ) -> None:
        self.form, self.bcs, self._choose = _compat.form(bilinear), list(bcs), choose
        dofs = [bc.dof_indices()[0] for bc in bcs]
        self.fixed = np.unique(np.concatenate([np.zeros(0, np.int32), *dofs]))
        self.matrix = petsc.create_matrix(self.form)
        self.x, self.b = self.matrix.createVecs()
        self._work = fem.Function(bilinear.arguments()[0].ufl_function_space()).x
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
        """Solve for ``b``, and return the result."""
        if solver is None:
            self._lender()._solve(self.b, self.x, transposed)
        else:
            solver.solve(self.b, self.x)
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

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        while True:
            tried = self._failures
            if tried not in self._solvers:
                self._solvers[tried] = Solver(self.matrix, self.choices[tried])
            try:
                self._solvers[tried].solve(b, x, transposed=transposed)
                if tried + 1 < len(self.choices):
                    self._solvers[tried].require_accuracy(b, x, transposed=transposed)
                return
            except SolveError:
                self._solvers.pop(tried).destroy()  # PETSc would remember the failed factor.
                if tried + 1 == len(self.choices):
                    raise
                self._failures += 1

    def require_regular(self) -> None:
        """Refuse a singular matrix, which a factorisation takes for regular after rounding."""
        known, b, x = (self.x.duplicate() for _ in range(3))
        try:
            known.array[:] = 1 + np.cos(np.arange(*known.getOwnershipRange()) ** 2.0) / 2
            self.matrix.mult(known, b)
            with suppress(SolveError):
                self._lender()._solve(b, x, False)
                x.axpy(-1, known)
                if x.norm() < 1e-2 * known.norm():
                    return
        finally:
            for vector in (known, b, x):
                vector.destroy()
        raise SolveError(
            "The system is singular, so its solution is not unique: nothing fixes its level, or "
            "the body can still shift or turn. Add boundary conditions that hold it."
        )

    def close(self) -> None:
        """Free PETSc's objects now, since the garbage collector cannot on several ranks."""
        self.assembled, self._peers = False, []
        for item in (*self._solvers.values(), self.matrix, self.x, self.b):
            item.destroy()
