"""Forms of any degree on a tape, against DOLFINx's assembly of them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import DIMS, box, tagged

import rmfem_dolfinx as rm

LAWS = {"k": rm.LogNormal(2.0, 0.5), "h": rm.Uniform(1.0, 9.0), "s": rm.Normal(0.4, 0.1)}


def taped(model, domain, prior=LAWS, **reading):
    """Anchor a forward map, check it far from there, and tell whether a tape did the work."""
    mesh = getattr(domain, "mesh", domain)
    points = np.random.default_rng(0).uniform(0.05, 0.95, (6, mesh.topology.dim))
    data = rm.Observations(points, np.zeros(6), noise_std=1e-3, **reading)
    forward = rm.InverseProblem(model, prior, data).forward(domain)
    size, weights = forward._map.size, np.arange(6.0)
    xi = 2 * np.sin(np.arange(size) + 1.0)
    expected, jacobian = forward(xi), forward.jacobian(xi)
    forward._map.anchor(np.full(size, 0.1))
    np.testing.assert_allclose(forward(xi), expected, atol=1e-8 * np.abs(expected).max(), rtol=0)
    close = {"atol": 1e-5 * np.abs(jacobian).max(), "rtol": 0}
    np.testing.assert_allclose(forward.jacobian(xi), jacobian, **close)
    np.testing.assert_allclose(forward._map.pullback(xi, weights), weights @ jacobian, **close)
    return forward._map.tape is not None


def weak(residual, degree=2, shape=()):
    """Return a model that is held on the left."""

    def model(mesh, unknowns):
        space = fem.functionspace(mesh, ("Lagrange", degree, shape))
        u, v = fem.Function(space), ufl.TestFunction(space)
        left = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
        held = fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 1, left))
        return rm.WeakForm(residual(u, v, *unknowns.values()) == 0, u, [held])

    return model


@DIMS
def test_unknowns_in_every_datum_of_a_higher_degree(dim):
    def model(domain, unknowns):
        k, h, s, theta = unknowns.values()
        return rm.Diffusion(
            {"steel": k * ufl.exp(theta), "foam": lambda x: 2 + s * x[0]},
            {"steel": 3.0, "foam": lambda x: h * ufl.sin(5 * s * x[0])},
            dirichlet={"left": lambda x: 3 + s * x[dim - 1]},
            robin={"right": (lambda x: h * ufl.cos(x[dim - 1]), k)},
            reaction={"foam": k},
            point_sources=[([0.31] * dim, h)],
            degree=3 if dim == 1 else 2,
        )

    prior = LAWS | {"theta": rm.KLPrior.box([(0, 1)] * dim, alpha=0.5, modes=2)}
    assert taped(model, tagged(box(dim, 2 if dim == 3 else 4)), prior)


def test_elasticity_on_a_spring_bed():
    def residual(u, v, k, h, s):
        strain = ufl.sym(ufl.grad(u))
        stress = 2 * k * strain + h * ufl.tr(strain) * ufl.Identity(2)
        load = ufl.as_vector([s, -1])
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx + ufl.dot(0.1 * k * u - load, v) * ufl.ds

    assert taped(weak(residual, shape=(2,)), box(2, 4), direction=[0.0, 1.0])


@pytest.mark.parametrize(
    "term",
    [lambda u, k: k * u.dx(0), lambda u, k: k * u**3, lambda u, k: -30 * k * u],
    ids=["advection", "nonlinear", "indefinite"],
)
def test_what_a_tape_cannot_solve_is_assembled(term):
    def residual(u, v, k, h, s):
        return (h * ufl.dot(ufl.grad(u), ufl.grad(v)) + (term(u, k) - s) * v) * ufl.dx(degree=3)

    assert not taped(weak(residual, degree=1), box(2, 4))


def test_a_dirichlet_value_that_is_not_affine_is_assembled():
    def model(mesh, unknowns):
        k, h, s = unknowns.values()
        return rm.Diffusion(k, dirichlet=lambda x: h * ufl.exp(s * x[0]), degree=2)

    assert not taped(model, box(1, 4))
