"""Infer conductivity with a model of your own: −∇·(e^θ (1 + u²) ∇u) = 20, by Newton's method."""

import argparse
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import Demo, comm
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import NonlinearProblem

import rmfem_dolfinx as rm


def model(mesh: dmesh.Mesh, theta: fem.Function) -> NonlinearProblem:
    """Set the problem up on one mesh. The sampler changes theta in place, and calls .solve()."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    flux = ufl.exp(theta) * (1 + u**2) * ufl.grad(u)
    mesh.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(space, 1, dmesh.exterior_facet_indices(mesh.topology))
    return NonlinearProblem(
        (ufl.inner(flux, ufl.grad(v)) - 20 * v) * ufl.dx(degree=2),
        u,
        bcs=[fem.dirichletbc(0.0, rim, space)],
        petsc_options_prefix="nonlinear_",
        petsc_options={
            "snes_rtol": 1e-10,
            "snes_atol": 1e-10,
            "ksp_type": "preonly",
            "pc_type": "lu",
        },
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sampler", choices=("ram", "pcn", "laplace"), default="pcn")


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo, random = Demo(__file__, __doc__, argv, add_options), np.random.default_rng(0)
    mesh, truth = dmesh.create_unit_square(comm, 12, 12), np.array([1.0, -1.2, 0.6, 0.8])
    prior = rm.KLPrior.matern(mesh, std=0.5, length=0.6, modes=len(truth))

    points, noise = random.uniform(0.05, 0.95, (30, 2)), 2e-3
    blank = rm.InverseProblem(model, prior, rm.Observations(points, np.zeros(30), noise_std=noise))
    exact = blank.forward(dmesh.create_unit_square(MPI.COMM_SELF, 96, 96))(truth)
    data = rm.Observations(points, exact + noise * random.standard_normal(30), noise_std=noise)

    posterior = rm.sample_posterior(
        rm.InverseProblem(model, prior, data),
        rm.RandomMesh(mesh),
        chains=demo.size(6, 16),
        draws=demo.size(100, 1500),
        warmup=demo.size(20, 300),
        sampler=demo.options.sampler,
    )
    demo.say(posterior.summary())
    distances = np.abs(posterior.mean - truth) / posterior.std
    demo.say(f"The truth, {truth}, lies {np.round(distances, 1)} std from the mean.")
    demo.save("pairs", rm.plot.pairs(posterior))
    if demo.renders():
        demo.save("posterior", rm.plot.posterior(posterior, mesh))
    return demo.finish({"distances": distances.tolist(), "std": posterior.std.tolist()})


if __name__ == "__main__":
    main()
