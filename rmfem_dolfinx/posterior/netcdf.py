"""The layout of a posterior in NetCDF. ``docs/formats.md`` describes it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..statistics.fields import KINDS, Field
from ..statistics.observations import Observations
from ..statistics.priors import KLPrior, dimension, field_of
from .record import Record
from .storage import require_version, write_atomically

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


def _field_group(field: Field) -> xarray.Dataset:
    import xarray

    arrays = {item.name: np.asarray(getattr(field, item.name)) for item in fields(field)}
    variables = {name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in arrays.items()}
    kind = next(name for name, cls in KINDS.items() if isinstance(field, cls))
    return xarray.Dataset(variables, attrs={"kind": kind})


def _read_field(group: Any) -> Field:
    cls = KINDS[group.attrs["kind"]]
    return cls(*(group[item.name].values for item in fields(cls)))


def to_tree(posterior: Record) -> xarray.DataTree:
    """Lay a posterior out in ArviZ's groups, and in three of our own."""
    from xarray import Dataset, DataTree

    data, prior, samples = posterior.observations, posterior.prior, np.asarray(posterior.samples)
    axes = ("chain", "draw", "mode")
    constants: dict[str, Any] = {
        "points": (("sensor", "axis"), data.points),
        "noise_std": ("sensor", data.noise_std),
        "bias": ("sensor", posterior.bias),
        "residuals": ("sensor", posterior.residuals),
        "prior_eigenvalues": ("mode", prior.eigenvalues),
    }
    if data.covariance is not None:
        constants["covariance"] = ("sensor", "other_sensor"), data.covariance
    if data.names is not None:
        constants["names"] = (
            "sensor",
            np.array([name.replace("\0", "") for name in data.names], object),
        )
    header = {
        "format_version": FORMAT_VERSION,
        "inference_library": "rmfem_dolfinx",
        "inference_library_version": version("rmfem-dolfinx"),
        "settings": json.dumps(posterior.settings),
        "seed": str(posterior.settings["seed"]),
    }
    coords = {axis: np.arange(size) for axis, size in zip(axes, samples.shape)}
    statistics = {
        name: (("chain", "mode")[: a.ndim], a) for name, a in posterior.statistics.items()
    }
    return DataTree.from_dict(
        {
            "/": Dataset(attrs=header),
            "posterior": Dataset({"xi": (axes, samples)}, coords),
            "observed_data": Dataset({"readings": ("sensor", data.values)}),
            "constant_data": Dataset(constants),
            "chain_stats": Dataset(statistics),
            "prior_basis": _field_group(field_of(prior)).assign_attrs(
                dimension=dimension(prior), variance_share=prior.variance_share
            ),
            "conductivity": _field_group(posterior.conductivity),
        }
    )


def write(posterior: Record, path: Path) -> None:
    """Write a posterior, with a checksum on every array of numbers."""
    tree = to_tree(posterior)
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, a in node.data_vars.items()
            if a.ndim and a.dtype.kind in "if"
        }
        for node in tree.subtree
    }
    # HDF5 does not recover from a failed write, so it writes to memory and Python to the disk.
    image = tree.to_netcdf(None, engine="h5netcdf", encoding=encoding)
    write_atomically(path, lambda file: file.write(image))


@contextmanager
def reading(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the arguments of ``Record``, and blame the file for whatever is wrong with them."""
    import xarray

    with open(path, "rb") as file, _blaming(path):
        with xarray.open_datatree(file, engine="h5netcdf") as opened:
            tree: Any = opened.load()
        found = int(tree.attrs["format_version"])
    require_version(path, found, FORMAT_VERSION)
    with _blaming(path):
        constants = {name: array.values for name, array in tree["constant_data"].data_vars.items()}
        noise = "covariance" if "covariance" in constants else "noise_std"
        basis = tree["prior_basis"]
        yield {
            "samples": tree["posterior"]["xi"].values,
            "statistics": {
                name: array.values for name, array in tree["chain_stats"].data_vars.items()
            },
            "bias": constants["bias"],
            "residuals": constants["residuals"],
            "settings": json.loads(tree.attrs["settings"]),
            "prior": KLPrior(
                _read_field(basis),
                int(basis.attrs["dimension"]),
                constants["prior_eigenvalues"],
                float(basis.attrs["variance_share"]),
            ),
            "observations": Observations(
                constants["points"],
                tree["observed_data"]["readings"].values,
                names=constants.get("names"),
                **{noise: constants[noise]},
            ),
            "conductivity": _read_field(tree["conductivity"]),
        }


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"{path} is truncated, damaged, or not a posterior file of rmfem_dolfinx "
            f"({type(error).__name__}: {error})."
        ) from error
