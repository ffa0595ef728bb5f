"""Adapt in 3D, and set the estimate beside the true error."""

from collections.abc import Sequence
from typing import Any

from common import Demo, comm, select

import rmfem_dolfinx as rm
from rmfem_dolfinx.examples.estimation import ESTIMATION


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo, bump, errors = Demo(__file__, __doc__, argv), ESTIMATION["3D bump"], []
    run = rm.adapt(
        bump.problem,
        bump.domain(comm),
        tol=demo.size(0.35, 0.12),
        callback=lambda run: errors.append(bump.error(run.solution)),
    )
    demo.say(run.history)
    demo.say(f"The last estimate is {run.estimate.total / errors[-1]:.2f} times the true error.")
    rm.plot.export(demo.out / "bump.xdmf", run.solution, run.estimate.indicators)
    demo.save("convergence", rm.plot.convergence(run, errors))
    if demo.renders():
        plotter = demo.panels(1, 2, 700)
        rm.plot.solution(run.solution, plotter=select(plotter, 0, 0))
        rm.plot.indicators(run.estimate, plotter=select(plotter, 0, 1))
        demo.save("bump", plotter)
    return demo.finish({"converged": run.converged, "effectivity": run.estimate.total / errors[-1]})


if __name__ == "__main__":
    main()
