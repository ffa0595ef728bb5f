"""Random problems with known goals, each written out as the program that a user would write.

All solve −∇·(κ∇u) = f in a box, stated in s = (x − origin) / length. The exact solution is a wave
that has neither value nor slope on the left side, plus a feature. The left side has the chosen
condition, and the others hold the exact values. With κ(u) = κ (1 + β u), Kirchhoff's transform of u
solves the linear problem, so any feature goes with any other choice.

To add a choice, give it an entry in ``CHOICES``, and use it where the program is written. Numbers
in forms are written as ``c(number)``, a ``Constant``, so that trials share their compiled forms.
"""

import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

Trial = SimpleNamespace
#: The time at which a transient goal is taken, in units of length² · capacity / κ.
END = 0.04
FLAT_ON_THE_LEFT = ("none", "peak", "slab", "layer", "film")


def routes(t: Trial) -> list[str]:
    """How a region is stated. A weak form marks cells or facets by ``locate_entities``."""
    if t.feature in ("none", "peak"):
        return ["formula"]
    if t.feature in ("heater", "electrode"):
        return ["locator"]
    if t.feature == "film":
        return ["formula"]
    return ["formula", "locator", "locator"]


def conditions(t: Trial) -> list[str]:
    if t.feature in ("heater", "electrode"):
        return ["neumann"]
    flat = ["robin", "penalty"][: 1 + t.weak_form] * (t.feature in FLAT_ON_THE_LEFT)
    return ["dirichlet", "dirichlet", "neumann", *flat]


def is_plain(t: Trial) -> bool:
    """Tell whether κ is constant, and the whole boundary is held."""
    layered = t.feature in ("layer", "film")
    return t.left == "dirichlet" and not (layered or t.viscosity or t.nonlinear)


def goals(t: Trial) -> list[str]:
    flux = ["flux"] * 2 * (t.left == "dirichlet" and t.element == "Lagrange" and not t.transient)
    return ["value", "value", "mean", "mean over a part", *flux, *["side"] * (t.left == "neumann")]


def tolerances(t: Trial) -> list[float]:
    return [[1e-2, 1e-3, 1e-4], [3e-2, 1e-2, 3e-3], [1e-1, 3e-2]][t.dim - 1]


#: Each choice is drawn from its list, given those before it. A repeated entry is more likely.
CHOICES: dict[str, Callable[[Trial], list]] = {
    "dim": lambda t: [1, 1, 2, 2, 2, 2, 2, 3],
    "degree": lambda t: [1, 1, 1, 1, 2, 2, 3] if t.dim < 3 else [1],
    "cells": lambda t: [[3, 4, 10], [2, 4, 5, 8], [2, 3]][t.dim - 1],
    "distorted": lambda t: [False, False, True],
    "length": lambda t: [1.0, 1e-3, 50.0],
    "origin": lambda t: [0.0, 0.0, 100 * t.length],
    "conductivity": lambda t: [1.0, 1e-9, 400.0],
    "amplitude": lambda t: [1.0, 1e-6, 80.0],
    "offset": lambda t: [0.0, 0.0, 300 * t.amplitude],
    "feature": lambda t: [
        *["none", "none", "peak", "slab", "ball", "layer", "film"],
        *["heater", "electrode"] * (t.dim > 1),
    ],
    "route": routes,
    "weak_form": lambda t: [False, True],
    "left": conditions,
    "viscosity": lambda t: [False] * 3 + [t.weak_form],
    "nonlinear": lambda t: [False] * 3 + [t.weak_form],
    "source": lambda t: ["formula"] * 4 + ["interpolated", "solved for"] * t.weak_form,
    "element": lambda t: ["Lagrange"] * 3 + ["DG"] * (t.weak_form and is_plain(t)),
    "transient": lambda t: [False] + [True] * (not t.weak_form and is_plain(t)),
    "two_sides": lambda t: [False, t.weak_form and not t.nonlinear and t.element == "Lagrange"],
    "goal": goals,
    "tol": tolerances,
}
#: The limits on cells, by dimension and degree.
MAX_CELLS = {
    (1, 1): 2000,
    (1, 2): 2000,
    (1, 3): 2000,
    (2, 3): 1000,
    (2, 1): 3000,
    (2, 2): 1500,
    (3, 1): 1500,
}


