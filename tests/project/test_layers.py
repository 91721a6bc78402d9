"""Imports point one way."""

import ast
import re
from pathlib import Path

import dolfinx_nsn

PACKAGE = Path(dolfinx_nsn.__file__).parent
LAYERS = [
    {"__init__"},
    {"plot"},
    {"_adaptivity"},
    {"_flows", "_problems"},
    {"_step"},
    {"_dynamics"},
    {"_output", "_models", "_stepping", "_governed"},
    {"_energy"},
    {"_meshes"},
    {"_spaces"},
    {"anisotropy"},
    {"_wulff"},
    {"_symbolic"},
    {"_solvers"},
    {"_multigrid"},
    {"_algebra"},
    {"potentials", "_options", "_interrupt"},
    {"_errors", "_environment", "_dolfinx_internals", "_version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_downward_and_the_solvers_know_no_forms():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in (module.split(".") for module in imported_modules(path)):
            if top == "dolfinx_nsn":
                assert rest[0] == layer or DEPTH[rest[0]] > DEPTH[layer], (path, rest)
            if layer in ("_solvers", "_multigrid", "_algebra"):
                assert top not in ("ufl", "dolfinx"), (path, top)


def test_the_solvers_have_layers_of_their_own():
    order = ["monitor", "primal", "linear", "convex", "nonconvex"]
    for path in PACKAGE.glob("_solvers/*/*.py"):
        used = {m.split(".")[2] for m in imported_modules(path) if "._solvers." in m}
        assert used <= set(order[: order.index(path.parent.name) + 1]), path


def test_one_module_knows_the_internals_of_dolfinx():
    pattern = re.compile(r"_cpp_object|\bcpp\b|ufcx_form")
    users = [path.name for path in PACKAGE.rglob("*.py") if pattern.search(path.read_text())]
    assert users == ["_dolfinx_internals.py"]
