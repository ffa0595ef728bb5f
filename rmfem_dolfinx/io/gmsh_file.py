"""Gmsh's .msh formats 2.2 and 4.1, text and binary, as arrays.

Gmsh's own reader needs OpenGL libraries, which compute nodes often lack, and it runs any
script that it is handed in place of a mesh.
"""

import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..mesh.domain import UNTAGGED

#: Gmsh's element types for straight simplices, with their dimensions.
_SIMPLICES = {15: 0, 1: 1, 2: 2, 4: 3}
_OTHER_CELLS = {3: "quadrilateral", 5: "hexahedron", 6: "prism", 7: "pyramid"}
_LINE_END = rb"[ \t\r]*\n"


class GmshFile(NamedTuple):
    """What a .msh file holds."""

    node_numbers: Ints
    x: Floats  # (nodes, 3)
    elements: dict[int, Ints]  # By dimension: rows of (number, physical tag, nodes...).
    names: dict[int, dict[str, int]]  # By dimension.


class _Numbers:
    """The numbers of one section, read in order."""

    def __init__(self, body: bytes, byte_order: str | None) -> None:
        self._order, self._at = byte_order, 0
        self._data: Any = body if byte_order else np.fromstring(body, sep=" ")

    def peek(self, kind: str, most: int) -> Any:
        """Return up to ``most`` numbers, stored in binary files as NumPy's ``kind``."""
        if not self._order:
            return self._data[self._at : self._at + most]
        left = (len(self._data) - self._at) // int(kind[1:])
        return np.frombuffer(self._data, self._order + kind, min(most, left), self._at)

    def take(self, kind: str, count: int = 1) -> Any:
        """Return exactly ``count`` numbers, and move on."""
        values = self.peek(kind, count)
        if len(values) != count:
            raise ValueError("a section is shorter than its header says, so the file is damaged")
        self._at += values.nbytes if self._order else count
        return values.astype(np.float64 if kind == "f8" else np.int64)


def parse_gmsh(data: bytes) -> GmshFile:
    """Parse the bytes of a .msh file. A ``ValueError`` says what is wrong with it."""
    if data[:2] in (BOM_UTF16_LE, BOM_UTF16_BE):  # As PowerShell's redirection leaves it.
        data = data.decode("utf-16").encode()
    if b"\n" not in data[:65536]:
        data = data.replace(b"\r", b"\n")
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d)" + _LINE_END, data[:65536])
    if not header:
        raise ValueError("it has no $MeshFormat section, so it is not a Gmsh mesh")
    version, order = header[1].decode(), None
    if version not in ("2", "2.0", "2.1", "2.2", "4.1") or header[3] != b"8":
        raise ValueError(f"its format is {version}; save it as version 4.1 or 2.2")
    if header[2] == b"1":
        order = "<" if data[header.end()] == 1 else ">"
    if b"\n$PartitionedEntities" in data:
        raise ValueError("it was partitioned by Gmsh; save it whole, since DOLFINx partitions")

    def section(name: str, needed: bool = True) -> bytes:
        start = re.search(rb"\n\$" + name.encode() + _LINE_END, data)
        if not start and not needed:
            return b""
        end = data.find(b"$End" + name.encode(), start.end()) if start else -1
        if not start or end < 0:
            raise ValueError(f"its ${name} section is missing or cut short")
        return data[start.end() : end]

    if version == "4.1":
        groups = _entity_groups(section("Entities", needed=False), order)
        numbers, x = _nodes_v4(_Numbers(section("Nodes"), order))
        blocks = _elements_v4(_Numbers(section("Elements"), order), groups)
    else:
        numbers, x = _nodes_v2(section("Nodes"), order)
        blocks = _elements_v2(section("Elements"), order)
    elements = defaultdict(list)
    for block in blocks:
        elements[block.shape[1] - 3].append(block)
    names: dict[int, dict[str, int]] = defaultdict(dict)
    for dim, tag, name in re.findall(rb'(\d) +(-?\d+) +"(.*)"', section("PhysicalNames", False)):
        try:
            names[int(dim)][name.decode()] = abs(int(tag))
        except UnicodeDecodeError:
            names[int(dim)][name.decode("latin-1")] = abs(int(tag))
    return GmshFile(numbers, x, {d: np.concatenate(b) for d, b in elements.items()}, names)


