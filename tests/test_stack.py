"""The libraries underneath, as they really behave."""

import ctypes.util
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import HANG, WORLD, box, finish, launch, run
from petsc4py import PETSc

import rmfem_dolfinx as rm
from rmfem_dolfinx import _compat
from rmfem_dolfinx._parallel import bulk

slow = pytest.mark.slow


def python(code, folder, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=HANG
    )


@slow
def test_a_killed_compilation_does_not_hold_up_the_next_run(folder):
    code = """
        import ufl
        from helpers import box

        rm._forms.compile_form(1 * ufl.dx(box(1)))
    """
    first, deadline = launch(code, folder, XDG_CACHE_HOME=str(folder)), time.monotonic() + HANG
    while not any(folder.rglob("*.c")) and first.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    os.killpg(first.pid, signal.SIGKILL)
    finish(first)
    assert any(folder.rglob("*.c"))
    assert not any(folder.rglob("*.cached"))
    run(code, folder, XDG_CACHE_HOME=str(folder))
    assert len(list(folder.rglob("*.cached"))) == 1


@slow
def test_other_versions_of_dolfinx_are_refused_with_those_that_work(folder):
    code = "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.8.0'; import rmfem_dolfinx"
    assert "0.10 and 0.11, but this is 0.8.0" in python(code, folder).stderr


#: An allocator whose blocks the C library's cannot free, like jemalloc's and tcmalloc's.
SHIFTED_MALLOC = """
#include <stddef.h>
#include <string.h>
void *__libc_memalign(size_t, size_t); void __libc_free(void *);
void *memalign(size_t a, size_t n) {
  a = a < 32 ? 32 : a;
  char *p = __libc_memalign(a, n + a);
  if (!p) return 0;
  size_t *q = (size_t *)(p + a);
  q[-1] = 0; q[-2] = a; q[-3] = n;
  return q;
}
size_t malloc_usable_size(void *p) { return p ? ((size_t *)p)[-3] : 0; }
void free(void *p) { if (p) __libc_free((char *)p - ((size_t *)p)[-2]); }
void *malloc(size_t n) { return memalign(32, n); }
void *aligned_alloc(size_t a, size_t n) { return memalign(a, n); }
int posix_memalign(void **p, size_t a, size_t n) { return (*p = memalign(a, n)) ? 0 : 12; }
void *calloc(size_t m, size_t n) { void *p = malloc(m * n); return p ? memset(p, 0, m * n) : 0; }
void *realloc(void *p, size_t n) {
  size_t old = malloc_usable_size(p);
  void *q = malloc(n);
  if (p && q) { memcpy(q, p, old < n ? old : n); free(p); }
  return q;
}
"""
WRITE = "; import h5py; h5py.File('a.h5', 'w')['a'] = [1.0]"


@slow
def test_h5py_works_after_petsc_has_made_another_hdf5_global(folder):
    result = python("import mpi4py.MPI, dolfinx.fem.petsc, rmfem_dolfinx" + WRITE, folder)
    assert result.returncode == 0, result.stderr


@slow
@pytest.mark.skipif(ctypes.util.find_library("c") != "libc.so.6", reason="needs glibc")
def test_the_import_survives_a_preloaded_allocator(folder):
    command = ["cc", "-shared", "-fPIC", "-fno-builtin", "-o", folder / "m.so", "-xc", "-"]
    subprocess.run(command, input=SHIFTED_MALLOC, text=True, check=True, timeout=HANG)
    for code in (
        "import rmfem_dolfinx" + WRITE,
        "import mpi4py.MPI, dolfinx.fem.petsc, rmfem_dolfinx" + WRITE,
    ):
        result = python(code, folder, LD_PRELOAD=str(folder / "m.so"))
        assert result.returncode == 0, result.stderr


def test_an_old_arviz_is_named(monkeypatch):
    from rmfem_dolfinx.plot.gathering import library

    monkeypatch.setitem(sys.modules, "arviz", SimpleNamespace(__version__="0.22.0"))
    with pytest.raises(ImportError, match=r"ArviZ 1\.0 or later.*0\.22\.0"):
        library("arviz")


@pytest.mark.parallel
def test_without_mumps_a_solve_does_not_depend_on_units(monkeypatch):
    class Bare(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda _: False)

    monkeypatch.setattr(PETSc, "Sys", Bare)
    assert "mumps" not in _compat.cholesky_options(2).values()
    mesh = box(2)
    large, small = (rm.Diffusion(k, source=k).solve(mesh).x.array for k in (1.0, 1e-25))
    np.testing.assert_allclose(small, large, atol=1e-14)


@pytest.mark.ranks
def test_entries_are_summed_without_petscs_coo_calls():
    matrix = PETSc.Mat().createAIJ((5, 5), comm=WORLD)
    older = SimpleNamespace(
        **{n: getattr(matrix, n) for n in ("setUp", "zeroEntries", "setValuesIJV", "assemble")}
    )
    rows, columns = np.array([[4, 0, -1, 4, 2], [1, 0, -1, 1, 3]], PETSc.IntType)
    fill = _compat.coo_filler(older, rows, columns)
    for factor in (7.0, 1.0):
        fill(factor * np.arange(1, 6))
    expected = np.zeros((5, 5))
    expected[[4, 0, 2], [1, 0, 3]] = WORLD.size * np.array([5, 2, 5])
    mine = range(*matrix.getOwnershipRange())
    np.testing.assert_array_equal(matrix.getValues(mine, range(5)), expected[mine])
    matrix.destroy()


@pytest.mark.ranks
def test_bulk_messages_arrive_whole_and_writable():
    mine = np.arange(100_000 * WORLD.rank)
    for parts in (bulk(WORLD).allgather({"a": mine}), bulk(WORLD).gather({"a": mine})):
        for rank, part in enumerate(parts or []):
            np.testing.assert_array_equal(part["a"], np.arange(100_000 * rank))
            assert part["a"].flags.writeable
