"""Predictions from a posterior, with the shifts that its chains had."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from .._parallel import warn
from .._types import Floats, Ints, SolveError, whole
from ..mesh.domain import MeshLike
from ..mesh.grid import as_grid, view_like
from ..model.goals import Goal, require_goal
from ..model.quantities import Quantities, quantities_of
from ..perturbation.random_mesh import RandomMesh, perturbation_law
from ..statistics.observations import Observations, as_goals
from ..statistics.readings import Key
from ..statistics.unknowns import Unknowns, listed
from .bias_correction import BiasCorrection, Reference
from .likelihood import Likelihood
from .parametrised import InverseModel
from .realisations import Asked, Maps

#: What a user may ask to have predicted in one experiment.
Places = ArrayLike | Observations | Sequence[Goal]


class Fit(NamedTuple):
    """What predictions need of a run, the same on every rank."""

    unknowns: Unknowns
    pool: Floats  # Draws of ξ, in the order of their chains.
    chain: Ints  # That of each.
    chains: int
    reference: Reference


class Fitted:
    """The side of a ``Posterior`` that predictions see."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit


def posterior_predictions(
    model: InverseModel,
    likelihood: Likelihood,
    posterior: Fitted,
    mesh: MeshLike | RandomMesh,
    where: Places | Mapping[str, Places],
    draws: int,
    seed: int,
) -> Floats | dict[str, Floats]:
    """Return what ``InverseProblem.predict`` does."""
    fit = _fit_of(posterior, likelihood.unknowns)
    rows = _balanced_rows(fit, whole("draws", draws), whole("seed", seed, 0))
    asked = _by_experiment(where, likelihood.readings.experiments)
    law = perturbation_law(mesh) if isinstance(mesh, RandomMesh) else None
    grid, view = (law.grid, law.view) if law else (as_grid(mesh), view_like(mesh))
    with (
        threadpool_limits(1),
        closing(Maps(model, likelihood, grid, view, law)) as maps,
        closing(BiasCorrection(maps, *fit.reference[:2])) as correction,
    ):
        experiments = likelihood.readings.experiments
        own = [key for key, places in asked.items() if places is experiments[key]]
        results: dict[Key, Floats] = {}
        if own:  # A model that returns an array can predict these, and nothing else.
            results = likelihood.readings.split(_predictions(correction, fit, rows, None))
        for key, places in asked.items():
            if key not in own:
                wanted = {key: _quantities(maps, key, places)}
                results[key] = _predictions(correction, fit, rows, wanted)
    return results[None] if None in asked else {str(key): results[key] for key in asked}


def _fit_of(posterior: object, unknowns: Unknowns) -> Fit:
    if not isinstance(posterior, Fitted):
        raise TypeError(f"posterior must be a Posterior, not {type(posterior).__name__}.")
    theirs, ours = (
        {name: getattr(law, "modes", law) for name, law in one.laws.items()}
        for one in (posterior._fit.unknowns, unknowns)
    )
    if list(theirs.items()) != list(ours.items()):
        raise ValueError(
            "The posterior is of other unknowns than this problem's. With the count of modes for "
            f"a field, it has {theirs}, and the problem has {ours}."
        )
    return posterior._fit


def _balanced_rows(fit: Fit, draws: int, seed: int) -> Ints:
    """Return rows of the pool in a random order, as many from each chain as from any other."""
    random = np.random.default_rng(seed)
    starts, counts = np.unique(fit.chain, return_index=True, return_counts=True)[1:]
    shuffled = np.lexsort([random.random(len(fit.chain)), fit.chain])
    turn, chain = np.arange(draws) // len(starts), np.resize(random.permutation(len(starts)), draws)
    return shuffled[starts[chain] + turn % counts[chain]]


def _by_experiment(where: object, experiments: Mapping[Key, Observations]) -> dict[Key, object]:
    if None in experiments:
        if isinstance(where, Mapping):
            raise TypeError("There is one experiment, so where must be points or goals, no dict.")
        return {None: where}
    if not isinstance(where, Mapping) or not where.keys() <= experiments.keys():
        raise ValueError(
            f"where must be a dict of points or goals for any of the experiments "
            f"{listed(experiments)}, not "
            + (f"for {listed(where)}." if isinstance(where, Mapping) else "one for all.")
        )
    return dict(where)


def _quantities(maps: Maps, key: Key, places: object) -> Quantities:
    if isinstance(places, Observations):
        return maps.quantities_in(key, places)
    if (goals := as_goals(places)) is not None:
        return quantities_of(goals)
    points = np.atleast_1d(cast(ArrayLike, places))
    if not len(points):
        raise ValueError("where is empty; give at least one point or goal.")
    if points.dtype == object:
        require_goal(points.flat[0])
    return Quantities(points)


def _predictions(correction: BiasCorrection, fit: Fit, rows: Ints, asked: Asked | None) -> Floats:
    """Read each draw on its chain's mesh, and add its chain's shift."""
    rule, centre, _ = fit.reference
    view, owners = correction.maps.reading(asked), fit.chain[rows]
    view.choose_steps(centre)
    best = np.zeros(1) if rule == "none" else correction.best(centre, asked)
    values: dict[int, Floats] = {}
    plain, failure = [], None
    for k in np.unique(owners).tolist():
        shift = np.zeros(1)
        if rule == "calibrated":
            shift = correction.shift(k, fit.chains, fit.reference, best, asked)
        forward = view.on(k)
        if rule == "shared":
            plain.append(forward.predict(centre))
        for i in np.flatnonzero(owners == k).tolist():
            try:
                values[i] = forward.predict(fit.pool[rows[i]]) + shift
            except SolveError as error:  # A Gaussian approximation may reach that far.
                failure = error
    if failure is not None:
        text = f"The model cannot be solved for {len(rows) - len(values)} of {len(rows)} draws"
        if len(values) < len(rows) / 2:
            raise SolveError(f"{text}. {failure}") from failure
        warn(view.grid.comm, f"{text}, so others are repeated in their place. {failure}")
    result = np.array([values[i] for i in np.resize(sorted(values), len(rows))])
    return result + (best - np.mean(plain, axis=0)) if plain else result
