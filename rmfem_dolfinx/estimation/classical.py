"""The classical estimators that the paper names, for comparison."""

import numpy as np
import ufl
from dolfinx import fem

from .._forms import compile_expression
from .._parallel import together
from .._types import Floats
from ..geometry.simplex import cell_diameters, cell_gradients, facing_corners, quadrature, slopes
from ..mesh.patches import Patches
from ..model.coefficients import cell_datum
from ..model.data import Datum
from .estimate import ErrorEstimate, Materials, WeightedField
from .materials import materials, split_materials


def zz_estimate(
    uh: fem.Function, *, kappa: Datum = None, cell_tags: Materials = None
) -> ErrorEstimate:
    """Return Zienkiewicz and Zhu's distance of ∇uh from its vertex averages. Collective.

    Averages are weighted by volume, within each material. The arguments are those of
    ``estimate_error``.
    """
    field = WeightedField(uh, kappa, cell_tags)
    patches, dim = Patches(field.grid), field.grid.dim
    cells, owned = (
        split_materials(patches, materials(patches, field.conductivity))[0],
        patches.owned,
    )
    volumes, hats = cell_gradients(patches.x, patches.cells)
    corners, squares = cells.ravel(), np.zeros(owned)
    weights = np.bincount(corners, np.repeat(volumes, dim + 1))[cells[:owned], None]
    for u in field.components(patches.on_vertices(field.values)):
        g = slopes(hats, patches.cells, u)
        sums = np.column_stack([np.bincount(corners, np.repeat(volumes * c, dim + 1)) for c in g.T])
        gaps = sums[cells[:owned]] / weights - g[:owned, None]
        gaps = np.concatenate([gaps, gaps.sum(axis=1, keepdims=True)], axis=1)
        squares += (gaps @ field.kappa * gaps).sum(axis=(1, 2))
    return field.estimate(squares * volumes[:owned] / ((dim + 1) * (dim + 2)))


def residual_estimate(
    uh: fem.Function, *, source: Datum = 0.0, kappa: Datum = None, cell_tags: Materials = None
) -> ErrorEstimate:
    """Return η²_K = h²‖f + ∇·κ∇uh‖² + ½ h ‖[κ∇uh·n]‖², each term over κ. Collective.

    h is the cell's diameter. Jumps are taken on inner facets, with κ's mean on either side, and
    divided by the larger. Boundary fluxes are left out. ``source`` is f, as for ``Diffusion``;
    the other arguments are those of ``estimate_error``.
    """
    field = _scalar_field(uh, kappa, cell_tags)
    grid, patches, dim = field.grid, Patches(field.grid), field.grid.dim
    volumes, hats = cell_gradients(patches.x, patches.cells)
    means = patches.on_cells(np.broadcast_to(field.kappa, (patches.owned, dim, dim)))
    strength, owned = np.trace(means, axis1=1, axis2=2) / dim, slice(patches.owned)
    g = slopes(hats, patches.cells, patches.on_vertices(field.values)[:, 0])
    steepness = np.linalg.norm(hats, axis=2)
    flux = np.einsum("ckm,cm,cjk->cj", means, g, hats) / steepness
    across = facing_corners(patches.cells, len(patches.x))
    jumps = np.where(across >= 0, flux + flux.ravel()[across], 0) ** 2
    jumps /= np.maximum(strength[:, None], strength[across // (dim + 1)])
    h = cell_diameters(patches.x, grid.cells)
    squares = h / 2 * dim * (volumes * (jumps * steepness).sum(axis=1))[owned]

    residual = cell_datum(grid, "source", source).ufl()
    if field.conductivity.degree:
        residual += ufl.div(field.conductivity.ufl() * ufl.grad(uh))
    points, weights = quadrature(dim, 4)
    compiled = compile_expression(grid.mesh, residual, points)
    values = compiled.eval(grid.mesh, np.arange(patches.owned)).reshape(-1, len(weights))
    with together(grid.comm):
        if not np.isfinite(values).all():
            raise ValueError("source must be finite.")
    return field.estimate(squares + h**2 * (values**2 @ weights) * (volumes / strength)[owned])


def babuska_rheinboldt_estimate(
    uh: fem.Function, *, kappa: Datum = None, cell_tags: Materials = None
) -> ErrorEstimate:
    """Return Babuška and Rheinboldt's estimator, for 1D only. Collective.

    Each jump of uh′ is shared between its two cells by length, and interpolated linearly. The
    arguments are those of ``estimate_error``; κ is taken as constant on each cell.
    """
    field = _scalar_field(uh, kappa, cell_tags)
    if field.grid.dim != 1:
        raise ValueError("The Babuška–Rheinboldt estimator is defined in 1D only.")
    patches = Patches(field.grid)
    cells, originals = split_materials(patches, materials(patches, field.conductivity))
    h, hats = cell_gradients(patches.x, patches.cells)
    g: Floats = slopes(hats, patches.cells, patches.on_vertices(field.values)[:, 0])[:, 0]
    across = facing_corners(cells, len(patches.x) + len(originals))
    ends = (g[across // 2] - g[:, None]) * h[:, None] / (h[:, None] + h[across // 2])
    a, b = np.where(across >= 0, ends, 0).T
    return field.estimate((h / 3 * (a * a + a * b + b * b))[: patches.owned] * field.kappa[:, 0, 0])


def _scalar_field(uh: fem.Function, kappa: Datum, cell_tags: Materials) -> WeightedField:
    field = WeightedField(uh, kappa, cell_tags)
    if uh.ufl_shape:
        raise ValueError(
            "This estimator needs a scalar function; estimate_error takes vectors too."
        )
    return field
