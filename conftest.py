"""Settings shared by the tests and the doctests."""

import doctest
import os
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings

import subsetreg as sr
from subsetreg.datasets import _Unavailable
from subsetreg.jit.dispatch import policy

matplotlib.use("Agg")
policy.waits = True  # Tests run machine code, unless NUMBA_DISABLE_JIT is set.

settings.register_profile(
    "subsetreg",
    derandomize=True,
    phases=[Phase.explicit, Phase.generate],
    deadline=None,
    database=None,
)
settings.load_profile("subsetreg")


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, pd=pd, sr=sr)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def missing_data(call):
    """Return the error of a data set that cannot be had, if that is what stopped the call."""
    error = call.excinfo.value if call and call.excinfo else None
    # A doctest may report several failures; those after a failed load follow from it.
    error = getattr(error, "failures", [error])[0]
    if isinstance(error, doctest.UnexpectedException):
        error = error.exc_info[1]
    return error if isinstance(error, _Unavailable) else None


def settle_skips(report, call, node):
    """Skip for want of a data set; with SUBSETREG_NO_SKIPS=1, fail every skip."""
    if report.failed and (error := missing_data(call)):
        report.outcome = "skipped"
        report.longrepr = (str(node.path), (report.location[1] or 0) + 1, f"Skipped: {error}")
    forbidden = os.environ.get("SUBSETREG_NO_SKIPS") == "1"
    if forbidden and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"SUBSETREG_NO_SKIPS=1 allows no skips. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    return settle_skips((yield), call, item)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    report = yield
    return settle_skips(report, getattr(report, "call", None), collector)
