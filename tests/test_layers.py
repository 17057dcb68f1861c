"""The package's shape: imports point one way, and public names are documented."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import subsetreg as sr

ROOT = Path(sr.__file__).parent
LAYERS = [
    "__main__",
    "sklearn inference precompile",
    "estimators",
    "linear generalized multivariate forward",
    "results",
    "fits",
    "spaces",
    "search",
    "models",
    "smooths",
    "solvers display",
    "design",
    "families criteria random",
    "linalg",
    "parallel datasets",
    "jit",
    "arguments",
    "exceptions compat storage",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imports(path):
    """Return the modules that a file imports anywhere, also for type checkers alone."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            for alias in node.names if node.module.split(".")[0] == "subsetreg" else ():
                inner = f"{node.module}.{alias.name}".removeprefix("subsetreg.")
                found.add(inner if inner in FILES else node.module.removeprefix("subsetreg."))
    return found


IMPORTS = {module: imports(path) for module, path in FILES.items()}


def test_imports_point_down_and_never_across():
    upward = []
    for module, others in IMPORTS.items():
        for other in others:
            own, theirs = module.split(".")[0], other.split(".")[0]
            if own != theirs and DEPTH[theirs] <= DEPTH[own]:
                upward.append((module, other))
    assert upward == []


def test_no_imports_form_a_circle_even_within_a_folder():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)


@pytest.mark.parametrize("name", sr.__all__)
def test_a_public_name_is_no_module_and_has_an_example(name):
    value = getattr(sr, name)
    assert name not in DEPTH and ">>>" in inspect.getdoc(getattr(value, "coef", value))


def test_private_names_of_other_libraries_stay_in_their_files():
    private = re.compile(r"numba\.core(?! import event)|from (statsmodels|sklearn)[\w.]*\._")
    users = {module for module, path in FILES.items() if private.search(path.read_text("utf-8"))}
    assert users == {"compat", "jit.compat"}
