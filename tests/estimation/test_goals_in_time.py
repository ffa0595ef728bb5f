import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box
from timelines import burgers, cooling, heated, left, mixed_cooling, reacting, shock

import rmfem_dolfinx as rm

SLAB = (np.arange(4000) + 0.5) / 4000
QUENCH = rm.Diffusion(capacity=1.0, initial=1.0, dirichlet={left: 0.0})
SWITCHED = rm.Diffusion(capacity=1.0, dirichlet={left: rm.Series([0, 0.2], [1, 0], hold=True)})
POINT = rm.Value([0.3, 0.4])

CASES = {
    "a point": (QUENCH, 2, rm.At(POINT, 0.05), cooling(0.3, 0.05)),
    "a mean flux": (
        QUENCH,
        2,
        rm.At(rm.Flux(left), (0, 0.05)),
        (cooling(SLAB, 0.05).mean() - 1) / 0.05,
    ),
    "a change": (
        SWITCHED,
        2,
        rm.At(POINT, 0.25) - rm.At(POINT, 0.1),
        heated(0.3, 0.25) - heated(0.3, 0.05) - heated(0.3, 0.1),
    ),
    "nonlinear": (lambda mesh: burgers(mesh, 1), 1, rm.At(rm.Value([0.62]), 1), shock(0.62, 1)),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_the_error(name):
    problem, dim, goal, exact = CASES[name]
    found = rm.estimate_goal(problem, box(dim, 20 if dim == 1 else 8), goal)
    assert found.error == pytest.approx(exact - found.value, rel=0.1)
    assert abs(found.error) <= found.total < 2 * abs(found.error)
    assert abs(found.time_error) < 0.15 * abs(found.space_error)
    assert found.space_error + found.time_error == pytest.approx(found.error)


@pytest.mark.slow
@pytest.mark.parallel
def test_so_it_is_with_an_algebraic_field():
    found = rm.estimate_goal(mixed_cooling, box(2, 4), rm.At(lambda w, _: w[2] * ufl.dx, 0.1))
    assert found.error == pytest.approx(cooling(SLAB, 0.1).mean() - found.value, rel=0.1)


def test_where_the_mesh_is_exact_all_of_the_error_is_in_time():
    logistic = reacting(lambda u, s: 6 * u * (1 - u), initial=0.01)
    found = rm.estimate_goal(logistic, box(1, 4), rm.At(rm.Value([0.5]), 1))
    assert found.time_error == pytest.approx(1 / (1 + 99 * np.exp(-6)) - found.value, rel=0.3)
    assert abs(found.space_error) < 1e-3 * abs(found.time_error)
    assert found.solution.x.array == pytest.approx(found.value)


def test_an_interpolated_initial_value_counts():
    def frozen(mesh):
        form = reacting(lambda u, s: 0 * s)(mesh)
        form.u.interpolate(lambda x: x[0] ** 2)
        return form

    found = rm.estimate_goal(frozen, box(1, 4), rm.At(lambda u, _: u * ufl.dx, 1))
    assert found.corrected == pytest.approx(1 / 3, abs=1e-9)
    assert found.error == pytest.approx(-1 / 96)


@pytest.mark.slow
@pytest.mark.parallel
def test_adapt_refines_where_the_goal_feels_it():
    run = rm.adapt(QUENCH, box(2, 4), tol=3e-3, goal=rm.At(rm.Value([0.05, 0.5]), 0.002))
    assert run.converged
    assert run.estimate.value == pytest.approx(cooling(0.05, 0.002), rel=1.3 * 3e-3)
    mesh = run.domain.mesh
    near = fem.assemble_scalar(
        fem.form(
            ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.25, 1, 0)
            / ufl.CellVolume(mesh)
            * ufl.dx
        )
    )
    assert mesh.comm.allreduce(near) > 0.8 * run.history[-1].cells


def test_a_goal_without_a_time_is_refused():
    for goal in POINT, rm.At(POINT, 1) - POINT:
        with pytest.raises(ValueError, match=r"rm\.At"):
            rm.estimate_goal(QUENCH, box(2, 2), goal)
    with pytest.raises(ValueError, match="varies in time"):
        rm.adapt(QUENCH, box(2, 2), tol=0.1)


@pytest.mark.parametrize("by_numpy", [False, True])
def test_a_jump_in_the_source_beside_a_cells_middle_is_in_the_estimate(by_numpy):
    """There, rules with an odd and an even number of points err most differently."""
    source = rm.numpy_function(lambda x: 1.0 * (x[0] > 0.31))
    if not by_numpy:
        source = lambda x: ufl.conditional(x[0] > 0.31, ufl.exp(1e-9 * x[0]), 0)  # noqa: E731
    settled = rm.Diffusion(source=source, capacity=1.0, initial=0.0)
    found = rm.estimate_goal(settled, box(1, 8), rm.At(rm.Value([0.25]), 5.0))
    assert found.corrected == pytest.approx(0.25 * 0.69**2 / 2, abs=1e-4)
