"""Young's modulus and Poisson's ratio of a clamped strip, from displacement gauges.

The strip is bent, and then pulled. Linear elements are too stiff in bending, so on the first mesh
the plain posterior is sure of a modulus that is far too low. The readings are synthetic.
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import Demo, comm
from dolfinx import fem
from dolfinx import mesh as dmesh

import rmfem_dolfinx as rm

LENGTH, HEIGHT, NOISE = 300.0, 60.0, 1e-3  # All in mm, with stresses in MPa.
TRUTH = {"young": 70_000.0, "poisson": 0.33}
TRACTIONS = {"bent": (0.0, -1.0), "pulled": (100.0, 0.0)}


def strip(comm: MPI.Comm, rows: int) -> dmesh.Mesh:
    return dmesh.create_rectangle(comm, [(0, 0), (LENGTH, HEIGHT)], (5 * rows, rows))


def model(mesh: dmesh.Mesh, unknowns: Mapping[str, Any], degree: int = 1) -> dict[str, rm.WeakForm]:
    """State both experiments in plane stress. They have one matrix, so they share its factor."""
    space = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
    u, v, nu = ufl.TrialFunction(space), ufl.TestFunction(space), unknowns["poisson"]
    strain = ufl.sym(ufl.grad(u))
    stress = (1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2)
    a = unknowns["young"] / (1 - nu**2) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    root, tip = (
        dmesh.locate_entities_boundary(mesh, 1, lambda x, end=end: np.isclose(x[0], end))
        for end in (0, LENGTH)
    )
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(space, 1, root), space)
    ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, tip, 1))
    return {
        name: rm.WeakForm(
            a == ufl.dot(fem.Constant(mesh, t), v) * ds(1), fem.Function(space), clamp
        )
        for name, t in TRACTIONS.items()
    }


def gauges() -> dict[str, rm.Observations]:
    """Return readings across both edges and along the tip, by quadratic elements on a fine mesh."""
    across = [(x, y) for x in (100, 170, 240, 300) for y in (0, HEIGHT)]
    points, direction = [*across, (LENGTH, 10), (LENGTH, 50)], [(0, 1)] * 8 + [(1, 0)] * 2
    random, data = np.random.default_rng(0), {}
    for name, form in model(strip(MPI.COMM_SELF, 24), TRUTH, degree=2).items():
        values = random.normal(np.vecdot(rm.evaluate(form.solve(), points), direction), NOISE)
        data[name] = rm.Observations(points, values, noise_std=NOISE, direction=direction)
    return data


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo, first = Demo(__file__, __doc__, argv), strip(comm, 3)
    prior = {"young": rm.LogNormal(100_000.0, 0.7), "poisson": rm.Uniform(0.0, 0.5)}
    problem = rm.InverseProblem(model, prior, gauges())
    sample = partial(rm.sample_posterior, problem, draws=1000, sampler="laplace")
    with warnings.catch_warnings(action="ignore"):  # It rightly warns of its misfit.
        plain = sample(first, chains=1)

    run = rm.adapt(problem, first, tol=demo.size(15.0, 4.0))
    demo.say(run.history, "\n")
    posterior = sample(rm.RandomMesh(run.domain.mesh), chains=demo.size(4, 12))
    demo.say(posterior.summary(), "\n")
    demo.save("pairs", rm.plot.pairs(posterior))

    numbers: dict[str, Any] = {"converged": run.converged}
    for label, result in {"first mesh": plain, "adapted": posterior}.items():
        young = comm.bcast(result.draws("young"))
        numbers[label] = [young.mean(), young.std()]
        demo.say(f"{label}: E = {young.mean():.0f} ± {young.std():.0f} MPa")
    demo.say(f"The readings were made with E = {TRUTH['young']:.0f} MPa.")
    return demo.finish(numbers)


if __name__ == "__main__":
    main()