def choose(seed: int) -> Trial:
    """Return a seed's choices. Each has a stream of its own, so a new one leaves the others."""
    trial = Trial(seed=seed)
    for name, options in CHOICES.items():
        options = options(trial)
        setattr(trial, name, options[stream(seed, name).integers(len(options))])
    return trial


def stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, *name.encode()])


@dataclass
class Solution:
    """An exact solution, as text in s, for κ = 1 but in ``region``.

    Attributes:
        exact: It, for NumPy.
        source: The wave's source, which is smooth.
        slope: Its derivative into the domain on the left side, away from any ``patch``.
        region: A function, and the bounds between which it has another source or κ.
        extra: That source, or one that is everywhere if there is no region.
        kappa: That κ.
        patch: Where on the left side the condition changes, and the flux that it adds.
    """

    exact: str
    source: str
    slope: float
    region: tuple[str, float, float] | None = None
    extra: str | None = None
    kappa: float | None = None
    patch: tuple[float, float] | None = None


def solution(t: Trial) -> Solution:
    random = stream(t.seed, "numbers")

    def draw(low: float, high: float) -> float:
        return round(random.uniform(low, high), 3)

    def squared(centre: list[float]) -> str:
        return "(" + " + ".join(f"(s[{i}] - c({x})) ** 2" for i, x in enumerate(centre)) + ")"

    slope, height, k = draw(0.5, 2), draw(0.05, 0.3), [draw(1, 7) for _ in range(t.dim)]
    if t.feature in ("layer", "film") and draw(0, 1) < 0.5:
        height = (
            0.0  # Its sides are then parallel to the mesh's, and the staircase is at its worst.
        )
    across = "".join(f" * m.cos(c({k[i]}) * s[{i}] + c({draw(0, 6)}))" for i in range(1, t.dim))
    along, rest = f"m.cos(c({k[0]}) * s[0])", sum(one**2 for one in k[1:])
    wave = f"1 + c({slope}) * s[0] + c({height}) * (1 - {along}){across}"
    source = f"c({height}) * (c({rest:.6f}) - c({rest + k[0] ** 2:.6f}) * {along}){across}"
    found, a, q = Solution(wave, source, slope), draw(0.25, 0.75), draw(0.3, 1)
    centre = [draw(0.35, 0.65) for _ in range(t.dim)]

    if t.feature == "peak":
        width = draw(0.015, 0.07)
        r2 = f"{squared(centre)} / c({width**2:.6f})"
        found.exact += f" + {q} * m.exp(-{r2})"
        found.extra = f"c({q / width**2}) * ({2 * t.dim} - 4 * {r2}) * m.exp(-{r2})"
    elif t.feature == "slab":
        found.exact += f" + {4 * q} * np.maximum(s[0] - {a}, 0) ** 2"
        found.region, found.extra = ("s[0]", a, 2.0), f"c({-8 * q})"
    elif t.feature == "ball":  # Its potential, with its mirror image in the left side.
        radius = draw(0.22, 0.33)
        outside = ["2 * np.sqrt({0}) - 1", "1 + np.log({0})", "3 - 2 / np.sqrt({0})"][t.dim - 1]
        for sign in (1, -1):
            r2 = f"{squared([sign * centre[0], *centre[1:]])} / {radius}**2"
            potential = f"np.minimum({r2}, 1) - 1 + " + outside.format(f"np.maximum({r2}, 1)")
            found.exact += f" + {q / 4} * ({potential})"
        found.region = squared(centre), -1.0, radius**2
        found.extra = f"c({-q * t.dim / 2 / radius**2})"
    elif t.feature in ("layer", "film"):  # The flux is the wave's gradient in both materials.
        low, is_film = round(1 + a * slope, 6), t.feature == "film"
        width = slope * round(10 ** draw(-2.5, -1.5), 4) if is_film else 10.0
        found.kappa = round(10 ** (draw(-2, -1) if is_film else draw(-1, 2)), 4)
        found.exact += f" + {1 / found.kappa - 1} * np.clip({wave} - {low}, 0, {width})"
        found.region = wave, low, low + width
    elif t.feature == "heater":
        z = f"(s[1] - {a} + 1j * (np.abs(s[0]) + 1e-300))"
        found.exact += f" + {q} * ({z} * np.log({z})).real"
        found.patch = a, np.pi * q
    elif t.feature == "electrode":
        found.exact += f" + {q} * np.sqrt(s[1] - {a} + 1j * np.abs(s[0])).imag"
        found.patch = a, 0.0
    if t.transient:  # What is left at the end of a mode that decays.
        found.exact += f" + {np.exp(-t.dim * np.pi**2 * END)} * np.sin(np.pi * s).prod(axis=0)"
    return found


