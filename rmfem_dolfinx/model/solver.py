"""PETSc solves of symmetric positive definite systems, which raise when they fail."""

import gc
import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

#: Unknowns up to which a direct solve is used, by dimension.
DIRECT_LIMIT = {1: np.inf, 2: 100_000, 3: 10_000}
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-11, "ksp_atol": 0.0, "ksp_max_it": 2000}
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_serial_numbers = itertools.count()


class SolveError(RuntimeError):
    """A solve failed or overflowed. Raise it in your own model to have a proposal rejected."""


def free_leftovers(comm: MPI.Comm, solves: int) -> None:
    """Free what a user's model has dropped, after that many ``solves``. Collective.

    A ``Function`` that was interpolated into sits in a reference cycle with its communicators.
    Python counts objects, not communicators, so it could collect them too late.
    """
    if solves % 64 == 0:
        gc.collect()
    PETSc.garbage_cleanup(comm)


def cholesky_options(ranks: int) -> dict[str, Any]:
    """Return options for a Cholesky factor with the best package that this PETSc has."""
    if ranks == 1:
        # PETSc's test for a zero pivot is absolute, and would refuse a κ in small units.
        ordering = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
        return {"pc_type": "cholesky", **ordering}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return {"pc_type": "redundant"}


def solver_options(matrix: PETSc.Mat, dim: int, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Choose Cholesky when small and CG with multigrid when large, under the user's options."""
    given = dict(given or {})
    if "pc_type" in given:  # Ours might be "preonly", which is right for a factorisation alone.
        return _CG | given
    if matrix.getSize()[0] <= DIRECT_LIMIT[dim] or given.get("ksp_type") == "preonly":
        return {"ksp_type": "preonly"} | cholesky_options(matrix.comm.size) | given
    return _CG | {"pc_type": "gamg"} | given


@contextmanager
def options_in_force(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's global database for the length of a block."""
    database = PETSc.Options()
    names = {prefix + key.lstrip("-"): value for key, value in options.items()}
    for name, value in names.items():
        database[name] = value
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)


class Solver:
    """A KSP with options of its own. Its methods are collective."""

    def __init__(
        self, matrix: PETSc.Mat, options: Mapping[str, Any], preconditioner: PETSc.Mat | None = None
    ) -> None:
        self._options = options
        self._prefix = f"rmfem_{next(_serial_numbers)}_"
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(matrix, preconditioner)
        with options_in_force(self._prefix, options):
            self._ksp.setFromOptions()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve into ``x``, or raise ``SolveError``."""
        # Multigrid and MUMPS read their options as late as the first solve.
        with options_in_force(self._prefix, self._options):
            try:
                self._ksp.solve(b, x)
            except PETSc.Error as error:
                raise SolveError(f"PETSc could not solve the system: {error}") from error
        reason = self._ksp.getConvergedReason()
        if reason < 0 or not np.isfinite(x.norm()):
            raise SolveError(
                f"The linear solve failed ({_REASONS.get(reason, 'the result is not finite')}) "
                f"after {self._ksp.getIterationNumber()} iterations of {self._ksp.getType()} with "
                f"{self._ksp.getPC().getType()}. Check the data, or pass other petsc_options."
            )

    def destroy(self) -> None:
        """Free the KSP now, since the garbage collector cannot do so on several ranks."""
        self._ksp.destroy()
