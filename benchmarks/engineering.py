"""Problems of the kinds that engineers bring, on coarse first meshes, with answers found otherwise.

Sources: NAFEMS (T4, LE1), ISO 10211 (cases 2 and 4), Mitchell's NIST set (the battery and the
boundary line singularity), Cook's membrane, and closed forms.
"""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import cos, dx, exp, grad, inner, pi, sin

import rmfem_dolfinx as rm
from rmfem_dolfinx import _compat
from rmfem_dolfinx._forms import compile_expression, compile_form
from rmfem_dolfinx.examples.estimation import (
    ESTIMATION,
    checkerboard,
    manufactured,
    quadrants,
    unit_box,
)

Maker = Callable[[MPI.Comm], rm.Domain]


class NormCase(NamedTuple):
    problem: Any
    domain: Maker
    tol: float
    error: Callable[[rm.AdaptResult], float]  # The true one, in the norm of the estimate.
    reference: float | None = None
    result: Callable[[rm.AdaptResult], float] | None = None


class GoalCase(NamedTuple):
    problem: Callable[[int], Any]  # By degree.
    domain: Maker
    goal: Any
    reference: float
    tol: float = 1e-3


def integral(form: ufl.Form) -> float:
    compiled = compile_form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def at(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[axis], value)


def tensor_grid(
    *lines: Sequence[float], material: Callable[..., int] = lambda *_: 1, warp: Any = None
) -> Maker:
    """Return the maker of a mesh on these grid lines. A material of 0 is a void."""

    def make(comm: MPI.Comm) -> rm.Domain:
        dim, counts = len(lines), [len(line) - 1 for line in lines]
        unit = unit_box(*counts)(MPI.COMM_SELF).mesh
        x = np.column_stack(
            [
                np.interp(unit.geometry.x[:, k] * n, range(n + 1), lines[k])
                for k, n in enumerate(counts)
            ]
        )
        cells = _compat.cell_nodes(unit)
        tags = np.array([material(*p) for p in x[cells].mean(axis=1)], np.int32)
        used, cells = np.unique(cells[tags > 0], return_inverse=True)
        x, mine = x[used] if warp is None else warp(x[used]), slice(0 if comm.rank else None)
        shape = basix.ufl.element("Lagrange", unit.basix_cell(), 1, shape=(dim,))
        mesh = dmesh.create_mesh(comm, cells.reshape(-1, dim + 1)[mine], e=shape, x=x[mine])
        labels = tags[tags > 0][mesh.topology.original_cell_index]
        return rm.Domain(mesh, dmesh.meshtags(mesh, dim, np.arange(len(labels)), labels))

    return make


def drawn(draw: Callable[[Any], object], size: float) -> Maker:
    """Return the maker of a Gmsh mesh, in which each entity is a physical group of its own."""

    def make(comm: MPI.Comm) -> rm.Domain:
        with tempfile.TemporaryDirectory() as folder:
            if comm.rank == 0:
                gmsh.initialize(readConfigFiles=False, interruptible=False)
                try:
                    gmsh.option.setNumber("General.Terminal", 0)
                    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
                    draw(gmsh.model.occ)
                    gmsh.model.occ.synchronize()
                    dim = gmsh.model.getDimension()
                    for d, tag in gmsh.model.getEntities(dim) + gmsh.model.getEntities(dim - 1):
                        gmsh.model.addPhysicalGroup(d, [tag], tag)
                    gmsh.model.mesh.generate(dim)
                    gmsh.write(f"{folder}/first.msh")
                finally:
                    gmsh.finalize()
            return rm.read_mesh(f"{comm.bcast(folder)}/first.msh", comm)

    return make


def annuli(*radii: float) -> Callable[[Any], object]:
    def draw(occ: Any) -> None:
        loops = [occ.addCurveLoop([occ.addCircle(0, 0, 0, r)]) for r in radii]
        for inside, outside in zip(loops, loops[1:]):  # noqa: RUF007
            occ.addPlaneSurface([outside, inside])

    return draw


def shell(occ: Any) -> None:
    occ.cut([(3, occ.addSphere(0, 0, 0, 2))], [(3, occ.addSphere(0, 0, 0, 1))])


def elliptic_quarter(occ: Any) -> None:
    quarter = occ.intersect(
        [(2, occ.addDisk(0, 0, 0, 3.25, 2.75))], [(2, occ.addRectangle(0, 0, 0, 4, 4))]
    )
    occ.cut(quarter[0], [(2, occ.addDisk(0, 0, 0, 2, 1))])


