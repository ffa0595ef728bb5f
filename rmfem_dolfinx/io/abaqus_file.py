"""Abaqus input files. meshio parses nodes, elements and sets, once they are in a form it reads.

Left to itself it keeps only the last *NODE block, stops at a comment, gives sets to the wrong
elements, and knows no element for heat transfer.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import elements as el
from .elements import Block, FileMesh, as_text, numbers_in, require_count, require_size, table
from .meshio_file import add_groups, load, untagged

#: Families of elements, and by number of nodes a type of the same shape that meshio knows.
_FAMILIES = {
    r"(?:D?C|DCC|AC)3D(\d+)": {4: "C3D4", 6: "C3D6", 8: "C3D8", 10: "C3D10", 20: "C3D20"},
    r"(?:CP[ES]G?|CG?AX|(?:DCC?|AC)(?:2D|AX)|D?S|M3D|R3D|SFM3D)(\d)": {
        3: "CPS3",
        4: "CPS4",
        6: "CPE6",
        8: "S8R",
        9: "S9R5",
    },
    r"(?:T[23]D|DCC?1D|R2D)(\d)": {2: "T3D2", 3: "T3D3"},
}
#: Elements that are no part of the body.
_OTHERS = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "DCOUP")
#: Keywords that make or move nodes or elements.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE")
#: The corners of the faces S1, S2 and so on.
_FACES = {
    el.TRIANGLE: "01 12 20",
    el.QUADRILATERAL: "01 12 23 30",
    el.TETRAHEDRON: "012 031 132 230",
    el.PRISM: "012 354 0341 1452 2530",
    el.HEXAHEDRON: "0123 4765 0451 1562 2673 3740",
}
_FLAT = "Export it as one part, with its nodes where they belong"


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str


def parse_abaqus(path: Path) -> FileMesh:
    """Parse a file of one part. Sets, materials and surfaces keep their names."""
    cards = list(_cards(_text(path, [])))
    for card in cards:
        if card.keyword in _GENERATORS and re.search("[1-9]", card.body):
            raise ValueError(f"it places nodes or elements by *{card.keyword}. {_FLAT}")
        if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
            raise ValueError(f"its nodes are not in Cartesian coordinates. {_FLAT}")
    for keyword in ("PART", "INSTANCE"):
        if (count := sum(card.keyword == keyword for card in cards)) > 1:
            raise ValueError(f"it has {count} of *{keyword}, which share no nodes. {_FLAT}")
    nodes = [card for card in cards if card.keyword == "NODE"]
    elements = [
        card
        for card in cards
        if card.keyword == "ELEMENT" and card.body.strip()
        if not card.options.get("TYPE", "").upper().startswith(_OTHERS)
    ]
    node_numbers = np.concatenate([_labels(card) for card in nodes] or [[]])
    if len(np.unique(node_numbers)) < len(node_numbers):
        raise ValueError(f"it gives two nodes one number. {_FLAT}")
    text = "*NODE\n" + "".join(re.sub(r"(?m),[ \t]*$", "", card.body) for card in nodes)
    text += "".join(f"*ELEMENT, TYPE={_known_type(card)}\n{card.body}" for card in elements)
    file = untagged(load("abaqus", io.StringIO(text)))
    for i, (card, block) in enumerate(zip(elements, file.blocks)):
        if block.nodes.shape[1] == 3 and block.shape == el.LINE and _known_type(card) != "B33H":
            block = block._replace(nodes=block.nodes[:, [0, 2, 1]])  # B33H is meshio's own output.
        labels = numbers_in(card.body.replace(",", " "), True)[:: 1 + block.nodes.shape[1]]
        file.blocks[i] = block._replace(numbers=labels)
    return _with_sets(file, cards, dict(zip(map(id, elements), file.blocks)), node_numbers)


def _text(path: Path, sizes: list[int]) -> str:
    """Return a file without its comments, and with the files that it includes."""
    sizes.append(path.stat().st_size)
    require_size(sum(sizes))
    if len(sizes) > 200:
        raise ValueError("it includes over 200 files; does one include itself?")
    text = as_text(path.read_bytes())

    def included(match: re.Match[str]) -> str:
        if not (other := path.parent / match[2].strip(' "')).is_file():
            raise ValueError(f"it includes {other}, which is missing")
        return f"{match[1]}\n" * ("INCLUDE" not in match[1].upper()) + _text(other, sizes)

    text = re.sub(r"(?m)^[ \t]*\*\*.*\n", "", re.sub(r"\r\n?", "\n", text) + "\n")
    return re.sub(r"(?im)^[ \t]*(\*.*?), *INPUT *=([^,\n]*).*\n", included, text)


def _cards(text: str) -> Iterator[_Card]:
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        line, _, body = card.partition("\n")
        while line.rstrip().endswith(",") and "=" in body[:200].partition("\n")[0]:
            more, _, body = body.partition("\n")
            line += more
        keyword, *options = (part.partition("=") for part in line.split(","))
        named = {key.strip().upper(): value.strip(' \t"') for key, _, value in options}
        yield _Card(keyword[0].strip().upper(), named, body)


def _known_type(card: _Card) -> str:
    kind = card.options.get("TYPE", "").upper()
    for family, known in _FAMILIES.items():
        if match := re.match(family, kind):
            if int(match[1]) not in known:
                raise ValueError(f"meshio cannot read its elements of type {kind}")
            return known[int(match[1])]
    return kind


def _labels(nodes: _Card) -> Any:
    return numbers_in(" ".join(re.findall(r"(?m)^[^,\n]+", nodes.body)), True)


def _with_sets(
    file: FileMesh, cards: list[_Card], block_of: dict[int, Block], node_numbers: Any
) -> FileMesh:
    """Add the sets. Names are matched in any case, and keep their first spelling."""
    sets: dict[str, dict[str, list[Any]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    spelling: dict[str, str] = {}
    groups: dict[str, list[Block]] = defaultdict(list)
    shown: dict[str, dict[str, None]] = {"NSET": {}, "ELSET": {}}

    def spelt(name: str) -> str:
        return spelling.setdefault(name.upper(), name)

    def members(kind: str, entries: list[str]) -> Any:
        parts, numbers = [], []
        for entry in filter(None, (entry.strip(' \t"') for entry in entries)):
            # In an assembly, the instance's name and a dot come first.
            own = entry if spelt(entry) in sets[kind] else entry.partition(".")[2] or entry
            if own.isdecimal():
                numbers.append(int(own))
            elif spelt(own) in sets[kind]:
                parts += sets[kind][spelt(own)]
            else:
                raise ValueError(f"it uses the set {entry!r} before it defines it")
        return np.unique(np.concatenate([np.array(numbers, np.int64), *parts]))

    def among(numbers: Any) -> list[Block]:
        return [block.taken(np.isin(block.numbers, numbers)) for block in block_of.values()]

    for card in cards:
        kind = "NSET" if card.keyword in ("NODE", "NSET") else "ELSET"
        if card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and card.options.get(kind):
            if card.keyword == "NODE":
                found = _labels(card)
            elif card.keyword == "ELEMENT":
                found = block_of[id(card)].numbers if id(card) in block_of else np.zeros(0, int)
            elif "GENERATE" in card.options:
                found = _generated(card.body)
            elif kind == "NSET" and "ELSET" in card.options:
                blocks = among(members("ELSET", [card.options["ELSET"]]))
                found = node_numbers[
                    np.concatenate([[], *(b.nodes.ravel() for b in blocks)]).astype(int)
                ]
            else:
                found = members(kind, re.split("[,\n]", card.body))
            sets[kind][name := spelt(card.options[kind])].append(found)
            if "INTERNAL" not in card.options:
                shown[kind][name] = None
        elif card.keyword.endswith(" SECTION") and {"ELSET", "MATERIAL"} <= set(card.options):
            groups[spelt(card.options["MATERIAL"])] += among(members(kind, [card.options[kind]]))
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for entry, face in re.findall(r"(?im)^([^,\n]+), *S([1-6])\b", card.body):
                blocks = [b for b in among(members(kind, [entry])) if len(b.nodes)]
                groups[spelt(card.options.get("NAME", ""))] += [_face(b, int(face)) for b in blocks]
    listed = {name: among(members("ELSET", [name])) for name in shown["ELSET"]}
    for name, blocks in groups.items():  # A set and a material of one name need not be one thing.
        dims = {block.shape.dim for block in blocks}
        listed[name] = [b for b in listed.get(name, []) if b.shape.dim not in dims] + blocks
    spans = {n: np.flatnonzero(np.isin(node_numbers, members("NSET", [n]))) for n in shown["NSET"]}
    return add_groups(file, listed, spans)


def _generated(body: str) -> Any:
    parts, count = [np.zeros(0, np.int64)], 0
    for line in filter(str.strip, body.splitlines()):
        first, last, step, *_ = *map(int, line.replace(",", " ").split()), 1
        count = require_count(count + len(range(first, last + 1, step)), "members of a set")
        parts.append(np.arange(first, last + 1, step))
    return np.concatenate(parts)


def _face(block: Block, number: int) -> Block:
    if number > len(faces := _FACES.get(block.shape, "").split()):
        raise ValueError(f"a surface uses face S{number} of {block.shape.plural}")
    corners = table(faces[number - 1])[0]
    shape = {2: el.LINE, 3: el.TRIANGLE, 4: el.QUADRILATERAL}[len(corners)]
    return Block(shape, block.numbers, block.nodes[:, corners], block.tags)
