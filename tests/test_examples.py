"""Every example that a user can read is run."""

import doctest
import importlib
import os
import pkgutil
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import pymanopt_continuation as package

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:::distributed")
@pytest.mark.parametrize(
    "page", list(filter(blocks, PAGES)), ids=lambda page: page.name
)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")
    ):
        assert (page.parent / target).exists(), target
        if anchor:
            text = (page.parent / target).read_text("utf-8")
            titles = re.findall(r"^#+ (.*)", text.lower(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles
            ]


def test_docstrings():
    attempted = 0
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        outcome = doctest.testmod(importlib.import_module(found.name))
        assert not outcome.failed, found.name
        attempted += outcome.attempted
    assert attempted


@pytest.mark.filterwarnings("ignore")  # Jupyter's own; the kernel's go to stderr.
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, monkeypatch):
    import nbclient
    import nbformat

    def outputs(notebook):
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    notebook = nbformat.read(path, 4)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert path.stat().st_size < 500_000
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    nbclient.execute(notebook, timeout=300)
    assert not [
        output for output in outputs(notebook) if "Warning" in output.get("text", "")
    ]


def test_demo(capsys, monkeypatch):
    demo = importlib.import_module(f"{package.__name__}.__main__")
    monkeypatch.setattr(demo, "_DIRECT_SECONDS", 0.5)
    demo._main()
    text = capsys.readouterr().out
    assert float(re.search(r"3 tangential steps.* (\S+)", text)[1]) < 1e-4
    assert float(re.search(r"unobserved entries (\S+) m", text)[1]) < 40
    assert float(re.search(r"residual.* = (\S+)", text)[1]) < 1e-8
