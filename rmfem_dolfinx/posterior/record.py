"""The numbers that a run leaves, which the report, the file and ``Posterior`` all read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats
from ..statistics.fields import Field
from ..statistics.observations import Observations, whiten
from ..statistics.priors import KLPrior

#: The arguments that decide a run, as JSON holds them.
Settings = dict[str, Any]

#: Every rank keeps this many draws at most, evenly spaced, for intervals and for κ.
_POOL = 50_000


def pooled_rows(k: int, chains: int, draws: int) -> slice:
    """Return which of chain k's draws go into the pool."""
    stride = -(-chains * draws // _POOL)
    return slice(-k * draws % stride, None, stride)


@dataclass(eq=False)
class Record:
    """A run's results, and the moments of the chains' mixture. ``Posterior`` describes them."""

    samples: Floats | None
    pool: Floats
    statistics: dict[str, np.ndarray]  # A row for each chain.
    bias: Floats
    residuals: Floats
    settings: Settings
    prior: KLPrior
    observations: Observations
    conductivity: Field

    def __post_init__(self) -> None:
        chains = self.statistics
        within, between = chains["variance"].mean(axis=0), chains["mean"].var(axis=0)
        self.mean: Floats = chains["mean"].mean(axis=0)
        self.std: Floats = np.sqrt(within + between)
        self.mesh_share: Floats = between / np.maximum(within + between, 1e-300)
        if not self.settings["random_mesh"]:  # Chains on one mesh differ by chance alone.
            self.mesh_share = np.zeros_like(between)
        self.acceptance, self.failures = chains["acceptance"], chains["failures"]
        self.ess, self.rhat = chains["ess"], chains["rhat"]
        self.misfit = float(np.sqrt(np.mean(whiten(self.observations, self.residuals) ** 2)))

    def interval(self, probability: float) -> tuple[Floats, Floats]:
        """Return the ends of each mode's central interval."""
        low, high = np.quantile(self.pool, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
        return low, high
