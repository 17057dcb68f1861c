"""Store a pickle of each result type, with its printed form, for the present format.

Run it on the oldest supported dependencies: their pickles open in all later ones.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import subsetreg as sr
from subsetreg.storage import FORMAT

CRABS = sr.datasets.load("crabs").iloc[::7].drop(columns="index")
FEATURES = CRABS[["sp", "FL", "RW"]]


def results():
    formula, numbers = "BD ~ sp + poly(FL, 2) + log(RW) + CW", CRABS.iloc[:, 2:]
    subsets, best = sr.lmSubsets(formula, CRABS, nbest=2), sr.bestglm(CRABS)
    leaps, hmat = sr.regsubsets(formula, CRABS), sr.lmHmat("BD ~ FL + RW + CL + CW", CRABS)
    gam = sr.gam("BD ~ s(FL) + sp", CRABS)
    yield from (subsets, subsets.summary(), sr.lmSelect(formula, CRABS), subsets.refit(size=4))
    yield from (leaps, leaps.summary(), best, best.summary())
    yield sr.glmSubsets(formula, CRABS, "Gamma(link=log)", limits={("CW", "sp"): (0, 1)})
    yield sr.glmSelect("sex ~ FL + sp", CRABS, "binomial")
    yield sr.step("sex ~ FL + CL", data=CRABS, family="binomial", trace=0)
    yield from (hmat, sr.eleaps(hmat), sr.trim_matrix(numbers.corr(), 0.01), gam, gam.summary())
    yield sr.selection(formula, CRABS, 2, seconds=True)
    yield from (sr.qselection(formula, CRABS, [1, 2]), sr.test(formula, CRABS, nboot=5, rng=1))
    yield sr.average(subsets)
    yield from (f(subsets, 5, rng=1) for f in (sr.stability, sr.cross_validate, sr.split_inference))

    import dask.dataframe as dd

    yield sr.lm("BD ~ FL + sp", dd.from_pandas(CRABS, npartitions=2))
    yield sr.RRandom(1)


def further_models():
    """Name a search of each model beyond R's families, and its refit."""
    import statsmodels.formula.api as smf
    from statsmodels.othermod.betareg import BetaModel

    counts = "round(exp(BD / 4) / RW) ~ FL + sp"
    searches = {
        "cox": ("Surv(BD, FL > 12) ~ RW + sex + strata(sp)", "cox"),
        "multinomial": ("cut(RW, 3) ~ FL + sp", "multinomial"),
        "ordinal": ("cut(RW, 3) ~ FL + sp", "ordinal"),
        "theta": ("round(exp(RW / 3)) ~ FL + sp", "negative.binomial"),
        "fixed_theta": (counts, "negative.binomial(theta=2)"),
        "quasi": (counts, "quasipoisson"),
        "mixed": ("RW ~ FL + sp + (1 | sex)", "gaussian"),
        "mixed_counts": ("round(exp(RW / 3)) ~ FL + sp + (1 | sex)", "poisson"),
    }
    found = {name: sr.glmSelect(text, CRABS, family) for name, (text, family) in searches.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        beta = BetaModel.from_formula("I(RW / 25) ~ FL + sp", CRABS).fit(disp=0)
        grouped = smf.mixedlm("RW ~ FL + sp", CRABS, groups="sex").fit(reml=False)
    found["beta"] = sr.dredge(beta)
    found["mixedlm"] = sr.dredge(grouped)
    for name, search in found.items():
        yield name, search
        if name in searches:
            yield f"{name}_refit", search.refit()


def later_steps():
    """Name what keeps more than a search does: groups, spare rows, a path or sums."""
    gappy = CRABS.assign(CW=CRABS["CW"].where(CRABS["CW"] < 45))
    search = sr.glmSelect("BD ~ . - sex", gappy)
    stepped = sr.step("BD ~ FL + CL", data=CRABS, trace=0)
    yield "with_spare_rows", search
    yield "clustered", search.refit(cov_type="cluster", groups="sex")
    yield "scored", sr.cross_validate(search, "sex", scoring=lambda y, fit: np.abs(y - fit).mean())
    yield "StepValidation", sr.cross_validate(stepped, 3, rng=1)
    yield "AverageSummary", sr.average(search, prior=0.3).summary()
    yield "Overview", sr.selection("BD ~ FL + CL + sp", CRABS, 2).summary()
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 25))).add_prefix("x")
    wide["y"] = wide.iloc[:, :22].sum(axis=1) + wide.pop("x24") / 100
    yield "summed", sr.average(sr.lmSelect("y ~ .", wide), np.inf)


def ridged_and_wide():
    """Name what has a ridge, and what has too many columns to keep their factor."""
    search = sr.lmSubsets("BD ~ sp + poly(FL, 2) + log(RW) + CW", CRABS, ridge=0.1, nbest=2)
    yield "RidgeSubsets", search
    yield "RidgeFit", search.refit(size=4)
    yield "ridge_validated", sr.cross_validate(search, 3, rng=1)
    yield "RidgeValidation", sr.cross_validate(search, 3, rng=1, ridge=[0, 0.01, 1])
    x = np.random.default_rng(0).normal(size=(8, 260))
    y = x[:, 5] + x[:, -1] / 2
    yield "wide", sr.lmSubsets(x[:, :-1], y, nmax=2)
    yield "wide_ridge", sr.lmSubsets(x[:, :-1], y, nmax=2, ridge=0.5)


