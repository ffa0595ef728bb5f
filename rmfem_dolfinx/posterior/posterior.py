"""The result of sampling."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from .._parallel import on_root, together
from .._types import Floats
from ..mesh.locate import as_points
from ..statistics.fields import Field
from ..statistics.observations import Observations
from ..statistics.priors import KLPrior
from . import netcdf
from .diagnostics import summarise

if TYPE_CHECKING:
    import xarray

#: Every rank keeps this many draws at most, evenly spaced, for intervals and for κ.
_POOL = 50_000


def pooled_rows(k: int, chains: int, draws: int) -> slice:
    """Return which of chain k's draws go into the pool."""
    stride = -(-chains * draws // _POOL)
    return slice(-k * draws % stride, None, stride)


class Posterior:
    """The equal-weight mixture of the chains. ``sample_posterior`` and ``load_posterior`` make it.

    All but ``samples`` is on every rank, and only ``save`` and ``kappa_field`` are collective.

    Attributes:
        samples: ``(chains, draws // thin, modes)`` on rank 0, and None elsewhere.
        mean: Of ξ, over all chains.
        std: Of ξ, over all chains.
        mesh_share: The share of each mode's variance that lies between the chains.
        noise_share: The rest, which lies within them.
        acceptance: Of each chain, after warm-up.
        failures: How many of each chain's proposals were rejected because their solve failed.
        ess: ArviZ's effective sample size for the mean, ``(chains, modes)``.
        rhat: Split-R̂ of each chain's own halves, ``(chains, modes)``.
        misfit: The root mean square, in units of the noise, of the residuals at the modes after
            averaging over the meshes. About 1 when all is well.
        bias: The shift of each prediction; zero without bias correction.
        settings: The arguments that decide the result, as a dict.
        prior: The ``KLPrior``.
        observations: The ``Observations``.
    """

    def __init__(
        self,
        *,
        comm: MPI.Comm,
        samples: Floats | None,
        pool: Floats,
        statistics: dict[str, Any],
        bias: Floats,
        residuals: Floats,
        settings: dict[str, Any],
        prior: KLPrior,
        observations: Observations,
        conductivity: Field,
    ) -> None:
        self._comm, self._pool, self._statistics = comm, pool, statistics
        self._residuals, self._conductivity = residuals, conductivity
        self.samples, self.bias, self.settings = samples, bias, settings
        self.prior, self.observations = prior, observations
        within, between = statistics["variance"].mean(axis=0), statistics["mean"].var(axis=0)
        self.mean: Floats = statistics["mean"].mean(axis=0)
        self.std: Floats = np.sqrt(within + between)
        self.mesh_share: Floats = between / np.maximum(within + between, 1e-300)
        if not settings["random_mesh"]:  # Chains on one mesh differ by chance alone.
            self.mesh_share = np.zeros_like(between)
        self.noise_share: Floats = 1 - self.mesh_share
        self.acceptance, self.failures = statistics["acceptance"], statistics["failures"]
        self.ess, self.rhat = statistics["ess"], statistics["rhat"]
        self.misfit = float(np.sqrt(np.mean(observations._whiten(residuals) ** 2)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summarise(self)._repr_html_()

    def summary(self) -> str:
        """Return a report on the modes and the chains, and on what would narrow the posterior."""
        return summarise(self)

    def interval(self, probability: float = 0.95) -> tuple[Floats, Floats]:
        """Return the ends of each mode's central interval, from at most 50,000 draws."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, not {probability}.")
        low, high = np.quantile(self._pool, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
        return low, high

    def kappa(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mean and std of the conductivity at ``points``, from at most 50,000 draws.

        It is the ``Diffusion``'s κ times exp θ, with shape ``(n, d, d)`` if that is a matrix.
        For a model of your own it is exp θ.
        """
        points = as_points(points, self.prior._dim)
        basis, base = self.prior.basis(points), self._conductivity(points)
        mean, std = np.empty((2, len(points), 1))
        step = max(1, 2**17 // len(self._pool))
        draws = np.ascontiguousarray(self._pool.T)
        for rows in (slice(i, i + step) for i in range(0, len(points), step)):
            factors = np.exp(basis[rows] @ draws)
            mean[rows] = factors.mean(axis=1, keepdims=True)
            factors -= mean[rows]
            std[rows, 0] = np.sqrt(np.vecdot(factors, factors) / len(self._pool))
        shape = (len(points),) if base.shape[1] == 1 else (len(points), *points.shape[1:] * 2)
        return (mean * base).reshape(shape), (std * np.abs(base)).reshape(shape)

    def kappa_field(self, V: fem.FunctionSpace) -> tuple[fem.Function, fem.Function]:
        """Return ``kappa`` as two functions in a Lagrange or DG space. Collective on its mesh."""
        mean, std = (
            fem.Function(V, name=f"kappa_{name}", dtype=V.mesh.geometry.x.dtype)
            for name in ("mean", "std")
        )
        with together(V.mesh.comm):
            values = self.kappa(V.tabulate_dof_coordinates())
            shape = values[0].shape[1:]
            if shape != mean.ufl_shape and values[0].size != mean.x.array.size:
                raise ValueError(f"V must have κ's shape, {shape}, not {mean.ufl_shape}.")
        mean.x.array[:], std.x.array[:] = (part.ravel() for part in values)
        return mean, std

    def to_arviz(self) -> xarray.DataTree | None:
        """Return the ``DataTree`` that ArviZ works on, with ξ as ``xi``; None but on rank 0."""
        return None if self.samples is None else netcdf.to_tree(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that ArviZ and ``load_posterior`` open. Collective.

        If writing fails, an earlier file of that name stays whole.
        """
        on_root(self._comm, lambda: netcdf.write(self, Path(path)))


def load_posterior(path: str | os.PathLike[str]) -> Posterior:
    """Read what ``Posterior.save`` wrote. Each rank that calls it gets the whole, with ``samples``.

    The file holds arrays and text only; nothing in it is unpickled or run.
    """
    with netcdf.reading(Path(path)) as parts:
        samples = parts["samples"]
        pool = [draws[pooled_rows(k, *samples.shape[:2])] for k, draws in enumerate(samples)]
        return Posterior(comm=MPI.COMM_SELF, pool=np.concatenate(pool), **parts)
