"""What sample_posterior does with no options: its accuracy, its work, and its time.

The first table compares it with the quadrature of random_posteriors.py, on meshes whose error is
negligible. "By hand" is the quickest of the exact samplers that gets as many effective samples,
from as many chains, with no warning. --large adds a field of 100 modes, and Aristoff and
Bangerth's problem.
"""

import argparse
import time
import tracemalloc
import warnings
from dataclasses import replace
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import random_posteriors as trials
from dolfinx import mesh as dmesh
from speed import aristoff_bangerth

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import unit_box
from rmfem_dolfinx.examples.inversion import square
from rmfem_dolfinx.sampling import rounds, sampling

ALONE, TRUTH = MPI.COMM_SELF, {"k": 1.3, "c": 4.0, "h": 3.0, "f": 10.0, "u": 20.0}
K, C, H, F = (rm.LogNormal(median, 0.7) for median in (1.0, 5.0, 2.0, 8.0))
#: The prior, the readings, their noise, and its model.
CASES: dict[str, tuple[dict[str, Any], int, float, dict[str, Any]]] = {
    "near Gaussian": ({"k": K, "h": H}, 20, 0.003, {}),
    "a curved ridge": ({"k": K, "h": H}, 1, 0.005, {}),
    "a thin ridge, bounded": ({"k": rm.Uniform(0.2, 4), "f": rm.Uniform(2, 30)}, 1, 1e-4, {}),
    "three unknowns on a ridge": ({"k": K, "c": C, "f": F}, 2, 0.005, {}),
    "at a bound": ({"k": rm.Uniform(1.29, 5), "h": H}, 20, 0.02, {}),
    "outliers": ({"k": K, "h": H}, 20, 0.01, {"noise_dof": 3}),
    "correlation inferred": ({"k": K}, 200, 0.1, {"correlation_time": rm.LogNormal(0.002, 1.0)}),
}


def stated(
    prior: dict[str, Any], count: int, noise: float, model: dict[str, Any]
) -> dict[str, Any]:
    """Return what ``exact_moments`` takes. A record in time comes from the slab's own formula."""
    random = np.random.default_rng(0)
    x, errors = np.linspace(0.1, 0.9, count + 2)[1:-1, None], random.standard_normal(count)
    kind, times = "fin", None
    if "noise_dof" in model:
        errors[[3, 11]] = 40, -300
    if "correlation_time" in model:
        kind, times = "slab", np.linspace(0, 0.1, count + 1)[1:]
        x = np.column_stack([np.full(count, 0.3), times])
        for i in range(1, count):
            errors[i] = 0.9 * errors[i - 1] + np.sqrt(1 - 0.9**2) * errors[i]
    values = trials.PROBLEMS[kind][1](x, TRUTH) + noise * errors
    data = rm.Observations(x[:, :1], values, noise_std=noise, times=times)
    make = black_box(kind, x) if kind == "slab" else lambda _, p: trials.fin(TRUTH | p, 1)
    problem = rm.InverseProblem(make, prior, data, **model)
    return {
        "problem": problem,
        "x": x,
        "values": values,
        "noise": noise,
        "truth": TRUTH,
        "kind": kind,
    }


def black_box(kind: str, x: np.ndarray) -> Any:
    def model(_: dmesh.Mesh, unknowns: Any) -> SimpleNamespace:
        def solve() -> np.ndarray:
            return trials.PROBLEMS[kind][1](x, TRUTH | {n: c.value for n, c in unknowns.items()})

        return SimpleNamespace(solve=solve)

    return model


