"""Reading observations from a file, with no row dropped or misread in silence."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ..._parallel import on_root, warn
from ..._types import Floats, Ints, one_of, positive
from ...statistics.observations import Observations, note_origin
from . import ambiguities
from .arranging import TimeRule, arranged, long_table, sensor_keys
from .columns import (
    COMPONENTS,
    NUMBERS,
    PER_CENT,
    Columns,
    Request,
    check_request,
    roles_in,
)
from .dates import Stamp, parse_stamp
from .layout import HeaderClues, Table, from_text, from_workbook
from .loggers import SensorPlaces, places_from
from .numbers import MISSING, decimal_mark, is_number, parse_number
from .table import Entry, Row, decode, require_max_bytes, workbook_rows
from .times import TimeOptions, check_order, seconds_of, spell_out_dates, time_options

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
#: Summary rows are looked for among this many last ones.
_FOOTER = 5
#: A direction has length 1 within this, which allows for two typed decimals such as 0.71.
_UNIT_LENGTH = 0.01
_AXIS = re.compile(r"([-+−]?)u?_?([xyz])", re.IGNORECASE)


class _Options(NamedTuple):
    request: Request
    noise_std: ArrayLike | None
    decimal: str | None
    missing: Floats | None  # The marks, if rows with no reading are to be dropped.
    places: SensorPlaces
    times: TimeOptions
    time_rule: TimeRule


def read_observations(
    path: str | os.PathLike[str],
    *,
    noise_std: ArrayLike | None = None,
    columns: Mapping[str, str | int | None] | Sequence[str | None] | None = None,
    sensors: Mapping[str, ArrayLike] | str | os.PathLike[str] | None = None,
    start: str | date | float | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: float = 2**28,
    comm: MPI.Comm | None = None,
) -> Observations:
    """Read sensors from a text file or ``.xlsx`` with columns x[, y[, z]], value[, std].

    A record in time has a column of times too. With ``sensors`` it has names in place of
    coordinates, or a column for each sensor, as loggers write it.

    The encoding, delimiter, decimal mark and header are detected. Units in titles are not
    converted. A row that cannot be read raises a ``ValueError`` with its line and the cause,
    and what can be read but looks like a slip gets a warning.

    Args:
        path: The file.
        noise_std: The noise. It overrides a ``std`` column, and is needed without one.
        columns: Where our titles do not fit: a dict from ``"x"``, ``"y"``, ``"z"``, ``"value"``,
            ``"std"``, ``"name"``, ``"time"``, ``"direction"`` (an axis by its letter) or
            ``"direction_x"`` to ``"direction_z"`` to a column's title or position; or a list of
            those roles in the file's order, with None for a column to skip. A column of times
            that is not named here counts only if a place is read at several times, and
            ``{"time": None}`` ignores it.
        sensors: The point of each name: a dict, or a file with columns name, x[, y[, z]][, std].
        start: Time zero. Dates become seconds after it, by default after the first. Elapsed times
            keep their unit, and a number is subtracted from them.
        dayfirst: Whether 01/02/2026 is the first of February, for a file that leaves it open.
        missing: ``"skip"`` drops the rows that have no reading. A number such as −9999, or a list
            of them, also drops the rows that hold one.
        decimal: ``"."`` or ``","``, for a file that leaves it open.
        encoding: The file's encoding, where the guess garbles names.
        sheet: The worksheet, if several hold tables.
        max_bytes: The largest file to accept; for a workbook, its unpacked size.
        comm: If given, the call is collective: rank 0 reads, and all get the result or the error.
            Otherwise each rank that calls reads for itself.
    """
    path, request = Path(path), check_request(columns)
    decimal = decimal and one_of("decimal", decimal, (".", ","))
    marks, times = _marks(missing), time_options(start, dayfirst)
    max_bytes = positive("max_bytes", max_bytes)
    time_rule: TimeRule = "if repeated"
    if "time" in request or start is not None or dayfirst is not None:
        time_rule = "needed"
    elif columns is not None and (not isinstance(columns, Mapping) or "time" in columns):
        time_rule = "ignored"  # A list has left it out, or a dict has None for it.

    def table_in(file: Path, clues: HeaderClues, sheet: str | None) -> Table:
        require_max_bytes(file.stat().st_size, max_bytes)
        data = file.read_bytes()
        if data.startswith(b"PK\x03\x04"):
            return from_workbook(workbook_rows(data, sheet, max_bytes), clues)
        return from_text(decode(data, encoding), clues)

    def read() -> Observations:
        places: SensorPlaces = {}
        if isinstance(sensors, Mapping):
            places = places_from(sensors)
        elif sensors is not None:
            with _reporting_on(Path(sensors)) as notes:
                places = _sensor_places(table_in(Path(sensors), HeaderClues({}), None), notes)
        options = _Options(request, noise_std, decimal, marks, places, times, time_rule)
        with _reporting_on(path) as notes:
            table = table_in(path, HeaderClues(request, places), sheet)
            return _observations(table, options, path.name, notes)

    return on_root(MPI.COMM_SELF if comm is None else comm, read)


def _marks(missing: str | float | Sequence[float] | None) -> Floats | None:
    if missing is None:
        return None
    marks = np.ravel([] if isinstance(missing, str) and missing == "skip" else missing)
    if marks.dtype.kind not in "iuf":
        raise ValueError(f"missing must be 'skip', a number or a list of numbers, not {missing!r}.")
    return marks.astype(np.float64)


@contextmanager
def _reporting_on(path: Path) -> Iterator[list[str]]:
    """Put the file's name into the block's errors, and warn of the notes that it leaves."""
    notes: list[str] = []
    try:
        yield notes
    except (ValueError, OverflowError) as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None
    for note in notes:
        warn(MPI.COMM_SELF, f"{path} {note}.")


def _sensor_places(table: Table, notes: list[str]) -> SensorPlaces:
    """Return what a second file says of each sensor."""
    titles = table.header.fields if table.header else []
    found = roles_in(titles, {})
    # Names such as "well" or "station" head the first column, if no title that we know does.
    request: Request = (
        {"name": 0} if titles and "name" not in found and [0] not in found.values() else {}
    )
    columns, rows, _ = arranged(table, request, ("name", "x"), notes)
    numeric = {role: i for role, i in columns.items() if role in NUMBERS and role != "value"}
    mark = _decimal_mark_of(rows, numeric, table)
    _refuse_totals(rows)
    places: SensorPlaces = {}
    for row in rows:
        place: dict[str, Entry] = {
            role: _number_in(row, role, i, mark) for role, i in numeric.items()
        }
        if "direction" in columns:
            place["direction"] = row.fields[columns["direction"]]
        if places.setdefault(name := str(row.fields[columns["name"]]), place) != place:
            raise ValueError(f"line {row.line} puts the sensor {name!r} in a second place")
    return places


def _decimal_mark_of(rows: list[Row], columns: Columns, table: Table) -> str:
    used = ((row.line, row.fields[i]) for row in rows for i in columns.values())
    return decimal_mark(used, table.delimiter)


def _observations(table: Table, options: _Options, source: str, notes: list[str]) -> Observations:
    columns, listed, units = long_table(
        table,
        options.request,
        options.places,
        notes,
        options.time_rule,
        options.noise_std is not None,
    )
    if options.noise_std is not None:
        columns.pop("std", None)
    elif "std" not in columns:
        raise ValueError("it has no std column, so pass noise_std")
    numeric = {role: i for role, i in columns.items() if role in NUMBERS}
    timed = "time" in columns and is_number(listed[0].fields[columns["time"]])
    mark = options.decimal or _decimal_mark_of(
        listed, numeric | ({"time": columns["time"]} if timed else {}), table
    )
    kept = _present(listed, numeric, mark, options.missing)
    if not (rows := [listed[i] for i in kept]):
        raise ValueError(f"all {len(listed)} of its readings are missing")
    table_of = _numbers(rows, numeric, mark, columns.get("name"))
    _refuse_totals(rows)
    notes += ambiguities.missing_value_codes_among(rows, table_of["value"])
    points = np.column_stack([table_of[axis] for axis in "xyz" if axis in table_of])
    noise = np.asarray(
        options.noise_std
        if options.noise_std is not None
        else _absolute_std(rows, table_of, units, notes)
    )
    direction = _directions_by_components(rows, table_of, notes)
    if "direction" in columns and direction is None:
        asked = "direction" in options.request
        direction = _directions_by_letter(rows, columns["direction"], points, asked)

    times = (
        _times_of(listed, kept, columns, units, mark, options, notes) if "time" in columns else None
    )
    chosen = np.arange(len(rows)) if times is None else _from_the_start(times, notes)
    noise = noise[kept] if noise.shape == (len(listed),) else noise
    rows = [rows[i] for i in chosen]
    data = Observations(
        points[chosen],
        table_of["value"][chosen],
        noise_std=noise[chosen] if noise.shape == (len(kept),) else noise,
        names=[str(row.fields[columns["name"]]) for row in rows] if "name" in columns else None,
        direction=None if direction is None else direction[chosen],
        times=None if times is None else times[chosen],
    )
    lines = [f"line {row.line} of {source}" for row in rows]
    note_origin(data, lines, times_asked=options.time_rule == "needed" or bool(options.places))
    return data


def _times_of(
    listed: list[Row],
    kept: list[int],
    columns: Columns,
    units: dict[str, str],
    mark: str,
    options: _Options,
    notes: list[str],
) -> Floats:
    """Return the times of the rows that are kept."""
    rows, column = [listed[i] for i in kept], columns["time"]
    # The record starts with the table, also if the readings at one end are missing.
    ends = [row for row in (listed[0], listed[-1]) if parse_stamp(row.fields[column])]
    if units.get("time") == "date" or isinstance(options.times.start, Stamp):
        spell_out_dates(rows, column, mark, notes)
    times = seconds_of(rows + ends, columns, mark, options.times, notes)[: len(rows)]
    check_order(rows, column, times, sensor_keys(rows, columns), notes)
    return times


def _numbers(rows: list[Row], columns: Columns, mark: str, name: int | None) -> dict[str, Floats]:
    """Return each role's numbers, or name the first entry that is none."""
    found = {role: _column_of_numbers(rows, i, mark) for role, i in columns.items()}
    sound = np.isfinite(list(found.values())).all(axis=0) & (found.get("std", 1) > 0)
    for row in (rows[i] for i in np.flatnonzero(~sound)[:1]):
        for role, i in columns.items():
            _number_in(row, role, i, mark, "" if name is None else str(row.fields[name]))
    return found


