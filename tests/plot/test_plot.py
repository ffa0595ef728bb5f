import matplotlib.pyplot as plt
import numpy as np
import pytest
import pyvista
from helpers import DIMS, WORLD, box, by_cell, p1, two_modes, wavy

import rmfem_dolfinx as rm


def shown(plotter):
    """Return the last mesh that was drawn, after checking that the picture is not blank."""
    assert (plotter is None) == (WORLD.rank > 0)
    if plotter is None:
        return None
    mesh = plotter.meshes[-1]
    plotter.window_size = 200, 200
    assert plotter.screenshot().std() > 1
    plotter.close()
    return mesh


@DIMS
def test_scenes_show_the_whole_mesh_or_half_of_a_solid(dim):
    mesh = box(dim, 4)
    uh = p1(mesh, wavy)
    estimate = rm.estimate_error(uh)
    eta = by_cell(estimate)
    shown(rm.plot.mesh(rm.RandomMesh(mesh), realisations=[0, 1]))
    field, cells = shown(rm.plot.solution(uh, title="u")), shown(rm.plot.indicators(estimate))
    if WORLD.rank == 0:
        np.testing.assert_allclose(field["u"], wavy(field.points.T * (np.arange(3) < dim)[:, None]))
        assert cells.n_cells == len(eta) // (2 if dim == 3 else 1)
        assert set(cells["indicator"]) <= set(eta)


def test_pictures_of_a_posterior():
    posterior = rm.sample_posterior(
        two_modes(), rm.RandomMesh(box(1)), chains=2, draws=300, sampler="pcn"
    )
    std = shown(rm.plot.posterior(posterior, box(1)))
    figures = [draw(posterior) for draw in (rm.plot.bands, rm.plot.traces, rm.plot.pairs)]
    if WORLD.rank:
        assert figures == [None] * 3
        return
    np.testing.assert_allclose(std["std of kappa"], posterior.kappa(std.points[:, 0])[1])
    x, mean = figures[0].axes[0].lines[0].get_data()
    np.testing.assert_allclose(mean, posterior.kappa(x)[0])
    np.testing.assert_array_equal(
        figures[1].axes[1].lines[1].get_ydata(), posterior.samples[1, :, 1]
    )
    assert figures[2].axes
    plt.close("all")


def test_the_band_of_an_ensemble():
    ensemble = rm.solve_ensemble(rm.Diffusion(source=2.0), rm.RandomMesh(box(1, 40)), samples=3)
    figure = rm.plot.bands(ensemble)
    if WORLD.rank == 0:
        x, mean = figure.axes[0].lines[0].get_data()
        np.testing.assert_allclose([x, mean], [np.linspace(0, 1, 41), x * (1 - x)], atol=1e-3)
        plt.close(figure)


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
@pytest.mark.ranks
def test_exported_fields_open_in_vtk(folder, suffix):
    uh = p1(box(2), wavy)
    rm.plot.export(folder / "new" / f"a.{suffix}", uh, rm.estimate_error(uh).indicators)
    WORLD.Barrier()
    if suffix == "xdmf":
        assert rm.read_mesh(folder / "new/a.xdmf").mesh.topology.index_map(2).size_global == 72
        return
    grid = pyvista.read(folder / "new/a.pvd")[0]
    np.testing.assert_allclose(grid.point_data["f"], wavy(grid.points.T))
    assert "eta" in grid.cell_data
