"""Inference from readings with times, against a cooling slab's exact solution."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, box, warns_once
from scipy.special import erfc

import rmfem_dolfinx as rm

X, TIMES = np.repeat([0.3, 0.55], 6), np.tile(np.geomspace(0.005, 0.15, 6), 2)
PRIOR = {"k": rm.LogNormal(1.0, 0.5)}


def left(x):
    return np.isclose(x[0], 0)


def exact(k, x=X, t=TIMES):
    return np.sin(np.pi * x) * np.exp(-(np.pi**2) * k * t)


def slab(mesh, unknowns):
    return rm.Diffusion(unknowns["k"], capacity=1.0, initial=lambda x: ufl.sin(np.pi * x[0]))


def stepped_slab(mesh, unknowns):
    space = fem.functionspace(mesh, ("Lagrange", 2))
    u, rate, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    u.interpolate(lambda x: np.sin(np.pi * x[0]))
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] % 1, 0))
    residual = (rate * v + unknowns["k"] * u.dx(0) * v.dx(0)) * ufl.dx
    return rm.WeakForm(residual == 0, u, [fem.dirichletbc(0.0, ends, space)], rate=rate)


def logged(noise, k=1.6):
    return rm.Observations(X, exact(k), noise_std=noise, times=TIMES)


def by_quadrature(noise):
    xi = np.linspace(0, 2, 20_001)
    k = np.exp(xi / 2)
    density = -(((exact(k[:, None]) - exact(1.6)) / noise) ** 2).sum(axis=1) / 2 - xi**2 / 2
    weights = np.exp(density - density.max())
    mean = np.average(k, weights=weights)
    return mean, np.sqrt(np.average((k - mean) ** 2, weights=weights))


@pytest.mark.parallel
def test_the_corrected_posterior_is_the_exact_one_and_predicts_later_times():
    problem, law = rm.InverseProblem(slab, PRIOR, logged(1e-3)), rm.RandomMesh(box(1, 10))
    posterior = rm.sample_posterior(problem, law, chains=4, draws=500, sampler="laplace")
    k, (mean, std) = WORLD.bcast(posterior.draws("k")), by_quadrature(1e-3)
    assert abs(k.mean() - mean) < 0.2 * std and k.std() == pytest.approx(std, rel=0.1)
    plain = problem.forward(box(1, 10))([2 * np.log(1.6)])
    assert np.linalg.norm(plain - exact(1.6)) > 5e-3  # The mesh alone is far out.

    goals = [rm.At(rm.Value([0.5]) - rm.Value([0.25]), 0.2), rm.At(rm.Flux(left), (0.1, 0.2))]
    middle, rate = exact(1.6, 0.5, np.array([0.1, 0.2])), 1.6 * np.pi**2
    truth = [middle[1] * (1 - 0.5**0.5), 1.6 * np.pi * np.diff(middle)[0] / (0.1 * rate)]
    later = problem.predict(posterior, law, goals, draws=20)
    assert (np.abs(later.mean(axis=0) - truth) < later.std(axis=0)).all()


def test_steps_are_fine_enough_for_the_noise_and_the_derivative_is_smooth():
    forward = rm.InverseProblem(stepped_slab, PRIOR, logged(1e-3)).forward(box(1, 24))
    assert np.linalg.norm(forward([0.0]) - exact(1.0)) < 0.2e-3
    slope = -(np.pi**2) * TIMES * exact(1.0) / 2
    np.testing.assert_allclose(forward.jacobian([0.0])[:, 0], slope, atol=2e-4)


def test_a_field_and_a_steady_experiment_beside_one_in_time():
    prior = rm.KLPrior.box([(0, 1)], alpha=1.0, modes=2)
    models = {"steady": rm.Diffusion(source=2.0), "cooling": slab(None, {"k": 1.0})}
    data = {"steady": rm.Observations([0.5], [0.0], noise_std=1.0), "cooling": logged(1e-3)}
    forward, xi = rm.InverseProblem(models, prior, data).forward(box(1, 100)), np.array([0.4, -0.7])

    def kappa(x):
        return np.exp(prior.basis(x[:1].T) @ xi)

    plain = rm.Diffusion(rm.numpy_function(kappa), capacity=1.0, initial=models["cooling"].initial)
    solutions = rm.evolve(plain, box(1, 100), TIMES, tol=1e-6)
    expected = [rm.evaluate(uh, [[x]])[0] for uh, x in zip(solutions, X)]
    np.testing.assert_allclose(forward(xi)[1:], expected, atol=1e-4)
    assert forward([0.0, 0.0])[0] == pytest.approx(0.25)
    change = forward(xi + 0.01) - forward(xi - 0.01)
    np.testing.assert_allclose(forward.jacobian(xi) @ [0.02, 0.02], change, atol=1e-7)


def test_a_users_own_loop_in_time_may_have_times():
    def model(mesh, unknowns):
        return SimpleNamespace(solve=lambda: exact(float(unknowns["k"].value)))

    problem = rm.InverseProblem(model, PRIOR, logged(1e-3))
    k = rm.sample_posterior(problem, rm.RandomMesh(box(1)), chains=2, draws=50, sampler="laplace")
    assert k.draws("k").mean() == pytest.approx(1.6, abs=by_quadrature(1e-3)[1])


def test_times_must_match_the_model():
    def predictions(model, data):
        return rm.InverseProblem(model, PRIOR, data).forward(box(1))([0.0])

    with pytest.raises(ValueError, match="steady"):
        predictions(lambda mesh, unknowns: rm.Diffusion(unknowns["k"]), logged(1.0))
    with pytest.raises(ValueError, match="readings have no times"):
        predictions(slab, rm.Observations([0.5], [0.0], noise_std=1.0))
    mixed = [rm.At(rm.Value([0.5]), 1.0), rm.Value([0.5])]
    with pytest.raises(ValueError, match="some have none"):
        predictions(slab, rm.Observations(mixed, [0.0, 0.0], noise_std=1.0))


@pytest.mark.slow
def test_hamiltonian_chains_run_in_time_and_resume(folder):
    problem, law = rm.InverseProblem(slab, PRIOR, logged(1e-2)), rm.RandomMesh(box(1, 10))
    options = {"chains": 1, "warmup": 10, "sampler": "hmc"}
    with warnings.catch_warnings(action="ignore"):  # They are far too short to mix.
        whole = rm.sample_posterior(problem, law, draws=12, **options)
        rm.sample_posterior(problem, law, draws=6, checkpoint=folder / "run", **options)
        resumed = rm.sample_posterior(problem, law, draws=12, checkpoint=folder / "run", **options)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert abs(whole.draws("k").mean() - 1.6) < 2 * by_quadrature(1e-2)[1]


@pytest.mark.slow
@pytest.mark.parallel
def test_a_mesh_is_refined_where_a_record_needs_it():
    # Heat has not reached far from the face, so the rod is as good as endless.
    def rod(mesh, unknowns):
        return rm.Diffusion(unknowns["k"], capacity=1.0, dirichlet={left: 1.0})

    times = np.linspace(1e-4, 1e-3, 10)
    values = erfc(0.03 / np.sqrt(4 * 1.6 * times))
    problem = rm.InverseProblem(
        rod, PRIOR, rm.Observations([0.03] * 10, values, noise_std=1e-3, times=times)
    )
    run = rm.adapt(problem, box(1, 20), tol=0.5)
    fit = rm.sample_posterior(problem, run.domain.mesh, chains=1, draws=500, sampler="laplace")
    k = WORLD.bcast(fit.draws("k"))
    assert run.converged and abs(k.mean() - 1.6) < 0.7 * k.std()
    assert rm.evaluate(run.solution, [[0.03]])[0] == pytest.approx(values[-1], abs=1e-3)
    far = run.domain.mesh.geometry.x[:, 0] > 0.5
    assert WORLD.allreduce(far.sum()) < 15


@pytest.mark.parallel
def test_a_steady_model_takes_a_survey_that_was_repeated(folder):
    """Programs from before there were times read such files."""
    if WORLD.rank == 0:
        rows = "2025-01-13,0.5,0.126", "2025-01-13,0.25,0.093", "2025-01-20,0.5,0.124"
        (folder / "a.csv").write_text("\n".join(["date,x,value", *rows]))

    def problem(**options):
        data = rm.read_observations(folder / "a.csv", noise_std=0.002, comm=WORLD, **options)
        return rm.InverseProblem(lambda mesh, p: rm.Diffusion(p["k"], 1.0), PRIOR, data)

    mesh, options = rm.RandomMesh(box(1, 8)), {"draws": 20, "sampler": "laplace"}
    with warns_once("steady, so the times are ignored"):
        dated = rm.sample_posterior(problem(), mesh, checkpoint=folder / "run", **options)
    plain = rm.sample_posterior(problem(columns={"time": None}), mesh, **options)
    np.testing.assert_allclose(dated.mean, plain.mean)
    assert problem().predict(dated, mesh, problem().observations, draws=4).shape == (4, 3)
    with pytest.raises(ValueError, match="steady"):
        rm.sample_posterior(problem(columns={"time": "date"}), mesh, **options)