def _column_of_numbers(rows: list[Row], column: int, mark: str) -> Floats:
    return np.array([parse_number(row.fields[column], mark) for row in rows], float)


def _absolute_std(
    rows: list[Row], table_of: dict[str, Floats], units: dict[str, str], notes: list[str]
) -> Floats:
    """Return the std column in the readings' unit, also where it is in per cent of them."""
    if units.get("std") not in PER_CENT or units.get("value") in PER_CENT:
        return table_of["std"]
    if not units.get("value"):
        notes.append(
            "gives std in %, which was taken as per cent of each reading. If the readings are in "
            "% themselves, say so in their title"
        )
    for i in np.flatnonzero(table_of["value"] == 0)[:1]:
        raise ValueError(f"on line {rows[i].line}, std is in % of a reading of 0. Pass noise_std")
    return table_of["std"] / 100 * np.abs(table_of["value"])


def _from_the_start(times: Floats, notes: list[str]) -> Ints:
    """Return the readings that were not taken before the start."""
    if not len(chosen := np.flatnonzero(times >= 0)):
        raise ValueError("all of its readings come before start=")
    if len(chosen) < len(times):
        notes.append(
            f"has {len(times) - len(chosen):,} readings before start=, which were left out"
        )
    return chosen


def _present(rows: list[Row], columns: Columns, mark: str, marks: Floats | None) -> list[int]:
    """Return the rows that are not to be dropped as missing."""
    if marks is None:
        return list(range(len(rows)))
    absent = np.array([bool(MISSING.fullmatch(str(row.fields[columns["value"]]))) for row in rows])
    for role, i in columns.items():
        values = _column_of_numbers(rows, i, mark)
        # A mark such as 0 or −1 is an ordinary coordinate.
        own = marks if role == "value" else marks[ambiguities.is_missing_value_code(marks)]
        absent |= ambiguities.holds(values, own)
    return np.flatnonzero(~absent).tolist()


