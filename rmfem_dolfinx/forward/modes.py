"""The mode of one mesh's posterior, and the Gaussian approximation there."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import least_squares

from .._types import Floats, SolveError
from ..statistics.observations import Observations, whiten
from .maps import ForwardMap

_MAX_SOLVES = 500


class Start(NamedTuple):
    """Where a chain starts."""

    mode: Floats
    factor: Floats  # S, with S Sᵀ the inverse of the Gauss–Newton Hessian.
    found: bool
    misfit: float  # The root mean square of the whitened residuals.


def find_mode(
    forward: ForwardMap, data: Observations, bias: Floats, guess: Floats
) -> tuple[Start, Floats]:
    """Search by Gauss–Newton steps in a trust region.

    Returns:
        The best point reached, and the predictions there without ``bias``.
    """
    try:
        latest = {guess.tobytes(): forward.predict(guess)}
    except SolveError as error:
        raise SolveError(
            f"The model cannot be solved where the search for a mode starts. {error}"
        ) from error
    identity = np.eye(len(guess))
    best = Start(guess, 0.1 * identity, False, np.nan), latest[guess.tobytes()]

    def residuals(xi: Floats) -> Floats:
        if xi.tobytes() not in latest:
            latest.clear()
            latest[xi.tobytes()] = np.full(len(data), np.nan)  # Shrinks the trust region.
            with suppress(SolveError):
                latest[xi.tobytes()] = forward.predict(xi)
        return np.concatenate([whiten(data, latest[xi.tobytes()] + bias - data.values), xi])

    def jacobian(xi: Floats) -> Floats:
        nonlocal best
        r = residuals(xi)
        misfit = float(np.sqrt(np.mean(r[: len(data)] ** 2)))
        best = best[0]._replace(mode=xi.copy(), found=False, misfit=misfit), latest[xi.tobytes()]
        matrix = np.vstack([whiten(data, forward.differentiate(xi)), identity])
        upper = np.linalg.qr(matrix, mode="r")
        factor = scipy.linalg.solve_triangular(upper * np.sign(np.diag(upper))[:, None], identity)
        distance = np.linalg.norm(factor.T @ (matrix.T @ r))  # To the mode, in posterior widths.
        best = best[0]._replace(factor=factor, found=bool(distance < 0.1)), best[1]
        if distance < 1e-4:
            raise StopIteration
        return matrix

    with suppress(StopIteration, SolveError), np.errstate(over="ignore", invalid="ignore"):
        least_squares(
            residuals, guess, jacobian, ftol=1e-15, xtol=1e-15, gtol=None, max_nfev=_MAX_SOLVES
        )
    return best
