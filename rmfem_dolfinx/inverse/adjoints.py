"""The derivatives of one experiment's readings, from its equation.

With R(u, ξ) = 0 at the free dofs, u = g(ξ) at the fixed ones and readings Q(u, ξ), they are
∂Q − B A⁻¹ ∂R. There A is the equation's Jacobian, B the derivative of Q by u, and ∂Q and ∂R include
the change in g. A sensor's ∂Q is B ∂g alone, and a flux's has more, since it holds κ.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from .._forms import compile_form
from .._types import Floats, SolveError
from ..model.observables import Observable
from ..model.requirements import DatumError
from ..statistics.readings import Key
from .parametrised import ParametrisedModel

#: In ξ, for differences of the residual. No solver's error enters those.
_RESIDUAL_STEP = 2e-5
#: Adjoint solutions are multiplied with ∂R this many at a time.
_ADJOINTS_AT_ONCE = 32


class Sensitivity:
    """Differentiates at the ξ of the experiment's last solve. All is collective.

    UFL gives ∂R for a field. A number can be anywhere, such as in a boundary value or a source's
    place, so it gets a central difference of the residual, which takes no solve.

    Args:
        model: The model.
        key: The experiment.
        observable: What it reads.
    """

    def __init__(self, model: ParametrisedModel, key: Key, observable: Observable) -> None:
        self._model, self._key, self._observable = model, key, observable
        self._comm, self._unknowns = model.grid.comm, model.unknowns
        self._equation = model.discrete[key]

    @cached_property
    def _fixed_reader(self) -> csr_array | None:
        """This rank's part of B, if the readings are B u + c at every ξ."""
        u = self._equation.u
        return self._observable.derivative(u) if self._observable.is_affine(u) else None

    def _reader(self) -> csr_array:
        """Return this rank's part of B at the last solution."""
        self._restore()
        fixed = self._fixed_reader
        return self._observable.derivative(self._equation.u) if fixed is None else fixed

    @cached_property
    def _residual(self) -> fem.Form:
        return compile_form(self._equation.residual)

    def jacobian(self, xi: Floats) -> Floats:
        """Return ``(readings, size)``, by a solve for each unknown or for each reading."""
        rates, result = self._by_differences(xi)
        for name, matrix in self._by_fields().items():
            rates[:, self._unknowns.slices[name]] = matrix @ self._model.local_basis(name)
            result[:, self._unknowns.slices[name]] = self._direct(name)
        count, reader = len(result), self._reader()
        if self._unknowns.model_size <= count:
            for j in range(self._unknowns.model_size):
                result[:, j] -= reader @ self._equation.solve_linearised(rates[:, j])
        else:
            for start in range(0, count, _ADJOINTS_AT_ONCE):
                rows = reader[start : start + _ADJOINTS_AT_ONCE].toarray()
                adjoints = [self._equation.solve_linearised(row, adjoint=True) for row in rows]
                result[start : start + _ADJOINTS_AT_ONCE] -= np.array(adjoints) @ rates
        return self._summed(result)

    def pullback(self, xi: Floats, weights: Floats) -> Floats:
        """Return ``weights @ jacobian``, by one solve."""
        z, result = self.adjoint(weights), np.zeros(len(xi))
        for j in self._differenced:
            residual, direct = self._difference(np.eye(1, len(xi), j)[0])
            result[j] = weights @ direct - z @ residual
        for name, matrix in self._by_fields().items():
            through = (z @ matrix) @ self._model.local_basis(name)
            result[self._unknowns.slices[name]] = self._direct(name, weights) - through
        return self._summed(result)

    def adjoint(self, weights: Floats) -> Floats:
        """Return the dofs of the adjoint solution for this weighted sum of the readings."""
        return self._equation.solve_linearised(weights @ self._reader(), adjoint=True)

    def _summed(self, parts: Floats) -> Floats:
        self._comm.Allreduce(MPI.IN_PLACE, parts)
        if not np.isfinite(parts).all():
            raise SolveError("The model's derivatives are not finite.")
        return parts

    def _restore(self) -> None:
        self._equation.u.x.array[:] = self._model.dofs[self._key]

    def _by_differences(self, xi: Floats) -> tuple[Floats, Floats]:
        """Return this rank's parts of ∂R and ∂Q, but for the columns that UFL gives."""
        count, dofs = len(self._observable), len(self._equation.u.x.array)
        rates, direct = np.zeros((dofs, len(xi))), np.zeros((count, len(xi)))
        for j in self._differenced:
            rates[:, j], direct[:, j] = self._difference(np.eye(1, len(xi), j)[0])
        return rates, direct

    def _difference(self, direction: Floats) -> tuple[Floats, Floats]:
        """Return this rank's parts of ∂R and ∂Q along a direction."""
        equation, sides = self._equation, []
        u, fixed = equation.u.x.array, equation.dirichlet_dofs
        self._restore()
        try:
            for sign in (1, -1):
                with self._model.nudged(sign * _RESIDUAL_STEP * direction):
                    given = equation.dirichlet_values()
                    u[fixed] = given[fixed]
                    residual = np.zeros(len(u))
                    fem.assemble_vector(residual, self._residual)
                    if len(equation.point_loads):
                        residual -= equation.point_loads.vector(equation.u.function_space)
                    sides.append((residual, self._changing_part(given)))
        except DatumError as error:
            raise SolveError(str(error)) from error
        finally:
            self._restore()
            equation.dirichlet_values()
        residual, direct = ((up - down) / (2 * _RESIDUAL_STEP) for up, down in zip(*sides))
        return residual, direct

    def _changing_part(self, dirichlet_values: Floats) -> Floats:
        """Return this rank's part of Q, less what ξ leaves alone while the free dofs are held."""
        if self._fixed_reader is not None:
            return self._fixed_reader @ dirichlet_values
        return self._observable.values(self._equation.u) * (self._comm.rank == 0)

    def _direct(self, name: str, weights: Floats | None = None) -> Floats | float:
        """Return this rank's part of ∂Q by a field's modes, or of its rows' weighted sum."""
        if self._fixed_reader is not None:
            return 0.0
        theta = self._model.thetas[name]
        rows = self._observable.derivative(self._equation.u, theta)
        rows = rows[:, theta.function_space.dofmap.list.ravel()]
        return (rows if weights is None else weights @ rows) @ self._model.local_basis(name)

    @cached_property
    def _changes(self) -> fem.FunctionSpace:
        """The fields' space, as a first component, since DOLFINx's matrices need square blocks."""
        size = self._equation.u.function_space.dofmap.index_map_bs
        return fem.functionspace(self._model.grid.mesh, ("DG", 1, (size,)))

    @cached_property
    def _forms(self) -> dict[str, fem.Form]:
        """∂R by each field that acts through the residual alone."""
        model, residual, forms = self._model, self._equation.residual, {}
        for name, theta in model.thetas.items():
            part, direction = self._unknowns.slices[name], np.zeros(self._unknowns.size)
            direction[part] = np.cos(np.arange(part.stop - part.start))
            with model.nudged(_RESIDUAL_STEP * direction):
                moved = self._equation.dirichlet_values()
            bounds = self._comm.allreduce(
                bool((moved != self._equation.dirichlet_values()).any()), MPI.LOR
            )
            if theta in residual.coefficients() and not bounds:
                change = ufl.TrialFunction(self._changes)[0]
                form = ufl.algorithms.expand_derivatives(ufl.derivative(residual, theta, change))
                if not form.empty():
                    forms[name] = compile_form(form)
        return forms

    @cached_property
    def _differenced(self) -> list[int]:
        """The entries of ξ that ``_forms`` leaves out."""
        unknowns = self._unknowns
        names = [name for name in (*unknowns.fields, *unknowns.numbers) if name not in self._forms]
        return [j for name in names for j in range(unknowns.size)[unknowns.slices[name]]]

    @cached_property
    def _matrices(self) -> dict[str, la.MatrixCSR]:
        return {name: fem.create_matrix(form) for name, form in self._forms.items()}

    def _by_fields(self) -> dict[str, csr_array]:
        """Return this rank's part of ∂R by each field's values at the corners of its cells."""
        self._restore()
        result = {}
        for name, form in self._forms.items():
            matrix, dofs = self._matrices[name], self._changes.dofmap
            matrix.data[:] = 0
            fem.assemble_matrix(matrix, form)
            result[name] = csr_array(matrix.to_scipy(ghosted=True))[:, dofs.bs * dofs.list.ravel()]
        return result
