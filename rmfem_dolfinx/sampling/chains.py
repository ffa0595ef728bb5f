"""Running a team's chains in blocks, between which it reports, saves and may stop."""

import signal
import time
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from tqdm import tqdm

from .._parallel import on_root, raise_first, together
from .._types import Floats, Ints, SolveError
from ..forward.diffusion_maps import BandedMap
from ..forward.maps import ForwardMap
from ..forward.realisations import Maps
from ..posterior.record import Settings
from ..statistics.observations import Observations, whiten, whitener
from .checkpoint import Checkpoint
from .preparation import Prepared
from .samplers import STEPS, BandDensity, Density, advance, new_chain
from .teams import Pulse, Teams, deferred_signals

#: A block of steps takes about this many seconds, and holds at most this many random numbers.
_BLOCK_SECONDS, _BLOCK_NUMBERS = 0.1, 2**16
#: A chain is saved this often, or less often if saving would take over 5% of the time.
_SAVE_SECONDS = 1.0


def log_posterior(forward: ForwardMap, data: Observations, bias: Floats) -> Density:
    """Return the log-density of ξ, compiled if the forward map is."""
    target = data.values - bias
    if isinstance(forward, BandedMap):
        return BandDensity(forward.band, target, data.noise_std, whitener(data))

    def density(xi: Floats) -> float:
        try:
            residuals = whiten(data, forward.predict(xi) - target)
        except SolveError:
            return np.nan
        with np.errstate(over="ignore"):
            return -float(residuals @ residuals + xi @ xi) / 2

    return density


@dataclass
class Runner:
    """The chains of one run."""

    teams: Teams
    maps: Maps
    data: Observations
    prepared: Prepared
    settings: Settings
    checkpoint: Checkpoint | None

    def run(self, kept: dict[int, Floats], bar: tqdm) -> dict[int, Ints]:
        """Fill ``kept`` for each of this team's chains, and return their counts. Collective.

        An error or a signal on any rank stops all teams after their current block.
        """
        teams, counts, error = self.teams, {}, None
        pulse, finished, steps = Pulse(teams.comm), 0, 0
        with deferred_signals() as caught:
            try:
                for k, draws in kept.items():
                    blocks = self._blocks(k, draws, caught, pulse)
                    for counts[k] in blocks:
                        steps = (finished + int(counts[k][STEPS])) * teams.leads
                        pulse.beat(steps, bool(caught))
                        bar.update(pulse.steps - bar.n)
                    finished += self.settings["warmup"] + self.settings["draws"]
                    if self._stopping(caught, pulse):
                        break
            except (Exception, KeyboardInterrupt) as raised:
                error = raised
            for _ in pulse.wait(steps, error is not None or bool(caught)):
                bar.update(pulse.steps - bar.n)
        raise_first(teams.comm, error)
        number = teams.comm.allreduce(max(caught, default=0), op=MPI.MAX)
        if number == signal.SIGINT:
            raise KeyboardInterrupt
        if number:
            raise SystemExit(128 + number)
        return counts

    def _stopping(self, caught: list[int], pulse: Pulse) -> bool:
        return self.teams.team.allreduce(bool(caught) or pulse.stop, op=MPI.LOR)

    def _blocks(self, k: int, kept: Floats, caught: list[int], pulse: Pulse) -> Iterator[Ints]:
        """Run chain ``k``, and yield its counts at the start and after each block."""
        team, store, prepared = self.teams.team, self.checkpoint, self.prepared
        sampler, warmup, thin = (self.settings[name] for name in ("sampler", "warmup", "thin"))
        total = warmup + self.settings["draws"]
        random = np.random.Generator(
            np.random.PCG64(np.random.SeedSequence(self.settings["seed"], spawn_key=(k,)))
        )
        chain = None
        if store and (stored := on_root(team, lambda: store.load_chain(k))):
            chain, random.bit_generator.state, earlier = stored
            kept[: len(earlier)] = earlier[: len(kept)]
            yield chain.counts
            if chain.counts[STEPS] >= total:
                return
        forward = self.maps.on(k)
        if sampler != "laplace" and prepared.found[k]:
            forward.anchor(prepared.modes[k])
        density = log_posterior(forward, self.data, prepared.bias)
        chain = chain or new_chain(sampler, density, prepared.modes[k], prepared.factors[k])
        block, due, last = 1, time.monotonic(), False
        while not last:
            steps, start = min(block, total - chain.counts[STEPS]), time.monotonic()
            advance(sampler, density, chain, random, steps, warmup=warmup, thin=thin, kept=kept)
            now = time.monotonic()
            fitting = int(steps * _BLOCK_SECONDS / max(now - start, 1e-9))
            block = max(1, min(fitting, 16 * block, _BLOCK_NUMBERS // kept.shape[1]))
            block, save = team.bcast((block, now >= due))
            yield chain.counts
            last = self._stopping(caught, pulse) or chain.counts[STEPS] == total
            if store and (save or last):
                with together(team):
                    if self.teams.leads:
                        rows = max(chain.counts[STEPS] - warmup, 0) // thin
                        store.save_chain(k, chain, random, kept[:rows])
                due = time.monotonic() + max(_SAVE_SECONDS, 20 * (time.monotonic() - now))
