"""A whole forward solve as one compiled call, for meshes whose matrix has a narrow band.

Rows of the stiffness matrix sum to zero, so it is held as one conductance for each edge. Those
are a fixed sparse matrix times exp(basis @ ξ). Near an *anchor*, CG starts from the linear
prediction and is preconditioned by the anchor's factor. A result depends on ξ and the anchor
alone, never on earlier calls, so a resumed chain repeats an unbroken one to the last bit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as u64

from .._jit import inline, kernel, lean_kernel, vectorised
from .._types import Floats, Ints

#: CG stops when the error's energy norm is this share of the solution's.
_TOLERANCE = 1e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(10, -1, -1))


class Band(NamedTuple):
    """The arrays of one mesh. Its n free vertices come first, ordered for a narrow band."""

    basis: Floats  # (modes, points); point q of term t is q * terms + t
    weights: Floats  # (points,)
    term_edges: Ints  # (edges of a cell, terms)
    term_stiffness: Floats  # The same shape: conductances at κ = 1.
    ends: Ints  # (edges, 2), the lower first
    starts: Ints  # (n + 1,) where each row of the factor starts; it ends with the diagonal
    load: Floats  # (vertices,)
    given: Floats  # (vertices,) Dirichlet values less `level`, zero where free
    level: float
    sensor_vertices: Ints  # (sensors, d + 1)
    sensor_weights: Floats
    # The anchor.
    centre: Floats  # (modes,)
    expansion: Floats  # (1 + modes, vertices): the solution there, and its derivatives
    anchor_factor: Floats
    energy: Floats  # (1,) of the solution there; zero switches CG off
    # Space to work in.
    kappa: Floats  # (points,)
    term_kappa: Floats  # (terms,)
    conductance: Floats  # (edges,)
    factor: Floats
    vectors: Floats  # (5, vertices); the first is the solution
    predictions: Floats  # (sensors,)


@vectorised
def _dot(a: Floats, i: int, b: Floats, j: int, count: int) -> float:
    total = 0.0
    for k in range(u64(count)):
        total += a[u64(i) + k] * b[u64(j) + k]
    return total


@inline
def _add(a: Floats, i: int, scale: float, b: Floats, j: int, count: int) -> None:
    for k in range(u64(count)):
        a[u64(i) + k] += scale * b[u64(j) + k]


@inline
def _copy(a: Floats, b: Floats) -> None:
    for k in range(len(a)):
        a[k] = b[k]


@inline
def _clear(a: Floats) -> None:
    for k in range(len(a)):
        a[k] = 0.0


@vectorised
def _exponentiate(values: Floats, weights: Floats) -> None:
    """Replace θ by weights · exp θ. The library's exp does not vectorise; a polynomial does."""
    large = 0
    for i in range(len(values)):
        large += not abs(values[i]) <= 8
    if large:
        for i in range(len(values)):
            values[i] = weights[i] * math.exp(values[i])
        return
    c = _TAYLOR
    for i in range(len(values)):
        t = values[i] / 64
        e = ((((c[0] * t + c[1]) * t + c[2]) * t + c[3]) * t + c[4]) * t + c[5]
        e = ((((e * t + c[6]) * t + c[7]) * t + c[8]) * t + c[9]) * t + c[10]
        for _ in range(6):
            e *= e
        values[i] = weights[i] * e


@inline
def _conduct(band: Band, kappa: Floats, out: Floats) -> None:
    """Write the edges' conductances for the weighted conductivities ``kappa``."""
    terms = len(band.term_kappa)
    _copy(band.term_kappa, kappa)
    for start in range(terms, len(kappa), terms):
        _add(band.term_kappa, 0, 1.0, kappa, start, terms)
    _clear(out)
    for e in range(len(band.term_edges)):
        for t in range(terms):
            out[band.term_edges[e, t]] += band.term_kappa[t] * band.term_stiffness[e, t]


@inline
def _assemble(band: Band, xi: Floats) -> None:
    points = len(band.kappa)
    for start in range(0, points, 1024):  # A block stays in the nearest cache.
        block = band.kappa[start : start + 1024]
        _clear(block)
        for j in range(len(xi)):
            _add(block, 0, xi[j], band.basis[j], start, len(block))
        _exponentiate(block, band.weights[start : start + 1024])
    _conduct(band, band.kappa, band.conductance)


@inline
def _subtract_flow(band: Band, conductance: Floats, u: Floats, out: Floats) -> None:
    """Subtract A u from ``out``."""
    for e in range(len(conductance)):
        i, j = band.ends[e, 0], band.ends[e, 1]
        flow = conductance[e] * (u[i] - u[j])
        out[i] -= flow
        out[j] += flow