def numpy(formula: str) -> str:
    return re.sub(r"\bc\(([^()]*)\)", r"\1", formula).replace("m.", "np.").replace("- -", "+ ")


def ufl(formula: str) -> str:
    return formula.replace("m.", "ufl.")


def inside(region: tuple[str, float, float], module: Callable[[str], str]) -> str:
    level, low, high = region
    return module(f"abs({level} - c({(low + high) / 2})) < c({(high - low) / 2})")


def left_side(t: Trial, exact: Solution) -> dict[str, str]:
    """Return the locators of what is held, what has the left side's flux, and what has more."""
    if t.left == "dirichlet":
        return {"held": "lambda x: left(x) | rest(x)"}
    if t.feature == "electrode":
        on = f"(unit(x)[1] >= {exact.patch[0]})"
        return {"held": f"lambda x: rest(x) | left(x) & {on}", "free": f"lambda x: left(x) & ~{on}"}
    if t.feature == "heater":
        on = f"(unit(x)[1] <= {exact.patch[0]})"
        parts = {"free": f"lambda x: left(x) & ~{on}", "heated": f"lambda x: left(x) & {on}"}
        return {"held": "rest", **parts}
    return {"held": "rest", "free": "left"}


def diffusion(t: Trial, exact: Solution) -> list[str]:
    """Return the body of a function from a mesh to a ``Diffusion``."""
    per_area, per_volume = (t.conductivity * t.amplitude / t.length**n for n in (1, 2))
    kappa, source, sides = repr(t.conductivity), ufl(exact.source), left_side(t, exact)
    lines = [f"wave = c({per_volume}) * {source}"]
    extra, source = f"c({per_volume}) * {ufl(exact.extra or '')}", "wave"
    if t.route == "locator" and exact.region:
        lines.append(f"region = lambda x: (lambda s: {inside(exact.region, numpy)})(unit(x))")
        if exact.kappa:
            kappa = f"{{region: {exact.kappa * t.conductivity}, lambda x: ~region(x): {kappa}}}"
        else:
            source = f"{{region: wave + {extra}, lambda x: ~region(x): wave}}"
    elif exact.kappa:
        kappa = f"c({kappa}) * ufl.conditional({inside(exact.region, ufl)}, c({exact.kappa}), 1)"
    elif exact.region:
        source = f"wave + ufl.conditional({inside(exact.region, ufl)}, {extra}, 0)"
    elif exact.extra:
        source = f"wave + {extra}"
    lines += [f"kappa = {kappa}", f"source = {source}"]
    data = f"dirichlet={{{sides['held']}: rm.numpy_function(exact)}}"
    if t.left == "robin":
        data += f", robin={{left: ({3 * t.conductivity / t.length}, {ambient(t, exact, 3)})}}"
    elif t.left == "neumann":
        fluxes = {"free": -exact.slope, "heated": (exact.patch or (0, 0))[1] - exact.slope}
        pairs = (f"{sides[name]}: {per_area * fluxes[name]}" for name in fluxes if name in sides)
        data += f", neumann={{{', '.join(pairs)}}}"
    if t.transient:
        mode = f"{t.amplitude * (1 - np.exp(-t.dim * np.pi**2 * END))} * np.sin(np.pi * unit(x))"
        lines.append(
            f"start = lambda x: exact(x) + {mode}[0] * np.sin(np.pi * unit(x))[1:].prod(0)"
        )
        data += f", capacity={t.conductivity / t.length**2}, initial=rm.numpy_function(start)"
    return [*lines, f"return rm.Diffusion(kappa, source, {data}, degree={t.degree})"]


def ambient(t: Trial, exact: Solution, biot: float) -> float:
    """Return the ambient value that gives the exact flux through a Robin condition on the left."""
    return t.offset + t.amplitude * ((3**0.5 - 1 if t.nonlinear else 1) - exact.slope / biot)


