"""A folder from which a run resumes: one file for the run, and one for each chain."""

import hashlib
import json
import secrets
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Floats
from ..forward.problem import InverseProblem
from ..forward.realisations import Maps
from ..mesh.arrays import gather
from ..perturbation.shaking import Shaking
from ..posterior.record import Settings
from ..posterior.storage import PARTIAL, require_version, write_atomically
from ..statistics.observations import whitener
from .preparation import Prepared

FORMAT_VERSION = 1


def fingerprint(problem: InverseProblem, maps: Maps, law: Shaking | None) -> dict[str, Floats]:
    """Return numbers that tell this problem from another. Collective on the team; for its rank 0.

    They are compared to within rounding, since data computed on another number of ranks differ
    by that much. A model is known by what it predicts, as code cannot be compared.
    """
    data, grid = problem.observations, maps.grid
    predictions = maps.on(None).predict(0.1 * np.cos(np.arange(problem.prior.modes)))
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
    digest = hashlib.sha256(b"".join(part.astype("<i8").tobytes() for part in shape)).digest()
    moving = np.sort(np.where(radii > 0, arrays.cells, -1)) >= 0
    probe = data.noise_std * np.cos(np.arange(len(data)))
    return {
        "mesh topology or tags": np.frombuffer(digest, np.uint8).astype(float),
        "mesh coordinates": arrays.x - arrays.x.min(axis=0),
        "pinned vertices": np.packbits(moving).astype(float),
        "observation points": data.points[:, : grid.dim] - arrays.x.min(axis=0),
        "observed values": data.values,
        "noise levels": np.log(data.noise_std),
        "noise correlations": whitener(data) @ probe[: len(whitener(data))],
        "prior": problem.prior.basis(arrays.x[:: len(arrays.x) // 256 + 1]),
        "model": predictions,
    }


class Checkpoint:
    """The files of one run. No method is collective."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: Ties each chain's file to the run's.
        self.token = secrets.token_hex(8)

    def _read(self, name: str) -> tuple[dict[str, Any], dict[str, Any]] | None:
        path = self.folder / name
        if not path.exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            header = json.loads(arrays.pop("header").item())
            version = header["format_version"]
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError) as error:
            remedy = "Use another folder" if name == "run.npz" else "Delete it to redo that chain"
            raise ValueError(
                f"The checkpoint file {path} is truncated or damaged. {remedy}."
            ) from error
        require_version(path, version, FORMAT_VERSION)
        return header, arrays

    def _write(self, name: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, "token": self.token, **header})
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

    def load_run(self, settings: Settings, marks: dict[str, Floats]) -> Prepared | None:
        """Return what an earlier run of this very problem prepared; refuse any other's."""
        stored = self._read("run.npz")
        if stored is None:
            if any(self.folder.glob("chain-*.npz")):
                raise ValueError(
                    f"The checkpoint in {self.folder} has lost its run.npz. Use another folder."
                )
            return None
        header, arrays = stored
        changes = [
            f"{name} (was {value!r}, is {settings.get(name)!r})"
            for name, value in header["settings"].items()
            if settings.get(name) != value
        ]
        changes += [name for name in header["marks"] if not _close(arrays[name], marks[name])]
        if changes:
            raise ValueError(
                f"The checkpoint in {self.folder} belongs to a different problem, and is left "
                f"untouched. What differs: {'; '.join(changes)}. Use another folder."
            )
        self.token = header["token"]
        for leftover in self.folder.glob(f".*.npz.*{PARTIAL}"):
            leftover.unlink(missing_ok=True)
        return Prepared(*(arrays[name] for name in Prepared._fields))

    def save_run(self, settings: Settings, marks: dict[str, Floats], prepared: Prepared) -> None:
        """Write the run's file."""
        self._write(
            "run.npz", {"settings": settings, "marks": list(marks)}, marks | prepared._asdict()
        )

    def load_chain(self, k: int) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """Return a chain's arrays and its generator's state, if it has a file."""
        stored = self._read(name := f"chain-{k:05d}.npz")
        if stored is None:
            return None
        header, arrays = stored
        if (header["token"], header["chain"]) != (self.token, k):
            raise ValueError(
                f"The checkpoint file {self.folder / name} belongs to a different run."
            )
        return arrays, header["random"]

    def save_chain(self, k: int, arrays: dict[str, Any], random: np.random.Generator) -> None:
        """Write a chain's file."""
        header = {"chain": k, "random": random.bit_generator.state}
        self._write(f"chain-{k:05d}.npz", header, arrays)


def _close(old: Floats, new: Floats) -> bool:
    return old.shape == new.shape and np.allclose(
        old, new, rtol=0, atol=1e-8 * np.abs(old).max(initial=0)
    )
