"""Files for ParaView, through DOLFINx's writers."""

import os
import tempfile
from pathlib import Path

from dolfinx import fem, io

from .._parallel import on_root, together
from .gathering import as_p1, is_dg0


def export(path: str | os.PathLike[str], *functions: fem.Function) -> None:
    """Write functions of one mesh, each under its ``name``. Collective.

    Args:
        path: An ``.xdmf`` file, which gets an ``.h5`` beside it; or a ``.pvd`` file, which gets
            a ``.vtu`` for each rank.
        *functions: Unless one is P1 or DG0, its P1 interpolant is written.
    """
    path = Path(path)
    if path.suffix not in (".xdmf", ".pvd") or not functions:
        raise ValueError(
            "export needs a path that ends in .xdmf or .pvd, and at least one function."
        )
    mesh, names = functions[0].function_space.mesh, [function.name for function in functions]
    if any(function.function_space.mesh is not mesh for function in functions):
        raise ValueError("The functions of one file must live on one mesh.")
    if len(set(names)) < len(names):
        raise ValueError(
            f"The functions need different names, but have {names}. Set .name on them."
        )

    def require_writable() -> None:  # Inside DOLFINx, only some ranks would find out.
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()

    on_root(mesh.comm, require_writable)
    fields = [function if is_dg0(function) else as_p1(function) for function in functions]
    with together(mesh.comm, may_communicate=True):
        if path.suffix == ".pvd":
            with io.VTKFile(mesh.comm, path, "w") as file:
                file.write_function(fields)
        else:
            with io.XDMFFile(mesh.comm, path, "w") as file:
                file.write_mesh(mesh)
                for field in fields:
                    file.write_function(field)
