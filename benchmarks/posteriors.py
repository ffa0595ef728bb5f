"""Whether each posterior is as wide as its error, over many truths, and what the correction costs.

Each truth is drawn from the prior, and has its own sensors, noise and random meshes. Its readings
come from quadratic elements on a fine mesh, graded toward the singular points. The noise is a
multiple of the error that the case's mesh makes at the sensors. The sampler is Laplace's, since
these posteriors are close to Gaussian on each mesh; all else is as a user would call it.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import quadrants, unit_box
from rmfem_dolfinx.examples.inversion import square

comm, alone = MPI.COMM_WORLD, MPI.COMM_SELF
CHAINS, SENSORS, PROBES, QUIET, LOUD = 16, 40, 20, 0.02, 2.0
METHODS = {"FEM": False, "paper": False, "shared": "shared", "ours": True}


@dataclass(frozen=True)
class Case:
    """A problem in any degree, its meshes by size, and where its sensors may lie."""

    model: Callable[..., Any]  # Of `degree`.
    prior: Any
    mesh: Callable[[int], rm.Domain]
    sizes: tuple[int, ...]  # Those to invert on, and last the one that makes the readings.
    place: Callable[[np.ndarray], np.ndarray] = np.asarray  # From points of the unit box.
    singular: tuple[tuple[float, float], ...] = ()
    degree: int = 1
    direction: tuple[float, float] | None = None

    def problem(self, points: np.ndarray, values: Any = 0.0, noise: float = 1.0) -> Any:
        values = np.broadcast_to(values, len(points))
        data = rm.Observations(points, values, noise_std=noise, direction=self.direction)
        return rm.InverseProblem(self.model(degree=self.degree), self.prior, data)

    def truths(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a pool of points, and ξ and the exact values there; the first ξ is zero."""
        domain, random = self.mesh(self.sizes[-1]), np.random.default_rng(0)
        for level in range(12 * bool(self.singular)):
            cells = np.arange(domain.mesh.topology.index_map(2).size_local, dtype=np.int32)
            middles = dmesh.compute_midpoints(domain.mesh, 2, cells)[:, None, :2]
            distance = np.linalg.norm(middles - self.singular, axis=2).min(axis=1)
            domain = rm.refine(domain, cells[distance < 4 / self.sizes[-1] / 2**level])
        points = self.place(random.uniform(0.05, 0.95, (400, domain.mesh.topology.dim)))
        forward = replace(self, degree=2).problem(points).forward(domain)
        xi = random.standard_normal((1 + count, getattr(self.prior, "modes", 0) or len(self.prior)))
        xi[0] = 0
        return points, xi, np.array([forward(one) for one in xi])


def sines(dim: int, low: float = 0.0) -> rm.KLPrior:
    return rm.KLPrior.box([(low, 1)] * dim, alpha=0.65 * dim, modes=6 if dim > 1 else 4)


def box(dim: int) -> Callable[[int], rm.Domain]:
    return lambda n: unit_box(*[n] * dim)(alone)


def blocks(*tags: int | None) -> Callable[[int], rm.Domain]:
    return lambda n: quadrants(alone, n // 2, tags)


def centred(points: np.ndarray) -> np.ndarray:
    return 2 * points - 1


def in_the_l(points: np.ndarray) -> np.ndarray:
    return centred(points[points.max(axis=1) > 0.5])


def polar(points: np.ndarray) -> np.ndarray:
    angle = np.pi / 2 * points[:, 1]
    return (0.4 + 0.6 * points[:, :1]) * np.column_stack([np.cos(angle), np.sin(angle)])


def bend(n: int) -> rm.Domain:
    """Return a quarter of a ring, with its two arcs as shapes."""
    mesh = box(2)(n).mesh
    arcs = [dmesh.locate_entities_boundary(mesh, 1, lambda x, r=r: x[0] == r) for r in (0, 1)]
    facets = np.concatenate(arcs)
    tags = dmesh.meshtags(mesh, 1, np.sort(facets), np.int32([1, 2]).repeat(n)[facets.argsort()])
    mesh.geometry.x[:, :2] = polar(mesh.geometry.x)
    shapes = {tag: lambda x, r=r: r * x / np.hypot(*x[:2]) for tag, r in ((1, 0.4), (2, 1.0))}
    return rm.Domain(mesh, facet_tags=tags, shapes=shapes)


def side(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[axis], value)


def wall(mesh: rm.Domain, unknowns: Mapping[str, Any], degree: int) -> rm.Diffusion:
    air = {side(0, -1): (unknowns["film"], 20.0), side(0, 1): (25.0, 0.0)}
    return rm.Diffusion({1: 1.0, 2: unknowns["foam"]}, dirichlet={}, robin=air, degree=degree)


def bracket(domain: rm.Domain, unknowns: Mapping[str, Any], degree: int) -> rm.WeakForm:
    """Return a square plate in plane stress that hangs from its left side."""
    space = fem.functionspace(domain.mesh, ("Lagrange", degree, (2,)))
    u, v, nu = ufl.TrialFunction(space), ufl.TestFunction(space), unknowns["poisson"]
    stress = (1 - nu) * ufl.sym(ufl.grad(u)) + nu * ufl.div(u) * ufl.Identity(2)
    a = unknowns["young"] / (1 - nu**2) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(space, side(0, 0)), space)
    return rm.WeakForm(a == -v[1] * ufl.dx, fem.Function(space), clamp)


