"""The error of a goal: residuals weighted by the surplus of the solution and of its adjoint."""

import numpy as np
import ufl
from dolfinx import fem, la

from .. import _compat
from .._types import Bools, Floats, Form
from ..mesh.patches import Patches
from ..mesh.simplex import barycentric, cell_diameters, cell_gradients
from ..model.diffusion import System
from ..model.goals import Goal, pose_goal
from ..model.interface import Posed
from ..model.nodes import cell_dofs, lagrange_space, nodes_of, on_sides
from .gap import Gap, averaged, gap_motion, gap_of
from .materials import materials
from .norms import CellIntegrals, by_cell, degree_of, with_rules
from .shape_change import shape_change
from .surplus import lagrange, less_interpolant, surplus, table

#: The share of the contributions' summed sizes that an error bar keeps, however they cancel.
_UNCANCELLED = 0.25


class Weighing:
    """A problem solved with its adjoint. It outlives the problem's solver. Collective.

    Attributes:
        u: The solution.
        adjoint: The goal's sensitivity to a source, ``(owned cells, nodes, components)``.
        value: The goal of ``u``.
        error: The estimate of the true value less that.
        bar: Its size, or more where large contributions cancel.
        sizes: The size of each owned cell's contribution.
        noise: The error that rounding could explain.
    """

    def __init__(self, posed: Posed, goal: Goal) -> None:
        if (equation := posed.equation()) is None:
            raise TypeError(
                "A goal's error needs the equation, and a plain Function has none. Let the "
                "problem return an rm.WeakForm."
            )
        self.grid, self.degree, u = posed.grid, degree_of(equation.u), equation.u
        self.posed, self.u = posed, posed.solve()
        self._equation, self._goal = equation, pose_goal(goal, posed, u)
        value = self._goal.value()
        self._space = space = lagrange_space(u.function_space, self.degree + 1)
        self._dofs = cell_dofs(space, slice(len(self.grid.cells)))
        # Each cell takes an equal part of what belongs to a node.
        ones = np.bincount(self._dofs.ravel(), minlength=len(fem.Function(space).x.array))
        self._shares = 1 / _summed(self._space, ones)[self._dofs]
        v = ufl.TestFunction(space)
        slope = sum(self._assembled(ufl.derivative(f, u, v)) for f in self._goal.forms)
        slope = slope * self._shares
        self._z, pull = fem.Function(u.function_space), self._restricted(slope)
        self._z.x.array[:] = equation.solve(pull, transposed=True)
        self._applied = ufl.replace(equation.residual, {equation.residual.arguments()[0]: self._z})
        test, trial = equation.jacobian.arguments()
        self._dual = slope - self._shares * self._assembled(
            ufl.replace(equation.jacobian, {test: self._z, trial: v})
        )
        self._primal = -self._shares * self._assembled(ufl.replace(equation.residual, {test: v}))
        if len(equation.points):
            self._primal += (
                self._shares * _summed(self._space, equation.points.vector(space))[self._dofs]
            )
        patches = Patches(self.grid)
        labels = materials(patches, posed.kappa if isinstance(posed, System) else equation.jacobian)
        self.adjoint = by_cell(self._z, self.grid)
        if self._goal.lift is not None:  # Only the difference is smooth.
            self.adjoint = self.adjoint - by_cell(self._goal.lift, self.grid)
        self._values = np.concatenate([by_cell(u, self.grid), self.adjoint], axis=2)
        self._surplus = surplus(patches, labels, self.degree, self._values)

        gap = gap_of(self.grid)
        at_vertices = self._at_vertices(self._contributions(gap))
        moved = 0 * at_vertices[:, 0] if gap is None else self.gap_error(gap)
        comm, sizes = self.grid.comm, np.abs(at_vertices).sum(axis=1) + np.abs(moved)
        error = comm.allreduce(at_vertices.sum() + moved.sum())
        total = max(abs(error), _UNCANCELLED * comm.allreduce(sizes.sum()))
        self.noise = 1e-11 * comm.allreduce(np.abs(pull * u.x.array).sum())
        if not np.isfinite([value, total]).all():
            raise ValueError(
                f"The goal is {value}, with an error of {error}. It, and its derivative by the "
                "solution, must be finite."
            )
        self.value, self.error, self.bar, self.sizes = value, float(error), float(total), sizes

    def _assembled(self, form: Form) -> Floats:
        """Return a form of the higher space at the nodes of each cell, by a better rule."""
        form = ufl.algorithms.expand_derivatives(form)
        if not isinstance(form, ufl.Form) or not form.arguments():
            return np.zeros(self._dofs.shape)
        compiled = _compat.form(
            with_rules(form, lambda given: None if given is None else given + 2)
        )
        return _summed(self._space, fem.assemble_vector(compiled).array)[self._dofs]

    def _lowered(self, shares: Floats) -> Floats:
        """Turn the cells' shares of a form into those that it has on u's own space."""
        return table(self.grid.dim, self.degree, nodes_of(self._space)).T @ shares

    def _restricted(self, shares: Floats) -> Floats:
        u = self._equation.u
        dofs = cell_dofs(u.function_space, slice(len(self.grid.cells)))
        return np.bincount(dofs.ravel(), self._lowered(shares).ravel(), len(u.x.array))

    def _contributions(self, gap: Gap | None) -> Floats:
        """Return each cell's share of the error at each node of the higher space."""
        count, missed = self._dofs.shape[2], self._surplus
        if gap is not None:  # What a cell misses once it is bent onto its shape.
            missed = missed + self._bending(gap_motion(self.grid, gap))
        w_u, w_z = (
            averaged(self._space, self._dofs, part).x.array[self._dofs]
            for part in (missed[..., :count], missed[..., count:])
        )
        held, varying = self._dirichlet_nodes()
        share = self._primal_share()[:, :, None]
        free = share * self._primal * w_z + (1 - share) * self._dual * w_u
        terms = np.where(held, self._dual * w_u * varying, free).sum(axis=2)
        # What quadrature and the solver left of the residual in u's own space.
        u = self._equation.u
        left = fem.Function(u.function_space).x
        left.array[:] = self._restricted(self._primal)
        left.scatter_reverse(la.InsertMode.add)
        left.scatter_forward()
        left.array[self._equation.fixed] = 0
        dofs = cell_dofs(u.function_space, slice(len(self.grid.cells)))
        cells_at = _summed(u.function_space, np.bincount(dofs.ravel(), minlength=len(left.array)))[
            dofs
        ]
        own = (left.array[dofs] / cells_at * self.adjoint).sum(axis=2)
        return terms @ barycentric(nodes_of(self._space)) + own @ barycentric(
            nodes_of(u.function_space)
        )

    def _at_vertices(self, terms: Floats) -> Floats:
        """Sum the terms of each vertex, as a partition of unity does, and deal them out evenly."""
        grid = self.grid
        sums = np.column_stack(
            [np.bincount(grid.cells.ravel(), w, len(grid.x)) for w in (terms.ravel(), None)]
        )
        total, cells = grid.vertices.combine(sums, np.add)[grid.cells].transpose(2, 0, 1)
        return total / cells

    def _bending(self, motion: fem.Function) -> Floats:
        """Return ∇u·V less its interpolant, for the solution and the adjoint."""
        grid, dim, nodes = self.grid, self.grid.dim, nodes_of(self._space)
        moves = by_cell(motion, grid)
        cells, result = np.flatnonzero(moves.any(axis=(1, 2))), np.zeros_like(self._surplus)
        hats = cell_gradients(grid.x, grid.cells[cells])[1]
        steps = table(dim, 2, nodes) @ moves[cells] @ hats[:, 1:].mT
        slopes = lagrange(dim, self.degree).tabulate(1, nodes)[1:, :, :, 0]
        rates = np.einsum("cpk,kpn,cnm->cpm", steps, slopes, self._values[cells], optimize=True)
        result[cells] = less_interpolant(dim, self.degree) @ rates
        return result

    def _dirichlet_nodes(self) -> tuple[Bools, Bools]:
        """Tell which dofs of the higher space have Dirichlet data, and where those vary."""
        grid, equation, u = self.grid, self._equation, self._equation.u
        cells, sides = np.nonzero(equation.walls[grid.cell_facets])
        fixed = np.zeros(len(u.x.array), bool)
        fixed[equation.fixed] = True

        def on(space: fem.FunctionSpace) -> np.ndarray:
            nodes = np.nonzero(on_sides(nodes_of(space)))[1].reshape(grid.dim + 1, -1)
            return np.take_along_axis(cell_dofs(space, cells), nodes[sides, :, None], axis=1)

        own, higher = on(u.function_space), on(self._space)
        held = fixed[own].all(axis=1)
        varying = held & (np.ptp(u.x.array[own], axis=1) > 1e-12 * np.abs(u.x.array[own]).max(1))
        marks = []
        for chosen in held, varying:
            mark = np.zeros(len(fem.Function(self._space).x.array))
            mark[higher[np.broadcast_to(chosen[:, None], higher.shape)]] = 1
            marks.append(_summed(self._space, mark)[self._dofs] > 0)
        return marks[0], marks[1]

    def _primal_share(self) -> Floats:
        """Return the weight of u's residual at each node: ½, but for near a singular point.

        No fit follows the adjoint near the goal's point, or the solution near a point source.
        """
        grid, sources = self.grid, self._equation.points.now()[0]
        share = np.full(len(grid.x), 0.5)
        if self._goal.place is not None or len(sources):
            sizes = np.zeros(len(grid.x))
            np.maximum.at(sizes, grid.cells, cell_diameters(grid.x, grid.cells)[:, None])
            reach = 3 * grid.vertices.combine(sizes, np.maximum)

            def nearness(points: Floats) -> Floats:
                gaps = [np.linalg.norm(grid.x[:, : grid.dim] - p, axis=1) for p in points]
                return (reach / np.maximum(np.min(gaps, axis=0), 1e-6 * reach)) ** 4 if gaps else 0

            goal = nearness([] if self._goal.place is None else [self._goal.place])
            source = nearness(sources)
            share = (0.5 + source) / (1 + source + goal)
        return share[grid.cells] @ barycentric(nodes_of(self._space)).T

    def gap_error(self, gap: Gap) -> Floats:
        """Return each owned cell's part of what closing the gap changes, to first order."""
        grid, equation, goal = self.grid, self._equation, self._goal
        motion = gap_motion(grid, gap)
        carried = (equation.u, self._z, *goal.carried)
        forms = [-self._applied, *goal.forms]
        total = sum(shape_change(grid, form, motion, carried) for form in forms)
        for form in goal.drift(motion):
            total = total + CellIntegrals(grid, form)()
        if self.degree == 2 and equation.formulas:  # Their nodes move, and so take other values.
            space, change = equation.u.function_space, np.zeros(len(equation.u.x.array))
            for dofs, formula in equation.formulas:
                rate = fem.Function(space)
                step = ufl.dot(ufl.grad(formula), motion)
                rate.interpolate(_compat.expression(grid.mesh, step, nodes_of(space)))
                rate.x.scatter_forward()
                change[dofs] = np.nan_to_num(rate.x.array[dofs], posinf=0, neginf=0)
            dofs = cell_dofs(space, slice(len(grid.cells)))
            total = total + (self._lowered(self._dual) * change[dofs]).sum(axis=(1, 2))
        return total


def _summed(space: fem.FunctionSpace, parts: Floats) -> Floats:
    """Return the sum of the ranks' parts of a vector. Collective."""
    vector = fem.Function(space).x
    vector.array[:] = parts
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array
