"""The package's shape: imports point one way, and public names are documented."""

import ast
import inspect
from pathlib import Path

import pytest

import subsetreg as sr

ROOT = Path(sr.__file__).parent
LAYERS = [
    "sklearn inference",
    "linear generalized multivariate forward",
    "results",
    "fits",
    "display",
    "design",
    "search",
    "criteria random",
    "parallel datasets",
    "jit storage arguments cautions extras",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def test_imports_point_down_and_never_across():
    upward = []
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("subsetreg."):
                other = node.module.split(".")[1]
                if other != own and DEPTH[other] <= DEPTH[own]:
                    upward.append((path.name, node.module))
    assert upward == []


@pytest.mark.parametrize("name", sr.__all__)
def test_a_public_name_is_no_module_and_has_an_example(name):
    value = getattr(sr, name)
    assert name not in DEPTH and ">>>" in inspect.getdoc(getattr(value, "coef", value))