def timed(problem: rm.InverseProblem, mesh: Any, **options: Any) -> tuple[rm.Posterior, float]:
    """Return the posterior and its CPU time, which is infinite if it warns of its chains."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        posterior = rm.sample_posterior(problem, mesh, comm=ALONE, progress=False, **options)
    failed = any(word in str(w.message) for w in caught for word in ("limit of", "not covered"))
    return posterior, np.inf if failed else time.process_time() - start


def against_hand(problem: rm.InverseProblem, mesh: Any, samplers: list[str]) -> tuple[Any, str]:
    posterior, seconds = timed(problem, mesh)
    chains, work = posterior.settings["chains"], posterior.evaluations.sum()
    # One that needs several times the work is no rival.
    with patch.object(rounds, "WORK_PER_SAMPLE", max(250, 4 * int(work) // 400)):
        hand = {name: timed(problem, mesh, sampler=name, chains=chains)[1] for name in samplers}
    best = min(hand, key=hand.__getitem__, default=None)
    ratio = f"{seconds / hand[best]:.2f} ({best})" if best else ""
    return posterior, (
        f"{posterior.settings['sampler']} | {work / posterior.ess.sum(axis=0).min():.1f} "
        f"| {seconds:.1f} | {ratio}"
    )


def small_problems(tiny: bool, by_hand: bool) -> None:
    print(
        "| posterior | error in the mean | in the width | sampler | work for a sample | s "
        "| over by hand |"
    )
    print("|---" * 7 + "|")
    mesh, spaces = dmesh.create_unit_interval(ALONE, 200), {t: stated(*c) for t, c in CASES.items()}
    ridge = spaces["a curved ridge"]
    boxed = replace(ridge["problem"], model=black_box("fin", ridge["x"]))
    spaces["a curved ridge, with no gradient"] = ridge | {"problem": boxed}
    for title, space in list(spaces.items())[: 1 if tiny else None]:
        problem, errors = space["problem"], []
        compiled = space["kind"] == "fin" and problem is not boxed
        samplers = ["pcn"] if tiny else ["pcn", "rto", *["ram", "hmc"] * compiled]
        samplers *= by_hand
        for name in samplers * (title == "near Gaussian"):  # Load the kernels.
            timed(problem, mesh, sampler=name, chains=1, draws=2, warmup=2)
        posterior, figures = against_hand(problem, mesh, samplers)
        for name, (mean, std) in trials.exact_moments(space["kind"], space).items():
            draws = trials.measured(trials.all_laws(problem)[name], posterior.draws(name))
            errors.append(np.abs([draws.mean() - mean, draws.std() - std]) / std)
        print(
            "| {} | {:.2f} σ | {:.0%} | {} |".format(title, *np.max(errors, axis=0), figures),
            flush=True,
        )


def fields(large: bool) -> None:
    paper, mesh = square(64).problem(), rm.RandomMesh(unit_box(10, 10)(ALONE))
    problems = {"the paper's, 10×10 random meshes": (paper, mesh, ["ram", "pcn", "hmc"])}
    if large:
        prior, model = rm.KLPrior.box([(0, 1)] * 2, alpha=1.3, modes=100), rm.Diffusion(source=10.0)
        random, mesh = np.random.default_rng(0), unit_box(24, 24)(ALONE)
        points = random.uniform(0.05, 0.95, (50, 2))
        blank = rm.InverseProblem(model, prior, rm.Observations(points, points[:, 0], noise_std=1))
        values = random.normal(blank.forward(mesh)(random.normal(size=100)), 0.005)
        problem = replace(blank, observations=rm.Observations(points, values, noise_std=0.005))
        problems["100 modes, one 24×24 mesh"] = problem, mesh, ["pcn", "hmc"]
        problems["Aristoff–Bangerth"] = *aristoff_bangerth(), ["pcn", "hmc"]
    for title, case in problems.items():
        for name in case[2]:  # Load the kernels.
            timed(*case[:2], sampler=name, chains=1, draws=2, warmup=2)
        print(f"| {title} | | | {against_hand(*case)[1]} |", flush=True)


def long_records(counts: tuple[int, ...]) -> None:
    print("\n| readings, with the correlation inferred | s | MB |\n|---|---|---|")
    for count in counts:
        problem = stated({"k": K}, count, 0.1, {"correlation_time": rm.LogNormal(1 / count, 1)})[
            "problem"
        ]
        tracemalloc.start()
        seconds = timed(
            problem,
            dmesh.create_unit_interval(ALONE, 2),
            chains=1,
            draws=100,
            warmup=0,
            sampler="pcn",
        )[1]
        print(f"| {count:,} | {seconds:.1f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |")
        tracemalloc.stop()


def cost_of_the_check(draws: int) -> None:
    print("\n| run | the independent check's share of its time |\n|---|---|")
    check, spent = sampling.check_chains, []

    def watched(*arguments: Any) -> Any:
        start, verdict = time.process_time(), check(*arguments)
        spent.append(time.process_time() - start)
        return verdict

    problem, mesh = square(64).problem(), rm.RandomMesh(unit_box(20, 20)(ALONE))
    for sampler in ("ram", "laplace"):
        with patch.object(sampling, "check_chains", watched):
            seconds = timed(problem, mesh, draws=draws, sampler=sampler)[1]
        print(f"| the paper's, 8 × {draws:,} draws of {sampler} | {spent.pop() / seconds:.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    parser.add_argument("--quick", action="store_true", help="the first table, with none by hand")
    parser.add_argument("--large", action="store_true", help="with 100 modes and 64 zones too")
    arguments = parser.parse_args()
    if MPI.COMM_WORLD.rank == 0:
        small_problems(arguments.tiny, by_hand=not arguments.quick)
    if MPI.COMM_WORLD.size == 1 and not (arguments.tiny or arguments.quick):
        fields(arguments.large)
        long_records((10_000, 100_000))
        cost_of_the_check(4000)


if __name__ == "__main__":
    main()
