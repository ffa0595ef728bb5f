"""Where no quadrature is exact, a form must still mean what it means to DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import SELF, box, rim_condition

import rmfem_dolfinx as rm
from rmfem_dolfinx._forms import compile_form

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def layered(degree):
    """κ jumps inside cells, and the Dirichlet value dwarfs the solution's range."""
    mesh = dmesh.create_unit_square(SELF, 4, 4)
    space, x = fem.functionspace(mesh, ("P", degree)), ufl.SpatialCoordinate(mesh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.conditional(x[1] < 0.43, 1.0, 50.0) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bc = rim_condition(space, lambda x: 300 + 0 * x[0])
    return a, ufl.sin(3 * x[1]) * v * ufl.dx, fem.Function(space), bc


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("style", ["a == L", "F == 0"])
def test_each_side_of_a_linear_equation_is_integrated_as_if_it_stood_alone(degree, style):
    a, right, u, bc = layered(degree)
    matrix = fem.assemble_matrix(fem.form(a)).to_dense()
    vector, held = fem.assemble_vector(fem.form(right)).array.copy(), bc.dof_indices()[0]
    matrix[held], vector[held] = np.eye(len(matrix))[held], 300
    equation = a == right if style == "a == L" else a * u - right == 0
    solution = rm.WeakForm(equation, u, [bc]).solve()
    np.testing.assert_allclose(solution.x.array, np.linalg.solve(matrix, vector), atol=1e-9, rtol=0)


def test_a_nonlinear_residual_with_a_jump_in_kappa_vanishes_as_dolfinx_assembles_it():
    a, right, u, bc = layered(1)
    u.x.array[:] = 300
    [term] = ufl.action(a, u).integrals()
    residual = term.integrand() * (1 + (u - 300) * 50) * ufl.dx - right
    rm.WeakForm(residual == 0, u, [bc]).solve()
    left = np.delete(fem.assemble_vector(fem.form(residual)).array, bc.dof_indices()[0])
    assert np.abs(left).max() < 1e-9


def test_a_rule_of_one_point_leaves_the_other_terms_their_own():
    x = ufl.SpatialCoordinate(mesh := box(1, 1, comm=SELF))[0]
    for one, other in (x, x**2), (x**2, x), (x**2, x**3), (x**3, x**2):
        terms = one * ufl.dx(mesh, degree=1), other * ufl.dx(mesh, degree=4)
        apart = sum(fem.assemble_scalar(fem.form(term)) for term in terms)
        assert fem.assemble_scalar(compile_form(sum(terms))) == pytest.approx(apart)


def test_the_loads_quadrature_is_in_the_bar_where_it_is_the_only_error():
    """P1 is exact at the vertices of an interval, and Gauss's rules of degree 4 and 5 are one."""

    def problem(mesh):
        space = fem.functionspace(mesh, ("P", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        source = 25 * ufl.cos(5 * ufl.SpatialCoordinate(mesh)[0])
        end = fem.locate_dofs_geometrical(space, lambda x: x[0] > 0.99)
        equation = u.dx(0) * v.dx(0) * ufl.dx == source * v * ufl.dx
        return rm.WeakForm(equation, fem.Function(space), [fem.dirichletbc(np.cos(5), end, space)])

    found = rm.estimate_goal(problem, box(1, 3), rm.Average(lambda x: x[0] < 1e-9))
    assert found.error == pytest.approx(1 - found.value, rel=0.05)
