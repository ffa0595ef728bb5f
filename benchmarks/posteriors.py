"""How often each posterior holds the truth, over many truths.

Truths are drawn from the prior. The paper's 2D truth is far out in its prior's tail, so the
square is also tried with truths of that size, ξ ~ N(0, 10²). Each truth has its own noise and
its own random meshes. Error and width are root mean squares over modes and truths; the median is
over truths. A truth counts as warned of if a mode search failed or a chain did not mix.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import unit_box
from rmfem_dolfinx.examples.inversion import Inversion, line, square

comm, alone = MPI.COMM_WORLD, MPI.COMM_SELF
DATA = Path(__file__).parents[1] / "demos" / "data"
METHODS = ("FEM", "FEM, corrected", "RM-FEM", "RM-FEM, corrected")


def plate(comm: MPI.Comm, refinements: int = 0) -> rm.Domain:
    domain = rm.read_mesh(DATA / "plate.msh", comm)
    for _ in range(refinements):
        domain = rm.refine(domain)
    return domain


def l_shape() -> Inversion:
    """Return the main demo's plate, with its sensors and their noise."""
    sensors = rm.read_observations(DATA / "sensors.csv")
    return Inversion(
        rm.Diffusion(kappa=50.0, dirichlet={"cold": 20.0}, neumann={"heated": 2000.0}),
        rm.KLPrior.matern(plate(alone), std=0.5, length=0.2, modes=6),
        sensors.points,
        sensors.noise_std[0],
        np.zeros(6),
        lambda comm: plate(comm, 5),
    )


def trial(inversion: Inversion, domain: rm.Domain, size: float, seed: int) -> np.ndarray:
    """Return each method's errors and widths for one truth, and whether it warned."""
    truth = size * np.random.default_rng([seed, 1]).standard_normal(inversion.prior.modes)
    problem, rows = inversion.problem(truth, seed), []
    for method in METHODS:
        random = method.startswith("RM")
        run = partial(
            rm.sample_posterior,
            problem,
            rm.RandomMesh(domain, seed=seed) if random else domain,
            chains=24 if random else 1,
            draws=1000 if random else 3000,
            sampler="pcn",
            correct_bias=method.endswith("corrected"),
            seed=seed,
            comm=alone,
            progress=False,
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.filterwarnings("ignore", "The misfit")  # Coarse meshes are the point here.
            posterior = run()
        rows.append([posterior.mean - truth, posterior.std, np.full(len(truth), bool(caught))])
    return np.array(rows)


def main() -> None:
    paper_1d, paper_2d = line(), square(320)
    cases: dict[str, tuple[Inversion, Callable[[MPI.Comm], rm.Domain], float]] = {
        "square 10×10, large truths": (paper_2d, unit_box(10, 10), 10),
        "square 20×20, large truths": (paper_2d, unit_box(20, 20), 10),
        "square 10×10": (paper_2d, unit_box(10, 10), 1),
        "square 20×20": (paper_2d, unit_box(20, 20), 1),
        "line, 10 cells": (paper_1d, unit_box(10), 1),
        "line, 20 cells": (paper_1d, unit_box(20), 1),
        "Gmsh L-shape": (l_shape(), plate, 1),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=list(cases), help="by default, all")
    parser.add_argument("--truths", type=int, default=40)
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    options = parser.parse_args()
    if options.tiny:
        options.cases, options.truths = ["line, 10 cells"], 2
    if comm.rank == 0:
        print("| problem | posterior | within ±2σ | error | σ | median error | warned of |")
        print("|---" * 7 + "|")
    for title in options.cases or cases:
        inversion, make, size = cases[title]
        domain = make(alone)
        mine = [
            trial(inversion, domain, size, seed)
            for seed in range(comm.rank, options.truths, comm.size)
        ]
        results = np.array(comm.allreduce(mine)).transpose(1, 2, 0, 3)
        for method, (errors, widths, warned) in zip(METHODS if comm.rank == 0 else (), results):
            covered, first = np.mean(np.abs(errors) <= 2 * widths), title * (method == METHODS[0])
            error, width = np.sqrt(np.mean([errors**2, widths**2], axis=(1, 2)))
            median = np.median(np.sqrt(np.mean(errors**2, axis=1)))
            figures = f"{covered:.0%} | {error:.3f} | {width:.3f} | {median:.3f}"
            print(f"| {first} | {method} | {figures} | {warned[:, 0].sum():.0f} |", flush=True)


if __name__ == "__main__":
    main()
