import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import SELF, box, two_modes, warns_once
from rods import POINTS, rod

import rmfem_dolfinx as rm
from rmfem_dolfinx.posterior.checks import misfit_limit
from rmfem_dolfinx.posterior.diagnostics import chain_warnings


def summary(problem, mesh, **options):
    options = {"chains": 4, "draws": 50, "sampler": "laplace"} | options
    with warnings.catch_warnings(action="ignore"):
        return rm.sample_posterior(problem, mesh, **options).summary()


@pytest.mark.parametrize(("readings", "unknowns"), [(400, 6), (8, 6), (10, 30)])
def test_correct_data_pass_the_misfits_limit_in_one_run_of_a_hundred(readings, unknowns):
    random = np.random.default_rng(0)
    slopes = random.normal(size=(readings, unknowns)) * np.geomspace(30, 0.1, unknowns)
    covariance = np.linalg.inv(np.eye(unknowns) + slopes.T @ slopes)
    data = random.normal(size=(10_000, unknowns)) @ slopes.T + random.normal(
        size=(10_000, readings)
    )
    misfits = np.sqrt(np.mean((data @ slopes @ covariance @ slopes.T - data) ** 2, axis=1))
    limit = misfit_limit(np.zeros((1, readings)), covariance)[0]
    assert 0.005 < np.mean(misfits > limit) < 0.02


@pytest.mark.parametrize("factor", [1.0, 1.3])
def test_a_little_too_much_noise_is_noticed_and_a_coarse_mesh_is_not_blamed(factor):
    random = np.random.default_rng(0)
    problem = two_modes(noise=1e-3, points=random.uniform(0.05, 0.95, 300))
    points, values = problem.observations.points, problem.observations.values
    data = rm.Observations(points, random.normal(values, factor * 1e-3), noise_std=1e-3)
    told = summary(replace(problem, observations=data), rm.RandomMesh(box(1, 10)), chains=8)
    assert ("noise_scale=" in told) == ("Warning" in told) == (factor > 1)


def test_modes_that_are_missing_are_noticed_and_the_count_advised_is_enough():
    random, mesh, model = np.random.default_rng(1), box(1, 200, SELF), rm.Diffusion(source=4.0)
    whole = rm.KLPrior.box([(0, 1)], alpha=1.5, modes=100)
    points, xi = random.uniform(0.05, 0.95, 20), random.normal(size=100)
    blank = rm.InverseProblem(model, whole, rm.Observations(points, points, noise_std=1.0))
    data = rm.Observations(points, random.normal(blank.forward(mesh)(xi), 5e-4), noise_std=5e-4)

    def told(modes):
        prior = rm.KLPrior.box([(0, 1)], alpha=1.5, modes=modes)
        return summary(rm.InverseProblem(model, prior, data), mesh, chains=1)

    needed = int(re.search(r"too few modes.*Use (\d+) modes", told(3))[1])
    assert 3 < needed < 50
    assert "Warning" not in told(needed)


def test_a_wrong_reading_is_not_blamed_on_the_modes():
    problem = two_modes(noise=1e-3, points=np.linspace(0.05, 0.95, 60))
    problem.observations.values[30] += 0.05
    told = summary(problem, box(1, 200), chains=1)
    assert "worst at row 30" in told
    assert "too few modes" not in told


@pytest.mark.filterwarnings("ignore:.*too few modes")
def test_chains_that_have_not_mixed_are_not_taken_for_the_mesh():
    problem, law = two_modes(noise=1e-2), rm.RandomMesh(box(1, 64))
    with warns_once("not mixed.*sampler='hmc'"):
        posterior = rm.sample_posterior(problem, law, chains=8, draws=12, warmup=0)
    assert posterior.mesh_share.max() < 0.01


@pytest.mark.filterwarnings("ignore:.*too few modes")
@pytest.mark.parametrize(
    ("ess", "rhat", "warned"), [(15, 1.12, False), (2, 1, True), (50, 2, True)]
)
def test_one_poor_chain_of_eight_is_warned_of_only_if_it_spoils_the_mixture(ess, rhat, warned):
    record = rm.sample_posterior(
        two_modes(noise=1e-2), box(1, 64), draws=300, sampler="pcn"
    )._record
    record.statistics["ess"][3], record.statistics["rhat"][3] = ess, rhat
    said = " ".join(chain_warnings(replace(record)))
    assert ("1 of 8 chains have not mixed: chain 3" in said) == warned


def test_the_summary_names_what_the_data_leave_open():
    def model(mesh, unknowns):
        source = unknowns["power"] + 1e-6 * unknowns["faint"]
        return rm.Diffusion(unknowns["k"], source, dirichlet=unknowns["base"])

    prior = {name: rm.LogNormal(2.0, 0.5) for name in ("k", "power", "faint")}
    data = rm.Observations(POINTS, 300.0123 + POINTS * (1 - POINTS) / 2, noise_std=1e-3)
    told = summary(rm.InverseProblem(model, prior | {"base": rm.Normal(290, 9)}, data), box(1, 99))
    assert "do not determine 'faint':" in told
    assert "determine 'k' and 'power' only in combination" in told
    assert re.search(r"\nbase +300\.012", told)
    assert "determine" not in summary(rod(), box(1, 99))


def test_the_summary_gives_the_call_that_refines():
    assert "rm.adapt(problem, mesh" in summary(two_modes(1e-5), rm.RandomMesh(box(1, 8)))
