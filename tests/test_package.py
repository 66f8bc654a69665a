import ast
import inspect
import re
import subprocess
import sys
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
    "problem",
    "correctors",
    "tracking",
    "composite",
    "applications",
    "plotting",
    "__init__",
    "__main__",
]


def test_imports_run_one_way():
    for file in FILES:
        parts = file.relative_to(SOURCE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or "")
                target = [
                    *resolve_name(name, ".".join(parts[:-1])).split("."),
                    "__init__",
                ]
                assert LAYERS.index(target[1]) <= LAYERS.index(parts[1]), (file, name)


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
