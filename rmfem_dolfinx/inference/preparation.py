"""Before any sampling: each mesh's mode, and the shift that removes the meshes' common bias."""

from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from .._parallel import together
from .._types import Floats
from ..mesh.refinement import refine
from .modes import Start, find_mode
from .problem import InverseProblem, Maps
from .teams import Teams

_SWEEPS = 3


class Prepared(NamedTuple):
    """What the chains start from, the same on every rank."""

    modes: Floats  # (chains, modes)
    factors: Floats  # (chains, modes, modes)
    found: np.ndarray  # (chains,)
    misfits: Floats  # (chains,)
    bias: Floats  # (sensors,) added to every prediction
    residuals: Floats  # (sensors,) prediction at the mode less data, averaged over the meshes


def prepare(
    problem: InverseProblem, maps: Maps, teams: Teams, chains: int, correct_bias: bool, bar: Any
) -> Prepared:
    """Find the modes, and alternate them with the bias if asked to. Collective.

    The bias is (4 G_{h/2} − G_h)/3 − mean_k G̃_k at the mean of the modes: Richardson's guess
    at the exact predictions, less what the random meshes give on average.
    """
    data, comm = problem.observations, teams.comm
    meshes = chains if maps.random else 1
    # Sums of multiples of this quantum are exact, so they do not depend on the number of ranks.
    quantum = 2.0 ** np.floor(np.log2(data.noise_std) - 24)

    def offset(predictions: Floats) -> Floats:
        return np.rint((predictions - data.values) / quantum) * quantum

    def search(bias: Floats, guesses: Floats) -> Prepared:
        starts: dict[int, Start] = {}
        total = np.zeros(len(data))
        with together(comm):
            for k in teams.mine(meshes):
                starts[k], predictions = find_mode(maps.on(k), data, bias, guesses[k])
                total += offset(predictions)
                bar.update(min(teams.count, meshes - k))
        columns = [np.array(column) for column in zip(*teams.collect(starts))]
        return Prepared(*columns, bias, teams.total(total) / meshes + bias)  # type: ignore[call-arg]

    bar.reset(meshes * (1 + _SWEEPS * correct_bias))
    result = search(np.zeros(len(data)), np.zeros((meshes, problem.prior.modes)))
    with ExitStack() as stack:
        fine = None
        for _ in range(_SWEEPS * correct_bias):
            centre, total = result.modes.mean(axis=0), np.zeros(len(data))
            with together(comm):
                if teams.index == (meshes % teams.count):  # The team with the least to do.
                    if fine is None:
                        refined = Maps(problem, refine(maps.domain), maps.bare)
                        fine = stack.enter_context(closing(refined)).on(None)
                    total += meshes * offset((4 * fine(centre) - maps.on(None)(centre)) / 3)
                for k in teams.mine(meshes):
                    total -= offset(maps.on(k)(centre))
            result = search(teams.total(total) / meshes, result.modes)
    every = np.arange(chains) % meshes
    return Prepared(*(column[every] for column in result[:4]), *result[4:])  # type: ignore[call-arg]
