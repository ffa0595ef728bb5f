"""The law of the perturbed mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from .. import _compat
from .._parallel import together
from .._types import Bools, Floats, Ints, one_of, show, whole
from ..mesh.domain import Domain, as_domain
from ..mesh.locate import as_points, locate_all
from ..mesh.p1 import p1_function, vertex_values
from ..mesh.patches import Patches
from ..mesh.simplex import cell_gradients, cell_sizes, other_corners, slopes
from .constraints import facet_constraints
from .moves import Law, cone_angles, draw_moves, landing_cells


class RandomMesh:
    """The law of a mesh whose vertices are shaken. Collective.

    Vertex i moves uniformly in a ball of radius ½ h (h / L)^(p − 1), where h is the least
    width of its cells and L the longest side of the bounding box. No cell can invert.
    Vertices on a material interface, or between different facet tags, are held or slide.

    Args:
        mesh: A ``Mesh``, ``Domain`` or Gmsh ``MeshData``. It is never changed.
        p: At least 1. Moves shrink like h^p.
        boundary: ``"fixed"`` holds boundary vertices, ``"inward"`` moves them into the
            domain, and ``"slide"`` moves them along flat parts and holds corners.
        pinned: Vertices to hold: their coordinates ``(n, d)``, or a function from coordinates
            ``(3, n)`` to booleans, as DOLFINx's ``locate_entities`` takes.
        seed: With the realisation's number and a vertex's input index, it decides the move.

    Attributes:
        domain: The unperturbed ``Domain``. ``p``, ``boundary`` and ``seed`` are attributes too.
    """

    def __init__(
        self,
        mesh: Any,
        *,
        p: float = 1.0,
        boundary: str = "fixed",
        pinned: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(p, float | Real) or not 1 <= float(p) < np.inf:
            raise ValueError(f"p must be at least 1, not {p!r}: larger moves would invert cells.")
        self.p = float(p)
        self.boundary = one_of("boundary", boundary, ("fixed", "inward", "slide"))
        self.seed = whole("seed", seed, 0)
        self.domain = as_domain(mesh)
        self._bare = isinstance(mesh, dmesh.Mesh)
        self._patches = Patches(self.domain)
        self._pinned = _pinned_vertices(self.domain, pinned)
        self._length = self.domain._length()
        self._law = self._make_law()

    @property
    def radii(self) -> Floats:
        """The longest move of each row of ``mesh.geometry.x``; zero for a vertex that is held."""
        return self._law.radii.copy()

    def displacement(self, k: int) -> Floats:
        """Return the moves of realisation ``k``, in the shape of ``mesh.geometry.x``."""
        moves = np.empty((len(self._law.radii), 3))
        draw_moves(self._patches.dims, self._law, self._stream, whole("k", k, 0), moves)
        return moves

    def sample(self, k: int) -> dmesh.Mesh:
        """Return realisation ``k``, a new mesh on which the same tags are valid. Collective.

        Each mesh holds MPI communicators, of which there are few: do not keep hundreds alive.
        """
        x = self.domain.mesh.geometry.x
        return _compat.clone(self.domain.mesh, (x + self.displacement(k)).astype(x.dtype))

    def interpolant(self, uh: fem.Function, k: int) -> fem.Function:
        """Return the P1 interpolant of ``uh`` on realisation ``k``. Collective.

        Args:
            uh: A P1 function, scalar or vector, on the unperturbed mesh.
            k: The realisation.
        """
        values, patches = vertex_values(uh), self._patches
        with together(self.domain.mesh.comm):
            if not np.array_equal(uh.function_space.mesh.geometry.x, self.domain._x):
                raise ValueError("uh must live on the mesh that this RandomMesh perturbs.")
        moves, dim = self.displacement(k), self.domain._dim
        hats = cell_gradients(patches.x, patches.cells)[1]
        landed = landing_cells(patches.corners, hats, moves)[0]
        for i, component in enumerate(patches.on_vertices(values).T):
            gradients = slopes(hats[landed], patches.cells[landed], component)
            values[:, i] += np.vecdot(gradients, moves[:, :dim])
        return p1_function(self.sample(k), values, uh.ufl_shape, uh.name)

    @cached_property
    def _stream(self) -> np.uint64:
        return np.random.SeedSequence(self.seed).generate_state(1, np.uint64)[0]

    def _moved(self, k: int) -> Domain:
        """Return realisation ``k`` with its tags, in float64. Collective."""
        return self.domain._on(
            _compat.clone(self.domain.mesh, self.domain._x + self.displacement(k))
        )

    def _make_law(self) -> Law:
        domain, patches, dim = self.domain, self._patches, self.domain._dim
        least = np.full(len(patches.x), np.inf)
        widths = cell_sizes(patches.x, patches.cells)[1]
        for corner in patches.cells.T:
            np.minimum.at(least, corner.astype(np.intp), widths)
        least = least[: patches.local]
        # Adding a move rounds the coordinates, which must not take it past half the width.
        room = least / 2 - domain._eps * np.linalg.norm(domain._x, axis=1)
        radii = np.clip(room, 0, least / 2 * (least / self._length) ** (self.p - 1))

        vertices, projectors, ranks, structural = facet_constraints(domain)
        sliding = (ranks > 0) & (self.boundary == "slide")
        inward = ~structural & (self.boundary == "inward")
        radii[vertices[~sliding & ~inward]] = 0
        radii[self._pinned] = 0
        plane = np.full(patches.local, -1, np.int32)
        plane[vertices[sliding]] = np.arange(sliding.sum())
        projectors = np.pad(projectors[sliding], ((0, 0), (0, 3 - dim), (0, 3 - dim)))
        start, edges = _cones(patches, vertices[inward])
        keys = patches.keys[: patches.local]
        angles = cone_angles(edges, dim)
        return Law(radii, keys, plane, projectors, ranks[sliding], start, edges, angles)


def _cones(patches: Patches, vertices: Ints) -> tuple[Ints, Floats]:
    """List the cells' corners at ``vertices``, in an order that no partition changes."""
    dim, keys = len(patches.dims), patches.keys
    chosen = np.zeros(len(patches.x), bool)
    chosen[vertices] = True
    cell, corner = np.nonzero(chosen[patches.cells])
    apex = patches.cells[cell, corner]
    ends = patches.cells[cell[:, None], other_corners(dim + 1)[corner]]
    ends = np.take_along_axis(ends, np.argsort(keys[ends], axis=1), axis=1)
    order = np.lexsort([*keys[ends].T, apex])
    edges = patches.x[ends[order]] - patches.x[apex[order], None]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    start = np.concatenate([[0], np.cumsum(np.bincount(apex, minlength=patches.local))])
    return start, np.pad(edges, ((0, 0), (0, 3 - dim), (0, 0)))


