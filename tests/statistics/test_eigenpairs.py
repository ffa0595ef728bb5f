import numpy as np
import pytest
from helpers import box

import rmfem_dolfinx as rm
from rmfem_dolfinx.statistics import eigenpairs


@pytest.mark.parametrize(("dim", "length"), [(1, 0.05), (2, 0.02), (2, 0.3), (2, 5.0), (3, 0.4)])
def test_lanczos_finds_lapacks_modes_with_their_signs(monkeypatch, dim, length):
    dense = rm.KLPrior.matern(box(dim), std=1.0, length=length, modes=30)
    monkeypatch.setattr(eigenpairs, "_DENSE_LIMIT", 0)
    ours = rm.KLPrior.matern(box(dim), std=1.0, length=length, modes=30)
    points = np.random.default_rng(0).random((50, dim))
    np.testing.assert_allclose(ours.eigenvalues, dense.eigenvalues, rtol=1e-6)
    expected = dense.basis(points)
    np.testing.assert_allclose(ours.basis(points), expected, rtol=0, atol=1e-9 * expected.max())
