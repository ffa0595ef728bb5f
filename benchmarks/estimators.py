"""Effectivity, correlation and cells to tolerance, for every estimator on every problem.

Each estimator drives its own run with Dörfler marking. All stop when the *true* relative error
meets the problem's tolerance, so that the counts of cells compare.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import ESTIMATION, Example, checkerboard

comm = MPI.COMM_WORLD
#: A run that has not met the tolerance ends here. The cells are by dimension.
MAX_CELLS, MAX_STEPS = {1: 5_000, 2: 40_000, 3: 200_000}, 80


def estimators(example: Example, domain: rm.Domain) -> dict[str, Callable[..., rm.ErrorEstimate]]:
    norm = {"kappa": example.problem.kappa, "cell_tags": domain.cell_tags}
    choices = {
        "calibrated": partial(rm.estimate_error, **norm),
        "eta1": rm.eta1,
        "eta2": rm.eta2,
        "residual": partial(rm.residual_estimate, source=example.problem.source, **norm),
        "ZZ": partial(rm.zz_estimate, **norm),
    }
    if domain.mesh.topology.dim == 1:
        choices["Babuška–Rheinboldt"] = partial(rm.babuska_rheinboldt_estimate, **norm)
    return choices


def measure(example: Example, name: str) -> str:
    domain, rows = example.domain(comm), []
    singular = domain.cell_tags is not None
    energy = singular or not name.startswith("eta")  # The paper's two estimate the H¹ seminorm.
    while True:
        uh = example.problem.solve(domain)
        choices = estimators(example, domain)
        ours = choices["calibrated"](uh)
        estimate = ours if name == "calibrated" else choices[name](uh)
        cells = estimate.indicators.function_space.dofmap.index_map.size_global
        error = example.error(uh)
        ratio = estimate.total / (error if energy else example.error(uh, energy=False))
        rows.append((cells, error / ours.total * ours.relative, ratio))
        spent = cells > MAX_CELLS[domain.mesh.topology.dim] or len(rows) == MAX_STEPS
        if rows[-1][1] <= example.tol or spent:
            break
        domain = rm.refine(domain, rm.mark(estimate))
    counts, errors, ratios = np.array(rows).T
    ratios = ratios[errors < 0.25] if (errors < 0.25).any() else ratios[-1:]
    truth = example.cell_errors(uh, energy=energy)
    pairs = np.hstack(comm.allgather([truth, estimate.indicators.x.array[: len(truth)]]))
    correlation = "–" if singular else f"{np.corrcoef(pairs)[0, 1]:.2f}"
    needed = f"{errors[-1]:.0%} at {counts[-1]:,.0f}"
    if errors[-1] <= example.tol:  # Between the last two meshes, on logarithmic scales.
        crossing = np.interp(-np.log(example.tol), -np.log(errors[-2:]), np.log(counts[-2:]))
        needed = f"{np.exp(crossing):,.0f}"
    return f"{ratios.min():.2f} to {ratios.max():.2f} | {correlation} | {needed}"


def say(text: str) -> None:
    if comm.rank == 0:
        print(text, flush=True)


def main() -> None:
    problems = ESTIMATION | {f"Kellogg, τ = {tau}": checkerboard(tau) for tau in (0.25, 0.5)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", choices=list(problems), help="by default, all")
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    options = parser.parse_args()
    chosen = options.problems or list(problems)
    if options.tiny:
        chosen = ["L-shape"]
        problems["L-shape"] = replace(problems["L-shape"], tol=0.1)
    say("| problem, tolerance | estimator | effectivity | correlation | cells |")
    say("|---|---|---|---|---|")
    for title in chosen:
        example = problems[title]
        names = (
            list(estimators(example, example.domain(comm)))
            if title in ESTIMATION
            else ["calibrated"]
        )
        for name in names:
            first = f"{title}, {example.tol:.0%}" if name == names[0] else ""
            say(f"| {first} | {name} | {measure(example, name)} |")


if __name__ == "__main__":
    main()
