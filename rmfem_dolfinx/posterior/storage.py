"""Writing a file so that a crash or a full disk never leaves half of it."""

import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL = ".partial"


def write_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Write beside ``path``, and take its place once all is on disk."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it exists, and is not a plain file.")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}{PARTIAL}")
    try:
        with open(partial, "xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(
            error.errno, f"Cannot write {path}: {cause}. Any earlier file is untouched."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def require_version(path: Path, found: object, known: int) -> None:
    """Refuse a file whose format is not one that this release reads."""
    if found not in range(1, known + 1):
        raise ValueError(
            f"{path} has format version {found}, but this release reads versions up to {known}. "
            "A newer rmfem_dolfinx wrote it; upgrade to open it."
        )
