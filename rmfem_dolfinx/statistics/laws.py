"""Prior laws of one number, each a map from a standard normal ξ to the user's units."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import ndtr

from .._jit import inline
from .._types import Floats, positive

NORMAL, LOG_NORMAL, UNIFORM = range(3)


def _finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Normal:
    """The law of mean + std · ξ, for a number of either sign."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", _finite("The mean of a Normal", self.mean))
        object.__setattr__(self, "std", positive("The std of a Normal", self.std))


@dataclass(frozen=True)
class LogNormal:
    """The law of median · exp(log_std · ξ), for a positive number.

    With ``log_std=0.5``, 95% of it lies within a factor of 2.7 of the median.
    """

    median: float
    log_std: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "median", positive("The median of a LogNormal", self.median))
        object.__setattr__(self, "log_std", positive("The log_std of a LogNormal", self.log_std))


@dataclass(frozen=True)
class Uniform:
    """The law of low + (high − low) Φ(ξ), for a number between two bounds."""

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, _finite(f"{name} of a Uniform", getattr(self, name)))
        if self.low >= self.high:
            raise ValueError(
                f"A Uniform needs low < high, but low is {self.low:g} and high is {self.high:g}."
            )


Law = Normal | LogNormal | Uniform

#: The name under which a file stores each law.
LAWS: dict[str, type[Law]] = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}


def coded(law: Law) -> tuple[int, float, float]:
    """Return a law as the three numbers that ``value_and_slope`` takes."""
    if isinstance(law, Normal):
        return NORMAL, law.mean, law.std
    if isinstance(law, LogNormal):
        return LOG_NORMAL, law.median, law.log_std
    return UNIFORM, law.low, law.high - law.low


@inline
def value_and_slope(kind: int, a: float, b: float, xi: float) -> tuple[float, float]:
    """Return ``law_value`` and its derivative, in a kernel."""
    if kind == NORMAL:
        return a + b * xi, b
    if kind == LOG_NORMAL:
        value = a * math.exp(b * xi)
        return value, b * value
    slope = b * math.exp(-xi * xi / 2) / math.sqrt(2 * math.pi)
    return a + b * math.erfc(-xi / math.sqrt(2)) / 2, slope


def law_value(law: Law, xi: Floats | float) -> Floats:
    """Return the values in the user's units, in the shape of ``xi``."""
    kind, a, b = coded(law)
    if kind == LOG_NORMAL:
        with np.errstate(over="ignore"):
            return a * np.exp(b * xi)
    return a + b * (np.asarray(xi) if kind == NORMAL else ndtr(xi))


def law_slope(law: Law, xi: float) -> float:
    """Return the derivative of ``law_value``."""
    kind, _, b = coded(law)
    if kind == UNIFORM:
        return b * math.exp(-xi * xi / 2) / math.sqrt(2 * math.pi)
    return b if kind == NORMAL else b * float(law_value(law, xi))
