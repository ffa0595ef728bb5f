"""The model problem −∇·(κ∇u) = f, assembled by DOLFINx and solved by PETSc."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from .. import _compat
from .._types import Expr, Floats, Options, whole
from ..mesh.domain import MeshLike
from ..mesh.grid import Grid, as_grid
from ..mesh.p1 import vertex_dofs
from .boundary import BoundaryData
from .data import CellDatum, Datum, degree_for
from .solver import Solver, solver_options


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The problem −∇·(κ∇u) = f, stated apart from any mesh.

    Each datum is a number, a function from UFL's ``x`` to a UFL expression, or a dict of those
    by tag or physical name.

    Args:
        kappa: Positive, or a symmetric positive definite matrix. A dict must cover every cell.
        source: f. It is zero on cells that a dict leaves out.
        dirichlet: u on the boundary. A plain datum covers all that ``neumann`` does not name; a
            dict leaves the rest insulated. Where two parts meet, the later one holds.
        neumann: The inward flux κ∇u·n, with n the outward normal.
        petsc_options: Options that override ours, which are Cholesky for small systems and
            CG with multigrid for large ones.
        quadrature_degree: The degree for all integrals. By default it is UFL's estimate, at
            most 6; and 2 for the stiffness matrix of an inverse problem.
    """

    kappa: Datum = 1.0
    source: Datum = 0.0
    dirichlet: Datum = 0.0
    neumann: Datum = None
    petsc_options: Options | None = None
    quadrature_degree: int | None = None

    def __post_init__(self) -> None:
        if self.quadrature_degree is not None:
            whole("quadrature_degree", self.quadrature_degree)

    def solve(self, mesh: MeshLike) -> fem.Function:
        """Return the P1 solution, or raise ``SolveError``. Collective.

        A mesh with float32 coordinates is solved on a float64 copy that shares its topology.
        """
        with closing(System(self, as_grid(mesh).in_double())) as system:
            return system.solve()


class System:
    """A ``Diffusion`` on one mesh, whose vertices may move between solves. All is collective."""

    def __init__(self, problem: Diffusion, grid: Grid) -> None:
        self.problem, self.grid = problem, grid
        self.diffusion: Diffusion | None = problem
        self.kappa = CellDatum(grid, "kappa", problem.kappa)
        self._source = CellDatum(grid, "source", problem.source)
        self.boundary = BoundaryData(grid, problem.dirichlet, problem.neumann)
        self.space = fem.functionspace(grid.mesh, ("Lagrange", 1))
        self.dofs = vertex_dofs(self.space)
        v, degree = ufl.TestFunction(self.space), problem.quadrature_degree
        source = self._source.ufl()
        self._source_degree = degree or degree_for(source, 1)
        load = source * v * ufl.dx(grid.mesh, degree=self._source_degree)
        self._load = _compat.form(sum(self.boundary.flux_terms(v, degree), load))
        self._linear: LinearSystem | None = None

    def load(self) -> Floats:
        """Return the load vector, without Dirichlet values, in the order of the space."""
        b = fem.assemble_vector(self._load)
        b.scatter_reverse(la.InsertMode.add)
        if self.grid.comm.allreduce(int(not np.isfinite(b.array).all())):
            self._source.means(self._source_degree)  # Names the place, if the source is at fault.
            raise ValueError("source and neumann must be finite, but one of them is not.")
        return b.array

    def solve(self) -> fem.Function:
        """Solve on the mesh as it now stands. Each call returns the same ``Function``."""
        degree = self.problem.quadrature_degree or self.kappa.degree
        self.kappa.means(degree)  # Refuses a κ that is not positive.
        if self._linear is None:
            self._linear = LinearSystem(self, self.kappa.ufl(), degree)
        self._linear.update_data(self.load())
        self._linear.assemble()
        self._linear.solve()
        return self._linear.u

    def close(self) -> None:
        """Free PETSc's objects."""
        if self._linear is not None:
            self._linear.close()


class LinearSystem:
    """The PETSc matrix, vectors and solver of a ``System``, for a given conductivity."""

    def __init__(self, system: System, kappa: Expr, degree: int) -> None:
        # Not the system itself: a cycle would hold the mesh's communicators until Python collects.
        space, self._dofs, self._boundary = system.space, system.dofs, system.boundary
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        dx = ufl.dx(space.mesh, degree=degree)
        self.form = _compat.form(ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * dx)
        self.u, self._given = fem.Function(space, name="u"), fem.Function(space)
        self.fixed = np.sort(system.dofs[system.boundary.fixed])
        self._bc = fem.dirichletbc(self._given, self.fixed)
        self.matrix = petsc.create_matrix(self.form)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.x, self.b = self.matrix.createVecs()
        self.options = solver_options(self.matrix, system.grid.dim, system.problem.petsc_options)
        self._work = fem.Function(space).x

    @cached_property
    def solver(self) -> Solver:
        """The solver for the matrix as last assembled."""
        return Solver(self.matrix, self.options)

    def update_data(self, load: Floats) -> None:
        """Take the load, and evaluate the Dirichlet values on the mesh as it now stands."""
        self._load = load
        self._load[self.b.getLocalSize() :] = 0
        self._given.x.array[self._dofs] = self._boundary.values()

    def assemble(self) -> None:
        """Assemble the system for the solution less its Dirichlet values."""
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.form, bcs=[self._bc])
        self.matrix.assemble()
        self._work.array[:] = self._load
        fem.apply_lifting(self._work.array, [self.form], [[self._bc]])
        self.set_rhs(self._work.array)

    def set_rhs(self, parts: Floats) -> None:
        """Set ``b`` to the sum of the ranks' ``parts``, and to zero at Dirichlet vertices."""
        self._work.array[:] = parts
        self._work.scatter_reverse(la.InsertMode.add)
        self._work.array[self.fixed] = 0
        self.b.array[:] = self._work.array[: self.b.getLocalSize()]

    def solve_free(self, solver: Solver | None = None) -> Floats:
        """Solve for ``b``, and return the result with its ghosts."""
        (solver or self.solver).solve(self.b, self.x)
        self._work.array[: self.x.getLocalSize()] = self.x.array_r
        self._work.scatter_forward()
        self._work.array[self.fixed] = 0
        return self._work.array.copy()

    def solve(self, solver: Solver | None = None) -> None:
        """Solve the assembled system into ``u``."""
        self.u.x.array[:] = self.solve_free(solver) + self._given.x.array

    def close(self) -> None:
        """Free PETSc's objects now, since the garbage collector cannot on several ranks."""
        if "solver" in vars(self):
            self.solver.destroy()
        for item in (self.matrix, self.x, self.b):
            item.destroy()
