"""The cost of the mode and the Laplace posterior with many modes, as ratios.

Each time is the CPU time of a whole ``sample_posterior`` call for 200 draws on one 40×40 mesh, with
80 sensors and noise of 1% of the largest reading. The prior is made beforehand. A row shows the
median of five rounds.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import rmfem_dolfinx as rm

DIFFUSION, TARGET = rm.Diffusion(source=10.0), 3.0


def weak_form(mesh: dmesh.Mesh, theta: fem.Function) -> rm.WeakForm:
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2)
    mesh.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(space, 1, dmesh.exterior_facet_indices(mesh.topology))
    equation = ufl.exp(theta) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx == 10 * v * dx
    return rm.WeakForm(equation, fem.Function(space), [fem.dirichletbc(0.0, rim, space)])


def readings(prior: rm.KLPrior, mesh: dmesh.Mesh) -> rm.Observations:
    random = np.random.default_rng(0)
    points = random.uniform(0.05, 0.95, (80, 2))
    blank = rm.InverseProblem(DIFFUSION, prior, rm.Observations(points, np.zeros(80), noise_std=1))
    exact = blank.forward(mesh)(random.normal(size=prior.modes))
    noise = 0.01 * exact.max()
    return rm.Observations(points, random.normal(exact, noise), noise_std=noise)


def laplace(problem: rm.InverseProblem, mesh: dmesh.Mesh) -> rm.Posterior:
    with warnings.catch_warnings(action="ignore"):
        return rm.sample_posterior(
            problem, mesh, chains=1, draws=200, sampler="laplace", comm=mesh.comm, progress=False
        )


def cpu_seconds(problem: rm.InverseProblem, mesh: dmesh.Mesh) -> float:
    start = time.process_time()
    laplace(problem, mesh)
    return time.process_time() - start


def rows(tiny: bool = False) -> Iterator[tuple[str, str, float, float]]:
    """Yield each row's work, its figures, their ratio, and the most that the ratio should be."""
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, *[6 if tiny else 40] * 2)
    few, some, many = (3, 6, 12) if tiny else (100, 200, 400)
    priors: dict[str, Callable[..., rm.KLPrior]] = {
        "box": partial(rm.KLPrior.box, [(0, 1), (0, 1)], alpha=1.1),
        "matern": partial(rm.KLPrior.matern, mesh, std=0.5, length=0.2),
    }

    def row(work: str, *problems: rm.InverseProblem) -> tuple[str, str, float, float]:
        rounds = [[cpu_seconds(one, mesh) for one in problems] for _ in range(1 if tiny else 5)]
        base, other = sorted(rounds, key=lambda pair: pair[1] / pair[0])[len(rounds) // 2]
        return work, f"{base:.2f} s, {other:.2f} s", other / base, TARGET

    prior = priors["box"](modes=some)
    data = readings(prior, mesh)
    same = [rm.InverseProblem(model, prior, data) for model in (DIFFUSION, weak_form)]
    if not np.allclose(*(laplace(problem, mesh).mean for problem in same), rtol=0, atol=1e-2):
        raise RuntimeError("The Diffusion and the WeakForm have different posteriors.")
    yield row(f"the Laplace posterior of a `WeakForm` over a `Diffusion`'s, {some} modes", *same)
    for name, make in priors.items():
        small, large = make(modes=few), make(modes=many)
        data = readings(large, mesh)
        yield row(
            f"the mode and Laplace posterior, {few} to {many} modes of `KLPrior.{name}`",
            *(rm.InverseProblem(DIFFUSION, prior, data) for prior in (small, large)),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    tiny = parser.parse_args().tiny
    if MPI.COMM_WORLD.rank == 0:
        print("| work | figures | result | target | met |\n|---|---|---|---|---|")
        for work, figures, ratio, target in rows(tiny):
            met = "yes" if ratio <= target else "**no**"
            print(f"| {work} | {figures} | {ratio:.3g}× | ≤ {target:g}× | {met} |", flush=True)


if __name__ == "__main__":
    main()