HEATED = partial(rm.Diffusion, source=10.0)
#: The rule was chosen on these.
TRIED = {
    "line": Case(HEATED, sines(1), box(1), (10, 20, 1000)),
    "square": Case(HEATED, sines(2), box(2), (10, 20, 80)),
    "the paper's square": Case(partial(replace, square().model), sines(2), box(2), (10, 80)),
    "L-shape": Case(HEATED, sines(2, -1), blocks(1, 1, None, 1), (10, 20, 64), in_the_l, ((0, 0),)),
    "two materials": Case(
        partial(HEATED, {1: 1.0, 2: 10.0}), sines(2, -1), blocks(1, 2, 2, 1), (10, 20, 80), centred
    ),
    "curved": Case(HEATED, sines(2), bend, (8, 16, 96), polar),
    "cube": Case(HEATED, sines(3), box(3), (3, 5, 16)),
}
#: And on these, which it serves worst.
HARD = {
    "L-shape, P2": replace(TRIED["L-shape"], degree=2, sizes=(4, 8, 64)),
    "line, a kink in a cell": replace(
        TRIED["line"], model=partial(HEATED, point_sources=[((0.437,), 1.0)])
    ),
}
#: These were first run when it was fixed.
UNSEEN = {
    "checkerboard": Case(
        partial(HEATED, {1: 1.0, 2: 5.0}, dirichlet=lambda x: 3 * x[0]),
        sines(2, -1),
        blocks(1, 2, 1, 2),
        (12, 48),
        centred,
        ((0, 0),),
    ),
    "half a side held": Case(
        partial(HEATED, dirichlet={lambda x: (x[1] == 0) & (x[0] < 0.501): 0.0}),
        sines(2),
        box(2),
        (12, 48),
        singular=((0.5, 0),),
    ),
    "a well": Case(
        partial(rm.Diffusion, point_sources=[((0.37, 0.58), 5.0)]),
        sines(2),
        box(2),
        (12, 48),
        singular=((0.37, 0.58),),
    ),
    "square, P2": Case(HEATED, sines(2), box(2), (5, 80), degree=2),
    "wall, named": Case(
        lambda degree: partial(wall, degree=degree),
        {"foam": rm.LogNormal(0.1, 0.5), "film": rm.LogNormal(5.0, 0.5)},
        blocks(1, 2, 1, 1),
        (8, 32),
        centred,
        ((0, 0), (-1, 0)),
    ),
    "elastic plate": Case(
        lambda degree: partial(bracket, degree=degree),
        {"young": rm.LogNormal(1.0, 0.3), "poisson": rm.Normal(0.3, 0.05)},
        box(2),
        (6, 32),
        singular=((0, 0), (0, 1)),
        direction=(0.6, 0.8),
    ),
}


def trial(
    problem: Any, domain: rm.Domain, method: str, seed: int, xi: np.ndarray, probes: Any
) -> list[np.ndarray]:
    """Return one posterior's errors and widths, those of its predictions, and if it warned."""
    mesh = domain if method == "FEM" else rm.RandomMesh(domain, seed=seed)
    size = {"chains": 1, "draws": 1000} if method == "FEM" else {"chains": CHAINS, "draws": 100}
    options = {"sampler": "laplace", "correct_bias": METHODS[method], "seed": seed, "comm": alone}
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = rm.sample_posterior(problem, mesh, **size, **options, progress=False)
    warned = any("misfit" in str(one.message) for one in caught)
    scores = [np.array([posterior.mean - xi, posterior.std]), np.array([warned])]
    if method == "ours":
        draws = problem.predict(posterior, mesh, probes, draws=6 * CHAINS)
        scores.append(np.array([draws.mean(axis=0) - probes.values, draws.std(axis=0)]))
    return scores


