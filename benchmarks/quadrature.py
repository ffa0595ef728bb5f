"""Posteriors of named unknowns by each exact sampler, against numerical quadrature.

The quadrature is a midpoint rule in the user's units, with SciPy's densities and the model's
solution in closed form. The elements are exact at the sensors. Each figure is the largest error
over the unknowns, in posterior standard deviations.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import rmfem_dolfinx as rm

COMM, X = MPI.COMM_WORLD, np.array([0.125, 0.25, 0.5, 0.625, 0.75, 1.0])
LEFT, RIGHT = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)


class Case(NamedTuple):
    model: Callable[[dmesh.Mesh, Any], dict[str, Any]]
    exact: Callable[..., dict[str, Any]]
    laws: dict[str, Any]
    truth: dict[str, float]
    draws: dict[str, int]


def rod(_: dmesh.Mesh, unknowns: Any) -> dict[str, rm.Diffusion]:
    kappa = {(lambda x: x[0] <= 0.5): 2.0, (lambda x: x[0] >= 0.5): unknowns["k"]}
    air = {RIGHT: (unknowns["h"], 0.0)}
    return {
        "heated": rm.Diffusion(kappa, dirichlet={}, neumann={LEFT: 1.0}, robin=air),
        "held": rm.Diffusion(kappa, dirichlet={LEFT: 1.0}, robin=air),
    }


def by_resistances(k: Any, h: Any, **_: Any) -> dict[str, Any]:
    def to_air(x: Any) -> Any:
        return np.maximum(0.5 - x, 0) / 2 + np.minimum(1 - x, 0.5) / k + 1 / h

    return {"heated": to_air(X), "held": to_air(X) / to_air(0)}


def warming(mesh: dmesh.Mesh, unknowns: Any) -> dict[str, rm.WeakForm]:
    """A conductivity 1 + b u, with a flux q at the right."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    residual = (1 + unknowns["b"] * u) * u.dx(0) * v.dx(0) * ufl.dx - unknowns["q"] * v * ufl.ds
    cold = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, LEFT), space)
    return {"heated": rm.WeakForm(residual == 0, u, [cold])}


def by_kirchhoff(b: Any, q: Any) -> dict[str, Any]:
    return {"heated": (np.sqrt(1 + 2 * b * q * X) - 1) / b}


CASES = {
    "κ, a film and the noise, from two experiments": Case(
        rod,
        by_resistances,
        {"k": rm.LogNormal(1, 0.7), "h": rm.Uniform(0.5, 8), "noise_scale": rm.LogNormal(1, 0.5)},
        {"k": 1.5, "h": 4.0},
        {"ram": 500_000, "pcn": 500_000, "hmc": 50_000},
    ),
    "a nonlinear `WeakForm` and its flux": Case(
        warming,
        by_kirchhoff,
        {"b": rm.LogNormal(1, 0.7), "q": rm.Normal(2, 0.4)},
        {"b": 1.5, "q": 2.2},
        {"ram": 12_000, "pcn": 6000, "hmc": 2000},
    ),
}


def in_scipy(law: Any) -> Any:
    if isinstance(law, rm.LogNormal):
        return scipy.stats.lognorm(law.log_std, scale=law.median)
    if isinstance(law, rm.Uniform):
        return scipy.stats.uniform(law.low, law.high - law.low)
    return scipy.stats.norm(law.mean, law.std)


def quadrature(case: Case, data: dict[str, rm.Observations]) -> dict[str, tuple[float, float]]:
    """Return each unknown's mean and standard deviation."""
    laws = [in_scipy(law) for law in case.laws.values()]
    edges = [np.linspace(*law.ppf([1e-5, 1 - 1e-5]), 161) for law in laws]
    axes = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), sparse=True)
    density = sum(law.logpdf(axis) for law, axis in zip(laws, axes))
    values = {name: axis[..., None] for name, axis in zip(case.laws, axes)}
    for key, exact in case.exact(**values).items():
        noise = data[key].noise_std * values.get("noise_scale", 1)
        density = density + scipy.stats.norm.logpdf(data[key].values, exact, noise).sum(axis=-1)
    weights = np.exp(density - density.max())
    weights /= weights.sum()
    means = [(weights * axis).sum() for axis in axes]
    stds = [np.sqrt((weights * (axis - mean) ** 2).sum()) for axis, mean in zip(axes, means)]
    return dict(zip(case.laws, zip(means, stds)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    tiny, mesh = parser.parse_args().tiny, dmesh.create_unit_interval(MPI.COMM_SELF, 8)
    if COMM.rank == 0:
        print(
            "| unknowns | sampler | draws | error in the mean | in the width |\n" + "|---" * 5 + "|"
        )
    for title, case in list(CASES.items())[tiny:]:
        random, prior = np.random.default_rng(0), dict(case.laws)
        data = {
            key: rm.Observations(X, random.normal(exact, 0.1), noise_std=0.1)
            for key, exact in case.exact(**case.truth).items()
        }
        scale, known = prior.pop("noise_scale", None), quadrature(case, data)
        problem = rm.InverseProblem(case.model, prior, data, noise_scale=scale)
        for sampler, draws in case.draws.items():
            size = {"draws": 20, "warmup": 10} if tiny else {"draws": draws}
            with warnings.catch_warnings(action="ignore" if tiny else "default"):
                posterior = rm.sample_posterior(
                    problem, mesh, chains=1, sampler=sampler, progress=False, **size
                )
            if COMM.rank == 0:
                found = [[f(posterior.draws(name)) for f in (np.mean, np.std)] for name in known]
                wanted = np.array(list(known.values()))
                mean, width = (np.abs(found - wanted) / wanted[:, 1:]).max(axis=0)
                print(f"| {title} | {sampler} | {size['draws']:,} | {mean:.3f} | {width:.3f} |")


if __name__ == "__main__":
    main()
