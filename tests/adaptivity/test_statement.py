"""What changes with the mesh, or is too fine for it, counts as error. Each answer is exact."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import SELF, WORLD, box, warns_once
from trials import RIGHT, attempt

import rmfem_dolfinx as rm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
left, right = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)


def weak_form(mesh, kappa=1.0, source=0.0, heated=left, flux=0.0, held=right):
    """Facets come from ``locate_entities``. A datum may be a function of the mesh."""
    space, dim = fem.functionspace(mesh, ("P", 1)), mesh.topology.dim - 1
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    kappa, source, flux = (
        datum(mesh) if callable(datum) else fem.Constant(mesh, datum)
        for datum in (kappa, source, flux)
    )
    facets = [dmesh.locate_entities_boundary(mesh, dim, where) for where in (heated, held)]
    ds = ufl.ds(1, subdomain_data=dmesh.meshtags(mesh, dim, facets[0], 1))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim, facets[1]), space)
    a = kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return rm.WeakForm(a == source * v * ufl.dx + flux * v * ds, fem.Function(space), [bc])


def interpolated(function, element=("P", 1)):
    def on(mesh):
        f = fem.Function(fem.functionspace(mesh, element))
        f.interpolate(function)
        return f

    return on


def assert_converges_to(exact, problem, mesh, goal, tol):
    run = rm.adapt(problem, mesh, goal=goal, tol=tol, max_cells=5000)
    assert run.converged
    assert run.estimate.value == pytest.approx(exact, rel=1.5 * tol)
    assert run.estimate.corrected == pytest.approx(exact, abs=run.estimate.total + 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_heater_whose_staircase_stays_for_two_levels_gets_its_length(by_hand):
    """All its heat crosses the square, so the mean on the left is its length."""
    heater = lambda x: left(x) & (x[1] <= 0.53)  # noqa: E731
    problem = rm.Diffusion(dirichlet={right: 0.0}, neumann={heater: 1.0})
    if by_hand:
        problem = lambda mesh: weak_form(mesh, heated=heater, flux=1.0)  # noqa: E731
    assert_converges_to(0.53, problem, box(2, 4), rm.Average(left), 5e-3)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_wall_of_high_contrast_gets_its_resistance(by_hand):
    foam = lambda x: x[0] < 0.37  # noqa: E731
    kappa = {foam: 0.01, lambda x: ~foam(x): 10.0}
    problem = rm.Diffusion(kappa, dirichlet={right: 0.0}, neumann={left: 1.0})
    if by_hand:
        kappa = interpolated(lambda x: np.where(foam(x), 0.01, 10.0), ("DG", 0))
        problem = lambda mesh: weak_form(mesh, kappa, flux=1.0)  # noqa: E731
    assert_converges_to(37.063, problem, box(1, 4), rm.Value([0.0]), 1e-3)


def test_a_mean_is_over_the_region_that_its_locator_describes():
    problem = rm.Diffusion(dirichlet={right: 0.0}, neumann={left: 1.0})
    assert_converges_to(1 - 0.43 / 2, problem, box(1, 4), rm.Average(lambda x: x[0] < 0.43), 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("data", "exact"),
    [
        ({"kappa": lambda mesh: 1 + ufl.CellDiameter(mesh), "flux": 1.0}, 1.0),
        ({"source": interpolated(lambda x: 12 * x[0] ** 2)}, 1.0),
        (
            {"source": lambda mesh: ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.2, 1, 0)},
            0.18,
        ),
    ],
    ids=["a term in h", "an interpolated source", "a step in a formula"],
)
def test_the_error_has_its_size_and_sign_where_the_mesh_makes_no_other(data, exact):
    """In 1D, P1 is exact at the vertices."""
    found = rm.estimate_goal(lambda mesh: weak_form(mesh, **data), box(1, 16), rm.Value([0.0]))
    assert found.error == pytest.approx(exact - found.value, rel=0.15)
    assert abs(exact - found.value) > 1e-4


def test_a_source_from_another_solve_is_refined_where_its_error_arises():
    """The first solve is wrong by a constant on the left, for its cells on the right."""
    first = rm.Diffusion(
        lambda x: 1 / (1 + 60 * x[0] ** 5), dirichlet={right: 0}, neumann={left: 1}
    )

    def second(mesh):
        near = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.25, 1, 0)
        return weak_form(mesh, source=lambda mesh: near * first.solve(mesh))

    x = (np.arange(10_000) + 0.5) / 40_000
    exact = np.mean((11 - x - 10 * x**6) * (1 - x)) / 4
    assert_converges_to(exact, second, box(1, 4), rm.Value([0.0]), 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("for_goal", [True, False])
def test_a_film_between_the_quadrature_points_is_found(for_goal):
    film = lambda x: ufl.conditional(abs(x[0] - 0.61) < 0.002, 5e-4, 1.0)  # noqa: E731
    wall = rm.Diffusion(film, dirichlet={right: 0.0}, neumann={left: 1.0})
    run = rm.adapt(wall, box(1, 5), tol=0.02, goal=rm.Value([0.0]) if for_goal else None)
    assert run.converged
    assert rm.evaluate(run.solution, [0.0])[0] == pytest.approx(8.996, rel=0.02)


@pytest.mark.parallel
def test_a_film_that_holds_a_row_of_vertices_is_in_the_bar():
    film = lambda x: ufl.conditional(abs(x[0] - 0.501) < 0.003, 0.01, 1.0)  # noqa: E731
    wall = rm.Diffusion(film, dirichlet={right: 0.0}, neumann={left: 1.0})
    found = rm.estimate_goal(wall, box(2, 4), rm.Average(left))
    assert found.corrected == pytest.approx(0.994 + 0.6, abs=1.5 * found.total)


def test_the_error_in_a_norm_counts_a_term_in_h():
    viscous = lambda mesh: weak_form(mesh, lambda m: 1 + ufl.CellDiameter(m), flux=1.0)  # noqa: E731
    run = rm.adapt(viscous, box(1, 4), tol=0.01)
    assert run.converged
    assert rm.evaluate(run.solution, [0.0])[0] == pytest.approx(1, abs=0.012)


def test_a_run_at_its_limit_names_the_statement():
    viscous = lambda mesh: weak_form(mesh, lambda m: 1 + ufl.CellDiameter(m), flux=1.0)  # noqa: E731
    with warns_once("max_steps=3.*in the statement"):
        rm.adapt(viscous, box(1, 4), tol=1e-3, goal=rm.Value([0.0]), max_steps=3)


def test_rounding_on_a_finer_mesh_overturns_nothing():
    wall = rm.Diffusion(0.3, dirichlet={right: 700.0}, neumann={left: 9.0})
    run = rm.adapt(wall, box(1, 3), tol=1e-4, goal=rm.Value([0.0]))
    assert run.converged
    assert len(run.history) == 1


@pytest.mark.parametrize("for_goal", [True, False])
def test_a_rim_that_is_found_by_its_radius_is_followed_or_named(for_goal):
    disc = dmesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [6, 6])
    x = disc.geometry.x
    x *= (np.abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-300))[:, None]
    rim, goal = (
        lambda x: np.isclose(np.hypot(x[0], x[1]), 1),
        rm.Value([0, 0]) if for_goal else None,
    )
    membrane = lambda mesh: weak_form(mesh, source=4.0, heated=rim, held=rim)  # noqa: E731
    run = rm.adapt(membrane, disc, tol=0.01 if for_goal else 0.1, goal=goal)
    assert run.converged
    assert rm.evaluate(run.solution, [[0, 0]])[0] == pytest.approx(1, abs=0.02)
    with warns_once("first mesh.*come loose"):
        assert not rm.adapt(membrane, disc, tol=0.01, goal=goal, curved=False).converged


def test_a_form_that_the_tags_describe_is_stated_once():
    calls = []

    def problem(mesh):
        calls.append(mesh)
        return weak_form(mesh, source=1.0)

    rm.estimate_goal(problem, box(2, 4, SELF), rm.Average(left))
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_random_trial_is_right(seed):
    outcome, details = attempt(seed)
    assert outcome == RIGHT, details
