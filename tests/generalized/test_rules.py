"""dredge's subset=, its sets and extras, and tables and averages of lists of fits."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("ignore::subsetreg.SubsetregWarning")
SWISS = sr.datasets.load("swiss")
NAMES = list("abcdef")


def table(columns=6, rows=80):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    d = pd.DataFrame(x, columns=[*NAMES, *(f"x{j}" for j in range(6, columns))])
    return d.assign(y=d.a + d.b - 0.4 * d.c + rng.normal(size=rows))


D = table()
FITS = {
    "linear": sr.lm("y ~ .", D),
    "terms": sr.lm("y ~ .", D.assign(f=pd.cut(D.f, 3))),
    "logistic": sr.glm("I(y > 0) ~ .", "binomial", D),
    "cox": sr.glm("Surv(exp(-y)) ~ .", "cox", D),
}


def members(result):
    return [frozenset(result.variable_names(rank)) for rank in range(1, result.nbest + 1)]


def rules():
    """Draw a rule as text, with the same as a function."""
    terms = st.sampled_from(NAMES).map(lambda name: (name, lambda s: name in s))
    forms = {
        "({} & {})": lambda p, q: p and q,
        "({} || {})": lambda p, q: p or q,
        "(!({} && {}))": lambda p, q: not (p and q),
        "xor({}, {})": lambda p, q: p != q,
        "dc({}, {})": lambda p, q: p or not q,
        "({} == {})": lambda p, q: p == q,
        "({} + {} < 2)": lambda p, q: p + q < 2,
        "({} - {} >= 0)": lambda p, q: p - q >= 0,
    }

    def joined(form, p, q):
        return form.format(p[0], q[0]), lambda s: forms[form](p[1](s), q[1](s))

    return st.recursive(
        terms,
        lambda inner: st.builds(joined, st.sampled_from(list(forms)), inner, inner),
        max_leaves=8,
    )


@pytest.mark.parametrize("name", FITS)
@settings(max_examples=30)
@given(rules(), st.booleans(), st.sampled_from([4, 30]))
def test_a_rule_gives_what_sifting_every_subset_gives(name, rule, as_text, delta):
    text, holds = rule
    every = sr.dredge(FITS[name], delta=np.inf)
    assert every.nbest == 64
    pairs = [
        (s, v) for s, v in zip(members(every), every.to_frame()["AICc"], strict=True) if holds(s)
    ]
    if not pairs:
        with pytest.raises(ValueError, match="No model.* meets subset"):
            sr.dredge(FITS[name], subset=text if as_text else holds)
        return
    ruled = sr.dredge(FITS[name], delta=delta, subset=text if as_text else holds)
    assert members(ruled) == [s for s, value in pairs if value <= pairs[0][1] + delta]
    assert members(every.subset(text)) == [s for s, _ in pairs]


def holds(s):
    return not {"a", "b"} <= s and ("d" not in s or bool({"c", "e"} & s))


@pytest.mark.parametrize("rule", ["!(a & b) & (c | !d | e)", holds])
def test_what_follows_a_search_keeps_to_its_rule(rule):
    ruled = sr.dredge(FITS["linear"], delta=3, subset=rule)
    every = sr.dredge(FITS["linear"], delta=np.inf).subset(holds)
    assert_allclose(sr.average(ruled, np.inf).importance, every.importance)
    assert sr.average(ruled).coverage == pytest.approx(every.to_frame().weight[: ruled.nbest].sum())
    assert all(holds({*names}) for names in sr.stability(ruled, 10, rng=1).models["variables"])
    assert np.isfinite(sr.selective_inference(ruled).pvalues).all()


@pytest.mark.slow
def test_a_signed_rule_holds_in_a_sum_over_many_models():
    fit = sr.lm("y ~ .", table(25, 60))
    summed = sr.average(sr.dredge(fit, delta=2, subset="xor(a, b) & (c | !d | e)"), np.inf, rng=1)
    assert summed.importance[["a", "b"]].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("a & !a", "No model meets subset"),
        ("a & bb", "'bb', which is not a term. Did you mean 'b'"),
        ("__import__('os').getcwd()", "subset: expected"),
        ("open('x', 'w')", "not a term"),
        ("a &", "subset: expected"),
        ("xor(a)", "two arguments"),
        ("with(z)", "variables"),
        (lambda terms: None, "True or False"),
        (D[NAMES].corr(), "True or False"),
        (3, "must be text"),
    ],
)
def test_a_bad_rule_is_explained(rule, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sr.dredge(FITS["linear"], subset=rule)


def test_a_rule_names_any_term_and_is_stored():
    d = D.rename(columns={"c": "my c"})
    fit = sr.lm("y ~ a * b + I(a^2) + log(abs(d)) + `my c`", d)
    ruled = sr.dredge(fit, subset="dc(a, I(a ^ 2), b:a) & !{log(abs(d))} & `my c`", delta=np.inf)
    ruled = pickle.loads(pickle.dumps(ruled))
    assert ruled.nbest == 7 and ruled.importance["`my c`"] == pytest.approx(1)


def test_a_function_in_extra_may_give_several_columns():
    extra = {"fit": lambda fit: {"r2": fit.rsquared, "df": fit.df_model}}
    ranked = sr.dredge(FITS["linear"], delta=3, extra=["AICc", extra]).subset(delta=2)
    frame = pickle.loads(pickle.dumps(ranked)).to_frame()
    assert frame["fit.r2"].tolist() == [fit.rsquared for fit in ranked.models()]
    assert list(frame.columns[-7:-5]) == ["fit.r2", "fit.df"]
    for bad, words in (("R2", "extra has 'R2'"), ({"s": str}, "a number or a dict")):
        with pytest.raises((TypeError, ValueError), match=words):
            sr.dredge(FITS["linear"], extra=bad)


def test_standardising_changes_no_prediction():
    plain, scaled = (
        sr.average(sr.dredge(FITS["logistic"], beta=b)) for b in ("none", "partial.sd")
    )
    assert_allclose(
        scaled.predict(D, interval="confidence"), plain.predict(D, interval="confidence")
    )
    with pytest.raises(ValueError, match="no standard deviation"):
        sr.dredge(FITS["cox"], beta="sd")


@pytest.mark.parametrize("name", ["linear", "logistic", "cox"])
def test_the_average_of_a_tables_fits_is_that_of_the_table(name):
    ranked = sr.dredge(FITS[name], delta=np.inf).subset(cumulative=0.9)
    whole = sr.average(ranked)
    listed = pickle.loads(pickle.dumps(sr.average(ranked.models())))
    labels = listed.coef().index
    assert_allclose(listed.conf_int(), whole.conf_int().loc[labels], 1e-6)
    assert_allclose(listed.vcov(), whole.vcov().loc[labels, labels], 1e-6, 1e-12)
    assert_allclose(*(one.predict(D, interval="confidence") for one in (listed, whole)), 1e-6)
    assert "Averaged coefficients" in str(listed) and "conditional" in str(listed.summary())
    assert listed.plot() and listed.plot_coefficients() and whole.plot_coefficients(full=False)


def test_fits_are_matched_by_their_rows_and_terms_however_written():
    fits = {
        "ours": sr.lm("y ~ a * b", D),
        "turned": sr.lm("y ~ c + b * a", D.iloc[::-1]),
        "null": smf.ols("y ~ 1", D).fit(),
    }
    ranked = sr.model_sel(fits)
    assert sorted(ranked.importance.index) in (["a", "a:b", "b", "c"], ["a", "b", "b:a", "c"])
    assert ranked.to_frame().index[-1] == "null" and "null" in ranked.to_markdown()
    assert len(sr.average(ranked).coef()) == 5 and len(ranked.subset(delta=50).models()) == 2


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: sr.lm("y ~ a", D.head(70)), "different rows"),
        (lambda: sr.lm("I(2 * y) ~ a", D), "different responses"),
        (lambda: sr.lm("y ~ a", D.assign(a=2 * D.a)), "column 'a'"),
        (lambda: "y ~ a", "Model 2"),
    ],
)
def test_fits_that_cannot_be_averaged_are_refused(other, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sr.average([FITS["linear"], other()])


def test_fits_that_each_dropped_another_row_are_refused():
    gappy = D.assign(y=1 * (np.arange(80) > 40), a=D.a.mask(D.index == 1), b=D.b.mask(D.index == 2))
    with pytest.raises(ValueError, match="different rows"):
        sr.model_sel([sr.lm(f"y ~ {name}", gappy) for name in "ab"])


def test_links_are_compared_and_not_averaged():
    fits = [sr.glm("I(y > 0) ~ a", f"binomial(link={link})", D) for link in ("logit", "probit")]
    assert len(sr.model_sel(fits).to_frame()) == 2
    with pytest.raises(ValueError, match="different links"):
        sr.average(fits)


def test_quasi_fits_share_the_dispersion_of_the_largest():
    quine = sr.datasets.load("quine")
    rights = ["Eth + Sex + Age", "Eth + Age", "Eth"]
    fits = [sr.glm(f"Days ~ {right}", "quasipoisson", quine) for right in rights]
    whole = sr.dredge(fits[0], delta=np.inf).to_frame()["QAICc"]
    assert np.isin(sr.model_sel(fits).to_frame()["QAICc"].round(6), whole.round(6)).all()


def test_not_both_rules_among_many_terms_are_exact():
    fit = sr.lm("y ~ .", table(14))
    pairs = list(itertools.pairwise(["a", "b", "c", "x7", "x8"]))
    rule = " & ".join(f"!({p} & {q})" for p, q in pairs)
    every = sr.dredge(fit, delta=np.inf)
    wanted = every.subset(lambda s: not any({*pair} <= s for pair in pairs)).subset(delta=6)
    assert members(sr.dredge(fit, delta=6, subset=rule)) == members(wanted)


def test_a_frame_of_rules_may_have_the_response():
    swiss = sr.datasets.load("swiss")
    allowed = swiss.corr().abs() < 0.69
    fit = sr.lm("Fertility ~ .", swiss)
    tables = [sr.dredge(fit, subset=one).to_frame() for one in (allowed, allowed.iloc[1:, 1:])]
    pd.testing.assert_frame_equal(*tables)
    with pytest.raises(ValueError, match="Keep only the frame's rows"):
        sr.dredge(sr.lm("Fertility ~ . - Catholic", swiss), subset=allowed)
