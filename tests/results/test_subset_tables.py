import pickle
import pickletools

import numpy as np
import pytest

import subsetreg as sr
from subsetreg import storage

SWISS = sr.datasets.load("swiss")


def test_print_is_rs_layout():
    result = sr.lmSubsets(
        "Fertility ~ .", SWISS, nbest=2, include="Catholic", exclude="Examination"
    )
    assert [line.rstrip() for line in repr(result).splitlines()] == [
        "Call:",
        '  lmSubsets(formula = Fertility ~ ., include = "Catholic",',
        '    exclude = "Examination", nbest = 2)',
        "",
        "Deviance:",
        "  [best, size (tolerance)] = RSS",
        "      3 (0)    4 (0)    5 (0)",
        "  1st 3054.169 2422.245 2158.069",
        "  2nd 4802.626 2567.884",
        "",
        "Subset:",
        "  [variable, best] = size",
        "                   1st 2nd",
        "  +(Intercept)     3-5 3-4",
        "  Agriculture      5   4",
        "  -Examination",
        "  Education        3-5 4",
        "  +Catholic        3-5 3-4",
        "  Infant.Mortality 4-5 3",
    ]


def test_names_are_text_in_html_and_plots():
    result = sr.lmSubsets("Fertility ~ .", SWISS.rename(columns={"Education": "<b>$\\x$"}))
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    result.image().figure.canvas.draw()


def test_a_result_ignores_later_edits_and_changes_nothing():
    frame = SWISS.astype(float)
    result = sr.lmSubsets("Fertility ~ .", frame, weights=frame["Catholic"])
    assert frame.equals(SWISS.astype(float))
    before = result.refit(size=3).params
    frame.iloc[:, :] = 1.0
    assert result.refit(size=3).params.equals(before)


def test_a_pickle_names_one_function_of_ours_and_survives_a_lambda():
    result = sr.lmSelect(
        "Fertility ~ poly(Catholic, 2) + .",
        SWISS.drop(columns="Education"),
        exclude="Catholic",
        penalty=lambda k, rss: (k + 9) * rss,
    )
    stored = pickle.dumps(result)
    named = {arg for _, arg, _ in pickletools.genops(stored) if str(arg).startswith("subsetreg")}
    assert named == {"subsetreg.storage"}
    opened = pickle.loads(stored)
    assert str(opened) == str(result)
    np.testing.assert_allclose(opened.refit().predict(SWISS), result.fitted())


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade"):
        storage.restore("LmSelect", storage.FORMAT + 1, {})


def test_selection_warns_when_the_forced_columns_would_win():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="forced columns alone"):
        sr.lmSelect(rng.normal(size=(200, 3)), rng.normal(size=200))
