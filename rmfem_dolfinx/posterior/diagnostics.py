"""What the chains say about themselves, as numbers, warnings and a report."""

from __future__ import annotations

import html

import numpy as np

from .._types import Floats
from ..statistics.observations import describe
from .record import Record

#: Past these, a chain has not mixed, or the data do not fit.
_MAX_RHAT, _MIN_ESS, _MAX_MISFIT = 1.1, 20, 3.0
#: A report lists this many chains at most, the worst first if there are more.
_LISTED = 64


def chain_statistics(draws: Floats) -> dict[str, Floats]:
    """Return each mode's mean, variance, effective sample size and split-R̂ in one chain.

    Chains on different meshes differ by design, so each is compared with its own halves.
    """
    from arviz_stats.base import array_stats

    series, half = np.ascontiguousarray(draws.T), len(draws) // 2
    ess, rhat = np.full((2, len(series)), np.nan)
    moved = np.ptp(series, axis=1) > 0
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
    return {"mean": series.mean(axis=1), "variance": series.var(axis=1), "ess": ess, "rhat": rhat}


def concerns(posterior: Record) -> list[str]:
    """Return a sentence for each reason to distrust the posterior."""
    found, data = [], posterior.observations
    mixed = (posterior.rhat <= _MAX_RHAT) & (posterior.ess >= _MIN_ESS)
    poor = np.flatnonzero(~mixed.all(axis=1))
    if len(poor) and posterior.settings["sampler"] != "laplace":
        k = poor[0]
        found.append(
            f"{len(poor)} of {len(mixed)} chains have not mixed: chain {k} has split-R̂ "
            f"{posterior.rhat[k].max():.2f} and an effective sample size of "
            f"{posterior.ess[k].min():.0f}. "
            "Take more draws, or try another sampler."
        )
    if posterior.misfit > _MAX_MISFIT:
        worst = int(np.argmax(np.abs(posterior.residuals) / data.noise_std))
        found.append(
            f"The misfit is {posterior.misfit:.1f} times the stated noise, and worst at "
            f"{describe(data, worst)}. The noise may be understated, the mesh too coarse, or the "
            "model or prior unable to explain the data."
        )
    return found


class Summary(str):
    """A report as plain text, which a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # MathJax would typeset a sensor's name anywhere but in a <pre>.
        return f"<pre>{html.escape(self)}</pre>"


def summarise(posterior: Record) -> Summary:
    """Lay out the numbers of a posterior, and what would narrow it."""
    p, settings = posterior, posterior.settings
    kind = "RM-FEM" if settings["random_mesh"] else "FEM"
    kind += ", bias-corrected" if settings["correct_bias"] else ""
    lines = [
        f"Posterior ({kind}): {settings['chains']} chains × {settings['draws']} draws "
        f"of {settings['sampler']}",
        f"The prior's {p.prior.modes} modes keep {p.prior.variance_share:.0%} of its variance.",
        "",
        "mode       mean        std       2.5%      97.5%   noise   mesh",
    ]
    for i, (*numbers, share) in enumerate(zip(p.mean, p.std, *p.interval(0.95), p.mesh_share)):
        lines.append(
            f"{i:>4} "
            + " ".join(f"{v:>10.4g}" for v in numbers)
            + f" {1 - share:>7.0%} {share:>6.0%}"
        )
    lines += ["", "chain  acceptance  least ESS  worst R-hat  failed solves  misfit"]
    ess, rhat = p.ess.min(axis=1), p.rhat.max(axis=1)
    for k in np.sort(np.argsort(ess)[:_LISTED]):
        lines.append(
            f"{k:>5} {p.acceptance[k]:>11.0%} {ess[k]:>10.0f} {rhat[k]:>12.3f} "
            f"{p.failures[k]:>14} {p.statistics['misfit'][k]:>7.1f}"
        )
    if len(ess) > _LISTED:
        lines.append(f"(the {_LISTED} of {len(ess)} chains with the least ESS)")
    lines += ["", _advice(p)]
    if lost := int((~p.statistics["mode_found"]).sum()):
        lines.append(f"Warning: the mode search failed for {lost} chains.")
    return Summary("\n".join(lines + [f"Warning: {text}" for text in concerns(p)]))


def _advice(posterior: Record) -> str:
    chains, variance = posterior.settings["chains"], posterior.std**2
    if not posterior.settings["random_mesh"] or chains == 1:
        return "One mesh cannot show its own error. Use a RandomMesh and several chains to see it."
    share = float(posterior.mesh_share @ variance / max(variance.sum(), 1e-300))
    remedy = "A finer mesh" if share > 0.5 else "Better or more sensors"
    error = np.sqrt(posterior.mesh_share.max() / chains)
    return (
        f"{share:.0%} of the variance is due to the mesh and {1 - share:.0%} to noise. "
        f"{remedy} would help most.\n"
        f"With {chains} meshes the mean is uncertain by up to {error:.0%} of the std; "
        "more chains reduce that."
    )
