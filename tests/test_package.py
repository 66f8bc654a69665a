import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymanopt_continuation as package

SOURCE = Path(package.__file__).parent
FILES = sorted(SOURCE.rglob("*.py"))
LAYERS = [
    "_errors",
    "_status",
    "_pymanopt",
    "_checks",
    "geometry",
    "hessian",
    "problem",
    "correctors",
    "tracking",
    "composite",
    "bifurcations",
    "applications",
    "plotting",
    "__init__",
    "__main__",
]


def module_name(file):
    parts = file.relative_to(SOURCE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def imports(file):
    """Yield every dotted name that a file imports, wherever in it that happens."""
    parent = ".".join(file.relative_to(SOURCE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), parent)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def import_graph():
    modules = {module_name(file): file for file in FILES}
    return {
        module: {n if n in modules else n.rpartition(".")[0] for n in imports(file)}
        & modules.keys()
        for module, file in modules.items()
    }


def test_imports_run_one_way():
    def layer(module):
        return LAYERS.index(f"{module}.__init__".split(".")[1])

    for module, targets in import_graph().items():
        assert [t for t in targets if layer(t) > layer(module)] == [], module


def test_no_files_import_each_other_in_a_circle():
    graph = import_graph()
    assert f"{package.__name__}.geometry.base" in graph[f"{package.__name__}.geometry"]
    TopologicalSorter(graph).prepare()  # Its CycleError names the files.


def test_tests_do_not_import_the_benchmarks():
    files = (SOURCE.parent / "tests").rglob("*.py")
    found = {f.name for f in files for n in imports(f) if n.startswith("benchmarks")}
    assert not found


def test_no_cached_property_takes_a_lock():
    """That of functools does on Python 3.11, and a fork can strand it."""
    assert not [f for f in FILES if "functools.cached_property" in imports(f)]


def test_private_names_of_pymanopt_stay_in_one_module():
    private = re.compile(
        r"pymanopt\.autodiff|\b_(FixedRank|ProductTangent)\w+"
        r"|(manifold|geometry)\._[a-z]|\._(max_time|min_gradient_norm|verbosity)\b"
    )
    assert [f.name for f in FILES if private.search(f.read_text("utf-8"))] == [
        "_pymanopt.py"
    ]


@pytest.mark.parametrize("name", [*package.__all__, "LowRankImputer"])
def test_public_names_are_documented(name):
    assert inspect.getdoc(getattr(package, name))
    assert f"`{name}" in (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")


def test_no_extra_is_needed_and_a_missing_one_is_named():
    script = """
import sys
for name in ("matplotlib", "numba", "sklearn", "pandas", "jax", "torch"):
    sys.modules[name] = None
from pymanopt_continuation import *
import pymanopt_continuation as package
result = ContinuationSolver(verbosity=0).run(karcher_homotopy([[[1.0]], [[4.0]]]))
completion = complete_matrix([[1, 2], [2, float("nan")]], 1, shrinkage=0)
print(completion.predict(1, 1).round(4))
manifold = karcher_homotopy([[[1.0]]]).manifold
for use in (
    lambda: plot_steps(result),
    lambda: package.LowRankImputer,
    lambda: ParametricProblem(manifold, lambda x, lam: 0, backend="jax"),
):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    run = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        text=True,
        cwd=SOURCE.parent,
        check=True,
    )
    value, plot, sklearn, jax = run.stdout.splitlines()
    assert value == "4.0" and "pip install jax" in jax
    assert (
        "pymanopt-continuation[plot]" in plot
        and "pymanopt-continuation[sklearn]" in sklearn
    )
