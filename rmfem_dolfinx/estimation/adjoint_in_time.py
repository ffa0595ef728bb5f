"""Where in the mesh the error of a goal in time arises: residuals, weighted by the adjoint.

The residual of the solution in V⁺ is integrated over each of some intervals of time, so that no
pulse is missed. The adjoint runs backward over the same intervals, by backward Euler in V⁺. That is
accurate enough for the cells' shares, and the error's size is found another way.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from .._forms import compile_form
from .._types import Floats
from ..mesh.fields import sum_over_ranks
from ..mesh.transfer import owned_size
from ..model.functionals import Functional
from ..model.integration import Steps, modes_of, stepped_states
from ..model.recorder import Recorder
from ..model.transient import TransientProblem
from .enriched_space import EnrichedSpace

#: The span is cut into this many equal intervals,
_EQUAL_INTERVALS = 16
#: and at up to this many each of the goal's times, the data's breaks and the ends of the steps.
_MOST_CUTS = 24
#: Before a goal's time the adjoint is steep. There the intervals halve at least and at most so
#: often, and until they are this share of the time since the data's last break.
_FEWEST_LEVELS, _MOST_LEVELS, _OF_ELAPSED = 4, 20, 1 / 8
#: That is done for at most this many of the goal's times.
_MOST_GRADED = 3


class MeanState(NamedTuple):
    """One state that stands for a whole run: each time counts by the size of the adjoint then.

    Attributes:
        u: The solution.
        rate: Its rate.
        data: The clock's reading.
        adjoint: Its integral over time, in V⁺: the goal's sensitivity to a steady source.
        first_adjoint: Its value at t = 0: the sensitivity to the initial value.
    """

    u: Floats
    rate: Floats
    data: Floats
    adjoint: Floats
    first_adjoint: Floats


class WeightedResidual(NamedTuple):
    """What the adjoint shows of a goal's error.

    Attributes:
        at_corners: The signed shares of the owned cells' corners, ``(cells, d + 1)``.
        scale: The size of the terms that make up the goal, against which it is rounded.
        mean: For the search for rough data, which is too dear to make at each time.
    """

    at_corners: Floats
    scale: float
    mean: MeanState


def weighted_residual(
    problem: TransientProblem, steps: Steps, rich: EnrichedSpace, recorder: Recorder
) -> WeightedResidual:
    """Return the shares of the error of a problem's goal. Collective.

    Args:
        problem: The problem.
        steps: Those of its run.
        rich: Its V⁺.
        recorder: The goal, on the problem in V⁺.
    """
    reference, ends = recorder.problem, _intervals(problem, steps, recorder.times)
    lengths, weights = np.diff(ends), _weights_by_interval(recorder, ends)
    exact_start = reference.initial_values()
    states, means = _forward(problem, reference, steps, rich, ends)
    residuals, readings = np.hsplit(means, [len(exact_start)])
    adjoint, own_space = fem.Function(reference.u.function_space), problem.u.function_space
    transposed_mass = None
    if not reference.mass.empty():
        transposed_mass = compile_form(ufl.action(ufl.adjoint(reference.mass), adjoint))

    def momentum(z: Floats) -> Floats:
        adjoint.x.array[:] = z
        return 0 * z if transposed_mass is None else fem.assemble_vector(transposed_mass).array

    beyond, within = np.zeros(len(exact_start)), np.zeros(len(problem.u.x.array))
    carried, factorised, scale = np.zeros(len(exact_start)), np.nan, 0.0
    integral, z, importance = 0 * carried, 0 * carried, np.zeros(len(lengths))
    for n in range(len(lengths), -1, -1):
        reference.clock.set(ends[n])
        reference.put(*(state := [rich.raising @ part for part in states[n]]))
        slope, lift = _goal_slope(recorder, weights[n])
        scale += np.abs(slope) @ np.abs(state[0])
        if not n:
            break
        length = lengths[n - 1]
        if not (reference.has_constant_matrices and np.isclose(length, factorised, 1e-9, 0)):
            reference.factorise(state[0], state[1], 1 / (factorised := length))
        load = slope + carried + momentum(lift) / length
        # A flux is itself a residual. Only the adjoint less its lift is smooth.
        z = reference.solve_linearised(load, adjoint=True) - lift
        carried, residual = momentum(z) / length, residuals[n - 1]
        integral, importance[n - 1] = integral + z, np.abs(z).sum()
        beyond -= residual * rich.less_interpolant(z)
        within -= (residual @ rich.raising) * (rich.lowering @ z)
    beyond += (slope + carried) * (exact_start - state[0])

    # What is left in V comes from quadrature, from Dirichlet data and from the gap to the shapes.
    within[problem.dirichlet_dofs] = 0
    within = sum_over_ranks(own_space, within)[: owned_size(own_space)]
    spread = abs(rich.lowering[: len(within)])
    terms = sum_over_ranks(rich.space, beyond + within / spread.sum(axis=1) @ spread)
    importance = problem.comm.allreduce(importance)
    importance /= importance.sum() or 1
    u, rate = np.tensordot(np.r_[0, importance], states, 1)
    first = z / lengths[0] if len(lengths) else z
    mean = MeanState(u, rate, importance @ readings, integral, first)
    return WeightedResidual(rich.at_corners(terms), problem.comm.allreduce(scale), mean)


def _thinned(times: Floats, most: int) -> Floats:
    """Return at most that many of some ascending times, evenly by rank, and among them the last."""
    return times[:: -(1 + (len(times) - 1) // most)][::-1] if len(times) else times


def _intervals(problem: TransientProblem, steps: Steps, times: Floats) -> Floats:
    """Return the ends of the intervals, from 0 to the last of the goal's times."""
    end, breaks = times[-1], np.r_[0, steps.jumps]
    if not problem.takes_steps and end:
        breaks = problem.clock.forcing(end).breaks
    longest = end / _EQUAL_INTERVALS
    cuts = [longest * np.arange(_EQUAL_INTERVALS)]
    cuts += [_thinned(t, _MOST_CUTS) for t in (breaks, steps.ends[steps.ends > longest / 16])]
    for time in _thinned(times[times > 0], _MOST_GRADED):
        first, elapsed = min(longest, time / 4), time - breaks[breaks < time][-1]
        levels = np.clip(np.log2(first / (_OF_ELAPSED * elapsed)), _FEWEST_LEVELS, _MOST_LEVELS)
        cuts.append(time - first * 0.5 ** np.arange(int(levels) + 1))
    ends = np.unique(np.concatenate([_thinned(times, _MOST_CUTS), *cuts]))
    # Cuts that only rounding parts would leave intervals with no digits.
    return ends[np.r_[np.diff(ends) > 1e-9 * ends[1:], True]]


