"""The map that solves by banded factors on one rank, and that compiled samplers call."""

from typing import NamedTuple, override

import numpy as np

from ..._types import Floats, Ints, SolveError
from . import banded
from .equations import Layout
from .factors import envelope, substitute
from .traced_map import PADDING, UNSOLVABLE, Experiment, TracedMap
from .tracing import Node

#: Entries of the banded factor beyond which PETSc's sparse one is the better preconditioner.
MAX_BAND = 8_000_000
#: Below this mean width of the band, rows beat tiles, and factoring costs less than iterating.
_NARROW = 12
#: CG stops when the error's energy norm is this share of the solution's.
TOLERANCE = 1e-10


def _aligned(count: int, size: int) -> Floats:
    """Return rows of zeros that start on a cache line, if ``size`` is a multiple of eight."""
    memory = np.zeros(count * size + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: count * size].reshape(count, size)


class _Plan(NamedTuple):
    """How each distinct matrix is stored and solved."""

    starts: list[Ints]
    tiled: bool
    iterations: Ints  # Of CG, as many as cost one factorisation; zero where CG does not pay.


def _plan(layouts: list[Layout], uses: Ints, released: bool) -> _Plan:
    """Choose by the width of the bands, given how many experiments use each matrix."""
    starts = [envelope(one.ends, one.free, False) for one in layouts]
    widths = np.array([s[-1] / max(one.free, 1) for s, one in zip(starts, layouts)])
    tiled = bool(widths.max() > _NARROW) and not released
    if tiled:
        starts = [envelope(one.ends, one.free, True) for one in layouts]
    # A factor costs width² for each row, and an iteration width; the ratios are by timing.
    budget = (2 + widths / 12) / uses if tiled else 6 + widths // 3
    return _Plan(starts, tiled, np.where(widths > _NARROW, budget, 0).astype(np.int64))


class BandedMap(TracedMap):
    """With ``released``, it rounds as the release did that wrote checkpoints of format 1."""

    lasting = True

    def __init__(self, xi: Node, experiments: list[Experiment], released: bool) -> None:
        super().__init__(xi, experiments)
        leaders, matrices, uses = np.unique(self.leaders, return_inverse=True, return_counts=True)
        layouts = [self._layouts[leader] for leader in leaders]
        starts, tiled, self._iterations = _plan(layouts, uses, released)
        self._band = self._allocate(matrices, layouts, starts, tiled)

    def _allocate(
        self, matrices: Ints, layouts: list[Layout], starts: list[Ints], tiled: bool
    ) -> banded.Band:
        longest, entries = max(map(len, starts)), max(s[-1] for s in starts)
        return banded.Band(
            tape=self._tape,
            forward=self._forward,
            backward=self._forward[:0],
            gradient=0,
            spans=self._spans,
            sensors=self._sensors,
            matrices=matrices,
            ends=np.array([one.ends for one in layouts]),
            sizes=np.array([(one.free, len(s)) for s, one in zip(starts, layouts)]),
            starts=np.array([np.pad(s, (0, longest - len(s))) for s in starts]),
            tiled=tiled,
            anchor=banded.Anchor(
                centre=np.zeros(self.size),
                expansions=np.zeros((len(matrices), 1 + self.size, self._count + PADDING)),
                factors=_aligned(len(layouts), entries),
                goals=np.zeros(len(matrices)),
                iterations=np.zeros(len(layouts), np.int64),
            ),
            factors=_aligned(len(layouts), entries),
            current=np.zeros(len(layouts) + 1, bool),
            solutions=self._solutions,
            vectors=np.zeros((4, self._count + PADDING)),
            predictions=np.zeros(len(self._sensors.offsets)),
        )

    def band(self, *, adjoint: bool = False) -> banded.Band:
        """Return the arrays for a kernel. ``pull_back`` needs the adjoint, and no anchor."""
        if adjoint:
            self.anchor(None)
            program = self._adjoint
            self._band = self._band._replace(
                backward=program.whole, gradient=program.gradient.start
            )
        if self._band.tape is not self._tape:
            self._band = self._band._replace(tape=self._tape)
        return self._band

    @override
    def predict(self, xi: Floats) -> Floats:
        if not banded.predict_banded(self.band(), np.ascontiguousarray(xi)):
            raise SolveError(UNSOLVABLE)
        return self._band.predictions.copy()

    @override
    def _settle(self, xi: Floats) -> None:
        band = self.band()
        if not (band.current.all() and np.array_equal(band.tape.values[: self.size], xi)):
            iterations, band.anchor.iterations[:] = band.anchor.iterations.copy(), 0
            try:
                self.predict(xi)
            finally:
                band.anchor.iterations[:] = iterations

    @override
    def _solve(self, experiment: int, load: Floats) -> Floats:
        band = self._band
        m = band.matrices[experiment]
        starts = band.starts[m, : band.sizes[m, 1]]
        matrix = self._matrix(experiment)._replace(starts=starts, tiled=band.tiled)
        substitute(matrix, band.factors[m], load)
        return load

    @override
    def anchor(self, xi: Floats | None) -> None:
        anchor = self._band.anchor
        anchor.iterations[:] = 0
        if xi is not None and self._iterations.any():
            anchor.goals[:] = TOLERANCE**2 * self._expand(xi, anchor.expansions)
            anchor.centre[:], anchor.factors[:] = xi, self._band.factors
            anchor.iterations[:] = self._iterations

    def try_anchor(self, points: Floats) -> None:
        """Stop iterating on each matrix that has to be factored anyway at most of these ξ."""
        band, factored = self.band(), []
        if band.tiled:
            for xi in points:
                banded.predict_banded(band, xi)
                factored.append(band.current[:-1].copy())
            band.anchor.iterations[np.mean(factored, axis=0) > 0.5] = 0
