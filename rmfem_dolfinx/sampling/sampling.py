"""One chain for each random mesh, dealt over the ranks."""

import os
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from .._parallel import on_root, progress_bar, together, warn
from .._types import Floats, SolveError, one_of, positive, whole
from ..forward.problem import InverseProblem, base_conductivity, likelihood_of
from ..forward.realisations import Maps
from ..mesh.domain import MeshLike
from ..mesh.grid import as_grid, view_like
from ..perturbation.random_mesh import RandomMesh, shaking_of
from ..perturbation.shaking import Shaking
from ..posterior.diagnostics import chain_statistics, concerns
from ..posterior.posterior import Posterior
from ..posterior.record import Record, Settings, pooled_rows
from .chains import Outcome, Runner, require_suitable
from .checkpoint import Checkpoint, fingerprint
from .preparation import Prepared, prepare
from .samplers import SAMPLERS, WARMUP
from .teams import Teams


def sample_posterior(
    problem: InverseProblem,
    mesh: MeshLike | RandomMesh,
    *,
    chains: int,
    draws: int,
    warmup: int | None = None,
    thin: int = 1,
    sampler: str = "ram",
    correct_bias: bool | None = None,
    seed: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    ranks_per_chain: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    max_bytes: float = 2**32,
) -> Posterior:
    """Sample the posterior of ξ. Collective on ``comm``, and on the mesh's communicator.

    With one rank per chain, the result is the same on any number of ranks.

    Args:
        problem: The model, prior and data, the same on every rank.
        mesh: A ``RandomMesh`` gives chain k realisation k. Any other mesh gives the plain FEM
            posterior. It may be distributed, or whole on each rank.
        chains: May be more or fewer than the ranks.
        draws: Steps of each chain after warm-up.
        warmup: Steps in which the proposal adapts, and which are dropped. The default is 1000
            for RAM and 500 for pCN.
        thin: Keep one draw in this many.
        sampler: ``"ram"`` (robust adaptive Metropolis) and ``"pcn"`` (Crank–Nicolson about the
            Gaussian approximation at the mode) are exact. ``"laplace"`` draws from that Gaussian.
        correct_bias: Shift the predictions by the meshes' common error, as estimated from one
            uniform refinement. The default is on for a ``RandomMesh`` and off otherwise.
        seed: Decides the chains' random numbers. The meshes have a seed of their own.
        comm: The ranks to use.
        ranks_per_chain: Solve each chain's problem on this many ranks.
        checkpoint: A folder to save to, and to resume or extend from if it holds this problem.
        progress: Whether to show bars. By default only a terminal or notebook gets them.
        max_bytes: The most memory that the kept draws may take on rank 0.
    """
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"problem must be an InverseProblem, not {type(problem).__name__}.")
    law: Shaking | None = shaking_of(mesh) if isinstance(mesh, RandomMesh) else None
    sampler = one_of("sampler", sampler, SAMPLERS)
    settings: Settings = {
        "sampler": sampler,
        "chains": whole("chains", chains),
        "draws": whole("draws", draws),
        "warmup": WARMUP[sampler] if warmup is None else whole("warmup", warmup, 0),
        "thin": whole("thin", thin),
        "seed": whole("seed", seed, 0),
        "correct_bias": bool(law if correct_bias is None else correct_bias),
        "random_mesh": law and {"p": law.p, "boundary": law.boundary, "seed": law.seed},
    }
    shape = settings["chains"], settings["draws"] // settings["thin"], problem.prior.modes
    _require_room(shape, positive("max_bytes", max_bytes))
    _require_agreement(comm, problem, settings)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint))
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        teams = stack.enter_context(closing(Teams(comm, whole("ranks_per_chain", ranks_per_chain))))
        view = law.view if law else view_like(mesh)
        grid, law = teams.copy_of(law.grid if law else as_grid(mesh), law)
        with together(comm):
            maps = stack.enter_context(
                closing(Maps(problem.model, likelihood_of(problem), grid, view, law))
            )
            base = base_conductivity(problem.model, grid) if teams.index == 0 else None
            if sampler == "hmc":
                require_suitable(sampler, maps.on(None))
        prepared = _prepare_or_resume(problem, maps, law, teams, settings, store, progress)
        _report_lost_modes(comm, prepared, sampler)

        with together(comm):
            samples = np.empty(shape) if comm.rank == 0 else None
            kept = {
                k: np.empty(shape[1:]) if samples is None else samples[k]
                for k in teams.mine(shape[0])
            }
        steps = shape[0] * (settings["warmup"] + settings["draws"])
        with progress_bar(
            comm, progress, total=steps, desc="sampling", unit="step", unit_scale=True
        ) as bar:
            outcomes = Runner(teams, maps, prepared, settings, store).run(kept, bar)
        with together(comm):
            mine = {k: _describe(kept[k], outcomes[k], k, shape) for k in kept if teams.leads}
        rows, pools = zip(*teams.collect(mine))
        _send_to_root(teams, kept, samples)
    statistics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    statistics |= {"mode": prepared.modes, "mode_found": prepared.found, "misfit": prepared.misfits}
    record = Record(
        samples=samples,
        pool=np.concatenate(pools),
        statistics=statistics,
        bias=prepared.bias,
        residuals=prepared.residuals,
        settings=settings,
        prior=problem.prior,
        observations=problem.observations,
        conductivity=comm.bcast(base),
    )
    for message in concerns(record):
        warn(comm, message)
    return Posterior(record, comm)