def _weights_by_interval(recorder: Recorder, ends: Floats) -> Floats:
    """Return how much of each observable the goal takes at the end of each interval, and at 0."""
    assert recorder.weights is not None
    weights = np.zeros((len(ends), len(recorder.observables)))
    for weight, which, (start, end) in zip(recorder.weights.sum(0), recorder.which, recorder.spans):
        if start == end:
            weights[np.searchsorted(ends, end), which] += weight
        else:
            weights[1:, which] += weight * np.diff(ends.clip(start, end)) / (end - start)
    return weights


def _goal_slope(recorder: Recorder, weights: Floats) -> tuple[Floats, Floats]:
    """Return this rank's part of the derivative of a sum of observables, and the sum of lifts."""
    u = recorder.problem.u
    slope, lift = np.zeros((2, len(u.x.array)))
    for which in np.flatnonzero(weights).tolist():
        goal = recorder.observables[which]
        slope += weights[which] * goal.derivative(u).toarray()[0]
        if isinstance(goal, Functional) and goal.lift is not None:
            lift += weights[which] * goal.lift.x.array
    return slope, lift


def _forward(
    problem: TransientProblem,
    reference: TransientProblem,
    steps: Steps,
    rich: EnrichedSpace,
    ends: Floats,
) -> tuple[list[tuple[Floats, Floats]], Floats]:
    """Return u and its rate at the ends; and a row of means for each interval.

    A row holds this rank's part of the residual in V⁺, and then the clock's reading.
    """
    held, lengths = reference.dirichlet_dofs, np.diff(ends)[:, None]

    width = len(reference.u.x.array) + len(reference.clock.reading)

    def residual(u: Floats, rate: Floats) -> Floats:
        raised = rich.raising @ u
        raised[held] = reference.dirichlet_values()[held]
        reference.put(raised, rich.raising @ rate)
        return np.concatenate([reference.residual_parts(), reference.clock.reading])

    def integrand(time: float, u: Floats, rate: Floats) -> Floats:
        reference.clock.set(time)
        return residual(u, rate)

    if problem.takes_steps:
        run = list(stepped_states(problem, ends, steps, integrand, width))
        integrals = np.array([state.integrals for state in run])
        return [(state.u, state.rate) for state in run], np.diff(integrals, axis=0) / lengths
    # A linear problem's mean residual is that of its mean state.
    basis, values, rates, integrals = modes_of(problem, ends, steps)
    residuals = []
    for mean, rate in zip(np.diff(integrals, axis=0) / lengths, np.diff(values, axis=0) / lengths):
        reference.clock.set_tables_from(mean)
        residuals.append(residual(mean @ basis, rate @ basis))
    return list(zip(values @ basis, rates @ basis)), np.reshape(residuals, (-1, width))