def weak_form(t: Trial, exact: Solution) -> list[str]:
    """Return the body of a function from a mesh to a ``WeakForm``, as a tutorial would have it."""
    per_area, per_volume = (t.conductivity * t.amplitude / t.length**n for n in (1, 2))
    sides, d = left_side(t, exact), t.dim
    lines = [
        f'V = fem.functionspace(mesh, ("{t.element}", {t.degree}))',
        "u, g, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)",
        f"u.x.array[:] = {t.offset + t.amplitude}",
        "g.interpolate(exact)",
        f"facets = lambda where: dmesh.locate_entities_boundary(mesh, {d - 1}, where)",
        f"kappa = c({t.conductivity})",
    ]
    wave = f"lambda x: (lambda s: {per_volume} * {numpy(exact.source)})(unit(x))"
    if t.source == "formula":
        lines.append(f"f = c({per_volume}) * {ufl(exact.source)}")
    elif t.source == "interpolated":
        lines += ['f = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))']
        lines += [f"f.interpolate({wave})"]
    else:  # −Δf by differences, which are exact enough for a wave.
        step = f"{t.length / 1000} * np.eye(3)[:{d}, :, None]"
        second = f"sum(2 * wave(x) - wave(x + e) - wave(x - e) for e in {step})"
        lines += [f"wave = {wave}", f"load = lambda x: {second} / {(t.length / 1000) ** 2}"]
        lines += ["f = rm.Diffusion(1.0, *map(rm.numpy_function, (load, wave))).solve(mesh)"]

    load, extra = "f * v * ufl.dx", f"c({per_volume}) * {ufl(exact.extra or '')}"
    if exact.region and t.route == "locator":
        lines.append(f"region = lambda x: (lambda s: {inside(exact.region, numpy)})(unit(x))")
    if exact.kappa and t.route == "locator":
        lines += ['material = fem.Function(fem.functionspace(mesh, ("DG", 0)))']
        lines += [f"material.interpolate(lambda x: np.where(region(x), {exact.kappa}, 1.0))"]
        lines += ["kappa *= material"]
    elif exact.kappa:
        lines.append(f"kappa *= ufl.conditional({inside(exact.region, ufl)}, c({exact.kappa}), 1)")
    elif exact.region and t.route == "locator":
        lines.append(
            f"cells = dmesh.meshtags(mesh, {d}, dmesh.locate_entities(mesh, {d}, region), 1)"
        )
        load += f" + {extra} * v * ufl.dx(1, subdomain_data=cells)"
    elif exact.region:
        load += f" + ufl.conditional({inside(exact.region, ufl)}, {extra}, 0) * v * ufl.dx"
    elif exact.extra:
        load += f" + {extra} * v * ufl.dx"
    if t.viscosity:
        lines.append(f"kappa *= 1 + c({0.2 / t.length}) * ufl.CellDiameter(mesh)")
    if t.nonlinear:
        lines.append(f"kappa *= 1 + (u - c({t.offset})) / c({t.amplitude})")

    if t.element == "DG":  # The symmetric interior penalty method.
        return [
            *lines,
            "from ufl import avg, dot, grad, jump",
            "n, h = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)",
            f"penalty = c({10 * d * t.degree**2}) / h",
            "inner = avg(penalty) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n))",
            "inner -= dot(avg(grad(v)), jump(u, n))",
            "outer = (u - g) * (penalty * v - dot(grad(v), n)) - dot(grad(u), n) * v",
            "a = kappa * dot(grad(u), grad(v)) * ufl.dx + kappa * outer * ufl.ds",
            "a += kappa * inner * ufl.dS",
            f"return rm.WeakForm(a - ({load}) == 0, u)",
        ]

    # Every trial has both terms on the left side, so that they share their forms.
    transfer, outside = f"c({3 * t.conductivity / t.length * (t.left == 'robin')})", 3
    if t.left == "penalty":
        transfer, outside = f"c({10 * t.conductivity}) / ufl.CellDiameter(mesh)", np.inf
    flux, heat = -exact.slope * (t.left == "neumann"), (exact.patch or (0, 0))[1]
    equation = "a == L" if t.two_sides else "F == 0"
    return [
        *lines,
        f"tags = lambda where: dmesh.meshtags(mesh, {d - 1}, facets(where), 1)",
        "ds = lambda where: ufl.ds(1, subdomain_data=tags(where))",
        f"flux = c({per_area * flux}) + {transfer} * (c({ambient(t, exact, outside)}) - u)",
        f"load = {load} + flux * v * ds(left)",
        f"load += c({per_area * heat}) * v * ds({sides.get('heated', 'left')})",
        "F = kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx - load",
        f"held = fem.locate_dofs_topological(V, {d - 1}, facets({sides['held']}))",
        *["a, L = ufl.system(ufl.replace(F, {u: ufl.TrialFunction(V)}))"] * t.two_sides,
        f"return rm.WeakForm({equation}, u, [fem.dirichletbc(g, held)])",
    ]


