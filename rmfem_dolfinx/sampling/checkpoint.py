"""A folder from which a run resumes: files for the run, its preparation and each chain."""

import hashlib
import json
import secrets
import tempfile
import zipfile
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._types import Floats, SolveError
from ..inverse.realisations import Maps
from ..mesh.arrays import gather
from ..perturbation.law import PerturbationLaw
from ..posterior.record import Settings
from ..posterior.storage import PARTIAL, require_version, write_atomically
from ..statistics.observations import has_unasked_times, points_read
from ..statistics.priors import KLPrior

CHECKPOINT_FORMAT = 3
#: Numbers that identify a problem may differ by this share of the largest of their kind, as those
#: computed on other ranks do. A reading must also agree to this share of its own noise.
_OF_LARGEST, _OF_NOISE = 1e-8, 1e-3
#: A file's arrays, or the JSON of its header, by name.
Stored = dict[str, Any]


def fingerprint(maps: Maps, law: PerturbationLaw | None) -> dict[str, Floats]:
    """Return numbers that tell this problem from another. Collective on the team; for its rank 0.

    They are compared to within rounding, since data computed on another number of ranks differ
    by that much. A model is known by what it predicts, as code cannot be compared. What
    an older format could not state is empty for the problems that it could.
    """
    (unknowns, data), grid = maps.likelihood, maps.grid
    predictions = _some_predictions(maps)
    arrays, radii = gather(grid, law.law.radii[grid.cells] if law else np.zeros(grid.cells.shape))
    if arrays is None:
        return {}
    shape = [
        arrays.input_indices,
        np.sort(arrays.cells),
        arrays.cell_tags,
        arrays.facets,
        arrays.facet_tags,
    ]
    moving = np.sort(np.where(radii > 0, arrays.cells, -1)) >= 0
    probe = data.noise_std * np.cos(np.arange(len(data)))
    sensors, places = data.experiments.values(), arrays.x[:: len(arrays.x) // 256 + 1]
    low, nothing = arrays.x.min(axis=0), np.zeros(0)
    laws = [
        [name, one.modes]
        if isinstance(one, KLPrior)
        else [name, type(one).__name__, *(f"{number:.8g}" for number in astuple(one))]
        for name, one in unknowns.laws.items()
    ]
    named = unknowns.named or unknowns.size > unknowns.model_size
    # A file with unasked times is identified as it was in format 2, which read none.
    points = [
        cast(Floats, one.points) if has_unasked_times(one) else points_read(one) for one in sensors
    ]
    times = [one.times for one in sensors if one.times is not None and not has_unasked_times(one)]
    counts = [[key, len(one)] for key, one in data.experiments.items()]
    bases = [prior.basis(places) for prior in unknowns.fields.values()]
    return {
        "mesh topology or tags": _hash_numbers(
            b"".join(part.astype("<i8").tobytes() for part in shape)
        ),
        "mesh coordinates": arrays.x - low,
        "pinned vertices": np.packbits(moving).astype(float),
        "observation points": np.vstack([part[:, : grid.dim] for part in points]) - low,
        "observed values": data.values,
        "noise levels": np.log(data.noise_std),
        "noise correlations": data.whiten(probe) if data.has_covariance else nothing,
        "noise_dof": np.array([data.noise_dof]) if data.noise_dof else nothing,
        "correlation_time": np.array([data.correlation_time]) if data.correlation_time else nothing,
        "observation times": np.concatenate([nothing, *times]),
        "prior": np.hstack(bases) if bases else nothing,
        "model": predictions,
        "unknowns": _hash_numbers(json.dumps(laws).encode()) if named else nothing,
        "experiments": nothing
        if None in data.slices
        else _hash_numbers(json.dumps(counts).encode()),
    }


def _some_predictions(maps: Maps) -> Floats:
    """Return the predictions at the first of a few ξ at which the model can be solved."""
    *others, last = np.outer([0.1, 1, -1, 2, -2], np.cos(np.arange(maps.unknowns.size)))
    for xi in others:
        with suppress(SolveError):
            return maps.on(None).predict(xi)
    return maps.on(None).predict(last)


def _hash_numbers(content: bytes) -> Floats:
    return np.frombuffer(hashlib.sha256(content).digest(), np.uint8).astype(float)


class Checkpoint:
    """The files of one run. No method is collective."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: Ties each other file to the run's.
        self.token = secrets.token_hex(8)
        self._identity: tuple[Settings, dict[str, Floats]] = {}, {}

    def _read(self, name: str) -> tuple[Stored, Stored] | None:
        path = self.folder / name
        if not path.exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            header = json.loads(arrays.pop("header").item())
            version = header["format_version"]
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError) as error:
            remedy = "Use another folder" if name == "run.npz" else "Delete it to redo that part"
            raise ValueError(
                f"The checkpoint file {path} is truncated or damaged. {remedy}."
            ) from error
        require_version(path, version, CHECKPOINT_FORMAT)
        return header, arrays

    def _write(self, name: str, header: Stored, arrays: Stored) -> None:
        text = json.dumps({"format_version": CHECKPOINT_FORMAT, "token": self.token, **header})
        write_atomically(self.folder / name, lambda file: np.savez(file, header=text, **arrays))

    def require_writable(self) -> None:
        """Create the folder, and find out now whether it takes files."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.folder, buffering=0) as probe:
                probe.write(b"probe")
        except OSError as error:
            message = f"The checkpoint folder {self.folder} is not writable: {error.strerror}."
            raise OSError(error.errno, message) from error

    def claim(self, settings: Settings, marks: dict[str, Floats]) -> Stored | None:
        """Take the folder for this problem, and refuse it if it holds any other.

        Returns:
            The run's arrays if they are of format 1, which had its whole preparation in them.
        """
        self._identity = settings, marks
        stored = self._read("run.npz")
        if stored is None:
            if any(self.folder.glob("chain-*.npz")) or any(self.folder.glob("start-*.npz")):
                raise ValueError(
                    f"The checkpoint in {self.folder} has lost its run.npz. Use another folder."
                )
            return None
        header, arrays = stored
        if header["format_version"] == 1 and settings["correct_bias"] == "shared":
            settings = settings | {"correct_bias": True}  # What that meant then.
        changes = [
            f"{name} (was {value!r}, is {settings.get(name)!r})"
            for name, value in header["settings"].items()
            if settings.get(name) != value
        ]
        changes += _differing(arrays, marks)
        if changes:
            raise ValueError(
                f"The checkpoint in {self.folder} belongs to a different problem, and is left "
                f"untouched. What differs: {'; '.join(changes)}. Use another folder."
            )
        self.token = header["token"]
        for leftover in self.folder.glob(f".*.npz.*{PARTIAL}"):
            leftover.unlink(missing_ok=True)
        return arrays if header["format_version"] == 1 else None

    def _read_own(self, name: str, **expected: int) -> tuple[Stored, Stored] | None:
        stored = self._read(name)
        if stored and not (expected | {"token": self.token}).items() <= stored[0].items():
            raise ValueError(
                f"The checkpoint file {self.folder / name} belongs to a different run."
            )
        return stored

    def load_step(self, name: str) -> Stored | None:
        """Return what a step of the preparation gave, if it has a file."""
        if (stored := self._read_own(f"{name}.npz")) is None:
            return None
        header, arrays = stored
        plain = {k: tuple(v) if isinstance(v, list) else v for k, v in header["values"].items()}
        return plain | {k: v for k, v in arrays.items() if k not in header.get("marks", ())}

    def save_step(self, name: str, values: Stored) -> None:
        """Write what a step gave. The first, ``"run"``, is written with what ``claim`` got."""
        arrays = {k: v for k, v in values.items() if isinstance(v, np.ndarray)}
        header: Stored = {"values": {k: v for k, v in values.items() if k not in arrays}}
        if name == "run":
            settings, marks = self._identity
            header, arrays = header | {"settings": settings, "marks": list(marks)}, marks | arrays
        self._write(f"{name}.npz", header, arrays)

    def load_chain(self, k: int) -> tuple[Stored, Stored] | None:
        """Return a chain's arrays and its generator's state, if it has a file."""
        stored = self._read_own(f"chain-{k:05d}.npz", chain=k)
        return stored and (stored[1], stored[0]["random"])

    def save_chain(self, k: int, arrays: Stored, random: np.random.Generator) -> None:
        """Write a chain's file."""
        header = {"chain": k, "random": random.bit_generator.state}
        self._write(f"chain-{k:05d}.npz", header, arrays)


def _differing(stored: Stored, marks: dict[str, Floats]) -> list[str]:
    """Return the names of the marks that differ by more than rounding."""
    names, noise = [], np.exp(marks["noise levels"])
    for name, new in marks.items():
        if (old := stored.get(name, np.zeros(0))).shape != new.shape:
            names.append(name)
            continue
        tolerance = _OF_LARGEST * np.abs(old).max(initial=0)
        if name in ("observed values", "model"):  # Readings may differ in their units and scale.
            tolerance = np.minimum(tolerance, _OF_NOISE * noise + _OF_LARGEST / 100 * np.abs(old))
        elif name == "observation times":  # They may span many decades.
            tolerance = _OF_LARGEST / 100 * np.abs(old)
        if not np.allclose(old, new, rtol=0, atol=tolerance):
            names.append(name)
    return names
