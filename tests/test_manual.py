"""The manual's code, the notebooks and the wheel, run as a user would run them."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile

import nbformat
import pytest
from helpers import ROOT, run
from nbclient import NotebookClient

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
def test_the_code_of_a_page_runs(page, folder):
    shutil.copytree(ROOT / "demos/data", folder, dirs_exist_ok=True)
    assert "Warning" not in run("\n".join(blocks(page)), folder).stderr


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_api_reference_is_current():
    reference = runpy.run_path(str(ROOT / "scripts/api_reference.py"))["reference"]
    assert (ROOT / "docs/api.md").read_text() == reference() + "\n", "run make api"


@pytest.mark.parametrize("name", ["random_meshes", "adaptivity", "inference"])
def test_a_notebook_runs_and_shows_an_interactive_view(name, folder, monkeypatch):
    for variable in ("MPLBACKEND", "PYVISTA_OFF_SCREEN"):
        monkeypatch.delenv(variable)
    (folder / "empty").mkdir()  # Or PyVista would download a viewer that these views do not use.
    monkeypatch.setenv("VTK_WASM_DIR_OVERRIDE", str(folder / "empty"))
    shutil.copytree(ROOT / "demos/data", folder / "data")
    notebook = nbformat.read(ROOT / f"demos/{name}.ipynb", 4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": folder}}).execute()
    widgets = notebook.metadata.widgets["application/vnd.jupyter.widget-state+json"].state.values()
    assert any(widget.state.get("scene") for widget in widgets)


def test_the_wheel_runs_the_readme_on_two_ranks_outside_the_checkout(folder):
    source, site = folder / "source", folder / "site"
    shutil.copytree(
        ROOT / "rmfem_dolfinx",
        source / "rmfem_dolfinx",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source],
        check=True,
        capture_output=True,
    )
    (wheel,) = source.glob("dist/*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {str(path.relative_to(ROOT)) for path in ROOT.glob("rmfem_dolfinx/**/*.py")} | {
        "rmfem_dolfinx/py.typed"
    } <= names
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, wheel],
        check=True,
    )
    check = f"assert rm.__file__.startswith({str(site)!r})\n"
    result = run(check + blocks(ROOT / "README.md")[0], folder, 2, PYTHONPATH=os.fspath(site))
    assert result.stdout.count("Posterior (RM-FEM, bias-corrected)") == 1