def radius(low: float, high: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: (np.linalg.norm(x, axis=0) > low) & (np.linalg.norm(x, axis=0) < high)


def stress(u: Any, modulus: float = 1.0, nu: float = 0.3) -> Any:
    strain = ufl.sym(grad(u))
    return modulus / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


def plate(
    domain: rm.Domain, degree: int, law: Any, held: Sequence[Any], loaded: Any, traction: Any
) -> rm.WeakForm:
    """Plane stress. ``held`` locates each component's zeros; ``traction`` takes the normal."""
    mesh = domain.mesh
    space = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
    u, v, bcs = ufl.TrialFunction(space), ufl.TestFunction(space), []
    for i, where in enumerate(held):
        facets = dmesh.locate_entities_boundary(mesh, 1, where)
        dofs = fem.locate_dofs_topological(space.sub(i), 1, facets)
        bcs.append(fem.dirichletbc(0.0, dofs, space.sub(i)))
    facets = np.sort(dmesh.locate_entities_boundary(mesh, 1, loaded))
    ds = ufl.ds(mesh, subdomain_data=dmesh.meshtags(mesh, 1, facets, 1))
    load = ufl.dot(traction(ufl.FacetNormal(mesh)), v) * ds(1)
    return rm.WeakForm(inner(law(u), grad(v)) * dx == load, fem.Function(space), bcs)


def cantilever(domain: rm.Domain, degree: int = 1) -> rm.WeakForm:
    law, up = partial(stress, modulus=5e5), ufl.as_vector([0, 1])
    return plate(domain, degree, law, [at(0, 0)] * 2, at(0, 50), lambda _: up)


def cook(domain: rm.Domain, degree: int) -> rm.WeakForm:
    law, shear = partial(stress, nu=1 / 3), ufl.as_vector([0, 1 / 16])
    return plate(domain, degree, law, [at(0, 0)] * 2, at(0, 48), lambda _: shear)


def membrane(domain: rm.Domain, degree: int) -> rm.WeakForm:
    def outer(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0] / 3.25, x[1] / 2.75) > 1 - 1e-9

    return plate(domain, degree, stress, [at(0, 0), at(1, 0)], outer, lambda n: 10 * n)


