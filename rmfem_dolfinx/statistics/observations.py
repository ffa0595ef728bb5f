"""Readings and their noise."""

from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._types import Floats, Ints, real_array
from ..mesh.locate import as_points, padded
from ..model.goals import At, Goal, Summable, describe_goal, goal_key, require_goal
from ..model.quantities import Quantities, quantities_at, quantities_of


class Observations:
    """Readings of the solution, at points or by goals, with noise. Every rank holds them all.

    Args:
        points: ``(n, d)`` or ``(n, 3)``; or a list of goals, one for each reading, such as a
            ``Flux`` or ``Value(a) - Value(b)``.
        values: ``(n,)``.
        noise_std: One standard deviation, or one for each point, for independent noise.
        covariance: The noise's full covariance ``(n, n)``, in place of ``noise_std``.
        names: The sensors' names, for messages.
        direction: For a vector solution, what each sensor reads along: one vector for all, or
            ``(n, components)``. The reading is its dot product with the solution, so give it
            unit length.
        times: For a problem in time, when each reading was taken, ``(n,)``. A point may repeat.

    Attributes:
        points: None if the readings are goals.
        goals: None if they are points.
        noise_std: ``(n,)``; with a covariance, the roots of its diagonal. The other arguments
            are attributes too.
    """

    def __init__(
        self,
        points: ArrayLike | Sequence[Goal],
        values: ArrayLike,
        *,
        noise_std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        direction: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        self.goals, self.values = as_goals(points), real_array("values", values)
        self.points = as_points(cast(ArrayLike, points)) if self.goals is None else None
        shape = (len(self.goals or ()),) if self.points is None else self.points.shape
        count, kind = shape[0], "point" if self.goals is None else "goal"
        if self.values.shape != (count,) or not count:
            raise ValueError(
                f"There must be one value for each {kind}, and at least one; the {kind}s have "
                f"shape {shape} and the values {self.values.shape}."
            )
        if self.goals and direction is not None:
            raise ValueError("direction is for points. A goal says what it reads by its of=.")
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != count:
            raise ValueError(f"There are {count} {kind}s but {len(self.names)} names.")
        self.direction = None if direction is None else _directions(direction, count)
        self.times = None if times is None else _reading_times(times, count)
        if (noise_std is None) == (covariance is None):
            raise ValueError("Give the noise as either noise_std or covariance.")
        self.covariance = None if covariance is None else real_array("covariance", covariance)
        self._whitener = np.zeros((0, 0))
        self._places: Sequence[str] | None = None
        self._times_unasked = False
        if self.covariance is not None:
            self._whitener = _inverse_factor(self.covariance, count)
            noise_std = np.sqrt(np.diag(self.covariance))
        std = real_array("noise_std", noise_std)  # type: ignore[arg-type]
        if std.shape not in ((), (count,)):
            raise ValueError(f"noise_std must be one number or {count}, but has shape {std.shape}.")
        self.noise_std: Floats = np.broadcast_to(std, count).copy()
        for row in np.flatnonzero(self.noise_std <= 0)[:1]:
            where = f" in row {row}" if std.ndim else ""
            raise ValueError(f"noise_std must be positive, but is {self.noise_std[row]:g}{where}.")

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Observations({len(self)} {'goals' if self.goals else 'points'})"


def as_goals(given: object) -> list[Goal] | None:
    """Return a list of goals, checked; or None for what may be points."""
    items = given if isinstance(given, list | tuple | np.ndarray) else [given]
    if isinstance(items, np.ndarray) and items.dtype != object:
        return None
    is_goal = [isinstance(item, Summable) or callable(item) for item in items]
    if not any(is_goal):
        return None
    if not all(is_goal):
        raise TypeError("The list mixes points and goals. Write each point as rm.Value(point).")
    for item in items:
        require_goal(item)
    return cast(list[Goal], list(items))


def quantities_read(data: Observations) -> Quantities:
    """Return what the readings are of."""
    if data.points is not None:
        return quantities_at(data.points, data.direction, data.times)
    goals = data.goals or []
    return quantities_of(goals if data.times is None else list(map(At, goals, data.times)))


def points_read(data: Observations) -> Floats:
    """Return the points whose plain values enter the readings, ``(points, 3)``. May be none."""
    return padded(quantities_read(data).points)


def sensor_numbers(data: Observations) -> Ints:
    """Return a number for each reading, which those of one point and direction, or goal, share."""
    if data.points is None:
        seen: dict[Hashable, int] = {}
        return np.array([seen.setdefault(goal_key(goal), len(seen)) for goal in data.goals or ()])
    table = np.hstack([data.points, *([] if data.direction is None else [data.direction])])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def whitener(data: Observations) -> Floats:
    """Return L⁻¹ for the noise's covariance L Lᵀ; empty for independent noise."""
    return data._whitener


def whiten(data: Observations, residuals: Floats) -> Floats:
    """Return residuals, a row per point, in units of the noise."""
    return data._whitener @ residuals if data._whitener.size else (residuals.T / data.noise_std).T


def note_origin(data: Observations, places: Sequence[str], *, times_asked: bool) -> None:
    """Record where in a file each reading stood, and whether the user asked for its times."""
    data._places, data._times_unasked = places, not times_asked


def has_unasked_times(data: Observations) -> bool:
    """Tell whether a file's times were read unasked. They may only date a steady survey."""
    return data._times_unasked and data.times is not None


def describe(data: Observations, row: int) -> str:
    """Name a reading, for a message."""
    notes = [repr(data.names[row])] if data.names else []
    notes += [describe_goal(data.goals[row])] if data.goals else []
    notes += [data._places[row]] if data._places else []
    return f"row {row}" + (f" ({', '.join(notes)})" if notes else "")


def _directions(direction: ArrayLike, count: int) -> Floats:
    given = real_array("direction", direction)
    if given.ndim not in (1, 2) or given.shape[:-1] not in ((), (count,)):
        raise ValueError(
            f"direction must be one vector, or one for each of the {count} points, "
            f"but has shape {given.shape}."
        )
    vectors = np.broadcast_to(given, (count, given.shape[-1])).copy()
    for row in np.flatnonzero(~vectors.any(axis=1))[:1]:
        raise ValueError(f"direction must not be zero, but is in row {row}.")
    return vectors


def _reading_times(times: ArrayLike, count: int) -> Floats:
    if np.asarray(times).dtype.kind not in "iufc":
        raise TypeError("times must be numbers, in the model's unit of time and from its t = 0.")
    given = real_array("times", times)
    if given.shape not in ((), (count,)):
        raise ValueError(f"times must be one number or {count}, but has shape {given.shape}.")
    each = np.broadcast_to(given, count).copy()
    for row in np.flatnonzero(each < 0)[:1]:
        raise ValueError(
            f"times must not be negative, since a model starts at t = 0, but row {row} has "
            f"{each[row]:g}."
        )
    return each


def _inverse_factor(covariance: Floats, count: int) -> Floats:
    if covariance.shape != (count, count):
        raise ValueError(f"covariance must have shape {(count, count)}, not {covariance.shape}.")
    if np.abs(covariance - covariance.T).max() > 1e-10 * np.abs(covariance).max():
        raise ValueError("covariance must be symmetric.")
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError("covariance must be positive definite.") from None
    return np.ascontiguousarray(scipy.linalg.solve_triangular(factor, np.eye(count), lower=True))
