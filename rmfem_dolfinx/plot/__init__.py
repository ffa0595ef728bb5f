"""Pictures by PyVista and Matplotlib, and files for ParaView.

A call that takes a mesh or a function is collective. Each returns its plotter or figure on
rank 0, and None on other ranks. Nothing is shown or saved until you ask the result to.
"""

from .charts import bands, convergence, effectivity
from .inference import pairs, predictive, traces
from .paraview import export
from .scenes import can_render, indicators, mesh, posterior, solution

__all__ = [
    "bands",
    "can_render",
    "convergence",
    "effectivity",
    "export",
    "indicators",
    "mesh",
    "pairs",
    "posterior",
    "predictive",
    "solution",
    "traces",
]