def _pinned_vertices(domain: Domain, pinned: Any) -> Bools:
    held, comm = np.zeros(len(domain._x), bool), domain.mesh.comm
    if callable(pinned):
        with together(comm):
            marks = np.asarray(pinned(domain._x.T.copy()))
            if marks.shape != held.shape:
                raise ValueError(
                    "pinned must return one boolean for each column of its (3, n) argument, "
                    f"but returned shape {marks.shape} for n = {len(held)}."
                )
        held |= marks.astype(bool)
    elif pinned is not None and np.size(pinned):
        points = as_points(pinned, domain._dim)
        rows, cells, weights, _ = locate_all(domain, points, "pinned points")
        nearest = domain._cells[cells, weights.argmax(axis=1)]
        rounding = 4 * domain._eps * np.abs(points[rows])
        same = (np.abs(domain._x[nearest, : domain._dim] - points[rows]) <= rounding).all(axis=1)
        astray = rows[~same & (weights.max(axis=1) < 1 - 1e-4)]
        first = comm.allreduce(int(astray.min(initial=len(points))), op=MPI.MIN)
        if first < len(points):
            raise ValueError(
                f"The pinned point in row {first}, {show(points[first])}, is not a vertex of the "
                "mesh. Give vertices, or a function that marks them."
            )
        held[nearest] = True
    return domain._vertices.combine(held, np.logical_or)
