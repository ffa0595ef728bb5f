"""The peak stress at a hole in a strip under tension, with its error bar, from your own weak form.

The hole takes a fifth of the width. The usual handbook formula gives 3.15 times the applied stress.
"""

from collections.abc import Sequence
from typing import Any

import ufl
from common import Demo, select
from dolfinx import fem

import rmfem_dolfinx as rm

YOUNG, POISSON, RADIUS = 210e3, 0.3, 0.2


def draw(model: Any) -> None:
    """A quarter of the strip. The first mesh has only a few chords on the hole."""
    occ = model.occ
    occ.cut([(2, occ.addRectangle(0, 0, 0, 3, 1))], [(2, occ.addDisk(0, 0, 0, RADIUS, RADIUS))])
    occ.synchronize()
    model.addPhysicalGroup(2, [1], name="steel")
    for name, x, y in ("x=0", (0, 0), (0, 1)), ("y=0", (0, 3), (0, 0)), ("end", (3, 3), (0, 1)):
        box = x[0] - 1e-5, y[0] - 1e-5, -1, x[1] + 1e-5, y[1] + 1e-5, 1
        lines = model.getEntitiesInBoundingBox(*box, 1)
        model.addPhysicalGroup(1, [tag for _, tag in lines], name=name)


def stress(u: Any) -> Any:
    strain, unit = ufl.sym(ufl.grad(u)), ufl.Identity(2)
    return YOUNG / (1 + POISSON) * (strain + POISSON / (1 - POISSON) * ufl.tr(strain) * unit)


def strip(domain: rm.Domain) -> rm.WeakForm:
    """Plane stress with quadratic elements. This is ordinary DOLFINx up to the last line."""
    space, tags = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,))), domain.facet_tags
    u, v, bcs = ufl.TrialFunction(space), ufl.TestFunction(space), []
    for i, name in enumerate(["x=0", "y=0"]):
        dofs = fem.locate_dofs_topological(space.sub(i), 1, tags.find(domain.facet_names[name]))
        bcs.append(fem.dirichletbc(0.0, dofs, space.sub(i)))
    pull = v[0] * ufl.ds(domain.facet_names["end"], subdomain_data=tags)
    uh = fem.Function(space, name="displacement")
    return rm.WeakForm(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx == pull, uh, bcs)


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo = Demo(__file__, __doc__, argv)
    peak = rm.Value([0, RADIUS], of=lambda u: stress(u)[0, 0])
    run = rm.adapt(strip, demo.meshed(draw, 0.25), tol=demo.size(1e-2, 1e-3), goal=peak)
    demo.say(run.history)
    demo.say(f"The peak stress is {run.estimate} times the applied one.")

    space = fem.functionspace(run.domain.mesh, ("DG", 1))
    along = fem.Function(space, name="stress")
    along.interpolate(
        fem.Expression(stress(run.solution)[0, 0], space.element.basix_element.points)
    )
    rm.plot.export(demo.out / "strip.pvd", run.solution, run.estimate.indicators)
    demo.save("convergence", rm.plot.convergence(run))
    if demo.renders():
        plotter = demo.panels(2, 1, 420, width=1100)
        rm.plot.solution(along, plotter=select(plotter, 0, 0))
        rm.plot.indicators(run.estimate, plotter=select(plotter, 1, 0))
        demo.save("strip", plotter)
    return demo.finish({"converged": run.converged, "peak": run.estimate.corrected})


if __name__ == "__main__":
    main()
