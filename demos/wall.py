"""How damp is the foam in a wall, and what heat does the wall lose? From twelve probes.

The wall is a rounded corner of brick and foam, which make_wall.py describes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
from common import Demo, comm
from dolfinx import fem
from make_wall import AIR, DATA, FOAM

import rmfem_dolfinx as rm


def model(mesh: rm.Domain, unknowns: Mapping[str, fem.Constant | float]) -> rm.Diffusion:
    return rm.Diffusion({"brick": 0.8, "foam": unknowns["foam"]}, dirichlet={}, robin=AIR)


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    demo, wall = Demo(__file__, __doc__, argv), rm.read_mesh(DATA / "wall.msh")
    dry = rm.adapt(model(wall, {"foam": 0.04}), wall, tol=0.001, goal=rm.Flux("inside"))
    demo.say(f"With dry foam of 0.04 W/(m K), the wall would lose {dry.estimate.value:.2f} W/m.\n")

    probes = rm.read_observations(DATA / "probes.csv", comm=comm)
    problem = rm.InverseProblem(model, {"foam": rm.LogNormal(0.04, 0.5)}, probes)
    run = rm.adapt(problem, wall, tol=1.0)
    demo.say(run.history, "\n")
    mesh = rm.RandomMesh(run.domain)
    posterior = rm.sample_posterior(
        problem, mesh, chains=demo.size(4, 16), draws=demo.size(500, 2000), sampler="pcn"
    )
    demo.say(posterior.summary())
    losses = problem.predict(posterior, mesh, [rm.Flux("inside")], draws=demo.size(40, 400))[:, 0]
    demo.say(f"\nThe wall loses {losses.mean():.2f} ± {losses.std():.2f} W/m.")
    demo.say(f"The readings were made with foam of {FOAM} W/(m K).")

    figure, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
    ax.hist(losses, bins="auto")
    ax.set(xlabel="heat lost [W/m]", ylabel="draws", title=f"dry: {dry.estimate.value:.2f} W/m")
    demo.save("losses", figure)
    if demo.renders():
        demo.save("temperature", rm.plot.solution(run.solution))
    foam = comm.bcast(posterior.draws("foam"))
    return demo.finish(
        {
            "converged": run.converged,
            "foam": [foam.mean(), foam.std()],
            "loss": [losses.mean(), losses.std()],
            "dry loss": dry.estimate.value,
        }
    )


if __name__ == "__main__":
    main()