def borrowed():
    """Name dredge's refits of statsmodels' classes, and the scikit-learn estimators."""
    import statsmodels.formula.api as smf
    from statsmodels.othermod.betareg import BetaModel

    from subsetreg.sklearn import BestSubsetClassifier, BestSubsetRegressor, BestSubsetSelector

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        beta = BetaModel.from_formula("I(RW / 25) ~ FL + sp", CRABS).fit(disp=0)
        grouped = smf.mixedlm("RW ~ FL + sp", CRABS, groups="sex").fit(reml=False)
        hazards = smf.phreg("BD ~ RW", CRABS).fit()
        yield "borrowed_beta", sr.dredge(beta).refit()
        yield "borrowed_mixedlm", sr.dredge(grouped).refit()
        yield "borrowed_nothing", sr.dredge(hazards, delta=np.inf).refit(size=0)
    counts = 1 + np.arange(len(CRABS)) % 3
    yield "sklearn_regressor", BestSubsetRegressor().fit(FEATURES, CRABS["BD"], counts)
    yield "sklearn_classifier", BestSubsetClassifier().fit(FEATURES, CRABS["BD"] % 2 > 1, counts)
    yield "sklearn_selector", BestSubsetSelector().fit(FEATURES, CRABS["BD"])


def lesser_kinds():
    """Name fits without their rows, and what holds a function, a covariance or a path."""
    for name, formula, family in [
        ("linear", "BD ~ poly(FL, 2) + sp", "gaussian"),
        ("logit", "sex ~ FL + sp", "binomial"),
        ("cox", "Surv(BD) ~ RW + sex", "cox"),
    ]:
        fit = sr.glmSelect(formula, CRABS, family).refit()
        fit.remove_data()
        yield f"bare_{name}", fit
    yield "with_function", sr.lmSelect("BD ~ np.cbrt(FL) + sp", CRABS)
    yield "robust_classes", sr.glmSelect("cut(RW, 3) ~ FL", CRABS, "ordinal").refit(cov_type="HC0")
    yield "stepped_mixed", sr.step("RW ~ FL + sp + (1 | sex)", data=CRABS, trace=0)


def since_format_5():
    """Name the kinds of result that format 4 did not have."""
    search = sr.glmSelect("sex ~ FL + RW + sp", CRABS, "binomial", include="FL", nmax=2)
    yield "SelectiveInference", sr.selective_inference(sr.lmSelect("BD ~ FL + RW + sp", CRABS))
    yield "Validation", sr.validate(search, 5, rng=1)
    fits = [sr.lm(f"BD ~ {right}", CRABS) for right in ("FL + sp", "RW + FL + sp", "1")]
    yield "ModelSelection", sr.model_sel(fits, extra="R^2")
    yield "ListedAverage", sr.average(fits)
    sloped = sr.glmSelect("BD ~ FL + sp + (RW | cut(CL, 8)) + (1 | sp:sex)", CRABS)
    yield "restricted", sloped.refit(reml=True)
    counts = "round(exp(RW / 3)) ~ FL + (1 | sp/sex)"
    yield "mixed_overdispersed", sr.glmSelect(counts, CRABS, "negative.binomial")
    yield "ruled", sr.dredge(fits[1], subset="xor(FL, RW)", extra="BIC", beta="sd").subset(delta=9)


def named_results(version=FORMAT):
    if version >= 5:
        yield from since_format_5()
    yield from ((type(result).__name__, result) for result in results())
    yield from further_models()
    yield from later_steps()
    yield from ridged_and_wide()
    yield from borrowed()
    yield from lesser_kinds()


def described(result):
    """Return text that shows a result's content."""
    if isinstance(result, sr.RRandom):
        return str(result.runif(3).round(6).tolist())
    if hasattr(result, "get_params"):
        apply = getattr(result, "predict", None) or result.transform
        return f"{np.asarray(apply(FEATURES.head(3)), float).round(5)}\n{result.support_}"
    if hasattr(result, "params") and not (hasattr(result, "to_latex") or hasattr(result, "sp")):
        predicted = result.predict(CRABS.head(3))
        if hasattr(result, "nevent"):  # Format 4's figures are of uncentred risks.
            predicted = np.exp(result.predict(CRABS.head(3), type="link"))
        values = np.append(result.params, predicted)
        return str([f"{value:.5g}" for value in values])
    return str(result)


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir()  # A format's pickles are never made again.
    for name, result in named_results():
        path = folder / name
        path.with_suffix(".pickle").write_bytes(pickle.dumps(result, protocol=4))
        path.with_suffix(".txt").write_text(described(result), encoding="utf-8")
