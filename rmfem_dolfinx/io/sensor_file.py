"""Reading observations from a file, with no row dropped or misread in silence."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from .._parallel import on_root
from .._types import one_of, positive
from ..statistics.observations import Observations, note_places
from .sensor_columns import Columns, check_request, from_header, from_position, is_units, roles_in
from .sensor_numbers import MISSING, decimal_mark, is_number, parse_number
from .sensor_table import (
    DELIMITERS,
    Row,
    decode,
    require_size,
    split_line,
    text_lines,
    text_rows,
    workbook_rows,
)

#: The header must be among this many first lines.
_PREAMBLE = 1000
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


class _Table(NamedTuple):
    header: Row | None
    body: list[Row]
    delimiter: str | None = ""  # None for blanks, and empty for a workbook.


def read_observations(
    path: str | os.PathLike[str],
    *,
    noise_std: ArrayLike | None = None,
    columns: Mapping[str, str | int] | Sequence[str | None] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: float = 2**28,
    comm: MPI.Comm | None = None,
) -> Observations:
    """Read sensors from a text file or ``.xlsx`` with columns x[, y[, z]], value[, std].

    The encoding, delimiter, decimal mark and header are detected. Units in titles are not
    converted. A row that cannot be read raises a ``ValueError`` with its line and the cause.

    Args:
        path: The file.
        noise_std: The noise. It overrides a ``std`` column, and is needed without one.
        columns: Where our titles do not fit: a dict from ``"x"``, ``"y"``, ``"z"``, ``"value"``,
            ``"std"`` or ``"name"`` to a column's title or position; or a list of those roles in
            the file's order, with None for a column to skip.
        decimal: ``"."`` or ``","``, for a file that leaves it open.
        encoding: The file's encoding, where the guess garbles names.
        sheet: The worksheet, if several hold tables.
        max_bytes: The largest file to accept; for a workbook, its unpacked size.
        comm: If given, the call is collective: rank 0 reads, and all get the result or the error.
            Otherwise each rank that calls reads for itself.
    """
    path, request = Path(path), check_request(columns)
    decimal = decimal and one_of("decimal", decimal, (".", ","))
    max_bytes = positive("max_bytes", max_bytes)

    def read() -> Observations:
        try:
            require_size(path.stat().st_size, max_bytes)
            data = path.read_bytes()
            if data.startswith(b"PK\x03\x04"):
                table = _from_workbook(workbook_rows(data, sheet, max_bytes), request)
            else:
                table = _from_text(decode(data, encoding), request)
            return _observations(table, request, noise_std, decimal, path.name)
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None

    return on_root(MPI.COMM_SELF if comm is None else comm, read)


def _is_data(row: Row) -> bool:
    """Tell whether a row is mostly numbers, or marks for missing ones."""
    numbers = sum(map(is_number, row.fields))
    gaps = sum(bool(MISSING.fullmatch(f)) for f in row.fields if isinstance(f, str) and f)
    return not row.comment and numbers > 0 and numbers + gaps >= 2


def _score(row: Row, request: dict[str, Any]) -> int:
    """Count the roles that a row would give as the header, if it can be one."""
    roles = set(roles_in(row.fields, request)) - {"name"}
    return len(roles) if len(row.fields) > 1 and not _is_data(row) else 0


def _find_header(rows: list[Row], request: dict[str, Any]) -> tuple[int, int | None]:
    """Return the score and place of the best header above the first row that is all numbers."""
    best: tuple[int, int | None] = (0, None)
    for i, row in enumerate(rows[:_PREAMBLE]):
        if _is_data(row) and (best[0] > 1 or all(map(is_number, row.fields))):
            break
        score = _score(row, request)
        # A comment is the header only if it plainly is one, and no real header came before.
        if row.comment and (
            score < 2 or (best[1] is not None and best[0] > 1 and not rows[best[1]].comment)
        ):
            continue
        if score and (score >= best[0] or (score > 1 and rows[best[1] or 0].comment)):
            best = score, i
    return best


def _from_text(text: str, request: dict[str, Any]) -> _Table:
    lines = text_lines(text)
    if lines and lines[0][1].strip('"').lower().startswith("sep="):
        lines = lines[1:]
    head = {d: text_rows(lines[:_PREAMBLE], d) for d in DELIMITERS}
    scores = {d: _find_header(rows, request) for d, rows in head.items()}
    titled = max(DELIMITERS, key=lambda d: scores[d][0])
    place = scores[titled][1]
    header = None if place is None else head[titled][place]
    start = 0 if place is None else place + 1

    def fit(delimiter: str | None) -> int:
        return sum(_is_data(row) for row in head[delimiter][start : start + 50])

    # numpy.savetxt writes its header as given, whatever separates the numbers.
    delimiter = max(DELIMITERS, key=fit)
    if header and not header.comment and (fit(titled) or not fit(delimiter)):
        delimiter = titled
    rows = text_rows(lines, delimiter)
    if header is None and delimiter == "," and fit(None) == fit(",") > 0:
        sample = next(line for line, row in zip(lines, rows) if _is_data(row))
        if all(map(is_number, split_line(sample[1], None))):
            rows, delimiter = text_rows(lines, None), None  # Blanks, with decimal commas.
    return _table(rows, place, header, request)._replace(delimiter=delimiter)


def _from_workbook(sheets: dict[str, list[Row]], request: dict[str, Any]) -> _Table:
    places = {title: _find_header(rows, request) for title, rows in sheets.items()}
    titles = [title for title, (score, _) in places.items() if score > 1]
    titles = titles or [title for title, rows in sheets.items() if any(map(_is_data, rows))]
    if len(titles) > 1:
        raise ValueError(
            f"the sheets {titles} all hold tables, which is ambiguous. Choose with sheet="
        )
    if not titles:
        return _Table(None, [])
    rows, place = sheets[titles[0]], places[titles[0]][1]
    return _table(rows, place, None if place is None else rows[place], request)


def _table(
    rows: list[Row], place: int | None, header: Row | None, request: dict[str, Any]
) -> _Table:
    if place is not None:
        return _Table(header, rows[place + 1 :])
    first = next((i for i, row in enumerate(rows) if _is_data(row)), len(rows))
    for i, row in enumerate(rows[:first]):
        if not row.comment and any(map(is_number, row.fields[:1])):
            return _Table(None, rows[i:])  # A broken first row, which must be reported.
    above = [row for row in rows[:first] if not row.comment]
    if above and first < len(rows) and len(above[-1].fields) == len(rows[first].fields):
        return _Table(above[-1], rows[first:])  # Titles that we do not know.
    return _Table(None, rows[first:])


def _data_rows(body: list[Row], columns: Columns, width: int) -> list[Row]:
    """Drop the comments, but for rows whose first field is a name such as "#3"."""
    numeric = [i for role, i in columns.items() if role != "name"]
    rows = [row for row in body if not row.comment]
    hashed = [
        row._replace(fields=[row.comment + str(row.fields[0]), *row.fields[1:]])
        for row in body
        if row.comment and row.comment == row.comment.strip() and 0 not in numeric
        if max(numeric) < len(row.fields) <= width
        and any(is_number(row.fields[i]) for i in numeric)
    ]
    if hashed and rows:
        raise ValueError(
            f"line {hashed[0].line} is ambiguous: {hashed[0].fields[0]!r} "
            "may be a sensor or start a "
            "comment. Put the name in quotes, or a blank after the comment mark"
        )
    return rows or hashed


def _observations(
    table: _Table, request: dict[str, Any], noise_std: Any, decimal: str | None, source: str
) -> Observations:
    header, body, delimiter = table
    first = next((row for row in body if not row.comment), None)
    if header is not None:
        units = first if first and is_units(first) else None
        columns, body = (
            from_header(header, request, units),
            [row for row in body if row is not units],
        )
    elif first is not None:
        columns = from_position(first, request, noise_std is not None)
    else:
        raise ValueError("it holds no readings")
    width = len((header or first).fields)  # type: ignore[union-attr]
    if len(set(columns.values())) < len(columns) or not all(
        0 <= i < width for i in columns.values()
    ):
        raise ValueError(
            f"columns={request} must name different columns, of the {width} that it has"
        )
    if noise_std is not None:
        columns.pop("std", None)
    elif "std" not in columns:
        raise ValueError("it has no std column, so pass noise_std")
    rows = _data_rows(body, columns, width)
    if not rows:
        raise ValueError("it holds no readings")
    name_column = columns.pop("name", None)
    for row in rows:
        # With blanks between fields, a missing one shifts the rest and leaves no trace.
        if len(row.fields) > width or (len(row.fields) < width and delimiter is None):
            raise ValueError(
                f"line {row.line} has {len(row.fields)} fields, {row.fields[:12]}, "
                f"where {width} are "
                "expected. Is a reading missing, or a delimiter inside a field?"
            )
        row.fields.extend([""] * (width - len(row.fields)))
    used = ((row.line, row.fields[i]) for row in rows for i in columns.values())
    mark = decimal or decimal_mark(used, delimiter)
    numbers = np.array(
        [[_reading(row, role, i, mark) for role, i in columns.items()] for row in rows]
    )
    _refuse_totals(rows)
    table_of = dict(zip(columns, numbers.T))
    data = Observations(
        np.column_stack([table_of[axis] for axis in "xyz" if axis in table_of]),
        table_of["value"],
        noise_std=table_of.get("std", noise_std),
        names=None if name_column is None else [row.fields[name_column] for row in rows],
    )
    note_places(data, [f"line {row.line} of {source}" for row in rows])
    return data


def _refuse_totals(rows: list[Row]) -> None:
    """Refuse a spreadsheet's summary rows, which would pass for sensors."""
    suspects = [
        row for row in rows[-5:] if _SUMMARIES & {str(f).lower().strip(":") for f in row.fields}
    ]
    if suspects:
        raise ValueError(
            f"line {suspects[0].line} looks like a total or an average of the rows above. "
            "Remove it, or rename it if it is a sensor"
        )


def _reading(row: Row, role: str, column: int, mark: str) -> float:
    field = row.fields[column]
    value = parse_number(field, mark)
    if value is None or not np.isfinite(value):
        cause = "is missing" if field == "" else f"is {field!r}, which is not a finite number"
        raise ValueError(
            f"on line {row.line}, {role} {cause}. Correct the row, or comment it out with '# '"
        )
    if role == "std" and value <= 0:
        raise ValueError(f"on line {row.line}, std is {field!r}, but must be positive")
    return value
