"""Before any sampling: the shift that removes the meshes' common bias, and each mesh's mode."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._parallel import together, warn
from .._types import Floats
from ..forward.extrapolation import extrapolated
from ..forward.modes import Start, find_mode
from ..forward.problem import InverseProblem
from ..forward.realisations import Maps
from .teams import Teams


class Prepared(NamedTuple):
    """What the chains start from, the same on every rank."""

    modes: Floats  # (chains, modes)
    factors: Floats  # (chains, modes, modes)
    found: np.ndarray  # (chains,)
    misfits: Floats  # (chains,)
    bias: Floats  # (sensors,) added to every prediction
    residuals: Floats  # (sensors,) prediction at the mode less data, averaged over the meshes


def prepare(
    problem: InverseProblem, maps: Maps, teams: Teams, chains: int, correct_bias: bool, bar: tqdm
) -> Prepared:
    """Find the bias if asked to, and then the modes. Collective.

    The bias is the extrapolated prediction less the meshes' mean one, at the extrapolated
    model's own mode. Taking it at the mean of the meshes' modes instead, and iterating, runs
    away when the mesh is very coarse for the conductivity.
    """
    data, comm = problem.observations, teams.comm
    meshes = chains if maps.random else 1
    centre, bias = np.zeros(problem.prior.modes), np.zeros(len(data))
    # Sums of multiples of this quantum are exact, so they do not depend on the number of ranks.
    quantum = 2.0 ** np.floor(np.log2(data.noise_std) - 24)

    def offset(predictions: Floats) -> Floats:
        return np.rint((predictions - data.values) / quantum) * quantum

    bar.reset(meshes)
    if correct_bias:
        best, total = None, np.zeros(len(data))
        with together(comm):
            if teams.index == 0:
                with extrapolated(maps) as forward:
                    best = find_mode(forward, maps.likelihood, bias, centre)
        start, target = comm.bcast(best)
        if not start.found:
            warn(comm, "The mode search failed on the refined mesh, so the bias may be inaccurate.")
        centre = start.mode
        with together(comm):
            for k in teams.mine(meshes):
                total += offset(maps.on(k).predict(centre))
        bias = offset(target) - teams.total(total) / meshes

    starts: dict[int, Start] = {}
    total = np.zeros(len(data))
    with together(comm):
        for k in teams.mine(meshes):
            starts[k], predictions = find_mode(maps.on(k), maps.likelihood, bias, centre)
            total += offset(predictions)
            bar.update(min(teams.count, meshes - k))
    modes, factors, found, misfits = (
        np.array(column)[np.arange(chains) % meshes] for column in zip(*teams.collect(starts))
    )
    return Prepared(modes, factors, found, misfits, bias, teams.total(total) / meshes + bias)