def rows(title: str, case: Case, count: int) -> Iterator[str]:
    points, xi, exact = case.truths(count)
    for n, factor in product(case.sizes[:-1], (QUIET, LOUD)[: 1 + (title in TRIED)]):
        domain = case.mesh(n)
        noise = factor * rms(case.problem(points).forward(domain)(xi[0]) - exact[0])
        compared = title in TRIED and "square" in title and (n, factor) == (10, QUIET)
        methods = [method for method in METHODS if method != "shared" or compared]
        mine: dict[str, list] = {method: [] for method in methods}
        for seed in range(1 + comm.rank, 1 + count, comm.size):
            random = np.random.default_rng([seed, n])
            read, unread = np.split(random.permutation(len(points))[: SENSORS + PROBES], [SENSORS])
            problem = case.problem(points[read], random.normal(exact[seed, read], noise), noise)
            probes = case.problem(points[unread], exact[seed, unread]).observations
            for method in methods:
                mine[method].append(trial(problem, domain, method, seed, xi[seed], probes))
        all_of = {m: [np.hstack(part) for part in zip(*comm.allreduce(mine[m]))] for m in methods}
        (ours, warned, predicted), plain = all_of["ours"], rms(all_of["FEM"][0][0])
        scores = [score(all_of[method][0]) for method in ("FEM", "paper", "ours")]
        gain = f"{rms(ours[0]) / plain:.3f}"
        yield row([title, n, factor, *scores, score(predicted), gain, warned.sum()])
        if compared:
            shared, warned = all_of["shared"]
            gain = f"{rms(shared[0]) / plain:.3f}"
            yield row(["with one shift", n, factor, "", "", score(shared), "", gain, warned.sum()])


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def score(pairs: np.ndarray) -> str:
    ratios = pairs[0] / pairs[1]
    return f"{rms(ratios):.2f}, {np.mean(np.abs(ratios) <= 2):.0%}"


def row(columns: list) -> str:
    return f"| {' | '.join(map(str, columns))} |"


def header(*titles: str) -> str:
    return f"{row(list(titles))}\n{'|---' * len(titles)}|"


def costs(sizes: tuple[int, ...], chains: int, draws: int) -> Iterator[str]:
    """Time a run of the default sampler, and the set-up with and without the correction."""
    problem = square(80).problem(np.cos(np.arange(6)))

    def seconds(n: int, **options: Any) -> float:
        mesh, began = rm.RandomMesh(box(2)(n)), time.process_time()
        with warnings.catch_warnings(action="ignore"):
            rm.sample_posterior(problem, mesh, chains=chains, comm=alone, progress=False, **options)
        return time.process_time() - began

    seconds(4, draws=10)
    for n in sizes:
        rounds = range(1 + 40 // n)
        brief = partial(seconds, n, draws=1, sampler="laplace")
        extra = np.median([brief() - brief(correct_bias=False) for _ in rounds])
        whole = np.median([seconds(n, draws=draws) for _ in rounds])
        yield row([f"{n}×{n}", f"{whole:.2f} s", f"{extra:.2f} s", f"{extra / whole:.0%}"])


def main() -> None:
    cases = TRIED | HARD | UNSEEN
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*cases, "cost"], help="by default, all")
    parser.add_argument("--truths", type=int, default=40)
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    options = parser.parse_args()
    parts = ["line", "cost"] if options.tiny else options.parts or [*cases, "cost"]
    say = partial(print, flush=True) if comm.rank == 0 else lambda _: None
    titles = "problem", "mesh", "noise", "FEM", "paper", "ours", "our predictions", "error / FEM's"
    say(header(*titles, "misfit warnings"))
    for title in (part for part in parts if part in cases):
        for line in rows(title, cases[title], 2 if options.tiny else options.truths):
            say(line)
    if "cost" in parts:
        say("\n" + header("mesh", "a run", "its correction", "share"))
        for line in costs((40,), 1, 10) if options.tiny else costs((10, 20, 40, 80), CHAINS, 5000):
            say(line)


if __name__ == "__main__":
    main()