def scalar_form(domain: rm.Domain, degree: int, residual: Any, exact: Any) -> rm.WeakForm:
    """``residual(u, v, x) == 0``, with ``exact`` on all the boundary."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    space, x = fem.functionspace(mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(mesh)
    u, given = fem.Function(space), fem.Function(space)
    given.interpolate(compile_expression(mesh, exact(x), space.element.basix_element.points))
    mesh.topology.create_connectivity(dim - 1, dim)
    rim = fem.locate_dofs_topological(space, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    return rm.WeakForm(
        residual(u, ufl.TestFunction(space), x) == 0, u, [fem.dirichletbc(given, rim)]
    )


def _layer(x: Any) -> Any:
    return (1 - exp(20 * (x[0] - 1))) * (1 - exp(10 * (x[1] - 1)))


def convection(domain: rm.Domain, degree: int) -> rm.WeakForm:
    """A wind of (20, 10), which leaves layers at the outflow."""

    def residual(u: Any, v: Any, x: Any) -> Any:
        return (inner(grad(u), grad(v)) + (20 * u.dx(0) + 10 * u.dx(1)) * v) * dx

    return scalar_form(domain, degree, residual, _layer)


def _potential(x: Any) -> Any:
    return ufl.ln(1.2 + exp(2 * x[0]) * sin(2 * x[1]))


def conduction(domain: rm.Domain, degree: int) -> rm.WeakForm:
    """κ = exp(u), so that exp(u) is harmonic."""

    def residual(u: Any, v: Any, x: Any) -> Any:
        return exp(u) * inner(grad(u), grad(v)) * dx(degree=4)

    return scalar_form(domain, degree, residual, _potential)


def roof_material(x: float, y: float) -> int:
    if y > 0.0415:
        return 1
    if y > 0.0365:
        return 2 if x < 0.015 else 3
    return 4 if y < 0.0015 or x < 0.0015 or (y > 0.035 and x < 0.015) else 3


ROOF = tensor_grid(
    [0, 0.0015, 0.015, 0.04, 0.08, *np.linspace(0.14, 0.5, 7)],
    [0, 0.0015, 0.018, 0.035, 0.0365, 0.0415, 0.0475],
    material=roof_material,
)
BAR = tensor_grid(
    [0, 0.05, 0.12, 0.25, 0.5],
    [0, 0.025, 0.1, 0.25, 0.5],
    np.linspace(0, 0.6, 7),
    material=lambda x, y, z: 1 if x < 0.05 and y < 0.025 else 2 if z < 0.2 else 0,
)


def roof(degree: int) -> rm.Diffusion:
    air = {at(1, 0): (1 / 0.11, 20.0), at(1, 0.0475): (1 / 0.06, 0.0)}
    kappa = {1: 1.15, 2: 0.12, 3: 0.029, 4: 230.0}
    return rm.Diffusion(kappa, dirichlet={}, robin=air, degree=degree)


def bar(degree: int) -> rm.Diffusion:
    """A quarter of it. The room touches the foam's face, and the bar's sides and end."""

    def side(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.isclose(x[axis], value) & (x[2] > 0.2 - 1e-9)

    room = at(2, 0.2), at(2, 0.6), side(0, 0.05), side(1, 0.025)
    air = {room: (10.0, 1.0), at(2, 0): (10.0, 0.0)}
    return rm.Diffusion({1: 50.0, 2: 0.1}, dirichlet={}, robin=air, degree=degree)


def battery_material(x: float, y: float) -> int:
    if not (x < 8 and 0.8 < y < 23.2):
        return 1
    if x < 6.1 and 1.6 < y < 21.2:
        return 3 if 3.6 < y < 18.8 else 2
    return 4 if 6.1 < x < 6.5 and y < 21.2 else 5


BATTERY = rm.Diffusion(
    {1: 25.0, 2: np.diag([7, 0.8]), 3: np.diag([5, 1e-4]), 4: 0.2, 5: 0.05},
    {(2, 3): 1.0},
    {},
    robin={at(1, 24): (1.0, 3.0), at(0, 8.4): (2.0, 1.0), at(1, 0): (3.0, 1 / 3)},
)


def battery_work(run: rm.AdaptResult) -> float:
    u, x = run.solution, ufl.SpatialCoordinate(run.domain.mesh)
    sides = [(x[1] > 24 - 1e-9, 3.0), (x[0] > 8.4 - 1e-9, 2.0), (x[1] < 1e-9, 1.0)]
    air = sum(ufl.conditional(where, flux, 0.0) for where, flux in sides)
    return integral(u * dx((2, 3), subdomain_data=run.domain.cell_tags) + air * u * ufl.ds)


def energy(run: rm.AdaptResult, kappa: dict[int, float] | None = None) -> float:
    over, density = dx(subdomain_data=run.domain.cell_tags), grad(run.solution) ** 2
    return integral(sum(k * density * over(t) for t, k in kappa.items()) if kappa else density * dx)


def tip(run: rm.AdaptResult) -> float:
    x = ufl.SpatialCoordinate(run.domain.mesh)
    return integral(ufl.conditional(x[0] > 50 - 1e-9, run.solution[1], 0) * ufl.ds)


def against_p2(run: rm.AdaptResult) -> float:
    """The cantilever's error in the H¹ seminorm. P2 does not lock, so it is nearly exact."""
    return integral(grad(cantilever(run.domain, 2).solve() - run.solution) ** 2 * dx) ** 0.5


def by_energies(problem: Any, domain: Maker, tol: float, exact: float, result: Any) -> NormCase:
    """For a Galerkin solution, the squared error is the difference of the energies."""
    return NormCase(problem, domain, tol, lambda r: abs(exact - result(r)) ** 0.5, exact, result)


def line_singularity_error(run: rm.AdaptResult) -> float:
    """‖∇(x^0.6 − u_h)‖. Quadrature misses it, so ∫ ∂x(x^0.6) is taken exactly on each cell."""
    mesh, uh = run.domain.mesh, run.solution
    owned = mesh.topology.index_map(2).size_local
    corners = mesh.geometry.x[_compat.cell_nodes(mesh)[:owned], :2]
    values = uh.x.array[uh.function_space.dofmap.list[:owned]]
    spans = corners[:, 1:] - corners[:, :1]
    slopes = np.linalg.solve(spans, (values[:, 1:] - values[:, :1])[..., None])[:, 0, 0]
    a, b = np.abs(corners[..., 0]), np.abs(np.roll(corners[..., 0], -1, axis=1))
    mean = np.divide(b**1.6 - a**1.6, 1.6 * (b - a), out=a**0.6, where=np.abs(b - a) > 1e-9 * b)
    rises = np.roll(corners[..., 1], -1, axis=1) - corners[..., 1]
    cross = mesh.comm.allreduce(np.sign(np.linalg.det(spans)) * slopes @ (mean * rises).sum(axis=1))
    return float(np.sqrt(1.8 - 2 * cross + energy(run)))


