"""PETSc solves, which raise when they fail, and the options that we choose for them."""

import itertools

import numpy as np
from petsc4py import PETSc

from .._compat import cholesky_options, options_in_force
from .._types import Options, SolveError

#: Unknowns up to which a direct solve is used, by dimension.
DIRECT_LIMIT = {1: np.inf, 2: 100_000, 3: 10_000}
#: The same for a general system, for which multigrid is less sure to work.
_GENERAL_LIMIT = {1: np.inf, 2: 1_000_000, 3: 40_000}
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-11, "ksp_atol": 0.0, "ksp_max_it": 2000}
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_serial_numbers = itertools.count()


def positive_options(matrix: PETSc.Mat, dim: int, given: Options | None) -> list[Options]:
    """Choose Cholesky when small and CG with multigrid when large, under the user's options."""
    given = dict(given or {})
    if "pc_type" in given:  # Ours might be "preonly", which is right for a factorisation alone.
        return [_CG | given]
    direct = {"ksp_type": "preonly"} | cholesky_options(matrix.comm.size) | given
    if matrix.getSize()[0] <= DIRECT_LIMIT[dim] or given.get("ksp_type") == "preonly":
        return [direct]
    return [_CG | {"pc_type": "gamg"} | given, *([] if given else [direct])]


def general_options(matrix: PETSc.Mat, dim: int, given: Options | None) -> list[Options]:
    """Choose for any matrix. The last resort is LU, with pivoting if this PETSc has it."""
    given = {k: v for k, v in (given or {}).items() if not k.lstrip("-").startswith("snes_")}
    iterative = _CG | {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_pc_side": "right"}
    if "pc_type" in given:
        return [(iterative if "ksp_type" not in given else _CG) | given]
    own = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
    size, alone = matrix.getSize()[0], matrix.comm.size == 1
    direct: list[dict[str, object]] = []
    if PETSc.Sys.hasExternalPackage("mumps"):
        mumps = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
        direct = [own, mumps] if alone and size <= DIRECT_LIMIT[dim] / 4 else [mumps]
    elif alone:
        direct = [own]
    else:
        direct = [{"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in own.items()}]
    choices = [{"ksp_type": "preonly"} | options | given for options in direct]
    if size > _GENERAL_LIMIT[dim] and given.get("ksp_type") != "preonly":
        krylov = _CG if is_symmetric(matrix) else iterative
        choices.insert(0, krylov | {"pc_type": "gamg", "ksp_max_it": 500} | given)
    return list(choices)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix equals its transpose, row by row in that row's units. Collective."""
    x, left, right = (matrix.createVecLeft() for _ in range(3))
    x.array[:] = np.cos(np.arange(*x.getOwnershipRange()) ** 2.0)
    matrix.mult(x, left)
    matrix.multTranspose(x, right)
    matrix.getDiagonal(x)
    scale = np.abs(x.array_r) + np.abs(left.array_r)
    odd = bool((np.abs(left.array_r - right.array_r) > 1e-10 * scale).any())
    for vector in (x, left, right):
        vector.destroy()
    return not matrix.comm.tompi4py().allreduce(odd)


def new_prefix() -> str:
    """Return a prefix that no other solver's options have."""
    return f"rmfem_{next(_serial_numbers)}_"


class Solver:
    """A KSP with options of its own. Its methods are collective."""

    def __init__(
        self, matrix: PETSc.Mat, options: Options, preconditioner: PETSc.Mat | None = None
    ) -> None:
        self._options = options
        self._prefix = new_prefix()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(matrix, preconditioner)
        with options_in_force(self._prefix, options):
            self._ksp.setFromOptions()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool = False) -> None:
        """Solve into ``x``, or raise ``SolveError``."""
        # Multigrid and MUMPS read their options as late as the first solve.
        with options_in_force(self._prefix, self._options):
            try:
                (self._ksp.solveTranspose if transposed else self._ksp.solve)(b, x)
            except PETSc.Error as error:
                raise SolveError(f"PETSc could not solve the system: {error}") from error
        reason = self._ksp.getConvergedReason()
        if reason < 0 or not np.isfinite(x.norm()):
            raise SolveError(
                f"The linear solve failed ({_REASONS.get(reason, 'the result is not finite')}) "
                f"after {self._ksp.getIterationNumber()} iterations of {self._ksp.getType()} with "
                f"{self._ksp.getPC().getType()}. Check the data, or pass other petsc_options."
            )

    def precondition(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        """Apply the factor, or one cycle of multigrid, of the last solve."""
        pc = self._ksp.getPC()
        (pc.applyTranspose if transposed else pc.apply)(b, x)

    def require_accuracy(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        """Raise ``SolveError`` if a factorisation without pivoting has lost the solution."""
        if self._ksp.getType() != "preonly":
            return
        matrix, residual = self._ksp.getOperators()[0], b.duplicate()
        (matrix.multTranspose if transposed else matrix.mult)(x, residual)
        residual.axpy(-1, b)
        lost = residual.norm() > 1e-8 * b.norm()
        residual.destroy()
        if lost:
            raise SolveError("The factorisation is not accurate.")

    def destroy(self) -> None:
        """Free the KSP now, since the garbage collector cannot do so on several ranks."""
        self._ksp.destroy()
