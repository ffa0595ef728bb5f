"""The speed and memory targets, each as a ratio measured in this run. Use an idle machine."""

import argparse
import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import baselines
import numpy as np
import ufl
from arviz_stats.base import array_stats
from jobs import CALLS, comm, paired, size, wave
from threadpoolctl import threadpool_limits

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import unit_box
from rmfem_dolfinx.examples.inversion import Inversion, line, square


def row(
    work: str, figures: str, value: float, target: float, unit: str = "×", most: bool = False
) -> None:
    met = value <= target if most else value >= target
    goal = f"{'≤' if most else '≥'} {target:g}{unit}"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(
        f"| {work} | {figures} | {shown}{unit} | {goal} | {'yes' if met else '**no**'} |",
        flush=True,
    )


def job(ranks: int, *arguments: object, **environment: str) -> Any:
    command = [
        "mpirun",
        "-n",
        str(ranks),
        sys.executable,
        Path(__file__).with_name("jobs.py"),
        *map(str, arguments),
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | environment
    return json.loads(
        subprocess.run(
            command, env=environment, check=True, stdout=subprocess.PIPE, timeout=1800
        ).stdout
    )


def least_ess(draws: np.ndarray) -> float:
    return float(array_stats.ess(draws.T[:, None], method="bulk").min())


def sampler_rows(
    inversion: Inversion, alpha: float, cells: tuple[int, ...], steps: int, target: float
) -> None:
    """Time whole calls of ours, set-up and warm-up included, against the baseline's steps alone."""
    cells, steps = tuple(size(n, 6) for n in cells), size(steps, 1100)
    problem = inversion.problem()
    problem = replace(problem, model=replace(problem.model, quadrature_degree=2))
    data, law = problem.observations, rm.RandomMesh(unit_box(*cells)(comm))
    run = partial(rm.sample_posterior, problem, law, chains=1, correct_bias=False, progress=False)
    pilot = run(draws=1000, sampler="pcn").samples[0]
    start, factor = (
        pilot.mean(axis=0),
        np.linalg.cholesky(np.cov(pilot.T) * 2.38**2 / pilot.shape[1]),
    )

    plain = baselines.forward(law.sample(0), problem.model.source, alpha, data.points)
    tuned = problem.forward(law.sample(0))
    if not np.allclose(plain(start), tuned(start), rtol=0, atol=1e-8 * np.abs(data.values).max()):
        raise RuntimeError("The baseline and the package solve different problems.")
    chain = partial(
        baselines.ram, values=data.values, noise=inversion.noise_std, start=start, factor=factor
    )
    few = partial(chain, plain, steps=steps // 100)
    theirs, ours = paired(few, partial(run, draws=steps - 1000, warmup=1000), 3)
    theirs, ours = theirs / (steps // 100), ours / steps
    title = "×".join(map(str, cells)) + " cells" * (len(cells) == 1)
    row(
        f"a RAM step, {title}",
        f"{theirs * 1e6:,.0f} µs, ours {ours * 1e6:,.1f} µs",
        theirs / ours,
        target,
    )

    # The baseline's chain is the same with either forward map, so the faster one counts its ESS.
    per_step, kept = least_ess(chain(tuned, steps=size(10_000, 1100))[1000:]) / 9000, []
    theirs, ours = paired(few, lambda: kept.append(run(draws=steps, sampler="pcn").samples[0]), 3)
    their_rate, our_rate = per_step * (steps // 100) / theirs, least_ess(kept[0]) / ours
    row(
        f"effective samples a second, {title}",
        f"{their_rate:,.1f}, pCN {our_rate:,.0f}",
        our_rate / their_rate,
        150,
    )


def samplers() -> None:
    sampler_rows(line(), 1.0, (40,), 200_000, 30)
    plane = square(size(160, 8))
    for n, steps, target in (
        (10, 100_000, 15),
        (20, 50_000, 15),
        (40, 20_000, 15),
        (80, 10_000, 12),
    ):
        sampler_rows(plane, 1.3, (n, n), steps, target)


def source_on(mesh: Any) -> Any:
    return square().model.source(ufl.SpatialCoordinate(mesh))


def estimators() -> None:
    uh = wave(400, 400)
    residual = baselines.residual_estimator(uh, source_on(uh.function_space.mesh))
    theirs, ours = paired(residual, lambda: rm.estimate_error(uh))
    row(
        "`estimate_error`, 320,000 triangles",
        f"residual {theirs:.3f} s, ours {ours:.3f} s",
        ours / theirs,
        3,
        most=True,
    )

    uh = wave(41, 41, 40)
    mesh = uh.function_space.mesh
    source = source_on(mesh)
    theirs, ours = paired(
        lambda: baselines.poisson(mesh, 1.0, source, baselines.MULTIGRID).solve(),
        lambda: rm.estimate_error(uh),
    )
    row(
        "`estimate_error`, 403,440 tetrahedra",
        f"a solve {theirs:.2f} s, ours {ours:.2f} s",
        ours / theirs,
        1,
        most=True,
    )

    uh = wave(100, 100)
    law = rm.RandomMesh(uh.function_space.mesh, p=3, boundary="inward")
    change, moves = baselines.sampled_change(uh, law.sample(0)), law.displacement(0)
    theirs, ours = paired(lambda: change(moves), lambda: rm.eta2(uh, samples=500))
    ours /= 500
    row(
        "sampled `eta2`, a sample, 20,000 triangles",
        f"{theirs * 1e3:.0f} ms, ours {ours * 1e3:.2f} ms",
        theirs / ours,
        100,
    )


def ranks() -> None:
    times = job(2, "two_ranks")
    (one, two), apart = times["chains"], np.divide(*times["apart"])
    figures = f"{one:.2f} s on one, {two:.2f} s; two separate jobs gain {apart:.2f}×"
    row("24 chains on 2 ranks, 20×20", figures, one / two, 1.8)
    one, two = times["estimate"]
    row(
        "`estimate_error` on 2 ranks, 320,000 triangles",
        f"{one:.3f} s on one, {two:.3f} s",
        one / two,
        1.6,
    )


def growth() -> None:
    names = ("estimate_error", "eta1", "eta2", "RandomMesh")
    for name, (ten, once) in job(1, "sizes", *names).items():
        work = f"time of `{name}`, 0.2 to 2 million cells"
        row(work, f"{ten / 10:.3f} s, {once:.2f} s", 10 * once / ten, 12, most=True)
    # With these, freed memory goes back to the system at once, and so cannot hide a later peak.
    honest = {"MALLOC_MMAP_THRESHOLD_": "65536", "NUMPY_MADVISE_HUGEPAGE": "0"}
    small, large = (job(1, "memory", n, **honest) for n in (316, 1000))
    for name in names:
        figures = f"{small[name] / 1e6:.0f} MB, {large[name] / 1e6:.0f} MB"
        row(
            f"memory of `{name}`, 0.2 to 2 million cells",
            figures,
            large[name] / small[name],
            12,
            most=True,
        )
    for name in list(CALLS)[:-1]:
        work = "memory a cell, `{}`{}{}".format(*name.partition(","))
        row(work, "2 million cells", large[name] / 2e6, 600, " B", most=True)
    few, many = job(1, "sampler_memory", **honest)
    figures = f"{few / 1e6:.1f} MB, {many / 1e6:.1f} MB"
    row("memory of a sampler, 20 times the steps", figures, many / few, 1.2, most=True)


def main() -> None:
    groups = {group.__name__: group for group in (samplers, estimators, ranks, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", choices=list(groups), help="by default, all")
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    options = parser.parse_args()
    chosen = options.groups or list(groups)
    if options.tiny:
        os.environ["RMFEM_BENCH_TINY"] = "1"
    if comm.size > 1:
        parser.error("run this without mpirun; it starts ranks itself")
    print("| work | figures | result | target | met |\n|---|---|---|---|---|")
    with threadpool_limits(1):
        for name in chosen:
            groups[name]()


if __name__ == "__main__":
    main()