def by_formula(exact: Any, domain: Maker, tol: float, kappa: Any, reaction: float = 0) -> NormCase:
    def conductivity(x: Any) -> Any:
        return kappa(x) if callable(kappa) else ufl.as_tensor(kappa.tolist())

    def source(x: Any) -> Any:
        return reaction * exact(x) - ufl.div(conductivity(x) * grad(exact(x)))

    def error(run: rm.AdaptResult) -> float:
        x = ufl.SpatialCoordinate(run.domain.mesh)
        e = exact(x) - run.solution
        return (
            integral((inner(conductivity(x) * grad(e), grad(e)) + reaction * e**2) * dx(degree=8))
            ** 0.5
        )

    return NormCase(rm.Diffusion(kappa, source, exact, reaction=reaction), domain, tol, error)


def _fibres(angle: float, ratio: float) -> np.ndarray:
    along = np.array([np.cos(angle), np.sin(angle)])
    return ratio * np.eye(2) + (1 - ratio) * np.outer(along, along)


BEAM = tensor_grid(np.linspace(0, 50, 26), [0, 0.5, 1])
LAGGING = {1: 0.04, 2: 1.0}
#: Runs in the energy norm.
NORM_CASES = {
    "coaxial line": by_energies(
        rm.Diffusion(dirichlet={1: 1.0, 2: 0.0}),
        drawn(annuli(1, 3.5), 1.0),
        0.02,
        2 * np.pi / np.log(3.5),
        energy,
    ),
    "pipe with two layers": by_energies(
        rm.Diffusion(LAGGING, dirichlet={1: 1.0, 3: 0.0}),
        drawn(annuli(0.05, 0.1, 0.2), 0.04),
        0.02,
        2 * np.pi / (26 * np.log(2)),
        partial(energy, kappa=LAGGING),
    ),
    "50:1 cantilever": by_energies(cantilever, BEAM, 0.1, 1.0, tip),
    "the same, as a plain function": NormCase(
        lambda domain: cantilever(domain).solve(), BEAM, 0.05, against_p2, 1.0, tip
    ),
    "NIST's battery": by_energies(
        BATTERY,
        tensor_grid(
            [0, 3, 6.1, 6.5, 8, 8.4],
            [0, 0.8, 1.6, 3.6, 8.7, 13.8, 18.8, 21.2, 23.2, 24],
            material=battery_material,
        ),
        0.05,
        18035.8,
        battery_work,
    ),
    "u = x^0.6": NormCase(
        manufactured(lambda x: x[0] ** 0.6, unit_box(4, 4)).problem,
        unit_box(4, 4),
        0.3,
        line_singularity_error,
    ),
    "fibres across the mesh, 1000:1": by_formula(
        lambda x: sin(4 * (x[1] * cos(2.2) - x[0] * sin(2.2))),
        unit_box(4, 4),
        0.1,
        _fibres(2.2, 1e-3),
    ),
    "rough κ, untagged": by_formula(
        lambda x: x[0] + x[1] / 4 - 0.9 * cos(40 * x[0]) / 40,
        unit_box(5, 5),
        0.1,
        lambda x: 1 / (1 + 0.9 * sin(40 * x[0])),
    ),
    "fin": by_formula(
        lambda x: exp(-30 * x[0]) + exp(-30 * x[1]), unit_box(4, 4), 0.05, np.eye(2), 900
    ),
}


def _with_degree(problem: rm.Diffusion) -> Callable[[int], rm.Diffusion]:
    return lambda degree: rm.Diffusion(**(vars(problem) | {"degree": degree}))


def _of_degree(form: Callable[[rm.Domain, int], rm.WeakForm]) -> Callable[[int], Any]:
    return lambda degree: partial(form, degree=degree)


def _l_shape(comm: MPI.Comm) -> rm.Domain:
    return quadrants(comm, 2, (1, 1, None, 1))


def _total(uh: fem.Function, domain: rm.Domain) -> ufl.Form:
    return uh * dx