def _directions_by_components(
    rows: list[Row], table_of: dict[str, Floats], notes: list[str]
) -> Floats | None:
    """Return the directions that are given by their components."""
    if not (given := [role for role in COMPONENTS if role in table_of]):
        return None
    if given != list(COMPONENTS[: len(given)]):
        raise ValueError(f"columns= must place each of {COMPONENTS[: len(given) + 1]}")
    vectors = np.column_stack([table_of[role] for role in given])
    lengths = np.hypot.reduce(np.abs(vectors), axis=1)
    for i in np.flatnonzero(lengths == 0)[:1]:
        raise ValueError(f"on line {rows[i].line}, the direction is zero")
    for i in np.flatnonzero(np.abs(lengths - 1) > _UNIT_LENGTH)[:1]:
        notes.append(
            f"has a direction of length {lengths[i]:.3g} on line {rows[i].line}. It was not "
            "scaled: the reading is taken as its dot product with the solution"
        )
    return vectors


def _directions_by_letter(
    rows: list[Row], column: int, points: Floats, asked: bool
) -> Floats | None:
    """Return the directions that are given as x, −y and so on."""
    axes = [_AXIS.fullmatch(str(row.fields[column])) for row in rows]
    if not asked and not any(axes):
        return None  # The column is about something else, such as the wind.
    vectors = np.zeros((len(rows), 3))
    for row, axis, vector in zip(rows, axes, vectors):
        if axis is None:
            raise ValueError(
                f"on line {row.line}, direction is {row.fields[column]!r}, not x, y or z. "
                "For other directions, give the columns direction_x, direction_y and direction_z"
            )
        vector["xyz".index(axis[2].lower())] = 1 if axis[1] in "+" else -1
    return vectors[:, : max(points.shape[1], np.flatnonzero(vectors.any(axis=0))[-1] + 1)]


def _refuse_totals(rows: list[Row]) -> None:
    """Refuse a spreadsheet's summary rows, which would pass for sensors."""
    suspects = [
        row
        for row in rows[-_FOOTER:]
        if _SUMMARIES & {str(f).lower().strip(":") for f in row.fields}
    ]
    if suspects:
        raise ValueError(
            f"line {suspects[0].line} looks like a total or an average of the rows above. "
            "Remove it, or rename it if it is a sensor"
        )


def _number_in(row: Row, role: str, column: int, mark: str, sensor: str = "") -> float:
    field = row.fields[column]
    value = parse_number(field, mark)
    if value is None or not np.isfinite(value):
        cause = "is missing" if field == "" else f"is {field!r}, which is not a finite number"
        whose = f", for {sensor!r}" if sensor else ""
        absent = role == "value" and MISSING.fullmatch(str(field))
        remedy = "pass missing='skip'" if absent else "comment it out with '# '"
        raise ValueError(f"on line {row.line}, {role} {cause}{whose}. Correct the row, or {remedy}")
    if role == "std" and value <= 0:
        raise ValueError(f"on line {row.line}, std is {field!r}, but must be positive")
    return value
