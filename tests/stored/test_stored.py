"""What was stored with any release still opens, whole."""

import importlib
import pickle
import pickletools
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import subsetreg
from subsetreg import storage
from subsetreg.generalized.glmsubsets import GlmSelect, GlmSubsets
from tests.stored.make import described, named_results

FOLDER = Path(__file__).parent
FIXED_PATHS = {"subsetreg.storage", "subsetreg.fits.foreign", "subsetreg.sklearn"}
PICKLES = sorted(FOLDER.glob("format*/*.pickle"))


@pytest.mark.slow
@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_result_opens_and_works(path):
    result = pickle.loads(path.read_bytes())
    stored = path.with_suffix(".txt").read_text(encoding="utf-8")
    if isinstance(result, GlmSelect | GlmSubsets) and path.parent.name in ("format1", "format4"):
        # These now print in another layout, so the formula and the figures are compared.
        for formula in re.findall(r"(?:Best model|Lowest BIC):\n  (.*)", stored):
            assert formula in str(result)
        values = result.to_frame().select_dtypes("number").to_numpy(float)
        for figure in re.findall(r"-?\d+\.\d+", stored):
            half = 0.51 * 10.0 ** -len(figure.partition(".")[2])
            assert (abs(values - float(figure)) < half).any()
    else:
        printed = iter(described(result).split())
        for word in stored.split():
            assert word in printed  # This consumes the words before it, so their order counts.
    for method in ("to_frame", "plot", "summary"):
        assert getattr(result, method, str)() is not None
    plt.close("all")


def test_pickles_name_no_private_path_of_ours():
    for path in PICKLES:
        texts = {str(arg) for _, arg, _ in pickletools.genops(path.read_bytes())}
        # A dredge of a statsmodels fit must name the user's class.
        is_borrowed = path.stem.startswith(("beta", "mixedlm", "borrowed"))
        packages = "subsetreg" if is_borrowed else ("subsetreg", "statsmodels")
        assert {text for text in texts if text.startswith(packages)} <= FIXED_PATHS


@pytest.mark.slow
@pytest.mark.parametrize("version", [4, storage.FORMAT])
def test_todays_results_have_the_attributes_of_the_stored_ones(version):
    def shape(value):
        if isinstance(value, storage.Stored):
            return {name: shape(part) for name, part in value._state().items()}
        return None

    for name, result in named_results(version):
        path = FOLDER / f"format{version}" / f"{name}.pickle"
        assert shape(result) == shape(pickle.loads(path.read_bytes()))


def imported_by(module):
    script = f"import sys, {module}; print(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", script], text=True).split()


@pytest.mark.slow
def test_every_stored_class_is_registered_where_it_lives():
    for module in pkgutil.walk_packages(subsetreg.__path__, "subsetreg."):
        importlib.import_module(module.name)

    def leaves(kind):
        return [leaf for child in kind.__subclasses__() for leaf in leaves(child)] or [kind]

    models = imported_by(storage.MODELS)
    for kind in leaves(storage.Stored):
        if kind.__module__.startswith("subsetreg.") and kind.__module__ not in models:
            assert storage.HOMES.get(kind.__name__) == kind.__module__