_SINES = manufactured(lambda x: sin(pi * x[0]) * sin(pi * x[1]), unit_box(4, 4)).problem
_CUBE = manufactured(
    lambda x: sin(pi * x[0]) * sin(pi * x[1]) * exp(x[2]), unit_box(3, 3, 3)
).problem
_T4 = rm.Diffusion(52.0, dirichlet={at(1, 0): 100.0}, robin={(at(0, 0.6), at(1, 1)): (750.0, 0.0)})
_BOARD = checkerboard(0.5)
_TORSION = _with_degree(rm.Diffusion(source=1.0))

#: Goals whose value is known to far below the tolerance.
EXACT_GOALS = {
    "smooth: a mean": GoalCase(
        _with_degree(_SINES), unit_box(4, 4), rm.Average(radius(-1, 9)), 4 / np.pi**2
    ),
    "smooth: a point": GoalCase(
        _with_degree(_SINES), unit_box(4, 4), rm.Value([0.25, 0.5]), 0.5**0.5
    ),
    "singular: a point": GoalCase(
        _with_degree(ESTIMATION["L-shape"].problem), _l_shape, rm.Value([0.25, 0.25]), 0.5
    ),
    # This has no closed form. The reference is P2's corrected value at tol=1e-7.
    "singular: torsion": GoalCase(_TORSION, _l_shape, _total, 0.214075803),
    "Kellogg, τ = 0.5: a point": GoalCase(
        _with_degree(_BOARD.problem),
        _BOARD.domain,
        rm.Value([0.5, 0]),
        -0.25,
    ),
    "line: an energy": GoalCase(
        _with_degree(manufactured(lambda x: exp(3 * x[0]), unit_box(4)).problem),
        unit_box(4),
        lambda uh, domain: grad(uh) ** 2 * dx,
        1.5 * (np.exp(6) - 1),
    ),
    "layered: a flux": GoalCase(
        _with_degree(NORM_CASES["pipe with two layers"].problem),
        NORM_CASES["pipe with two layers"].domain,
        rm.Flux(1),
        2 * np.pi / (26 * np.log(2)),
    ),
    "a well: a point": GoalCase(
        _with_degree(rm.Diffusion(point_sources=[([0, 0], 1.0)])),
        drawn(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 0.3),
        rm.Value([0.3, 0]),
        -np.log(0.3) / (2 * np.pi),
    ),
    "convective: a mean": GoalCase(
        _of_degree(convection),
        unit_box(6, 6),
        _total,
        (1 - (1 - np.exp(-20)) / 20) * (1 - (1 - np.exp(-10)) / 10),
    ),
    "nonlinear: a point": GoalCase(
        _of_degree(conduction),
        unit_box(4, 4),
        rm.Value([0.5, 0.25]),
        np.log(1.2 + np.e * np.sin(0.5)),
    ),
    "3D: a mean": GoalCase(
        _with_degree(_CUBE), unit_box(3, 3, 3), _total, 4 / np.pi**2 * (np.e - 1), 1e-2
    ),
    "3D shell: a flux": GoalCase(
        _with_degree(rm.Diffusion(dirichlet={radius(0, 1.5): 1.0, radius(1.5, 9): 0.0})),
        drawn(shell, 0.8),
        rm.Flux(radius(0, 1.5)),
        8 * np.pi,
        1e-2,
    ),
}
#: Published benchmarks, whose references have three or four digits.
PUBLISHED_GOALS = {
    "NAFEMS T4, °C": GoalCase(
        _with_degree(_T4),
        tensor_grid(np.linspace(0, 0.6, 4), np.linspace(0, 1, 6)),
        rm.Value([0.6, 0.2]),
        18.254,
    ),
    "NAFEMS LE1, MPa": GoalCase(
        _of_degree(membrane),
        drawn(elliptic_quarter, 0.5),
        rm.Value([2, 0], of=lambda u: stress(u)[1, 1]),
        92.7,
        5e-3,
    ),
    "ISO 10211 case 2, W/m": GoalCase(roof, ROOF, rm.Flux(at(1, 0)), 9.492, 2e-3),
    "ISO 10211 case 4, W/4": GoalCase(bar, BAR, rm.Flux(at(2, 0)), -0.540 / 4, 2e-3),
    "Cook's membrane": GoalCase(
        _of_degree(cook),
        tensor_grid(
            *[np.linspace(0, 1, 5)] * 2,
            warp=lambda p: np.column_stack(
                [48 * p[:, 0], 44 * p.sum(axis=1) - 28 * p.prod(axis=1)]
            ),
        ),
        rm.Value([48, 52], of=lambda u: u[1]),
        23.97,
    ),
}
