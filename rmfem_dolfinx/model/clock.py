"""The ``Constant``s through which time enters a problem's forms, and what they hold when."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .._forms import compile_expression
from .._parallel import together
from .._types import Expr, Floats
from ..mesh.grid import Grid
from ..stepping.krylov import summed
from ..stepping.modes import Forcing
from ..stepping.stops import JUST_BEFORE, Stops, all_stops, find_stops
from .data import resolve, value_now
from .external_data import NumpyFunction
from .requirements import DatumError
from .series import Input, Series, TimeFunction, table_at

#: A Python function is searched for pulses at this many times, and a formula at this many times in
#: this many cells. Either costs some tens of milliseconds.
_FUNCTION_SAMPLES, _FORMULA_SAMPLES, _FORMULA_CELLS = 8192, 1024, 256


class Clock:
    """Sets a problem's data to those of any time.

    Attributes:
        tables: Each ``Constant`` that holds the value of a series' table, with that series.
        time: The t of formulas.
    """

    def __init__(self, grid: Grid, inputs: Mapping[fem.Constant, Input]) -> None:
        self._grid, self._inputs = grid, dict(inputs)
        self.tables: list[tuple[fem.Constant, Series]] = []
        self.time = fem.Constant(grid.mesh, np.float64(0))
        self._formulas: list[Expr] = []
        self._forcing: tuple[float, Forcing] | None = None

    @property
    def constants(self) -> list[fem.Constant]:
        """All that vary."""
        return [self.time, *self._inputs, *(constant for constant, _ in self.tables)]

    @property
    def has_only_tables(self) -> bool:
        """Whether all that varies is among ``tables``."""
        return not self._inputs and not self._formulas

    def bind(self, data: object) -> object:
        """Return a user's data with UFL expressions for each ``Series`` and ``time_function``."""
        if isinstance(data, Mapping):
            return {key: self.bind(value) for key, value in data.items()}
        if isinstance(data, list | tuple):
            return tuple(map(self.bind, data))
        if isinstance(data, Series):
            return self._constant_for(data) * (1 if data._factor is None else data._factor)
        if isinstance(data, TimeFunction):
            return self.formula(data, ufl.SpatialCoordinate(self._grid.mesh))
        if callable(data) and not isinstance(data, NumpyFunction | ufl.core.expr.Expr):
            return lambda x: self.bind(data(x))
        return data

    def _constant_for(self, series: Series) -> fem.Constant:
        for constant, known in self.tables:
            if known.values is series.values:
                return constant
        value = np.float64(table_at(series, 0.0, after=True)[0])
        self.tables.append((fem.Constant(self._grid.mesh, value), series))
        return self.tables[-1][0]

    def formula(self, datum: TimeFunction, x: Expr) -> Expr:
        """Return a ``time_function`` at a place, as a UFL expression of ``time``."""
        try:
            formula = self.bind(datum.function(x, self.time))
            formula = ufl.as_tensor(formula) if isinstance(formula, tuple) else ufl.as_ufl(formula)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise TypeError(
                "A time_function must take UFL's x and t, and return a UFL expression (use "
                f"ufl.conditional and the like, not NumPy's or Python's). It raised: {error}"
            ) from error
        self._formulas.append(formula)
        return formula

    def set(self, time: float) -> None:
        """Give all ``Constant``s their values at a time; at a jump, those before it."""
        self.time.value[...] = time = JUST_BEFORE * time
        for constant, series in self.tables:
            constant.value[...] = table_at(series, time, after=False)[0]
        for constant, source in self._inputs.items():
            if isinstance(source, Series):
                factor = 1.0 if source._factor is None else value_now(source._factor)
                value = factor * table_at(source, time, after=False)[0]
            else:
                value = np.asarray(source(time))
            if value.dtype.kind not in "biuf" or value.shape != constant.ufl_shape:
                raise ValueError(
                    f"One of inputs gives {value.tolist()!r} at t = {time:g}, but its Constant "
                    f"needs real numbers of shape {constant.ufl_shape}."
                )
            if not np.isfinite(value).all():
                raise DatumError(f"One of inputs is {value.tolist()} at t = {time:g}.")
            constant.value[...] = value

    @property
    def reading(self) -> Floats:
        """The values of all ``constants``, side by side."""
        return np.concatenate([np.ravel(constant.value) for constant in self.constants])

    @reading.setter
    def reading(self, values: Floats) -> None:
        for constant in self.constants:
            constant.value.flat, values = np.split(values, [constant.value.size])

    def set_tables(self, values: Floats) -> None:
        """Give the ``Constant``s of ``tables`` these values."""
        for (constant, _), value in zip(self.tables, values):
            constant.value[...] = value

    def set_tables_from(self, coefficients: Floats) -> None:
        """Give them the values of one state of a ``ModalSolution`` with this ``forcing``."""
        self.set_tables(self.first_values() + coefficients[-1 - len(self.tables) : -1])

    def first_values(self) -> Floats:
        """Return those of ``tables`` just after t = 0."""
        return np.array([table_at(series, 0.0, after=True)[0] for _, series in self.tables])

    def forcing(self, end: float) -> Forcing:
        """Return up to that time the function 1, and then each table's change since t = 0."""
        if self._forcing is None or self._forcing[0] != end:
            breaks = np.r_[0.0, all_stops((_stops_of(s) for _, s in self.tables), end).times]
            starts, slopes = np.zeros((2, len(breaks), 1 + len(self.tables)))
            for column, (_, series) in enumerate(self.tables, 1):
                starts[:, column], slopes[:, column] = table_at(series, breaks, after=True)
            starts = starts - starts[0]
            starts[:, 0] = 1
            self._forcing = end, Forcing(breaks, starts, slopes)
        return self._forcing[1]

    def stops(self, end: float) -> Stops:
        """Return the times before ``end`` on which the data need steps to end. Collective."""
        sources = [*(series for _, series in self.tables), *self._inputs.values()]
        with together(self._grid.comm):
            found = [_stops_of(s) if isinstance(s, Series) else _searched(s, end) for s in sources]
        for formula in self._formulas:
            times = np.linspace(0, end, _FORMULA_SAMPLES + 1)
            found.append(find_stops(self._sampler(formula), times))
        return all_stops(found, end)

    def _sampler(self, formula: Expr) -> Callable[[float], Floats]:
        """Return from a time to sums of a formula over the mesh, and to its conditions on t."""
        grid, formula = self._grid, ufl.as_ufl(1) * formula
        columns = [formula[i] if i else formula for i in np.ndindex(formula.ufl_shape)]
        # Each end of a pulse t₀ < t < t₁ is then found, however short the pulse is.
        conditions = ufl.algorithms.extract_type(formula, ufl.classes.Condition)
        of_place = (ufl.Coefficient, ufl.classes.GeometricQuantity)
        columns += [
            ufl.conditional(condition, 1.0, 0.0)
            for condition in ufl.sorting.sorted_expr(conditions)
            if not any(ufl.algorithms.extract_type(condition, kind) for kind in of_place)
        ]
        vector = resolve(grid, "A time_function", ufl.as_vector([*columns, self.time]))
        middle = np.full((1, grid.dim), 1 / (grid.dim + 1))
        compiled = compile_expression(grid.mesh, vector, middle)
        cells = np.arange(0, len(grid.cells), 1 + grid.cell_count // _FORMULA_CELLS, dtype=np.int32)
        weights = 1 + np.random.default_rng(0).random(len(cells))  # So that no symmetry cancels.

        def sample(time: float) -> Floats:
            self.set(time)
            values = compiled.eval(grid.mesh, cells).reshape(len(cells), len(columns) + 1)
            return summed(grid.comm, weights @ np.where(np.isfinite(values), values, 0))[:-1]

        return sample


def _stops_of(series: Series) -> Stops:
    if not series.hold:
        return Stops(series.times, np.zeros(0))
    jumps = series.times[1:][np.diff(series.values) != 0]
    return Stops(jumps, jumps)


def _searched(function: Callable[[float], ArrayLike], end: float) -> Stops:
    """Return the stops of a Python function. It is also sampled where it compares t to a number."""
    thresholds: set[float] = set()

    def compare(time: float, other: object, name: str) -> bool:
        if isinstance(other, int | float) and 0 < float(other) < end:
            thresholds.add(float(other))
        return getattr(float, name)(time, other)

    def spy(name: str) -> Callable[[float, object], bool]:
        return lambda time, other: compare(time, other, name)

    watched = type("Time", (float,), {n: spy(n) for n in ("__lt__", "__le__", "__gt__", "__ge__")})
    times = np.linspace(0, end, _FUNCTION_SAMPLES + 1)
    for time in times[:: _FUNCTION_SAMPLES // 256]:
        function(watched(time))
    marks = np.sort([*thresholds])
    times = np.union1d(times, np.r_[marks, (marks[1:] + marks[:-1]) / 2])
    return find_stops(partial(_as_row, function), times)


def _as_row(function: Callable[[float], ArrayLike], time: float) -> Floats:
    return np.asarray(function(JUST_BEFORE * time), np.float64).ravel()
