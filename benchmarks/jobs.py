"""Measurements that need processes of their own. speed.py starts them and reads their output."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import unit_box
from rmfem_dolfinx.examples.inversion import line, square

comm = MPI.COMM_WORLD
warnings.filterwarnings("ignore", "The misfit|.* not mixed")

CALLS: dict[str, Callable[[fem.Function], Any]] = {
    "estimate_error": rm.estimate_error,
    "eta1": rm.eta1,
    "eta2": rm.eta2,
    "eta2, 2 samples": lambda uh: rm.eta2(uh, samples=2),
    "eta2, 50 samples": lambda uh: rm.eta2(uh, samples=50),
    "RandomMesh": lambda uh: rm.RandomMesh(uh.function_space.mesh).displacement(0),
}


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the least time of several calls, each until the last rank is done."""
    times = []
    for _ in range(repeats):
        comm.Barrier()
        start = time.perf_counter()
        work()
        comm.Barrier()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(work: Callable[[], Any]) -> int:
    """Return how far a call raises the process's resident memory, on Linux."""

    def status(key: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(key)[1].split()[0])

    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = status("VmRSS:")
    work()
    return status("VmHWM:") - before


def wave(*cells: int) -> fem.Function:
    """Return a smooth P1 function on a unit box, whose facets exist as they do after a solve."""
    mesh = unit_box(*cells)(comm).mesh
    mesh.topology.create_connectivity(len(cells) - 1, len(cells))
    uh = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    uh.interpolate(lambda x: np.sin(2 * np.pi * x[: len(cells)]).prod(axis=0))
    return uh


def scaling(n: str, measure: str, *names: str) -> dict[str, float]:
    small, uh = wave(8, 8), wave(int(n), int(n))
    for name in names:
        CALLS[name](small)
    take = seconds if measure == "time" else peak_bytes
    return {name: take(lambda name=name: CALLS[name](uh)) for name in names}


def chains(apart: str = "") -> float:
    """Time 24 chains; or if ``apart``, each rank's share of them with no messages at all."""
    group, count = (MPI.COMM_SELF, 24 // comm.size) if apart else (comm, 24)
    problem, mesh = square(80).problem(), rm.RandomMesh(unit_box(20, 20)(group))
    rm.sample_posterior(problem, mesh, chains=2, draws=100, comm=group)
    return seconds(lambda: rm.sample_posterior(problem, mesh, chains=count, draws=5000, comm=group))


def sampler_memory() -> list[int]:
    problem, mesh = line().problem(), rm.RandomMesh(unit_box(40)(comm))

    def run(draws: int) -> int:
        return peak_bytes(
            lambda: rm.sample_posterior(problem, mesh, chains=2, draws=draws, thin=draws // 1000)
        )

    return [run(draws) for draws in (100_000, 100_000, 2_000_000)][1:]


if __name__ == "__main__":
    result = {"scaling": scaling, "chains": chains, "sampler_memory": sampler_memory}[sys.argv[1]](
        *sys.argv[2:]
    )
    if comm.rank == 0:
        print(json.dumps(result))