@inline
def _factorise(band: Band, factor: Floats) -> bool:
    """Write L D Lᵀ of the assembled matrix, with 1/D on the diagonal. False if it broke down."""
    starts, n = band.starts, len(band.starts) - 1
    _clear(factor)
    for e in range(len(band.conductance)):
        i: Any = np.int64(band.ends[e, 0])
        j: Any = np.int64(band.ends[e, 1])
        value = band.conductance[e]
        if i < n:
            factor[starts[i + 1] - 1] += value
        if j < n:
            factor[starts[j + 1] - 1] += value
            factor[starts[j + 1] - 1 - (j - i)] = -value
    for i in range(n):
        row, width = starts[i], starts[i + 1] - 1 - starts[i]
        for k in range(1, width):
            j = i - width + k
            overlap = min(k, starts[j + 1] - 1 - starts[j])
            factor[row + k] -= _dot(
                factor, row + k - overlap, factor, starts[j + 1] - 1 - overlap, overlap
            )
        pivot = factor[row + width]
        for k in range(width):
            entry = factor[row + k] * factor[starts[i - width + k + 1] - 1]
            pivot -= entry * factor[row + k]
            factor[row + k] = entry
        if not 0 < pivot < np.inf:
            return False
        factor[row + width] = 1 / pivot
    return True


@inline
def _substitute(band: Band, factor: Floats, x: Floats) -> None:
    """Solve in place with a factor, and zero the Dirichlet vertices."""
    starts, n = band.starts, len(band.starts) - 1
    for i in range(n):
        width = starts[i + 1] - 1 - starts[i]
        x[i] -= _dot(factor, starts[i], x, i - width, width)
    for i in range(n):
        x[i] *= factor[starts[i + 1] - 1]
    for i in range(n - 1, 0, -1):
        width = starts[i + 1] - 1 - starts[i]
        _add(x, i - width, -x[i], factor, starts[i], width)
    _clear(x[n:])


@inline
def _solve_directly(band: Band, factor: Floats) -> bool:
    if not _factorise(band, factor):
        return False
    u = band.vectors[0]
    _copy(u, band.load)
    _subtract_flow(band, band.conductance, band.given, u)
    _substitute(band, factor, u)
    _add(u, 0, 1.0, band.given, 0, len(u))
    return True


@inline
def _solve_by_cg(band: Band, xi: Floats) -> bool:
    """Iterate from the anchor. False if a fresh factor would be cheaper."""
    n, v = len(band.starts) - 1, band.vectors
    u, r, z, p, q = v[0], v[1], v[2], v[3], v[4]
    _copy(u, band.expansion[0])
    for j in range(len(xi)):
        _add(u, 0, xi[j] - band.centre[j], band.expansion[j + 1], 0, n)
    _copy(r, band.load)
    _subtract_flow(band, band.conductance, u, r)
    size, previous = _dot(r, 0, r, 0, n), 0.0
    for iteration in range(6 + len(band.factor) // (3 * n)):
        _copy(z, r)
        _substitute(band, band.anchor_factor, z)
        product = _dot(r, 0, z, 0, n)
        if product == 0:
            return True
        if iteration:
            _add(z, 0, product / previous, p, 0, n)
        p, z, previous = z, p, product
        _clear(q)
        _subtract_flow(band, band.conductance, p, q)
        step = -product / _dot(p, 0, q, 0, n)
        _add(u, 0, step, p, 0, n)
        _add(r, 0, step, q, 0, n)
        # This step took step · product of the error's energy, and what is left shrank as r did.
        before, size = size, _dot(r, 0, r, 0, n)
        if 0 <= step * product * size / before <= _TOLERANCE**2 * band.energy[0]:
            return True
    return False


@inline
def _observe(band: Band, u: Floats, level: float, out: Floats) -> bool:
    finite = True
    for s in range(len(out)):
        total = level
        for j in range(band.sensor_weights.shape[1]):
            total += band.sensor_weights[s, j] * u[band.sensor_vertices[s, j]]
        out[s] = total
        finite &= math.isfinite(total)
    return finite


@lean_kernel
def predict(band: Band, xi: Floats) -> bool:
    """Write the predictions for ``xi`` into the band. False if the solve failed."""
    _assemble(band, xi)
    solved = band.energy[0] > 0 and _solve_by_cg(band, xi)
    return (solved or _solve_directly(band, band.factor)) and _observe(
        band, band.vectors[0], band.level, band.predictions
    )


@kernel
def linearise(band: Band, xi: Floats, factor: Floats, expansion: Floats, jacobian: Floats) -> float:
    """Write the factor, the expansion and the Jacobian's transpose at ``xi``.

    Returns:
        The solution's energy, or NaN if the solve failed.
    """
    _assemble(band, xi)
    if not _solve_directly(band, factor):
        return np.nan
    u, energy = expansion[0], 0.0
    _copy(u, band.vectors[0])
    change, rates = np.empty(len(band.kappa)), np.empty(len(band.conductance))
    for j in range(len(xi)):
        for i in range(len(change)):
            change[i] = band.kappa[i] * band.basis[j, i]
        _conduct(band, change, rates)
        _clear(expansion[j + 1])
        _subtract_flow(band, rates, u, expansion[j + 1])
        _substitute(band, factor, expansion[j + 1])
        if not _observe(band, expansion[j + 1], 0.0, jacobian[j]):
            return np.nan
    for e in range(len(rates)):
        energy += band.conductance[e] * (u[band.ends[e, 0]] - u[band.ends[e, 1]]) ** 2
    return energy
