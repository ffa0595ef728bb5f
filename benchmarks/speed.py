"""The speed and memory targets, each as a ratio measured in this run. Use an idle machine."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import baselines
import numpy as np
import ufl
from arviz_stats.base import array_stats
from dolfinx import fem
from dolfinx import mesh as dmesh
from jobs import CALLS, box_problem, comm, field_problem, paired, seconds, size, time_chain, wave
from threadpoolctl import threadpool_limits

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import unit_box
from rmfem_dolfinx.examples.inversion import Inversion, line, square
from rmfem_dolfinx.statistics import eigenpairs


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


def step_row(work: str, theirs: float, ours: float, target: float, remark: str = "") -> None:
    row(work, f"{theirs * 1e6:,.0f} µs, ours {ours * 1e6:,.1f} µs{remark}", theirs / ours, target)


def require_same(theirs: np.ndarray, ours: np.ndarray, share: float) -> None:
    if not np.allclose(theirs, ours, rtol=0, atol=share * np.abs(theirs).max()):
        raise RuntimeError("The baseline and the package solve different problems.")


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
    require_same(plain(start), tuned(start), 1e-8)
    chain = partial(
        baselines.ram, values=data.values, noise=inversion.noise_std, start=start, factor=factor
    )
    few = partial(chain, plain, steps=steps // 100)
    theirs, ours = paired(few, partial(run, draws=steps - 1000, warmup=1000), 3)
    theirs, ours = theirs / (steps // 100), ours / steps
    step_row(f"a RAM step, {title(cells)}", theirs, ours, target)

    # The baseline's chain is the same with either forward map, so the faster one counts its ESS.
    per_step, kept = least_ess(chain(tuned, steps=size(10_000, 1100))[1000:]) / 9000, []
    theirs, ours = paired(few, lambda: kept.append(run(draws=steps, sampler="pcn").samples[0]), 3)
    their_rate, our_rate = per_step * (steps // 100) / theirs, least_ess(kept[0]) / ours
    row(
        f"effective samples a second, {title(cells)}",
        f"{their_rate:,.1f}, pCN {our_rate:,.0f}",
        our_rate / their_rate,
        150,
    )


def squares() -> list[tuple[int, int]]:
    """Return the cells along a side, and the steps to time there."""
    return [(10, 100_000), (20, 50_000), (40, 20_000), (80, 10_000)][: size(4, 1)]


def samplers() -> None:
    sampler_rows(line(), 1.0, (40,), 200_000, 30)
    plane = square(size(160, 8))
    for (n, steps), target in zip(squares(), (15, 15, 15, 12)):
        sampler_rows(plane, 1.3, (n, n), steps, target)


def title(cells: tuple[int, ...]) -> str:
    return "×".join(map(str, cells)) + " cells" * (len(cells) == 1)


def zoned(n: int, zone: Callable[..., np.ndarray]) -> rm.Domain:
    """Return a unit square with tags by the cells' centres, and 1 and 2 at its two ends."""
    mesh = unit_box(n, n)(comm).mesh
    cells = np.arange(2 * n * n, dtype=np.int32)
    tags = zone(*dmesh.compute_midpoints(mesh, 2, cells).T[:2]).astype(np.int32)
    ends = np.sort(dmesh.locate_entities_boundary(mesh, 1, lambda x: abs(x[0] - 0.5) > 0.4999))
    sides = np.rint(1 + dmesh.compute_midpoints(mesh, 1, ends)[:, 0]).astype(np.int32)
    mesh.topology.create_connectivity(1, 2)
    return rm.Domain(
        mesh, dmesh.meshtags(mesh, 2, cells, tags), dmesh.meshtags(mesh, 1, ends, sides)
    )


def wall(_: Any, unknowns: Any, degree: int = 1) -> rm.Diffusion:
    """A wall with an unknown conductivity, film coefficient and flux."""
    k, h, flux = unknowns.values()
    return rm.Diffusion(
        {1: 50.0, 2: k}, dirichlet={}, neumann={1: flux}, robin={2: (h, 20.0)}, degree=degree
    )


def wall_as_a_form(domain: rm.Domain, unknowns: Any) -> rm.WeakForm:
    (k, h, flux), space = unknowns.values(), fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    dx = ufl.Measure("dx", domain.mesh, subdomain_data=domain.cell_tags)
    ds = ufl.Measure("ds", domain.mesh, subdomain_data=domain.facet_tags)
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
    inside = 50 * stiffness * dx(1) + k * stiffness * dx(2)
    return rm.WeakForm(inside + h * (u - 20) * v * ds(2) - flux * v * ds(1) == 0, u)


