"""Adapt a problem of your own: plane-strain elasticity on a bracket that carries a load."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from common import Demo, comm, select
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import quadrants

CLAMPED, LOADED = 1, 2
YOUNG, POISSON = 210e9, 0.3


def bracket() -> rm.Domain:
    """Return an L, bolted to the ceiling by one leg and loaded at the end of the other."""
    mesh = quadrants(comm, 4, (None, 1, 1, 1)).mesh
    clamped = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 1))
    loaded = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    facets = np.concatenate([clamped, loaded])
    values = np.repeat(np.int32([CLAMPED, LOADED]), [len(clamped), len(loaded)])
    return rm.Domain(
        mesh, facet_tags=dmesh.meshtags(mesh, 1, np.sort(facets), values[np.argsort(facets)])
    )


def displacement(domain: rm.Domain, degree: int = 1) -> fem.Function:
    """Solve on any mesh. This is ordinary DOLFINx; the tags come along with each refinement."""
    space = fem.functionspace(domain.mesh, ("Lagrange", degree, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mu = YOUNG / (2 * (1 + POISSON))
    stress = (
        2 * mu * (ufl.sym(ufl.grad(u)) + POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(2))
    )
    ds = ufl.Measure("ds", subdomain_data=domain.facet_tags)
    domain.mesh.topology.create_connectivity(1, 2)
    held = fem.locate_dofs_topological(space, 1, domain.facet_tags.find(CLAMPED))
    return LinearProblem(
        ufl.inner(stress, ufl.grad(v)) * ufl.dx,
        -1e6 * v[1] * ds(LOADED),
        bcs=[fem.dirichletbc(np.zeros(2), held, space)],
        u=fem.Function(space, name="displacement"),
        petsc_options_prefix="bracket_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    ).solve()


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo = Demo(__file__, __doc__, argv)
    sags = []

    def sag(uh: fem.Function) -> float:
        return -min(comm.allgather(uh.x.array[1::2].min(initial=0)))

    # In bending, most of the gradient is rigid rotation, so the tolerance has to be tight.
    tol = demo.size(0.012, 0.006)
    run = rm.adapt(
        displacement, bracket(), tol=tol, callback=lambda r: sags.append(sag(r.solution))
    )
    reference = sag(displacement(run.domain, degree=2))
    demo.say(run.history)
    demo.say(
        f"The tip sags by {sags[-1] * 1e3:.4f} mm; the first mesh said {sags[0] * 1e3:.4f} mm."
    )
    demo.say(f"Quadratic elements on the last mesh say {reference * 1e3:.4f} mm.")
    rm.plot.export(demo.out / "bracket.pvd", run.solution, run.estimate.indicators)
    if demo.renders():
        plotter = demo.panels(1, 2, 700)
        rm.plot.solution(run.solution, plotter=select(plotter, 0, 0), show_edges=False)
        rm.plot.indicators(run.estimate, plotter=select(plotter, 0, 1))
        demo.save("bracket", plotter)
    return demo.finish({"converged": run.converged, "sag": sags, "reference": reference})


if __name__ == "__main__":
    main()
