"""The result of sampling."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from .._parallel import on_root, together
from .._types import Floats
from ..mesh.locate import as_points
from ..statistics.priors import dimension
from . import netcdf
from .diagnostics import summarise
from .record import Record, pooled_rows

if TYPE_CHECKING:
    import xarray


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

    def __init__(self, record: Record, comm: MPI.Comm) -> None:
        self._record, self._comm = record, comm
        self.samples, self.bias, self.settings = record.samples, record.bias, record.settings
        self.prior, self.observations = record.prior, record.observations
        self.mean, self.std, self.misfit = record.mean, record.std, record.misfit
        self.mesh_share, self.noise_share = record.mesh_share, 1 - record.mesh_share
        self.acceptance, self.failures = record.acceptance, record.failures
        self.ess, self.rhat = record.ess, record.rhat

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summarise(self._record)._repr_html_()

    def summary(self) -> str:
        """Return a report on the modes and the chains, and on what would narrow the posterior."""
        return summarise(self._record)

    def interval(self, probability: float = 0.95) -> tuple[Floats, Floats]:
        """Return the ends of each mode's central interval, from at most 50,000 draws."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, not {probability}.")
        return self._record.interval(probability)

    def kappa(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mean and std of the conductivity at ``points``, from at most 50,000 draws.

        It is the ``Diffusion``'s κ times exp θ, with shape ``(n, d, d)`` if that is a matrix.
        For a model of your own it is exp θ.
        """
        points = as_points(points, dimension(self.prior))
        basis, base = self.prior.basis(points), self._record.conductivity(points)
        mean, std = np.empty((2, len(points), 1))
        step = max(1, 2**17 // len(self._record.pool))
        draws = np.ascontiguousarray(self._record.pool.T)
        for rows in (slice(i, i + step) for i in range(0, len(points), step)):
            factors = np.exp(basis[rows] @ draws)
            mean[rows] = factors.mean(axis=1, keepdims=True)
            factors -= mean[rows]
            std[rows, 0] = np.sqrt(np.vecdot(factors, factors) / len(self._record.pool))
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
        return None if self.samples is None else netcdf.to_tree(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that ArviZ and ``load_posterior`` open. Collective.

        If writing fails, an earlier file of that name stays whole.
        """
        on_root(self._comm, lambda: netcdf.write(self._record, Path(path)))


def load_posterior(path: str | os.PathLike[str]) -> Posterior:
    """Read what ``Posterior.save`` wrote. Each rank that calls it gets the whole, with ``samples``.

    The file holds arrays and text only; nothing in it is unpickled or run.
    """
    with netcdf.reading(Path(path)) as parts:
        samples = parts["samples"]
        pool = [draws[pooled_rows(k, *samples.shape[:2])] for k, draws in enumerate(samples)]
        return Posterior(Record(pool=np.concatenate(pool), **parts), MPI.COMM_SELF)
