"""Binding h5py to its own HDF5, for our files and for the user's ArviZ.

``dolfinx.fem.petsc`` makes the symbols of DOLFINx's HDF5 global. An h5py wheel that is loaded
afterwards in the usual way mixes the two libraries, and fails with "Not a datatype".
"""

import ctypes
import importlib.util
import os
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory


def load_h5py() -> None:
    """Import h5py's wheel now, with deep binding only if another HDF5 is global already."""
    if sys.platform != "linux" or "h5py" in sys.modules:
        return
    spec, everything = importlib.util.find_spec("h5py"), ctypes.CDLL(None)
    if not (spec and spec.origin and Path(spec.origin).parent.with_name("h5py.libs").is_dir()):
        return  # It is no wheel, so it was built for the HDF5 that is here.
    flags = deep = sys.getdlopenflags()
    if hasattr(everything, "H5open") and hasattr(os, "RTLD_DEEPBIND"):
        allocator = _library_of(everything.malloc_usable_size)
        if allocator == _library_of(everything.gnu_get_libc_version):
            deep |= os.RTLD_DEEPBIND
        else:
            _load_behind(allocator, Path(spec.origin).parent)
    sys.setdlopenflags(deep)
    try:
        importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _library_of(function: object) -> str:
    """Return the file that a C function was loaded from."""
    info = (ctypes.c_char_p * 4)()
    ctypes.CDLL(None).dladdr(function, info)
    return os.fsdecode(info[0] or b"")


def _load_behind(allocator: str, h5py: Path) -> None:
    """Load h5py's modules so that they find a preloaded allocator first, and their HDF5 next.

    Plain deep binding passes over the allocator, and then aborts as it frees that one's memory.
    The order of the search is that of a library's dependencies, so an empty one sets it.
    """
    try:
        with TemporaryDirectory() as folder:
            order, modules = Path(folder) / "order.so", sorted(h5py.glob("*.so"))
            command = ["cc", "-shared", "-o", order, "-Wl,--no-as-needed", allocator, *modules]
            subprocess.run(list(map(str, command)), check=True, capture_output=True, timeout=60)
            ctypes.CDLL(str(order), os.RTLD_DEEPBIND)
    except (OSError, subprocess.SubprocessError) as error:
        warnings.warn(
            "With a preloaded allocator, import rmfem_dolfinx or h5py before dolfinx.fem.petsc. "
            f"As it is, h5py cannot read meshes or save posteriors ({error}).",
            RuntimeWarning,
            stacklevel=2,
        )
