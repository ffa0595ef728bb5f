"""The three samplers that need no gradient. They see a log-density and explicit randomness alone.

There is one definition of each. ``_advance`` runs compiled when the density is, and as plain
Python when the density is any other function.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from .._jit import inline, kernel, lean_kernel
from .._types import Floats, Ints
from .densities import BandDensity, Density, band_density

SAMPLERS = ("ram", "pcn", "laplace", "hmc")
RAM, PCN, LAPLACE = range(3)
#: The default warm-up does not depend on the number of draws, so that a run can be extended.
WARMUP = {"ram": 1000, "pcn": 500, "laplace": 0, "hmc": 500}
#: The acceptance that RAM and pCN aim for.
_AIM = (0.25, 0.5)
#: The best random-walk step on a Gaussian, times the root of the dimension (Gelman et al.).
_WALK = 2.38
#: A number's law can flatten the likelihood, and leave a tail in ξ that is as wide as the prior.
_STRIDES = (1.0, 3.0, 10.0)
STEPS, ACCEPTED, FAILED = range(3)


class Chain(NamedTuple):
    """The state of a chain, changed in place."""

    position: Floats
    centre: Floats  # Of the Gaussian approximation.
    factor: Floats  # RAM's proposal factor, or that of the approximation.
    white: Floats  # pCN: position = centre + factor @ white.
    log_density: Floats  # (1,)
    step_size: Floats  # pCN's β; and then, if any, the multiples of it that its walks take in turn.
    counts: Ints  # Steps, those accepted after warm-up, and failed solves.


def _evaluate(density: Density, xi: Floats) -> float:
    return band_density(density, xi) if isinstance(density, BandDensity) else density(xi)


@overload(_evaluate)
def _evaluate_compiled(density: Any, xi: Any) -> Any:
    def evaluate(density: Any, xi: Any) -> float:
        return band_density(density, xi)

    return evaluate


def new_chain(
    sampler: str, density: Density, centre: Floats, factor: Floats, *, tailed: bool = False
) -> Chain:
    """Start at ``centre``, for a density that is about N(centre, factor factorᵀ).

    If it may be ``tailed`` far beyond that, pCN's walks take long strides too.
    """
    scale = _WALK / math.sqrt(len(centre)) if sampler == "ram" else 1.0
    return Chain(
        centre.copy(),
        centre.copy(),
        np.ascontiguousarray(scale * factor),
        np.zeros(len(centre)),
        np.array([0.0 if sampler == "laplace" else _evaluate(density, centre)]),
        np.array([1.0, *(_STRIDES if tailed else ())]),
        np.zeros(3, np.int64),
    )


@inline
def _walks(sampler: int, chain: Chain) -> bool:
    """Tell whether this is the one step in four at which pCN takes a random walk.

    Its own proposals pull toward the mode, and stick wherever the posterior's tails are heavier
    than the Gaussian's.
    """
    return sampler == PCN and chain.counts[STEPS] % 4 == 3


@lean_kernel
def _propose(sampler: int, chain: Chain, normals: Floats, proposal: Floats, white: Floats) -> None:
    # RAM adds factor @ normals. pCN keeps the Gaussian approximation invariant, and at β = 1
    # draws from it afresh, which is all that the Laplace sampler does.
    beta = chain.step_size[0]
    memory = 0.0 if sampler == RAM else math.sqrt(1 - beta * beta)
    if _walks(sampler, chain):
        memory, beta = 1.0, beta * _WALK / math.sqrt(len(white))
        strides = len(chain.step_size) - 1
        if strides:
            beta *= chain.step_size[1 + chain.counts[STEPS] // 4 % strides]
    for i in range(len(white)):
        white[i] = memory * chain.white[i] + beta * normals[i]
    for i in range(len(white)):
        total = chain.position[i] if sampler == RAM else chain.centre[i]
        for j in range(len(white)):
            total += chain.factor[i, j] * white[j]
        proposal[i] = total


@lean_kernel
def _decide(
    sampler: int,
    chain: Chain,
    proposal: Floats,
    white: Floats,
    value: float,
    normal: float,
    warmup: int,
) -> None:
    size, step = len(white), chain.counts[STEPS] + 1
    crank_nicolson = sampler == PCN and not _walks(sampler, chain)
    ratio, square = value - chain.log_density[0], 0.0
    for i in range(size):
        square += white[i] ** 2
        if crank_nicolson:
            ratio += (white[i] ** 2 - chain.white[i] ** 2) / 2
    chance = math.exp(min(ratio, 0.0)) if math.isfinite(value) else 0.0
    if step <= warmup and sampler == RAM:
        # Vihola's update of S Sᵀ. Any root of it gives the same proposals, so none is triangular.
        rate = min(1.0, size * step ** (-2 / 3))
        stretch = (math.sqrt(1 + rate * (chance - _AIM[RAM])) - 1) / square
        for i in range(size):
            for j in range(size):
                chain.factor[i, j] += stretch * (proposal[i] - chain.position[i]) * white[j]
    elif step <= warmup and crank_nicolson:
        chain.step_size[0] = min(
            1.0, chain.step_size[0] * math.exp((chance - _AIM[PCN]) / step**0.6)
        )
    chain.counts[STEPS] = step
    chain.counts[FAILED] += not math.isfinite(value)
    if chance == 1 or math.erfc(normal / math.sqrt(2)) / 2 < chance:
        chain.counts[ACCEPTED] += step > warmup
        chain.log_density[0] = value
        for i in range(size):
            chain.position[i], chain.white[i] = proposal[i], white[i]


def _advance(
    sampler: int, density: Any, chain: Chain, normals: Floats, warmup: int, thin: int, kept: Floats
) -> None:
    proposal, white = np.empty(len(chain.position)), np.empty(len(chain.position))
    for step in range(len(normals)):
        _propose(sampler, chain, normals[step], proposal, white)
        value = 0.0 if sampler == LAPLACE else _evaluate(density, proposal)
        _decide(sampler, chain, proposal, white, value, normals[step, -1], warmup)
        draws = chain.counts[STEPS] - warmup
        if draws > 0 and draws % thin == 0:
            for i in range(len(proposal)):
                kept[draws // thin - 1, i] = chain.position[i]


_advance_compiled = kernel(_advance)


def advance(
    sampler: str,
    density: Density,
    chain: Chain,
    random: np.random.Generator,
    steps: int,
    *,
    warmup: int,
    thin: int,
    kept: Floats,
) -> None:
    """Take ``steps`` steps, and write every ``thin``-th one after ``warmup`` into ``kept``.

    Each step takes the same count of normal numbers, the last for the Metropolis test. So the
    chain does not depend on how its steps are split into calls.
    """
    normals = random.standard_normal((steps, len(chain.position) + 1))
    run = _advance_compiled if isinstance(density, BandDensity) else _advance
    run(SAMPLERS.index(sampler), density, chain, normals, warmup, thin, kept)
