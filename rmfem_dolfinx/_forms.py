"""Compiling forms and expressions, safely for many ranks and for interrupted runs."""

import atexit
import shutil
import sysconfig
import tempfile
import uuid
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.algorithms import extract_type

from ._jit import file_lock
from ._parallel import warn
from ._types import Expr, Floats, Form, Options


def compile_form(integrals: Form) -> fem.Form:
    """Compile a UFL form. Collective."""
    if not isinstance(integrals, ufl.Form) or integrals.empty():
        return fem.form(integrals)
    mesh = integrals.integrals()[0].ufl_domain().ufl_cargo()
    _require_own_tags(integrals)
    integrals = _without_lone_points(_with_joint_tags(integrals, mesh.comm))
    return _compiled(mesh.comm, integrals, None, lambda jit: fem.form(integrals, jit_options=jit))


def compile_expression(mesh: dmesh.Mesh, formula: Expr, points: Floats) -> fem.Expression:
    """Compile a UFL expression at reference points. Collective."""
    dtype = mesh.geometry.x.dtype
    points = points.astype(dtype)

    def make(jit: Options) -> fem.Expression:
        return fem.Expression(formula, points, comm=mesh.comm, dtype=dtype, jit_options=jit)

    return _compiled(mesh.comm, (formula, points), dtype, make)


@cache
def _writable(cache_folder: Path) -> Path:
    """Return the folder for compiled forms, or one that lasts for this run if it is read-only."""
    try:
        cache_folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder).close()
    except OSError as error:
        warn(
            MPI.COMM_WORLD,
            f"Compiled forms cannot be kept in {cache_folder} ({error.strerror}), so each run "
            "compiles them anew. Set XDG_CACHE_HOME to a folder that you can write to.",
        )
        cache_folder = Path(tempfile.mkdtemp(prefix="rmfem-"))
        atexit.register(shutil.rmtree, cache_folder, ignore_errors=True)
    return cache_folder


def _compiled[T](comm: MPI.Comm, source: object, dtype: object, make: Callable[[Options], T]) -> T:
    """Call ``make`` with JIT options under which no interrupted run can hold it up. Collective.

    FFCx claims a form by an empty file in its cache, and waits for whoever made that, alive or
    not. So each form gets a folder of its own, which takes its name only when it is complete.
    """
    options = dolfinx.jit.get_options()
    root = options.pop("cache_dir") / "rmfem"
    build = repr((options, ffcx.get_options(), dtype, sysconfig.get_config_vars("SOABI", "CFLAGS")))
    folder = root / ffcx.naming.compute_signature([source], build)
    if not folder.is_dir():
        folder = _writable(root) / folder.name
    if comm.allreduce(folder.is_dir(), op=MPI.LAND):
        return make({"cache_dir": folder})
    # The lock only saves ranks on communicators of their own from all doing the same work.
    with file_lock(folder.with_suffix(".lock")) if comm.rank == 0 else nullcontext():
        done, suffix = comm.bcast((folder.is_dir(), f".{uuid.uuid4().hex}"))
        if done:
            return make({"cache_dir": folder})
        draft = folder.with_suffix(suffix)
        try:
            result = make({"cache_dir": draft})
            comm.Barrier()
            with suppress(OSError):  # Another rank or run was first.
                draft.rename(folder)
            comm.Barrier()
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return result


def _require_own_tags(integrals: Form) -> None:
    """Refuse tags of a mesh with other cells, whose indices DOLFINx would take for this one's."""
    for term in integrals.integrals():
        if isinstance(tags := term.subdomain_data(), dmesh.MeshTags):
            both = tags.topology, term.ufl_domain().ufl_cargo().topology
            theirs, ours = (topology.index_map(topology.dim).size_global for topology in both)
            if theirs != ours:
                raise ValueError(
                    f"A form has the tags of another mesh, with {theirs} cells and not {ours}. "
                    "Meshes are refined or split, so pass a Domain with the tags, and take them "
                    "from the Domain that your function gets."
                )


def _with_joint_tags(integrals: Form, comm: MPI.Comm) -> Form:
    """Return the same form with one ``MeshTags`` for each kind of integral, as DOLFINx needs.

    Each combination of the parts that an entity lies in gets a number. Collective.
    """
    terms = list(integrals.integrals())
    for kind in sorted({term.integral_type() for term in terms}):
        tagged = [
            (k, term.subdomain_data())
            for k, term in enumerate(terms)
            if term.integral_type() == kind and term.subdomain_data() is not None
        ]
        distinct = list({id(tags): tags for _, tags in tagged}.values())
        if len(distinct) < 2 or not all(isinstance(tags, dmesh.MeshTags) for tags in distinct):
            continue
        entities = np.unique(np.concatenate([tags.indices for tags in distinct]))
        parts = [tags.indices[np.isin(tags.values, terms[k].subdomain_id())] for k, tags in tagged]
        inside = np.column_stack([np.isin(entities, part) for part in parts])
        mine, which = np.unique(inside, axis=0, return_inverse=True)
        combinations = sorted(
            {tuple(row) for rows in comm.allgather(mine.tolist()) for row in rows}
        )
        numbers = np.array([combinations.index(tuple(row)) for row in mine.tolist()], np.int32)
        topology, dim, values = distinct[0].topology, distinct[0].dim, numbers[which.ravel()]
        joint = dmesh.MeshTags(dolfinx.cpp.mesh.MeshTags_int32(topology, dim, entities, values))
        for column, (k, _) in enumerate(tagged):
            ids = tuple(n for n, row in enumerate(combinations) if row[column])
            ids = ids or (len(combinations),)
            if terms[k].subdomain_id() == "everywhere":
                terms[k] = terms[k].reconstruct(subdomain_data=joint)
            else:
                terms[k] = terms[k].reconstruct(subdomain_data=joint, subdomain_id=ids)
        integrals = ufl.Form(terms)
    return integrals


def _without_lone_points(integrals: Form) -> Form:
    """Return the same form, with a second point of no weight in each cell rule of one point.

    FFCx takes what it has evaluated for such a rule to be constant on the cell, and then uses it in
    the form's other rules too.
    """
    on_cells = integrals.integrals_by_type("cell")
    if all(term.metadata() == on_cells[0].metadata() for term in on_cells):
        return integrals

    def padded(term: ufl.Integral) -> ufl.Integral:
        lone = term.metadata() in ({"quadrature_degree": 0}, {"quadrature_degree": 1})
        fields = extract_type(term, (ufl.SpatialCoordinate, ufl.Coefficient)) if lone else ()
        if term.integral_type() != "cell" or all(f.is_cellwise_constant() for f in fields):
            return term
        cell = term.ufl_domain().ufl_coordinate_element().cell_type
        middle, weight = basix.make_quadrature(cell, 1)
        points, weights = np.vstack([middle, middle / 2]).tolist(), [*weight.tolist(), 0.0]
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        return term.reconstruct(metadata={"quadrature_rule": "custom", **rule})

    return ufl.Form([padded(term) for term in integrals.integrals()])
