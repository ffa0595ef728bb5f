"""A solve is right or refused, whatever its options, its units and the kind of its matrix."""

import gc
import warnings
from contextlib import closing

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from dolfinx import mesh as dmesh
from helpers import WORLD, box, elastic, rim_condition, tagged
from petsc4py import PETSc
from ufl import div, dot, dx, grad, inner

import rmfem_dolfinx as rm
from rmfem_dolfinx._forms import compile_form
from rmfem_dolfinx.mesh.grid import as_grid
from rmfem_dolfinx.model import kept, solver
from rmfem_dolfinx.model.functionals import functional_of
from rmfem_dolfinx.model.interface import discretise

POINTS = np.array([[0.13, 0.4], [0.5, 0.5], [0.9, 0.8]])
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def poisson(mesh, options=None, load=1.0, held=True):
    """Return −∇·(κ∇u) = load + tilt (x − ½), and the Constants κ, load and tilt."""
    space = fem.functionspace(mesh, ("P", 1))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    k, f, tilt = (fem.Constant(mesh, value) for value in (1.0, load, 0.0))
    bcs = [rim_condition(space, lambda x: 0 * x[0])] if held else []
    equation = k * dot(grad(u), grad(v)) * dx == (f + tilt * (x[0] - 0.5)) * v * dx
    return rm.WeakForm(equation, fem.Function(space), bcs, options), k, f, tilt


def on_facets(space, where, value):
    """Return a Dirichlet condition on a subspace."""
    g = fem.Function(space.collapse()[0])
    g.interpolate(value)
    facets = dmesh.locate_entities_boundary(space.mesh, 1, where)
    return fem.dirichletbc(
        g, fem.locate_dofs_topological((space, g.function_space), 1, facets), space
    )


def mixed(mesh, *elements):
    parts = [basix.ufl.element(family, "triangle", k, shape=shape) for family, k, shape in elements]
    return fem.functionspace(mesh, basix.ufl.mixed_element(parts))


def poiseuille(mesh, viscosity=1.0, pinned=True, options=None):
    """Stokes flow u = (y (1 − y), 0), p = −2 μ x, with the velocity given all round."""
    space = mixed(mesh, ("P", 2, (2,)), ("P", 1, None))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = fem.Constant(mesh, viscosity) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    bcs = [on_facets(space.sub(0), lambda x: x[0] > -1, lambda x: [x[1] * (1 - x[1]), 0 * x[0]])]
    if pinned:
        zero = fem.Function(space.sub(1).collapse()[0])
        spaces = space.sub(1), zero.function_space
        corner = fem.locate_dofs_geometrical(spaces, lambda x: np.hypot(x[0], x[1]) < 1e-9)
        bcs.append(fem.dirichletbc(zero, corner, space.sub(1)))
    return rm.WeakForm(a * dx == 0, fem.Function(space), bcs, options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"-pc_type": "gamg"},
        {"PC_TYPE": "gamg", "-KSP_type": "preonly"},
        {"pc_type": "gamg", "ksp_atol": 1e-4},
        {"pc_type": "gamg", "ksp_convergence_test": "skip", "ksp_max_it": 2},
    ],
)
def test_options_that_stop_early_still_give_the_solution(options):
    mesh = box(2, 16)
    expected = rm.evaluate(poisson(mesh)[0].solve(), POINTS)
    diffusion = rm.Diffusion(source=1.0, petsc_options=options)
    for uh in poisson(mesh, options)[0].solve(), diffusion.solve(mesh):
        np.testing.assert_allclose(rm.evaluate(uh, POINTS), expected, rtol=1e-7)


def test_options_that_cannot_give_the_solution_are_refused():
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.raises(rm.SolveError, match="preonly with jacobi leaves"):
        rm.Diffusion(source=1.0, petsc_options=options).solve(box(2, 16))


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this petsc4py cannot tell")
def test_only_an_option_that_petsc_did_not_use_is_named():
    options = {"pc_type": "gamg", "mg_levels_pc_type": "sor", "ksp_rtoll": 1e-9}
    with pytest.warns(RuntimeWarning, match="did not use 'ksp_rtoll' of"):
        rm.Diffusion(source=1.0, petsc_options=options).solve(box(2, 16))


