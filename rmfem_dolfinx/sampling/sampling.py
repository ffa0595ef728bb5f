"""One chain for each random mesh, dealt over the ranks."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Literal

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from .._parallel import on_root, progress_bar, together, warn
from .._types import SolveError, positive, whole
from ..inverse.bias_correction import Rule
from ..inverse.maps import ForwardMap
from ..inverse.problem import InverseProblem, likelihood_of
from ..inverse.realisations import Maps
from ..mesh.domain import MeshLike
from ..mesh.grid import as_grid, view_like
from ..perturbation.law import PerturbationLaw
from ..perturbation.random_mesh import RandomMesh, perturbation_law
from ..posterior.checks import left_open, mean_covariance, uncovered_rival
from ..posterior.diagnostics import chain_warnings
from ..posterior.posterior import Posterior
from ..posterior.record import Diagnostics, PosteriorRecord, Settings
from ..statistics.readings import Readings
from .chains import Runner
from .checkpoint import Checkpoint, fingerprint
from .independent import check_chains
from .models import team_maps
from .preparation import Preparation, Prepared, as_format_1
from .rounds import run_chains
from .samplers.interface import Sampler
from .samplers.registry import SAMPLERS
from .settings import checked_groups, checked_settings, require_within_limits
from .teams import Teams

_RULES: dict[object, Rule] = {False: "none", "shared": "shared", True: "calibrated"}


def sample_posterior(
    problem: InverseProblem,
    mesh: MeshLike | RandomMesh,
    *,
    chains: int | None = None,
    draws: int | None = None,
    ess: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    sampler: str | None = None,
    correct_bias: bool | Literal["shared"] | None = None,
    seed: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ranks_per_chain: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    max_bytes: float = 2**32,
    groups: Sequence[str] = (),
) -> Posterior:
    """Sample the posterior of the unknowns. Collective on ``comm``, and on the mesh's communicator.

    With no options it chooses the sampler from a short pilot, and the number of meshes from
    their spread, and runs until every chain has mixed and each unknown has ``ess`` effective
    samples. The summary says what it chose. With one rank per chain, the result is the same on any
    number of ranks.

    Args:
        problem: The model, prior and data, the same on every rank.
        mesh: A ``RandomMesh`` gives chain k realisation k. Any other mesh gives the plain FEM
            posterior. It may be distributed, or whole on each rank.
        chains: May be more or fewer than the ranks. The default is 8, or without ``draws`` up to
            32 where the meshes differ much.
        draws: Steps of each chain after warm-up, for a run of fixed length.
        ess: Without ``draws``, the effective samples of each unknown in all chains together; 400
            by default. At about 1,000 solves or gradients for each, the run stops and warns.
        warmup: Steps in which the proposal adapts, and which are dropped. The default is 1000
            for RAM, and 500 for pCN and HMC, unless the pilot shows that fewer will do.
        thin: Keep one draw in this many.
        sampler: ``"ram"`` (robust adaptive Metropolis, the default with ``draws``), ``"pcn"``
            (Crank–Nicolson about the Laplace approximation), ``"hmc"`` (Hamiltonian Monte Carlo,
            for many unknowns) and ``"rto"`` (randomise-then-optimise, for curved ridges) are
            exact. ``"laplace"`` draws from that approximation.
        correct_bias: True shifts each chain's predictions by an estimate of its mesh's error, so
            that the chains differ by what two uniform refinements leave unknown. ``"shared"``
            gives all chains one shift, from one refinement, and a posterior that is too wide.
            False is the paper's method. The default is True for a ``RandomMesh``, else False.
        seed: Decides the chains' random numbers. The meshes have a seed of their own.
        comm: The ranks to use.
        ranks_per_chain: Solve each chain's problem on this many ranks.
        checkpoint: A folder to save to, and to resume or extend from if it holds this problem.
        progress: Whether to show bars. By default only a terminal or notebook gets them.
        max_bytes: The most memory that the kept draws may take on rank 0, and about the most that
            the twice-refined mesh may take on a rank; past that the shift is the shared one.
        groups: Those of ArviZ's ``"log_likelihood"``, ``"posterior_predictive"`` and
            ``"sample_stats"`` to keep for ``to_arviz``. They cost a solve for each kept draw.
    """
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"problem must be an InverseProblem, not {type(problem).__name__}.")
    law: PerturbationLaw | None = perturbation_law(mesh) if isinstance(mesh, RandomMesh) else None
    likelihood, max_bytes = likelihood_of(problem), positive("max_bytes", max_bytes)
    settings = checked_settings(chains, draws, ess, warmup, thin, sampler, seed, correct_bias, law)
    groups = checked_groups(groups)
    with together(comm):
        require_within_limits(likelihood, settings, groups, max_bytes)
    _require_agreement(comm, likelihood.readings, settings | {"groups": groups})
    store = None if checkpoint is None else Checkpoint(Path(checkpoint))
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        teams = stack.enter_context(closing(Teams(comm, whole("ranks_per_chain", ranks_per_chain))))
        view, home = (law.view, law.grid) if law else (view_like(mesh), as_grid(mesh))
        grid, law = teams.copy_of(home, law)
        make = partial(Maps, problem.model, likelihood, view=view)
        maps = stack.enter_context(closing(team_maps(make, teams, home, grid, law)))
        with together(comm):
            if sampler and SAMPLERS[sampler].needs == "gradient":
                _require_gradient(sampler, maps.on(None))

        _report_ignored_times(comm, maps)
        preparation = Preparation(maps, teams, store)
        prepared = _claim(store, maps, law, teams, settings) if store else None
        if prepared is None:
            rule = _RULES[settings["correct_bias"]]
            with progress_bar(comm, progress, desc="finding MAP points", unit="mesh") as bar:
                prepared = preparation.run(settings["chains"], rule, max_bytes, bar)
        for message in prepared.diagnostics.warnings:
            warn(comm, message)
        settings = settings | {"chains": len(prepared.map_points)}
        if settings["sampler"] is None:
            chosen, steps, reason = preparation.pilot(prepared, settings["seed"])
            settings |= {
                "sampler": chosen,
                "warmup": steps if warmup is None else settings["warmup"],
            }
            prepared = prepared._replace(diagnostics=prepared.diagnostics._replace(choice=reason))
        method = SAMPLERS[settings["sampler"]]
        _report_failed_searches(comm, prepared, method)

        runner = Runner(teams, maps, prepared, method, store, settings)
        with progress_bar(comm, progress, desc="sampling", unit="step", unit_scale=True) as bar:
            record = run_chains(runner, groups, max_bytes, bar)
        record.diagnostics = teams.by_first(partial(_after_sampling, record, maps, prepared))
    for message in record.diagnostics.warnings[len(prepared.diagnostics.warnings) :]:
        warn(comm, message)
    for message in chain_warnings(record):
        warn(comm, message)
    return Posterior(record, comm)


def _report_ignored_times(comm: MPI.Comm, maps: Maps) -> None:
    for key, data in maps.readings.experiments.items():
        ignored = data.times is not None and maps.quantities[key].timing is None
        if ignored and maps.parametrised(None).discrete[key].has_equation:
            warn(
                comm,
                "The sensor file has readings at several times, but the model is steady, so the "
                "times are ignored. If that is meant, read it with columns={'time': None}.",
            )


def _after_sampling(record: PosteriorRecord, maps: Maps, prepared: Prepared) -> Diagnostics:
    """Add the checks that need the draws. Collective on a team."""
    found, unknowns, size = prepared.diagnostics, record.unknowns, record.unknowns.model_size
    sound, covariance = prepared.found.all() and prepared.smooth, mean_covariance(prepared.factors)
    warnings = uncovered_rival(unknowns, prepared.rivals, record.pool, covariance)
    if sound and record.pool_has_mixed:  # Else there is a warning already.
        try:
            passed, text = check_chains(record, *prepared.posterior(maps, 0))
        except (SolveError, np.linalg.LinAlgError) as error:  # That must not cost the user the run.
            passed, text = True, f"No independent draws could check the result. {error}"
        found = found._replace(check=text * passed)
        warnings += [text] * (not passed)
    if sound and not warnings:
        remarks = left_open(unknowns, covariance[:size, :size], record.pool)
        found = found._replace(remarks=tuple(remarks))
    return found._replace(warnings=(*found.warnings, *warnings))


def _require_agreement(comm: MPI.Comm, data: Readings, settings: Settings) -> None:
    """Refuse data that differ between ranks, as unseeded synthetic noise does."""
    tables = [
        np.column_stack(
            [a for a in (one.points, one.times, one.values, one.noise_std) if a is not None]
        )
        for one in data.experiments.values()
    ]
    firsts, first_settings = on_root(comm, lambda: (tables, settings))
    with together(comm):
        if [table.shape for table in firsts] != [table.shape for table in tables] or any(
            (np.abs(first - mine) > 1e-8 * np.abs(first).max(axis=0)).any()
            for first, mine in zip(firsts, tables)
        ):
            raise ValueError(f"The observations on rank {comm.rank} differ from those on rank 0.")
        if first_settings != settings:
            raise ValueError(
                f"Rank {comm.rank} has settings {settings}, but rank 0 {first_settings}."
            )


def _claim(
    store: Checkpoint, maps: Maps, law: PerturbationLaw | None, teams: Teams, settings: Settings
) -> Prepared | None:
    """Take the folder. If it is of format 1, return the preparation that the run began with."""
    comm, fixed = (
        teams.comm,
        {name: value for name, value in settings.items() if name not in ("draws", "ess")},
    )
    with together(comm):
        marks = fingerprint(maps, law) if teams.index == 0 else {}
    released, store.token = on_root(comm, lambda: (store.claim(fixed, marks), store.token))
    with together(comm):
        if teams.leads:
            store.require_writable()
    if released is None:
        return None
    maps.as_released()
    with together(comm):
        if teams.index == 0:  # Multigrid keeps parts of its first hierarchy, which was this one's.
            fingerprint(maps, law)
    return as_format_1(released, bool(settings["correct_bias"]))


def _require_gradient(sampler: str, forward: ForwardMap) -> None:
    if not (forward.has_adjoint or forward.is_smooth):
        raise ValueError(
            f"sampler={sampler!r} needs the gradient of the model, and this one is a black box: "
            "only its .solve() is known. Return rm.WeakForm(a == L, u, bcs) or a Diffusion from "
            "the model function instead, or use sampler='pcn'."
        )


def _report_failed_searches(comm: MPI.Comm, prepared: Prepared, sampler: Sampler) -> None:
    if len(lost := np.flatnonzero(~prepared.found)):
        text = f"The MAP search failed for {len(lost)} of {len(prepared.found)} chains, "
        text += f"first for chain {lost[0]}."
        if sampler.needs == "nothing":
            raise SolveError(f"{text} The Laplace sampler needs that point; use sampler='ram'.")
        warn(comm, f"{text} They start from the best point found, and may need a longer warmup.")
