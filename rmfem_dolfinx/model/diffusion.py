"""The model problem −∇·(κ∇u) + c u = f, assembled by DOLFINx and solved by PETSc."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from .._forms import compile_form
from .._types import Bools, Expr, Floats, Form, Ints, Options, rule_degree, show
from ..mesh.domain import MeshLike
from ..mesh.grid import Grid, as_grid
from .boundary import BoundaryData
from .coefficients import CellDatum, cell_datum
from .conditions import RobinData, boundary_conditions
from .data import Datum, degree_for, top_quadrature_degree
from .discrete import NEEDS_TIMES, DiscreteProblem, FluxTerms, Singularities
from .flux import diffusive_flux
from .linear_system import LinearSystem
from .matrices import Operator
from .points import PointLoads, PointSource
from .requirements import DatumError
from .series import varies_in_time
from .uniqueness import require_fixed_level


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The problem m ∂u/∂t − ∇·(κ∇u) + c u = f, stated apart from any mesh.

    A datum is a number, a ``fem.Constant``, a ``fem.Function`` on any mesh of the domain, a
    function from UFL's ``x`` to a UFL expression, a ``numpy_function``, or a dict of those. A key
    of the dict is a tag, a physical name, a locator, or a tuple of them. Each solve reads
    ``Constant``s and ``Function``s anew.

    It is steady unless it has a capacity, or a datum that is a ``Series`` or a ``time_function``.
    Then it starts at t = 0, and ``evolve`` solves it.

    Args:
        kappa: Positive, or a symmetric positive definite matrix. A dict must cover every cell.
        source: f. It is zero on cells that a dict leaves out.
        dirichlet: u on the boundary. A plain datum covers all that ``neumann`` and ``robin`` do
            not name; a dict leaves the rest insulated. Where two parts meet, the later one holds.
        neumann: The inward flux κ∇u·n, with n the outward normal.
        petsc_options: Options that override ours, which are Cholesky for small systems and
            CG with multigrid for large ones.
        quadrature_degree: The degree for all integrals. By default it is UFL's estimate, at
            most 6 or 2 ``degree`` + 2; and 2 for the P1 stiffness matrix of an inverse problem.
        robin: By facets, a pair ``(h, u_ambient)`` of data for an inward flux h (u_ambient − u).
            A plain pair covers all that the other two do not name.
        reaction: c, not negative. It is zero on cells that a dict leaves out.
        point_sources: Pairs ``(point, strength)``, of numbers, ``Constant``s or ``Series``.
        degree: Of the elements: 1 to 4.
        capacity: m, not negative, such as ρ c or a storage coefficient. It is zero on cells that a
            dict leaves out.
        initial: u at t = 0; or ``"steady"``, for the steady solution with the data just before it.
    """

    kappa: Datum = 1.0
    source: Datum = 0.0
    dirichlet: Datum = 0.0
    neumann: Datum = None
    petsc_options: Options | None = None
    quadrature_degree: int | None = None
    _: KW_ONLY
    robin: RobinData = None
    reaction: Datum = 0.0
    point_sources: Sequence[PointSource] | None = None
    degree: int = 1
    capacity: Datum = 0.0
    initial: Datum = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.degree, bool) or self.degree not in (1, 2, 3, 4):
            raise ValueError(f"degree must be 1, 2, 3 or 4, not {self.degree!r}.")
        if self.quadrature_degree is not None:
            rule_degree(self.quadrature_degree, self.degree)
        if isinstance(self.initial, str) and self.initial != "steady":
            raise ValueError(f'initial must be a datum or "steady", not {self.initial!r}.')
        if not (_is_zero(self.initial) or is_transient(self)):
            raise ValueError("A Diffusion with an initial value needs a capacity. Is it missing?")

    def solve(self, mesh: MeshLike) -> fem.Function:
        """Return the solution, or raise ``SolveError``. Collective.

        A mesh with float32 coordinates is solved on a float64 copy that shares its topology.
        """
        with closing(DiscreteDiffusion(self, as_grid(mesh).in_double())) as system:
            return system.solve()


def is_transient(problem: Diffusion) -> bool:
    """Tell whether a problem has a capacity, or data that vary in time."""
    return not _is_zero(problem.capacity) or varies_in_time(vars(problem))


def _is_zero(datum: Datum) -> bool:
    return isinstance(datum, Real) and datum == 0