@pytest.mark.parallel
@pytest.mark.parametrize("options", [None, LU, {"snes_rtol": 1e-8}, {"pc_type": "jacobi"}])
def test_a_system_with_no_solution_is_refused_under_any_options(options):
    with pytest.raises(rm.SolveError, match="singular"):
        poisson(box(2, 8), options, held=False)[0].solve()


def test_a_singular_system_that_the_users_solver_solves_warns_unless_they_expect_it():
    def drop(options):
        form, *_, tilt = poisson(box(2, 8), options, load=0.0, held=False)
        tilt.value = 12
        return np.diff(rm.evaluate(form.solve(), [[0, 0.5], [1, 0.5]]))

    with pytest.warns(RuntimeWarning, match="not unique"):
        assert drop({"ksp_type": "cg", "pc_type": "jacobi"}) == pytest.approx(1, abs=0.01)
    with warnings.catch_warnings(action="error"):
        assert drop(LU | {"mat_mumps_icntl_24": 1}) == pytest.approx(1, abs=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("viscosity", [1e-9, 1.0, 1e21])
def test_stokes_flow_with_a_pinned_pressure_in_any_units(viscosity):
    w = poiseuille(box(2, 8), viscosity).solve()
    velocity, pressure = (rm.evaluate(w.sub(i).collapse(), POINTS) for i in range(2))
    np.testing.assert_allclose(velocity[:, 0], POINTS[:, 1] * (1 - POINTS[:, 1]), rtol=1e-7)
    np.testing.assert_allclose(pressure, -2 * viscosity * POINTS[:, 0], rtol=1e-6)
    with pytest.raises(rm.SolveError, match="pin a pressure"):
        poiseuille(box(2, 8), viscosity, pinned=False).solve()


@pytest.mark.parallel
@pytest.mark.parametrize("resistance", [1.0, 1e12])
def test_darcy_flow_in_raviart_thomas_elements(monkeypatch, resistance):
    monkeypatch.setitem(solver._GENERAL_LIMIT, 2, 0)  # Multigrid must not even be tried.
    mesh = box(2, 8)
    space, x = mixed(mesh, ("RT", 2, None), ("DG", 1, None)), ufl.SpatialCoordinate(mesh)
    (flux, p), (tau, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = (fem.Constant(mesh, resistance) * dot(flux, tau) - p * div(tau) - div(flux) * q) * dx
    load = -(x[0] + 2 * x[1]) * dot(tau, ufl.FacetNormal(mesh)) * ufl.ds
    w = rm.WeakForm(a == load, fem.Function(space)).solve()
    np.testing.assert_allclose(rm.evaluate(w.sub(1).collapse(), POINTS), POINTS @ [1, 2])


@pytest.mark.parallel
def test_newton_converges_in_a_field_of_any_scale():
    """Beside a temperature near 300, s + s³ / 3 is 20 x (1 − x) for s = c / unit."""
    mesh = box(2, 4)
    space, unit = mixed(mesh, ("P", 1, None), ("P", 1, None)), fem.Constant(mesh, 1.0)

    def concentration(size):
        w, unit.value = fem.Function(space), size
        (heat, c), (p, q) = ufl.split(w), ufl.TestFunctions(space)
        form = dot(grad(heat), grad(p)) - 10 * p
        form += (1 + (c / unit) ** 2) * dot(grad(c), grad(q)) - 40 * unit * q
        ends = [
            on_facets(space.sub(i), lambda x: x[0] % 1 == 0, lambda x, g=g: g + 0 * x[0])
            for i, g in enumerate((300, 0))
        ]
        rm.WeakForm(form * dx == 0, w, ends).solve()
        return rm.evaluate(w.sub(1).collapse(), POINTS[1:2])[0] / size

    c = concentration(1.0)
    assert c + c**3 / 3 == pytest.approx(5, rel=0.02)
    np.testing.assert_allclose([concentration(1e-9), concentration(1e-20)], c, rtol=1e-8)


def test_a_source_that_switches_with_u_is_iterated():
    space = fem.functionspace(box(1, 200), ("P", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    form = (u.dx(0) * v.dx(0) - ufl.conditional(u > 1e-9, 3, 1) * v) * dx
    rm.WeakForm(form == 0, u, [rim_condition(space, lambda x: 0 * x[0])]).solve()
    assert rm.evaluate(u, [[0.5]]) == pytest.approx(3 / 8)


@pytest.mark.parametrize(("load", "tip"), [(1e-7, 1e-7 / 3), (2.0, 0.49346)])
def test_a_slender_beam_bends_as_the_elastica(load, tip):
    """The load is P L² / EI, and the tip's deflection is over L."""
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [80, 1]], [30, 1])
    space = fem.functionspace(mesh, ("P", 2, (2,)))
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    stretch, force = ufl.Identity(2) + grad(u), fem.Constant(mesh, load / 12 / 80**2)
    form = inner(stretch * (stretch.T * stretch - ufl.Identity(2)) / 2, grad(v)) * dx
    form -= ufl.conditional(x[0] > 80 - 1e-6, force, 0) * v[1] * ufl.ds
    root = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    rm.WeakForm(form == 0, u, [fem.dirichletbc(np.zeros(2), root, space)]).solve()
    assert rm.evaluate(u, [[80, 0.5]])[0, 1] == pytest.approx(80 * tip, rel=0.01)


@pytest.mark.parallel
def test_solving_again_follows_the_data_with_the_same_solver():
    options = {}
    form, kappa, load, _ = poisson(box(2, 8), options)
    first, made = rm.evaluate(form.solve(), POINTS), solver.new_prefix()
    for k, f in (1, 2), (1, 3), (1, 4), (5, 4), (5, 4), (2, 1):
        kappa.value, load.value = k, f
        np.testing.assert_allclose(rm.evaluate(form.solve(), POINTS), first * f / k, rtol=1e-12)
    assert solver.new_prefix() == f"rmfem_{int(made.split('_')[1]) + 1}_"
    options |= {"pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(rm.SolveError, match="MAX_IT"):
        form.solve()


@pytest.mark.parallel
def test_the_solvers_of_forms_that_are_gone_are_freed():
    mesh = box(2)
    forms = [poisson(mesh)[0] for _ in range(12)]
    matrices = []
    for form in forms:
        form.solve()
        matrices.append(kept._entries[-1].problem.operator.matrix)
    assert sum(map(bool, matrices)) == 8
    del forms, form
    gc.collect()
    poisson(mesh)[0].solve()
    assert not any(matrices)


def test_forms_are_compiled_without_a_cache_that_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    options = jit.get_options
    monkeypatch.setattr(
        jit,
        "get_options",
        lambda given=None: options({"cache_dir": tmp_path / "file/cache"} | (given or {})),
    )
    with pytest.warns(RuntimeWarning, match="XDG_CACHE_HOME"):
        area = compile_form(1 * dx(box(2)))
    assert fem.assemble_scalar(area) == pytest.approx(1)


def flux(form, *arguments, **options):
    problem = discretise(form, as_grid(form.u.function_space.mesh))
    with closing(problem):
        return functional_of(rm.Flux(*arguments, **options), problem, problem.solve()).value()


@pytest.mark.parallel
def test_the_force_on_one_wall_leaves_out_its_neighbours():
    """The shear stress is μ on the walls, and the pressure is −2 μ x."""
    form = poiseuille(box(2, 4), 3.0)
    bottom, right = (lambda x: np.isclose(x[1], 0)), (lambda x: np.isclose(x[0], 1))
    assert flux(form, bottom, component=0) == pytest.approx(-3)
    assert flux(form, bottom, component=1) == pytest.approx(-3)
    assert flux(form, right, component=0) == pytest.approx(6)
    for component, message in (None, "needs one"), (2, "no DirichletBC"), (3, "u has 3"):
        with pytest.raises(ValueError, match=message):
            flux(form, bottom, component=component)


@pytest.mark.parallel
def test_a_support_carries_the_load():
    domain = tagged(box(2, 4))
    left = lambda x: np.isclose(x[0], 0)  # noqa: E731
    form = elastic(domain, [(left, 0), (left, 1)], {"right": (3.0, -2.0)})
    assert [flux(form, left, component=c) for c in (0, 1)] == pytest.approx([-3, 2])


def test_the_flux_of_a_weak_form_is_that_of_the_same_diffusion():
    mesh, left = box(2, 4), rm.Flux(lambda x: np.isclose(x[0], 0))
    ours, theirs = (
        rm.estimate_goal(problem, mesh, left)
        for problem in (lambda mesh: poisson(mesh)[0], rm.Diffusion(source=1.0))
    )
    assert (ours.value, ours.error) == pytest.approx((theirs.value, theirs.error), rel=1e-6)