def _nodes_of(kind: int) -> int:
    if kind in _OTHER_CELLS:
        raise ValueError(
            f"it has {_OTHER_CELLS[kind]} cells, but only simplices are supported: "
            "intervals, triangles and tetrahedra"
        )
    if kind not in _SIMPLICES:
        raise ValueError(f"it has curved elements (Gmsh type {kind}); mesh it again at order 1")
    return _SIMPLICES[kind] + 1


def _entity_groups(body: bytes, order: str | None) -> dict[tuple[int, int], Ints]:
    groups: dict[tuple[int, int], Ints] = {}
    if body:
        numbers = _Numbers(body, order)
        for dim, count in enumerate(numbers.take("u8", 4)):
            for _ in range(count):
                (tag,) = numbers.take("i4")
                numbers.take("f8", 6 if dim else 3)
                groups[dim, tag] = np.abs(numbers.take("i4", *numbers.take("u8")))
                if dim:
                    numbers.take("i4", *numbers.take("u8"))
    return groups


def _nodes_v4(numbers: _Numbers) -> tuple[Ints, Floats]:
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take("u8", 4)[0]):
        dim, _, parametric = numbers.take("i4", 3)
        (count,), width = numbers.take("u8"), 3 + dim * parametric
        tags.append(numbers.take("u8", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_v4(numbers: _Numbers, groups: dict[tuple[int, int], Ints]) -> Iterator[Ints]:
    for _ in range(numbers.take("u8", 4)[0]):
        dim, entity, kind = numbers.take("i4", 3)
        (count,), width = numbers.take("u8"), 1 + _nodes_of(kind)
        rows = numbers.take("u8", count * width).reshape(count, width)
        for tag in list(groups.get((dim, entity), [])) or [UNTAGGED]:
            yield np.insert(rows, 1, tag, axis=1)


def _nodes_v2(body: bytes, order: str | None) -> tuple[Ints, Floats]:
    count, _, body = body.partition(b"\n")
    if order:
        records = np.frombuffer(body, [("tag", order + "i4"), ("x", order + "f8", 3)], int(count))
        return records["tag"].astype(np.int64), records["x"].astype(np.float64)
    rows = _Numbers(body, None).take("f8", 4 * int(count)).reshape(-1, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _elements_v2(body: bytes, order: str | None) -> Iterator[Ints]:
    count, _, body = body.partition(b"\n")
    numbers, left = _Numbers(body, order), int(count)
    while left > 0:
        # A binary record is (type, count, tags) and then `count` elements; a line is one element,
        # (number, type, tags, ...). Runs of records with the same header are read in one go.
        start = numbers.peek("i4", 3).astype(np.int64)
        kind, per_record, tags = start if order else (start[1], 1, start[2])
        size = 1 + tags + _nodes_of(kind)
        width = 3 + per_record * size if order else size + 2
        ahead = numbers.peek("i4", max(width, 65536))
        ahead = ahead[: len(ahead) // width * width].reshape(-1, width)
        columns = slice(0 if order else 1, 3)
        run = int(np.argmin(np.append((ahead[:, columns] == start[columns]).all(axis=1), False)))
        records = numbers.take("i4", max(run, 1) * width).reshape(-1, width)
        rows = records[:, 3:].reshape(-1, size) if order else np.delete(records, [1, 2], axis=1)
        if not len(rows):
            raise ValueError("its $Elements section is damaged")
        physical = np.abs(rows[:, 1]) if tags else np.zeros(len(rows), np.int64)
        labels = np.where(physical == 0, UNTAGGED, physical)
        yield np.column_stack([rows[:, 0], labels, rows[:, 1 + tags :]])
        left -= len(rows)