class DiscreteDiffusion(DiscreteProblem):
    """A steady ``Diffusion`` on a mesh that may move between solves. All is collective.

    Making one compiles nothing.

    Args:
        problem: The problem.
        grid: The mesh.
        factor: A UFL expression that multiplies κ.
        peers: As for ``Operator``.

    Attributes:
        dofs: The dof at each row of ``mesh.geometry.x``.
    """

    is_linear = is_positive = True
    kappa: CellDatum
    source: CellDatum

    def __init__(
        self,
        problem: Diffusion,
        grid: Grid,
        factor: Expr = None,
        peers: list[Operator] | None = None,
    ) -> None:
        if is_transient(problem):
            raise ValueError(NEEDS_TIMES)
        self.problem, self.grid, self._factor, self._peers = problem, grid, factor, peers
        self.kappa = cell_datum(grid, "kappa", problem.kappa, self.degree)
        self.source = cell_datum(grid, "source", problem.source, self.degree)
        self.reaction = cell_datum(grid, "reaction", problem.reaction, self.degree)
        self.space = fem.functionspace(grid.mesh, ("Lagrange", int(problem.degree)))
        conditions = boundary_conditions(
            grid, problem.dirichlet, problem.neumann, problem.robin, self.degree
        )
        self.boundary = BoundaryData(grid, self.space, conditions)
        self.point_loads = PointLoads(grid, problem.point_sources)
        self.point_loads.now()
        self.dofs = self.boundary.vertex_dofs
        self._data = (self.kappa, self.source, self.reaction, self.boundary)
        self.regions = [region for datum in self._data for region in datum.regions]
        self._anchors: Bools = np.zeros(0, bool)
        self._operator: LinearSystem | None = None
        if not self._absorbing and not self.boundary.robin:
            require_fixed_level(grid, self.boundary.dirichlet_vertices)

    @property
    def _absorbing(self) -> list[CellDatum]:
        """The coefficients that fix the level of u wherever they are positive."""
        return [] if self.reaction.vanishes else [self.reaction]

    def _degree(self, datum: CellDatum, extra: int) -> int:
        return self.problem.quadrature_degree or self.grid.added_quadrature + min(
            datum.degree + extra, top_quadrature_degree(self.degree)
        )

    @cached_property
    def _lower_terms(self) -> tuple[list[Form], Form]:
        """The reaction's and the Robin conditions' parts of the bilinear form, and the load."""
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        mesh, degree = self.grid.mesh, self.problem.quadrature_degree
        left, right = self.boundary.terms(u, v, degree)
        if not self.reaction.vanishes:
            left.append(self.reaction.ufl() * u * v * ufl.dx(mesh, degree=self.reaction_degree))
        return left, sum(right, self.source.ufl() * v * ufl.dx(mesh, degree=self.source_degree))

    @property
    def degree(self) -> int:
        """The degree of the elements."""
        return int(self.problem.degree)

    @property
    def other_terms(self) -> Form | None:
        """The bilinear form without its stiffness, if anything is left."""
        terms = self._lower_terms[0]
        return sum(terms[1:], terms[0]) if terms else None

    @cached_property
    def source_degree(self) -> int:
        """The degree of the source's quadrature rule."""
        return self.problem.quadrature_degree or self.grid.added_quadrature + degree_for(
            self.source.ufl(), self.degree, self.degree
        )

    @property
    def reaction_degree(self) -> int:
        """The degree of the reaction's quadrature rule."""
        return self._degree(self.reaction, 2 * self.degree)

    def bilinear(self, kappa: Expr, degree: int) -> Form:
        """Return the bilinear form for this conductivity, and this rule for its term."""
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        dx = ufl.dx(self.grid.mesh, degree=degree)
        return sum(self._lower_terms[0], ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * dx)

    @property
    def conductivity(self) -> Expr:
        """κ with its factor."""
        return self.kappa.ufl() if self._factor is None else self._factor * self.kappa.ufl()

    @property
    def stiffness_degree(self) -> int:
        """The degree of the stiffness's quadrature rule."""
        if self._factor is not None:
            return self.problem.quadrature_degree or 2 * self.degree
        return self._degree(self.kappa, 2 * self.degree - 2)

    @cached_property
    def _load(self) -> fem.Form:
        return compile_form(self._lower_terms[1])

    def refresh(self) -> None:
        """Sample the data again where UFL cannot evaluate them."""
        for datum in self._data:
            datum.refresh()

    def check(self) -> None:
        """Refuse coefficients that, as they now stand, leave no unique solution."""
        self.kappa.means(self.stiffness_degree)
        if not self._absorbing and not self.boundary.robin:
            return
        grid, anchors = self.grid, np.zeros(len(self.grid.x), bool)
        for datum in self._absorbing:
            anchors[grid.cells[datum.means(self._degree(datum, 2)) > 0]] = True
        anchors = grid.vertices.combine(anchors, np.logical_or)
        anchors |= self.boundary.dirichlet_vertices | self.boundary.robin_vertices()
        if grid.comm.allreduce(not np.array_equal(anchors, self._anchors), op=MPI.LOR):
            require_fixed_level(grid, anchors)
            self._anchors = anchors

    def load(self) -> Floats:
        """Return the load vector, point sources included, in the order of the space.

        It is without Dirichlet values, and complete at the dofs that this rank owns.
        """
        b = fem.assemble_vector(self._load)
        if len(self.point_loads):
            b.array[:] += self.point_loads.vector(self.space)
        b.scatter_reverse(la.InsertMode.add)
        if self.grid.comm.allreduce(int(not np.isfinite(b.array).all())):
            self.source.means(self.source_degree)  # Names the place, if the source is at fault.
            raise DatumError("source, neumann and robin must be finite, but one of them is not.")
        return b.array

    @property
    def operator(self) -> LinearSystem:
        """Its matrix and solution."""
        if self._operator is None:
            self._operator = LinearSystem(
                self.jacobian, self.boundary, self.problem.petsc_options, self._peers
            )
        return self._operator

    def operator_for(self, bilinear: Form) -> Operator:
        """Return a new matrix of another symmetric positive definite form."""
        return LinearSystem(bilinear, self.boundary, self.problem.petsc_options)

    def solve(self) -> fem.Function:
        """Solve for the mesh and data as they now stand. Each call returns the same function."""
        self.refresh()
        self.check()
        self.operator.update_data(self.load())
        self.operator.assemble()
        self.operator.solve()
        return self.u

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self.operator.u

    @cached_property
    def jacobian(self) -> Form:
        """The bilinear form."""
        return self.bilinear(self.conductivity, self.stiffness_degree)

    @cached_property
    def residual(self) -> Form:
        """The bilinear form at u, less the load."""
        return ufl.action(self.jacobian, self.u) - self._lower_terms[1]

    @property
    def dirichlet_facets(self) -> Bools:
        """Which local facets have Dirichlet data."""
        none = np.zeros_like(self.grid.facets.exterior)
        return np.logical_or.reduce([none, *(part.where for part in self.boundary.dirichlet)])

    def dirichlet_values(self) -> Floats:
        """Read all data as they now stand, and return the Dirichlet values."""
        self.refresh()
        return self.boundary.dirichlet_values()

    def dirichlet_formulas(self) -> list[tuple[Ints, Expr]]:
        """Return the dofs and the formula of each Dirichlet part that is no plain number."""
        return [
            (np.flatnonzero(self.boundary.dofs_on(where)), datum)
            for where, datum in self.boundary.dirichlet
            if not isinstance(datum, np.ndarray)
        ]

    def absorption(self) -> CellDatum | None:
        """Return the reaction coefficient, unless it is zero."""
        return None if self.reaction.vanishes else self.reaction

    def flux(self, facets: Bools, component: int | None = None) -> FluxTerms:
        """Return the residual tested with 1 on Dirichlet facets; on others, what the data give."""
        if component:
            raise ValueError(f"Flux asks for component {component}, but a Diffusion has just one.")
        density = ufl.dot(self.conductivity * ufl.grad(self.u), ufl.FacetNormal(self.grid.mesh))
        return diffusive_flux(self, self.boundary, density, facets)

    def singularities(self) -> Singularities:
        """Return the point sources and the jumps in the Dirichlet data. In 1D both are harmless."""
        if self.grid.dim == 1:
            return super().singularities()
        sources, strengths = self.point_loads.now()
        places, cause = sources[strengths != 0], ""
        if len(places):
            cause = f"the point source at {show(places[0])}"
        if len(self.boundary.dirichlet) > 1 and (jumps := self.boundary.dirichlet_jumps()):
            size, *largest = max((size, *place) for place, size in jumps)
            places = np.vstack([places, *(place for place, _ in jumps)])
            cause = f"a jump of {size:.3g} in the Dirichlet data at {show(largest)}"
        return Singularities(places, cause)

    def close(self) -> None:
        """Free PETSc's objects."""
        if self._operator is not None:
            self._operator.close()
