"""The main job: adapt a Gmsh mesh, then infer the conductivity from a sensor file.

With no options it runs on the L-shaped plate in demos/data, which make_plate.py describes.
On your own mesh it solves −∇·(κ∇u) = 1 with u = 0 on the boundary, unless you say otherwise.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import Demo, comm
from dolfinx import fem
from make_plate import DATA, PROBLEM

import rmfem_dolfinx as rm


def tag_and_value(text: str) -> tuple[str | int, float]:
    tag, _, value = text.rpartition("=")
    if not tag:
        raise argparse.ArgumentTypeError(f"expected TAG=VALUE, not {text!r}")
    return int(tag) if tag.isdecimal() else tag, float(value)


def add_options(parser: argparse.ArgumentParser) -> None:
    add, by_tag = parser.add_argument, {"type": tag_and_value, "nargs": "+", "metavar": "TAG=VALUE"}
    add("--mesh", type=Path, default=DATA / "plate.msh", help="a .msh or .xdmf file")
    add("--sensors", type=Path, default=DATA / "sensors.csv", help="columns x, y, value, std")
    add("--noise", type=float, help="the readings' std, if the file has no such column")
    add("--kappa", type=float, help="the prior's median conductivity")
    add("--source", type=float, help="f")
    add("--dirichlet", **by_tag, help="u on tagged facets; the rest is insulated")
    add("--neumann", **by_tag, help="the inward flux on tagged facets")
    add("--tol", type=float, default=0.03, help="the relative error to adapt to")
    add("--progress", action="store_const", const=True, help="show bars, also under mpirun")
    add("--modes", type=int, default=16)
    add("--chains", type=int)
    add("--draws", type=int)


def model(options: argparse.Namespace, domain: rm.Domain) -> rm.Diffusion:
    is_plate = {"cold", "heated"} <= set(domain.facet_names) and not options.dirichlet
    base = PROBLEM if is_plate else rm.Diffusion(source=1.0)
    return rm.Diffusion(
        kappa=base.kappa if options.kappa is None else options.kappa,
        source=base.source if options.source is None else options.source,
        dirichlet=dict(options.dirichlet) if options.dirichlet else base.dirichlet,
        neumann=dict(options.neumann) if options.neumann else base.neumann,
    )


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo = Demo(__file__, __doc__, argv, add_options)
    options = demo.options
    domain = rm.read_mesh(options.mesh)
    data = rm.read_observations(options.sensors, noise_std=options.noise, comm=comm)
    problem = model(options, domain)
    demo.say(f"{domain}\n{data}\n{problem}\n")

    run = rm.adapt(problem, domain, tol=options.tol, progress=options.progress)
    demo.say(run.history, "\n")

    vertices = np.concatenate(comm.allgather(domain.mesh.geometry.x))
    prior = rm.KLPrior.matern(
        domain, std=0.5, length=0.5 * np.ptp(vertices, axis=0).max(), modes=options.modes
    )
    posterior = rm.sample_posterior(
        rm.InverseProblem(problem, prior, data),
        rm.RandomMesh(run.domain),
        chains=options.chains or demo.size(4, 12),
        draws=options.draws or demo.size(6000, 40_000),
        thin=4,
        progress=options.progress,
    )
    demo.say(posterior.summary(), "\n")

    posterior.save(demo.out / "posterior.nc")
    kappa = posterior.kappa_field(fem.functionspace(run.domain.mesh, ("Lagrange", 1)))
    rm.plot.export(demo.out / "fields.xdmf", run.solution, run.estimate.indicators, *kappa)
    demo.save("traces", rm.plot.traces(posterior))
    if demo.renders():
        demo.save("solution", rm.plot.solution(run.solution))
        demo.save("indicators", rm.plot.indicators(run.estimate))
        demo.save("posterior", rm.plot.posterior(posterior, run.domain))
    return demo.finish(
        {"converged": run.converged, "cells": run.history[-1].cells, "misfit": posterior.misfit}
    )


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:  # These reach every rank, so one tells.
        sys.exit(f"error: {error}" if comm.rank == 0 else 1)