def _require_room(shape: tuple[int, int, int], max_bytes: float) -> None:
    if shape[1] == 0:
        raise ValueError("thin is larger than draws, so no draw would be kept.")
    if (needed := 8.0 * shape[0] * shape[1] * shape[2]) > max_bytes:
        raise ValueError(
            f"The kept draws would take {needed / 2**20:,.1f} MiB of memory, over the limit of "
            f"{max_bytes / 2**20:,.1f} MiB. "
            f"Make thin {int(np.ceil(needed / max_bytes))} times larger, "
            "use fewer chains, or raise max_bytes."
        )


def _require_agreement(comm: MPI.Comm, problem: InverseProblem, settings: Settings) -> None:
    """Refuse data that differ between ranks, as unseeded synthetic noise does."""
    data = problem.observations
    mine = np.column_stack([data.points, data.values, data.noise_std])
    first, first_settings = comm.bcast((mine, settings))
    with together(comm):
        if (
            first.shape != mine.shape
            or (np.abs(first - mine) > 1e-8 * np.abs(first).max(axis=0)).any()
        ):
            raise ValueError(f"The observations on rank {comm.rank} differ from those on rank 0.")
        if first_settings != settings:
            raise ValueError(
                f"Rank {comm.rank} has settings {settings}, but rank 0 {first_settings}."
            )


def _prepare_or_resume(
    problem: InverseProblem,
    maps: Maps,
    law: Shaking | None,
    teams: Teams,
    settings: Settings,
    store: Checkpoint | None,
    progress: bool | None,
) -> Prepared:
    comm, fixed = teams.comm, {name: value for name, value in settings.items() if name != "draws"}
    prepared = None
    if store:
        with together(comm):
            marks = fingerprint(problem, maps, law) if teams.index == 0 else {}
        prepared, store.token = on_root(comm, lambda: (store.load_run(fixed, marks), store.token))
        with together(comm):
            if teams.leads:
                store.require_writable()
    if prepared is not None:
        return prepared
    with progress_bar(comm, progress, desc="finding modes", unit="mesh") as bar:
        fresh = prepare(problem, maps, teams, settings["chains"], settings["correct_bias"], bar)
    if store:
        on_root(comm, lambda: store.save_run(fixed, marks, fresh))
    return fresh


def _report_lost_modes(comm: MPI.Comm, prepared: Prepared, sampler: str) -> None:
    if len(lost := np.flatnonzero(~prepared.found)):
        text = f"The mode search failed for {len(lost)} of {len(prepared.found)} chains, "
        text += f"first for chain {lost[0]}."
        if sampler == "laplace":
            raise SolveError(f"{text} The Laplace sampler needs the mode; use sampler='ram'.")
        warn(comm, f"{text} They start from the best point found, and may need a longer warmup.")


def _describe(
    draws: Floats, outcome: Outcome, k: int, shape: tuple[int, int, int]
) -> tuple[dict[str, Any], Floats]:
    row = chain_statistics(draws)
    row |= {name: outcome.statistics[name] for name in ("acceptance", "failures")}
    return row, draws[pooled_rows(k, *shape[:2])]


def _send_to_root(teams: Teams, kept: dict[int, Floats], samples: Floats | None) -> None:
    comm = teams.comm.Dup()  # The user may have messages of their own under way.
    if samples is not None:
        for k in range(len(samples)):
            if k not in kept:
                comm.Recv(samples[k], source=teams.leader_of(k))
    elif teams.leads:
        for draws in kept.values():
            comm.Send(draws, dest=0)
    comm.Free()
