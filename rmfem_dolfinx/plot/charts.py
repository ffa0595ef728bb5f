"""Curves, by Matplotlib and ArviZ."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..adaptivity.loop import AdaptResult
from ..model.ensemble import Ensemble
from ..posterior.posterior import Posterior
from ..statistics.priors import dimension
from .gathering import gather_function, library

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: ArviZ gets about this many draws; more would only slow the picture down.
_SHOWN = 4000


def _axes(given: Any) -> Any:
    if given is not None:
        return given
    return library("matplotlib.pyplot").subplots(figsize=(6, 4), layout="constrained")[1]


def bands(
    result: Posterior | Ensemble,
    x: ArrayLike | None = None,
    *,
    truth: Callable[[Floats], ArrayLike] | None = None,
    ax: Any = None,
) -> Figure | None:
    """Draw a mean with its ±2σ band in 1D: κ of a posterior, or the solution of an ensemble.

    Args:
        result: A ``Posterior`` or an ``Ensemble``.
        x: Where to evaluate a posterior. The default spans the sensors.
        truth: A function of x, to draw beside the mean.
        ax: Matplotlib axes to draw into, in place of a new figure.
    """
    dim = (
        dimension(result.prior)
        if isinstance(result, Posterior)
        else result.mean.function_space.mesh.topology.dim
    )
    if dim != 1:
        raise ValueError(f"Bands are for 1D; in {dim}D use plot.posterior or plot.solution.")
    if isinstance(result, Posterior):
        if result.samples is None:
            return None
        sensors = result.observations.points[:, 0]
        where = np.linspace(sensors.min(), sensors.max(), 200) if x is None else np.ravel(x)
        (mean, std), label = (np.ravel(part) for part in result.kappa(where)), "κ"
    else:
        means, stds = gather_function(result.mean), gather_function(result.std)
        if means is None or stds is None:
            return None
        order = np.argsort(means[0].x[:, 0])
        where, mean, std, label = means[0].x[order, 0], means[1][order], stds[1][order], "u"
    ax = _axes(ax)
    ax.fill_between(where, mean - 2 * std, mean + 2 * std, alpha=0.3, linewidth=0, label="±2σ")
    ax.plot(where, mean, "--", label="mean")
    if truth is not None:
        ax.plot(where, truth(where), "k", linewidth=1, label="truth")
    ax.set(xlabel="x", ylabel=label)
    ax.legend()
    return ax.figure


def convergence(
    run: AdaptResult, errors: Sequence[float] | None = None, *, ax: Any = None
) -> Figure | None:
    """Draw a run's estimates against its unknowns, with the best rate that P1 allows.

    Args:
        run: What ``adapt`` returned.
        errors: The true error of each step, if known.
        ax: Matplotlib axes to draw into, in place of a new figure.
    """
    if run.domain.mesh.comm.rank:
        return None
    ax, dim = _axes(ax), run.domain.mesh.topology.dim
    unknowns, estimates = np.array([(step.unknowns, step.estimate) for step in run.history]).T
    ax.loglog(unknowns, estimates, "o-", label="estimate")
    if errors is not None:
        ax.loglog(unknowns, errors, "ks-", markersize=4, label="true error")
    rate = estimates[-1] * (unknowns / unknowns[-1]) ** (-1 / dim)
    ax.loglog(unknowns, rate, ":", color="grey", label="slope −1" + (f"/{dim}" if dim > 1 else ""))
    ax.set(xlabel="unknowns", ylabel="error")
    ticker, narrow = library("matplotlib.ticker"), unknowns.max() < 100 * unknowns.min()
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if narrow else (1,)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.legend()
    return ax.figure


def effectivity(run: AdaptResult, errors: Sequence[float], *, ax: Any = None) -> Figure | None:
    """Draw the estimate over the true error at each step, with ``convergence``'s arguments."""
    if run.domain.mesh.comm.rank:
        return None
    ax, ratios = _axes(ax), np.array([step.estimate for step in run.history]) / errors
    ax.axhline(1, color="grey", linestyle=":")
    ax.plot(ratios, "o-")
    ax.set(xlabel="step", ylabel="estimate / true error", ylim=(0, 1.15 * max(ratios.max(), 1)))
    ax.locator_params(axis="x", integer=True)
    return ax.figure


def _by_arviz(
    name: str, posterior: Posterior, modes: Sequence[int] | None, **options: Any
) -> Figure | None:
    tree = posterior.to_arviz()
    if tree is None:
        return None
    draws = tree["posterior"].to_dataset()
    chosen = list(range(min(posterior.prior.modes, 4)) if modes is None else modes)
    stride = min(draws["xi"][:, :, 0].size // _SHOWN, draws.sizes["draw"] // 50) + 1
    shown = type(tree).from_dict(
        {"posterior": draws.isel(mode=chosen, draw=slice(None, None, stride))}
    )
    layout = {"figsize": (9, 1.8 * len(chosen) + 1), "layout": "constrained"}
    plots = getattr(library("arviz"), name)(
        shown, backend="matplotlib", figure_kwargs=layout, **options
    )
    return plots.viz["figure"].item()


def traces(posterior: Posterior, modes: Sequence[int] | None = None) -> Figure | None:
    """Draw each chain's draws of some modes, by default the first four."""
    return _by_arviz("plot_trace", posterior, modes, col_wrap=1)


def pairs(posterior: Posterior, modes: Sequence[int] | None = None) -> Figure | None:
    """Draw pairs of modes against each other, by default the first four."""
    return _by_arviz("plot_pair", posterior, modes)
