"""What the chains say about themselves, as numbers and as warnings."""

import numpy as np

from .._types import Floats
from .checks import FALSE_ALARMS
from .record import Diagnostics, PosteriorRecord

#: The call that a report suggests.
ADAPT = "rm.adapt(problem, mesh, tol=1.0).domain, from the unperturbed mesh"
#: Unsolvable proposals are warned of past this share of a run's steps.
_MANY_FAILURES = 0.05
#: And so are RTO's proposals with no solution, past this share. A few are at a kink or a far tail.
_MANY_UNSOLVED = 0.1


def chain_statistics(draws: Floats, independent: bool) -> dict[str, Floats]:
    """Return each unknown's mean, variance, effective sample size and split-R̂ in one chain.

    Chains on different meshes differ by design, so each is compared with its own halves.
    """
    series = np.ascontiguousarray(draws.T)
    ess, rhat = (
        np.outer([len(draws), 1.0], np.ones(len(series))) if independent else _mixing(series)
    )
    return {"mean": series.mean(axis=1), "variance": series.var(axis=1), "ess": ess, "rhat": rhat}


def _mixing(series: Floats) -> Floats:
    from arviz_stats.base import array_stats

    ess, rhat = both = np.full((2, len(series)), np.nan)
    moved, half = np.ptp(series, axis=1) > 0, series.shape[1] // 2
    if half >= 4:
        ess[~moved], rhat[~moved] = 1.0, np.inf
    if half >= 4 and moved.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            # ArviZ takes a series for constant by an absolute tolerance.
            unit = series[moved] - series[moved].mean(axis=1, keepdims=True)
            unit /= unit.std(axis=1, keepdims=True)
            ess[moved] = array_stats.ess(unit[:, None], method="mean")
            rhat[moved] = array_stats.rhat(
                unit[:, : 2 * half].reshape(-1, 2, half), method="identity"
            )
    return both


def chain_warnings(posterior: PosteriorRecord) -> list[str]:
    """Return a sentence for each reason to distrust the chains or the fit, with what to do."""
    checks = _not_mixed, _too_few_samples, _divergences, _failures
    fit = list(posterior.diagnostics.fit)
    if misfit := _misfit(posterior):
        fit = [" ".join([misfit, *fit])]
    return [text for check in checks if (text := check(posterior))] + fit


def _not_mixed(posterior: PosteriorRecord) -> str | None:
    if posterior.pool_has_mixed:
        return None
    poor = np.flatnonzero(~posterior.mixed.all(axis=1))
    k, remedy = poor[0], "try sampler='hmc'"
    if posterior.needs == "gradient":
        remedy = "a longer warmup"
    advice = f"Take more draws or {remedy}; or leave out draws and sampler, to have them chosen."
    if "ess" in posterior.settings:
        advice = "The run stopped at its limit of work or memory. For a longer one, give draws."
    return (
        f"{len(poor)} of {len(posterior.mixed)} chains have not mixed: chain {k} has split-R̂ "
        f"{posterior.rhat[k].max():.2f} and an effective sample size of "
        f"{posterior.ess[k].min():.0f}. {advice}"
    )


def _too_few_samples(posterior: PosteriorRecord) -> str | None:
    totals, wanted = posterior.ess.sum(axis=0), posterior.settings.get("ess", 0)
    if not posterior.pool_has_mixed or not totals.min() < wanted:
        return None
    return (
        f"The run stopped at its limit of work or memory, with {totals.min():.0f} of the {wanted} "
        f"effective samples of {posterior.unknowns.labels[totals.argmin()]}. For a longer run, "
        "give draws and thin."
    )


def _divergences(posterior: PosteriorRecord) -> str | None:
    if not (count := posterior.statistics["divergences"].sum()):
        return None
    draws = posterior.settings["chains"] * posterior.settings["draws"]
    if posterior.needs == "jacobian":
        if count <= _MANY_UNSOLVED * draws:
            return None
        return (
            f"{count / draws:.0%} of the optimisations found no solution, so the posterior may "
            "bend back on itself, beyond their reach. Use sampler='hmc' or 'ram'."
        )
    return (
        f"{count} of {draws} paths diverged, "
        "so the chains may miss a sharply curved part of the posterior. Take a longer warmup, or "
        "narrow the prior."
    )


def _failures(posterior: PosteriorRecord) -> str | None:
    settings, count = posterior.settings, posterior.failures.sum()
    steps = settings["chains"] * (settings["warmup"] + settings["draws"])
    if count <= _MANY_FAILURES * steps:
        return None
    return (
        f"The model could not be solved for {count / steps:.0%} of the proposals, so the posterior "
        "is cut off there. That is right only if those values are impossible: then choose a law "
        "that excludes them, such as LogNormal. Otherwise make the solver more robust."
    )


def _misfit(posterior: PosteriorRecord) -> str | None:
    data, limit = posterior.readings, posterior.diagnostics.misfit_limit
    if posterior.misfit <= limit:
        return None
    worst = int(np.argmax(np.abs(posterior.residuals) / data.noise_std))
    noise, remedy = "inferred", "widen the law of noise_scale"
    if posterior.unknowns.noise_scale is None:
        noise = "stated"
        remedy = "infer it with InverseProblem(..., noise_scale=rm.LogNormal(1.0, 1.0))"
    odds = f" Correct data exceed {limit:.3g} in {FALSE_ALARMS:.0%} of runs."
    odds *= limit != Diagnostics().misfit_limit
    return (
        f"The misfit is {posterior.misfit:.3g} times the {noise} noise, and worst at "
        f"{data.describe(worst)}.{odds} Check that reading, "
        f"the model and the prior. If the noise is understated, {remedy}. If the mesh is too "
        f"coarse, sample on {ADAPT}."
    )
