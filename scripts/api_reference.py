"""Print docs/api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import rmfem_dolfinx as rm


def signature(item: Any) -> str:
    parts, starred = [], False
    for name, parameter in inspect.signature(item).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            parts.append("*")
        starred |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = (
            "COMM_WORLD" if isinstance(parameter.default, MPI.Comm) else repr(parameter.default)
        )
        parts.append(stars + name + ("" if parameter.default is parameter.empty else f"={default}"))
    return "(" + ", ".join(part for part in parts if part != "self") + ")"


def prose(item: Any) -> str:
    """Turn a Google-style docstring into Markdown."""
    text = (inspect.getdoc(item) or "").replace("``", "`")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^ {4}([*\w]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes|Returns):$", r"**\1**\n", text, flags=re.MULTILINE)
    return re.sub(r"^ {4}", "", text, flags=re.MULTILINE)


def entries(name: str, item: Any) -> Iterator[str]:
    made_for_you = item in (rm.Posterior, rm.KLPrior, rm.AdaptResult, rm.Ensemble, rm.SolveError)
    yield f"## `{name}`"
    if not made_for_you:
        yield f"`{name}{signature(item)}`"
    yield prose(item)
    for member in vars(item) if inspect.isclass(item) else ():
        value = getattr(item, member)
        if not member.startswith("_") and (inspect.isroutine(value) or isinstance(value, property)):
            yield f"### `{name}.{member}{'' if isinstance(value, property) else signature(value)}`"
            yield prose(value)


def reference() -> str:
    parts = [
        "# API reference",
        "Generated from the docstrings by `make api`. Everything not listed here is private.\n"
        "A `mesh` is "
        "a DOLFINx `Mesh`, a `Domain` or Gmsh `MeshData`, and `points` is `(n, d)` or `(n, 3)`.",
    ]
    for name in rm.__all__:
        parts += entries(name, getattr(rm, name))
    parts += ["# `plot`", prose(rm.plot)]
    for name in rm.plot.__all__:
        parts += entries(f"plot.{name}", getattr(rm.plot, name))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(reference())