def wall_run(model: Any, degree: int, n: int, steps: int) -> tuple[Any, ...]:
    """Return the baseline's chain of a hundredth of the steps, our problem, and our sampler."""
    medians, widths = np.array([2.0, 20.0, 400.0]), np.array([1.0, 1.0, 0.1])
    laws = dict(zip(("k", "h", "flux"), map(rm.LogNormal, medians, widths)))
    random, truth = np.random.default_rng(0), np.array([0.7, 0.4, 1.0])
    points = random.uniform(0.05, 0.95, (50, 2))
    domain = zoned(size(n, 6), lambda x, y: 1 + (np.minimum(x, y) > 0.5))
    plain = baselines.wall(domain, points, lambda xi: medians * np.exp(widths * xi), degree)
    data = rm.Observations(points, random.normal(plain(truth), 0.3), noise_std=0.3)
    problem = rm.InverseProblem(model, laws, data)
    require_same(plain(truth), problem.forward(domain)(truth), 1e-8)
    few = partial(baselines.ram, plain, data.values, 0.3, truth, 0.03 * np.eye(3), steps // 100)
    run = partial(rm.sample_posterior, mesh=domain, chains=1, draws=steps - 1000, progress=False)
    return few, problem, run


def wall_row(work: str, model: Any, degree: int, n: int, steps: int, target: float) -> None:
    """Time whole calls of ours against the baseline's steps alone."""
    few, problem, run = wall_run(model, degree, n, steps := size(steps, 1100))
    theirs, ours = np.divide(paired(few, partial(run, problem), 3), (steps // 100, steps))
    step_row(f"a RAM step, {work}, {n}×{n}", theirs, ours, target)


def numbers() -> None:
    for n, steps in squares():
        wall_row("three numbers", wall, 1, n, steps, 10)


def forms() -> None:
    for n, steps in [(10, 20_000), (40, 5000)][: size(2, 1)]:
        wall_row("P2", partial(wall, degree=2), 2, n, steps, 3)
        wall_row("a `WeakForm`", wall_as_a_form, 1, n, steps, 3)


def goals() -> None:
    """Time 100 readings of a difference between two electrodes, against 100 of the value."""
    _, problem, run = wall_run(wall, 1, 20, steps := size(100_000, 1100))
    points = np.random.default_rng(1).uniform(0.1, 0.9, (size(100, 3), 2))

    def reading(what: Any) -> Callable[[], Any]:
        blank = rm.Observations(what, np.zeros(len(points)), noise_std=1.0)
        values = replace(problem, observations=blank).forward(run.keywords["mesh"])(np.zeros(3))
        data = rm.Observations(what, values, noise_std=0.01 * np.abs(values).max())
        return partial(run, replace(problem, observations=data))

    differences = [rm.Value(a) - rm.Value(b) for a, b in zip(points, points[::-1, ::-1])]
    plain, ours = np.divide(paired(reading(points), reading(differences), 3), steps)
    figures = f"points {plain * 1e6:.1f} µs, goals {ours * 1e6:.1f} µs"
    row("a RAM step, 100 linear goals, 20×20", figures, ours / plain, 1.5, most=True)


def large_row(cells: tuple[int, ...], modes: int, steps: int, target: float) -> None:
    problem, mesh = box_problem(cells, modes)
    steps, points, xi = size(steps, 10), problem.observations.points, np.cos(np.arange(modes))
    plains = [
        baselines.stored_basis(mesh, lambda x: 10.0, problem.prior.basis, points, options)
        for options in (baselines.CHOLESKY, baselines.MULTIGRID)
    ]
    expected = problem.forward(mesh)(xi)
    for plain in plains:  # They differ from ours by where θ is sampled.
        require_same(plain(xi), expected, 1 / size(100, 1))
    plain = min(plains, key=lambda one: min(seconds(partial(one, s * xi)) for s in (-1, 0, 1)))
    count = steps // 50 + 1

    def one_round() -> tuple[float, float, float]:
        theirs = seconds(lambda: [plain(xi * i / count) for i in range(count)]) / count
        return theirs, *time_chain(problem, mesh, steps)

    rounds = sorted((one_round() for _ in range(size(3, 1))), key=lambda t: t[0] / t[1])
    theirs, ours, rest = rounds[len(rounds) // 2]
    work = f"a RAM step, {modes} modes, {title(cells)}"
    step_row(work, theirs, ours, target, f" and {rest:.1f} s to set up")


def large() -> None:
    large_row((40, 40), 100, 4000, 4)
    large_row((250, 250), 6, 150, 5)
    large_row((30, 30, 30), 6, 150, 5)


def scaling() -> None:
    (short, little), (long, much) = job(1, "large_steps")
    figures = f"{short * 1e3:.1f} ms, {long * 1e3:.1f} ms"
    row("time of a step, 50,000 to 500,000 cells", figures, long / short, 15, most=True)
    figures = f"{little / 1e6:.0f} MB, {much / 1e6:.0f} MB"
    row("memory of a chain, 50,000 to 500,000 cells", figures, much / little, 12, most=True)


def matern() -> None:
    mesh, modes = unit_box(40, 40)(comm), size(400, 10)
    make = partial(rm.KLPrior.matern, mesh, std=1.0, length=0.2, modes=modes)
    theirs, ours = paired(patch.object(eigenpairs, "_DENSE_LIMIT", np.inf)(make), make, 3)
    row(
        f"`KLPrior.matern`, {modes} modes",
        f"LAPACK {theirs:.1f} s, ours {ours:.1f} s",
        theirs / ours,
        5,
    )


def mixing_rows(work: str, problem: rm.InverseProblem, mesh: Any) -> None:
    """Count all gradients, those of the warm-up too."""
    posterior = rm.sample_posterior(
        problem,
        mesh,
        chains=2,
        draws=size(2000, 20),
        warmup=size(500, 20),
        sampler="hmc",
        progress=False,
    )
    gradients = posterior.evaluations.sum()
    least = min(least_ess(draws) / n for draws, n in zip(posterior.samples, posterior.evaluations))
    figures = f"{gradients:,.0f} gradients, {posterior.divergences.sum():.0f} divergences"
    row(f"effective samples in 200,000 gradients, {work}", figures, 200_000 * least, 100, "")
    rhat = array_stats.rhat(posterior.samples.transpose(2, 0, 1)).max()
    row(f"R̂ of two chains, {work}", "the largest of any unknown", rhat, 1.05, "", most=True)


def aristoff_bangerth() -> tuple[rm.InverseProblem, rm.Domain]:
    def kappa(x: Any) -> Any:
        low, high = (ufl.max_value(abs(x[0] - c), abs(x[1] - c)) < 1 / 8 for c in (0.25, 0.75))
        return ufl.conditional(low, 0.1, ufl.conditional(high, 10.0, 1.0))

    points = (1 + np.indices((13, 13)).reshape(2, -1).T) / 14
    exact = rm.Diffusion(kappa, 10.0).solve(unit_box(*[size(256, 8)] * 2)(comm))
    data = rm.Observations(points, rm.evaluate(exact, points), noise_std=0.05)
    domain = zoned(size(32, 8), lambda x, y: 8 * np.floor(8 * x) + np.floor(8 * y))
    prior = rm.KLPrior.zones(domain, std=2.0)
    return rm.InverseProblem(rm.Diffusion(np.exp(4.0), 10.0), prior, data), domain


def mixing() -> None:
    mixing_rows("Aristoff–Bangerth", *aristoff_bangerth())
    mesh = unit_box(*[size(32, 8)] * 2)(comm).mesh
    prior = rm.KLPrior.matern(mesh, std=1.0, length=0.2, modes=size(100, 10))
    mixing_rows("100 Matérn modes", field_problem(mesh, prior, 80, 0.01), mesh)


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
    small, big = (job(1, "memory", n, **honest) for n in (316, 1000))
    for name in names:
        figures = f"{small[name] / 1e6:.0f} MB, {big[name] / 1e6:.0f} MB"
        row(
            f"memory of `{name}`, 0.2 to 2 million cells",
            figures,
            big[name] / small[name],
            12,
            most=True,
        )
    for name in list(CALLS)[:-1]:
        work = "memory a cell, `{}`{}{}".format(*name.partition(","))
        row(work, "2 million cells", big[name] / 2e6, 600, " B", most=True)
    few, many = job(1, "sampler_memory", **honest)
    figures = f"{few / 1e6:.1f} MB, {many / 1e6:.1f} MB"
    row("memory of a sampler, 20 times the steps", figures, many / few, 1.2, most=True)


def main() -> None:
    groups = {
        group.__name__: group
        for group in (
            samplers,
            numbers,
            forms,
            goals,
            large,
            scaling,
            matern,
            mixing,
            estimators,
            ranks,
            growth,
        )
    }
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
