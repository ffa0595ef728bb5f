"""The heat flow through a thermal bridge, with its error bar: case 2 of ISO 10211.

An aluminium profile crosses the insulation of a roof. The standard expects 9.5 W/m.
"""

from collections.abc import Sequence
from typing import Any

from common import Demo, select

import rmfem_dolfinx as rm

KAPPA = {"insulation": 0.029, "concrete": 1.15, "wood": 0.12, "aluminium": 230.0}
AIR = {"inside": (1 / 0.11, 20.0), "outside": (1 / 0.06, 0.0)}
#: Left, bottom, width and height in mm. Later parts cover earlier ones.
PARTS = [
    ("insulation", 0, 0, 500, 41.5),
    ("concrete", 0, 41.5, 500, 6),
    ("wood", 0, 36.5, 15, 5),
    ("aluminium", 0, 0, 500, 1.5),
    ("aluminium", 0, 0, 1.5, 36.5),
    ("aluminium", 0, 35, 15, 1.5),
]


def draw(model: Any) -> None:
    boxes = [
        (2, model.occ.addRectangle(x / 1e3, y / 1e3, 0, w / 1e3, h / 1e3))
        for _, x, y, w, h in PARTS
    ]
    pieces = model.occ.fragment(boxes[:1], boxes[1:])[1]
    model.occ.synchronize()
    material = {tag: part[0] for part, own in zip(PARTS, pieces) for _, tag in own}
    for name in KAPPA:
        model.addPhysicalGroup(2, [tag for tag in material if material[tag] == name], name=name)
    for name, y in ("inside", 0), ("outside", 0.0475):
        lines = model.getEntitiesInBoundingBox(-1, y - 1e-5, -1, 1, y + 1e-5, 1, 1)
        model.addPhysicalGroup(1, [tag for _, tag in lines], name=name)


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo = Demo(__file__, __doc__, argv)
    roof = demo.meshed(draw, 0.02)
    heat = rm.Diffusion(KAPPA, dirichlet={}, robin=AIR)
    run = rm.adapt(heat, roof, tol=demo.size(2e-3, 2e-4), goal=rm.Flux("inside"))
    coldest = rm.estimate_goal(heat, run.domain, rm.Value([0, 0]))
    demo.say(run.history)
    demo.say(f"The heat flow is {run.estimate} W/m.")
    demo.say(f"The ceiling's coldest point is at {coldest} °C.")
    rm.plot.export(demo.out / "roof.pvd", run.solution, run.estimate.indicators)
    demo.save("convergence", rm.plot.convergence(run))
    if demo.renders():
        plotter = demo.panels(2, 1, 260, width=1200)
        rm.plot.solution(run.estimate, title="°C", plotter=select(plotter, 0, 0))
        rm.plot.indicators(run.estimate, plotter=select(plotter, 1, 0))
        demo.save("roof", plotter)
    return demo.finish({"converged": run.converged, "flow": run.estimate.corrected})


if __name__ == "__main__":
    main()
