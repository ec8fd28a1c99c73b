"""The package as a whole: its layers, and what starting it costs and needs."""

import ast
import graphlib
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import inverseops

ROOT = Path(inverseops.__file__).parent
LAYERS = ["core", "operators", "linalg", "objective", "nonlinear", "bridges", "solvers", "tradeoff"]
LAYERS += ["inversion", "appraisal", "storage", "problems"]
TOP = ["plot", "distributed", "testing"]
RANKS = {name: rank for rank, name in enumerate(LAYERS)} | dict.fromkeys(TOP, len(LAYERS))


def imports(node, package, function=None):
    """(module, name of the enclosing function) for every import under ``node``."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, function) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        yield from ((f"{base}.{alias.name}", function) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, getattr(node, "name", function))


def upward_imports(source, package):
    layer = package.split(".")[1]
    for module, function in imports(ast.parse(source), package):
        library, target, *_ = [*module.split("."), None]
        if library != "inverseops" or target == layer or target == function == "plot":
            continue
        if RANKS.get(target, len(RANKS)) >= RANKS[layer]:
            yield module


def run(code, cwd=ROOT.parent, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_each_layer_imports_only_from_those_before_it():
    faults = []
    for path in ROOT.glob("*/**/*.py"):
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        faults += [(str(path), name) for name in upward_imports(path.read_text("utf-8"), package)]
    assert not faults


def test_the_layer_check_sees_imports_inside_functions():
    source = (
        "def f():\n from .. import solvers\ndef plot():\n from ..plot import x\nimport inverseops"
    )
    found = list(upward_imports(source, "inverseops.core"))
    assert found == ["inverseops.solvers", "inverseops"]


def test_importing_loads_nothing_heavy():
    loaded = run("import sys; from inverseops import *; print(*sys.modules)")
    heavy = {"numba", "pylops", "matplotlib", "dask", "finufft", "hypothesis"}
    slow_parts = "signal", "ndimage", "optimize", "stats", "spatial", "interpolate", "integrate"
    assert not set(loaded) & (heavy | {f"scipy.{name}" for name in slow_parts})


def test_checking_a_scipy_operator_loads_no_pylops_or_test_framework():
    loaded = run(
        "import sys, numpy, inverseops.testing, inverseops.problems\n"
        "from scipy.sparse import linalg\n"
        "inverseops.testing.check_operator(linalg.aslinearoperator(numpy.eye(2)))\n"
        "print(*sys.modules)"
    )
    assert not set(loaded) & {"pylops", "pytest", "hypothesis"}


def test_kernels_work_where_the_cache_cannot_be_written(tmp_path):
    # A file where a folder should be stops even the superuser, whom permissions do not.
    copy = shutil.copytree(ROOT, tmp_path / "inverseops", ignore=lambda *_: ["__pycache__"])
    for blocked in copy / "core" / "__pycache__", tmp_path / "home":
        blocked.touch()
    nowhere = str(tmp_path / "home" / "cache")
    printed = run(
        "import numpy\n"
        "from inverseops.core._vectors_kernel import dot\n"
        "print(dot(numpy.ones(3), numpy.ones(3)), dot.stats.cache_path)",
        cwd=tmp_path,
        **dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere),
    )
    assert printed == ["3.0", "None"]


def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.glob("**/*.py")
    }
    graph = {}
    for name, path in files.items():
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        found = imports(ast.parse(path.read_text("utf-8")), package)
        wanted = [
            module for module, function in found if (path.stem, function) != ("_result", "plot")
        ]
        graph[name] = {m if m in files else m.rpartition(".")[0] for m in wanted} & set(files)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)