def goal(t: Trial, exact: Solution) -> tuple[str, list[list[float]] | None]:
    """Return a goal, and the box in s that it is the mean over; None for a flux."""
    random, box = stream(t.seed, "place"), [[0.0, 1.0] for _ in range(t.dim)]
    if t.goal == "value":
        s = random.uniform(0.1, 0.9, t.dim).round(3)
        return f"rm.Value({(t.origin + t.length * s).tolist()})", [[one, one] for one in s]
    if t.goal == "mean":
        volume = f"fem.Constant(domain.mesh, {t.length**t.dim})"
        return f"lambda u, domain: u / {volume} * ufl.dx", box
    if t.goal == "flux":
        return "rm.Flux(left)", None
    box[0][1] = 0.0 if t.goal == "side" else round(random.uniform(0.4, 0.9), 3)
    where = "left" if t.goal == "side" else f"lambda x: unit(x)[0] <= {box[0][1]}"
    return f"rm.Average({where})", box


def program(t: Trial) -> str:
    """Return a trial's program. It leaves ``exact``, and the result ``run``."""
    exact, d = solution(t), t.dim
    kind = ("interval", "square", "cube")[d - 1]
    wobble = (
        f"x += {0.2 / t.cells} * np.sin(37 * x.sum(axis=1) + np.c_[0:{d}]).T * (x * (1 - x) > 0)"
    )
    kirchhoff = "np.sqrt(1 + 2 * w) - 1" if t.nonlinear else "w"
    scale = t.conductivity * t.length ** (d - 2) if t.goal == "flux" else 1
    asked = goal(t, exact)[0]
    relative = not t.offset and t.goal != "flux"
    tol = f"tol={t.tol}" if relative else f"tol=0, atol={t.tol * t.amplitude * scale}"
    body = textwrap.indent("\n".join((weak_form if t.weak_form else diffusion)(t, exact)), "    ")
    return f"""\
from mpi4py import MPI
import numpy as np, ufl
from dolfinx import fem, mesh as dmesh
import rmfem_dolfinx as rm

mesh = dmesh.create_unit_{kind}(MPI.COMM_SELF, {", ".join([str(t.cells)] * d)})
x = mesh.geometry.x[:, :{d}]
{wobble * t.distorted}
x[:] = {t.origin} + {t.length} * x
unit = lambda x: (x[:{d}] - {t.origin}) / {t.length}
left = lambda x: unit(x)[0] < 1e-9
rest = lambda x: (unit(x) > 1 - 1e-9).any(axis=0) | (unit(x)[1:] < 1e-9).any(axis=0)

def exact(x):
    s = unit(x)
    w = {numpy(exact.exact)}
    return {t.offset} + {t.amplitude} * ({kirchhoff})

def problem(mesh):
    c = lambda value: fem.Constant(mesh, float(value))
    s = [(x - c({t.origin})) / c({t.length}) for x in ufl.SpatialCoordinate(mesh)]
{body}

goal = {f"rm.At({asked}, {END})" if t.transient else asked}
run = rm.adapt(problem, mesh, goal=goal, {tol}, max_cells={MAX_CELLS[d, t.degree]})
"""


def truth(t: Trial, exact: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """Return a trial's goal from its program's ``exact``, and how far off its quadrature may be."""
    if (box := goal(t, found := solution(t))[1]) is None:
        return -found.slope * t.conductivity * t.amplitude * t.length ** (t.dim - 2), 0.0

    def mean(parts: int) -> float:
        nodes, weights = np.polynomial.legendre.leggauss(3)
        nodes = ((np.arange(parts)[:, None] + (nodes + 1) / 2) / parts).ravel()
        weights = np.tile(weights, parts) / (2 * parts)
        lines = [(a + (b - a) * nodes, weights) if b > a else ([a], [1.0]) for a, b in box]
        s, w = (np.array(np.meshgrid(*each)).reshape(t.dim, -1) for each in zip(*lines))
        return exact(t.origin + t.length * s) @ w.prod(axis=0)

    parts = (20_000, 100, 16)[t.dim - 1]
    return (value := mean(parts)), 2 * abs(value - mean(parts * 2 // 3))
