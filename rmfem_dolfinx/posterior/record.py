"""The numbers that a run leaves, which the report, the file and ``Posterior`` all read."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..inverse.bias_correction import Reference
from ..inverse.likelihood import Likelihood
from ..statistics.fields import StoredField
from .fit import standardised

#: What JSON holds, by name.
Json = dict[str, Any]
#: The arguments that decide a run.
Settings = Json
#: Arrays with a row for each chain and kept draw, by ArviZ's group and then by name.
ArvizGroups = dict[str, dict[str, np.ndarray]]

#: What a sampler asks of the density. With "nothing" it draws from the Laplace approximation.
Needs = Literal["nothing", "value", "gradient", "jacobian"]

#: The keys under which files store the fields that are named otherwise here. They never change.
_STORED_KEYS = {"map_point": "mode", "map_found": "mode_found", "warnings": "concerns"}

#: Every rank keeps this many draws at most, evenly spaced, for intervals and for κ.
_POOL = 50_000
#: Past these, a chain has not mixed: Gelman's classical limit, and the least ESS that tests it.
MAX_RHAT, MIN_ESS = 1.1, 20


def to_stored_keys[T](values: dict[str, T]) -> dict[str, T]:
    """Return fields under the keys that files have for them."""
    return {_STORED_KEYS.get(name, name): value for name, value in values.items()}


def from_stored_keys[T](stored: dict[str, T]) -> dict[str, T]:
    """Undo ``to_stored_keys``."""
    names = {key: name for name, key in _STORED_KEYS.items()}
    return {names.get(key, key): value for key, value in stored.items()}


def pooled_rows(k: int, chains: int, draws: int) -> slice:
    """Return which of chain k's draws go into the pool."""
    stride = -(-chains * draws // _POOL)
    return slice(-k * draws % stride, None, stride)


class Diagnostics(NamedTuple):
    """What the checks found, as JSON holds it. What an older format lacks has its default."""

    misfit_limit: float = 3.0  # Correct data seldom exceed it.
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # On the unknowns that the data leave open.
    chance_is_mesh: bool = False  # Format 1 counted Monte Carlo variance in the mesh's share.
    fit: tuple[str, ...] = ()  # Warnings on the residuals and the prior, which a misfit's includes.
    choice: str = ""  # Why the sampler was chosen, if the user left that open.
    check: str = ""  # What independent draws said, unless it is among the warnings.


@dataclass(eq=False)
class PosteriorRecord:
    """A run's results, and the moments of the chains' mixture. ``Posterior`` describes them."""

    samples: Floats | None
    pool: Floats
    statistics: dict[str, np.ndarray]  # A row for each chain.
    bias: Floats
    residuals: Floats
    settings: Settings
    needs: Needs  # The sampler's.
    likelihood: Likelihood
    conductivity: StoredField
    reference: Reference
    diagnostics: Diagnostics
    sites: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # Where to summarise fields.
    groups: ArvizGroups = field(default_factory=dict)  # Where ``samples`` is.

    def __post_init__(self) -> None:
        chains, (self.unknowns, self.readings) = self.statistics, self.likelihood
        self.kept: int = self.settings["draws"] // self.settings["thin"]
        self.acceptance, self.failures = chains["acceptance"], chains["failures"]
        self.ess, self.rhat = chains["ess"], chains["rhat"]
        self.mixed = (self.rhat <= MAX_RHAT) & (self.ess >= MIN_ESS)
        self.mixed |= self.needs == "nothing"
        within, between = chains["variance"].mean(axis=0), chains["mean"].var(axis=0)
        self.mean: Floats = chains["mean"].mean(axis=0)
        self.std: Floats = np.sqrt(within + between)
        self.mesh_share: Floats = np.clip(
            self._mesh_variance(between) / np.maximum(within + between, 1e-300), 0, 1
        )
        scores = standardised(self.likelihood, chains["map_point"], self.residuals)
        self.misfit = float(np.sqrt(np.mean(scores**2)))

    @property
    def pool_has_mixed(self) -> bool:
        """Whether the chains pass the limits of ``mixed`` together, as their mixture uses them.

        Its Monte Carlo variance goes by the harmonic mean of their effective sizes, so one that is
        stuck still fails it. Asking it of each would fail any run that has enough chains.
        """
        ess, rhat = 1 / np.mean(1 / self.ess, axis=0), np.sqrt(np.mean(self.rhat**2, axis=0))
        return bool(self.mixed.all() or ((rhat <= MAX_RHAT) & (ess >= MIN_ESS)).all())

    @property
    def pool_chains(self) -> Ints:
        """The chain that each row of ``pool`` comes from."""
        chains, rows = self.settings["chains"], range(self.kept)
        counts = [len(rows[pooled_rows(k, chains, self.kept)]) for k in range(chains)]
        return np.arange(chains).repeat(counts)

    @property
    def sees_mesh(self) -> bool:
        """Whether the chains differ by more than chance."""
        differ = self.settings["random_mesh"] or self.reference.rule == "calibrated"
        return bool(differ) and self.settings["chains"] > 1

    def _mesh_variance(self, between: Floats) -> Floats:
        chains = self.statistics
        if not self.sees_mesh:
            return np.zeros_like(between)
        if self.diagnostics.chance_is_mesh:
            return between
        chance = (chains["variance"] / self.ess).mean(axis=0) * (1 - 1 / len(self.ess))
        # A chain that has not mixed cannot tell its own error, but its MAP point has none.
        return np.where(self.mixed.all(axis=0), between - chance, chains["map_point"].var(axis=0))

    def interval(self, probability: float) -> tuple[Floats, Floats]:
        """Return the ends of the central interval of each entry of ξ."""
        low, high = np.quantile(self.pool, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
        return low, high
