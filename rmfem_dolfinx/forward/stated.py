"""A user's model, called once on one mesh, with unknowns that are changed in place."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import NoReturn

import numpy as np
from dolfinx import fem

from .._parallel import together
from .._types import Floats
from ..mesh.grid import Grid, Region, View
from ..mesh.p1 import set_cell_values
from ..mesh.simplex import barycentric, quadrature
from ..model.diffusion import Diffusion
from ..statistics.fields import borders
from ..statistics.priors import field_of
from ..statistics.readings import Key, of_experiment
from ..statistics.unknowns import listed
from .black_box import UserSolver
from .likelihood import Likelihood
from .maps import basis_at

#: What a user may pass for the model of an inverse problem.
InverseModel = Diffusion | Mapping[str, Diffusion] | Callable[..., object]


class _Number(fem.Constant):
    """A named unknown, which notes whether its value of the moment has been taken."""

    taken = False

    @property
    def value(self) -> Floats:
        self.taken = True
        return super().value

    @value.setter
    def value(self, new: Floats) -> None:
        super().value[...] = new


class _UnknownNameError(KeyError, ValueError):
    """A missing key to the model, and bad input to whoever called it."""

    __str__ = ValueError.__str__


class _Named(dict[str, fem.Constant | fem.Function]):
    """The unknowns as the model gets them."""

    def __missing__(self, name: str) -> NoReturn:
        raise _UnknownNameError(
            f"The model asks for unknowns[{name!r}], which the prior lacks; it has {listed(self)}."
        )


def by_experiment(stated: object, keys: Iterable[Key]) -> dict[Key, object]:
    """Return what a model states for each of the observations' keys, in their order."""
    wanted = dict.fromkeys(keys)
    if not isinstance(stated, Mapping):
        if None in wanted:
            return {None: stated}
        raise ValueError(
            f"The observations are of the experiments {listed(wanted)}, so the model must give a "
            f"dict with those keys, not one {type(stated).__name__}."
        )
    if set(stated) != set(wanted):
        theirs = "not a dict" if None in wanted else f"of {listed(wanted)}"
        raise ValueError(
            f"The model gives the experiments {listed(stated)}, but the observations are {theirs}. "
            "Both must have the same keys."
        )
    return {key: stated[key] for key in wanted}


class Stated:
    """A model on one mesh. All is collective.

    A field θ is a discontinuous P1 function that equals the prior's expansion at the points of
    the degree-2 rule. So it is exact in such forms, and accurate in any other.

    Attributes:
        models: What the model gave for each experiment.
        constants: The numbers among the unknowns, in the user's units.
        scaled: If the model was given as ``Diffusion``s, the prior of the θ that scales their κ.
            Only then may the mesh's vertices move, followed by a call of ``forget``.
    """

    def __init__(self, model: InverseModel, likelihood: Likelihood, grid: Grid, view: View) -> None:
        self.grid, self.unknowns = grid, likelihood.unknowns
        self.scaled = None if callable(model) else self.unknowns.fields["theta"]
        zero, keys = np.zeros(self.unknowns.size), likelihood.readings.experiments
        self.constants = {
            name: _Number(grid.mesh, np.float64(self.unknowns.value(name, zero)))
            for name in self.unknowns.numbers
        }
        self._bases: dict[str, Floats] = {}
        if not callable(model):
            self.models = by_experiment(model, keys)
            return
        given = self.constants | self.thetas
        named = _Named({name: given[name] for name in self.unknowns.laws if name in given})
        with together(grid.comm, may_communicate=True):
            try:
                stated = model(view(grid), named if self.unknowns.named else given["theta"])
            finally:  # NumPy fails on a Constant in ways that hide the cause.
                self._require_live()
            self.models = by_experiment(stated, keys)
            for key, one in self.models.items():
                if not callable(getattr(one, "solve", None)):
                    raise TypeError(
                        f"The model{of_experiment(key)} must return a Diffusion, a WeakForm or "
                        "something else with a .solve() method, such as a LinearProblem, "
                        f"not {type(one).__name__}."
                    )

    def _require_live(self) -> None:
        for name, constant in self.constants.items():
            if constant.taken:
                raise TypeError(
                    f"The model turns unknowns[{name!r}] into a Python float or array, which would "
                    "freeze it: the model is called once, and the Constant is changed in place. "
                    "Use it as it is, with ufl.exp and the like in place of math's or NumPy's, or "
                    "read it only inside .solve()."
                )

    @cached_property
    def thetas(self) -> dict[str, fem.Function]:
        """The fields among the unknowns."""
        space = fem.functionspace(self.grid.mesh, ("DG", 1)) if self.unknowns.fields else None
        return {name: fem.Function(space, name=name) for name in self.unknowns.fields}

    def basis(self, name: str) -> Floats:
        """Return a field's modes at the corners of the owned cells, ``(cells, d + 1, modes)``."""
        if name not in self._bases:
            rule = quadrature(self.grid.dim, 2)[0]
            values = basis_at(self.unknowns.fields[name], self.grid, rule)
            self._bases[name] = np.linalg.inv(barycentric(rule)) @ values
        return self._bases[name]

    def regions(self) -> list[Region]:
        """Return the regions at whose borders the model or a field jumps, apart from the tags."""
        fields = [field_of(prior) for prior in self.unknowns.fields.values()]
        return [region for field in fields for region in borders(field, self.grid)]

    def forget(self) -> None:
        """Drop what depends on the places of the vertices."""
        self._bases.clear()

    def set(self, xi: Floats) -> None:
        """Give the unknowns their values at ξ."""
        for name, constant in self.constants.items():
            constant.value = self.unknowns.value(name, xi)
        for name, theta in self.thetas.items():
            set_cell_values(theta, self.basis(name) @ self.unknowns.value(name, xi))

    @cached_property
    def posed(self) -> dict[Key, UserSolver]:
        """Each experiment's problem."""
        return {key: UserSolver(one, self.grid) for key, one in self.models.items()}

    def solve(self, xi: Floats, key: Key) -> UserSolver:
        """Solve one experiment at ξ. Read it before the next, which may share its ``Function``."""
        self.set(xi)
        self.posed[key].solve()
        return self.posed[key]

    def close(self) -> None:
        """Free PETSc's objects."""
        for posed in vars(self).pop("posed", {}).values():
            posed.close()
