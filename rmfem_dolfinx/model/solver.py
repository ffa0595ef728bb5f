"""PETSc solves of symmetric positive definite systems, which raise when they fail."""

import itertools

import numpy as np
from petsc4py import PETSc

from .._compat import cholesky_options, options_in_force
from .._types import Options, SolveError

#: Unknowns up to which a direct solve is used, by dimension.
DIRECT_LIMIT = {1: np.inf, 2: 100_000, 3: 10_000}
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-11, "ksp_atol": 0.0, "ksp_max_it": 2000}
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_serial_numbers = itertools.count()


def solver_options(matrix: PETSc.Mat, dim: int, given: Options | None) -> dict[str, object]:
    """Choose Cholesky when small and CG with multigrid when large, under the user's options."""
    given = dict(given or {})
    if "pc_type" in given:  # Ours might be "preonly", which is right for a factorisation alone.
        return _CG | given
    if matrix.getSize()[0] <= DIRECT_LIMIT[dim] or given.get("ksp_type") == "preonly":
        return {"ksp_type": "preonly"} | cholesky_options(matrix.comm.size) | given
    return _CG | {"pc_type": "gamg"} | given


class Solver:
    """A KSP with options of its own. Its methods are collective."""

    def __init__(
        self, matrix: PETSc.Mat, options: Options, preconditioner: PETSc.Mat | None = None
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
