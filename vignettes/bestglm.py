# %% [markdown]
# # Best subsets of generalised linear models
#
# This vignette recomputes the examples of A. I. McLeod and C. Xu, *bestglm: Best Subset GLM*,
# under the paper's section numbers, and ends with the published results beside ours. The
# simulations are short unless the script is run with `--full`, which takes several minutes.
#
# `subsetreg` has R's random numbers, so seeded examples can match digit for digit. The paper
# predates R 3.6, which changed `sample`; `sample_kind="Rounding"` brings the old one back.
#
# Three things are left out: the timings, which describe the authors' computer; the APCV column
# of Section 7, a method that neither package has; and the scanned map that is Figure 2.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from published import FULL, Comparison, save
from scipy.special import comb, expit

import subsetreg as sr

table = Comparison()


def compare(what, published, ours, reason=""):
    """Note a row of numbers. A Series gives each one a name; otherwise they count from 1."""
    labels = ours.index if isinstance(ours, pd.Series) else range(1, len(ours) + 1)
    for label, text, value in zip(labels, published.split(), ours, strict=True):
        table.add(f"{what} {str(label).strip()}", text, value, reason)


def compare_share(what, published, ours, runs, their_runs, reason=""):
    """Note a simulated proportion, allowing four standard errors of the difference."""
    pooled = (float(published) * their_runs + ours * runs) / (their_runs + runs)
    error = math.sqrt(pooled * (1 - pooled) * (1 / runs + 1 / their_runs))
    table.add(what, published, ours, reason, within=4 * error)


def inputs(result):
    """The names of the inputs that a search chose."""
    return " ".join(result.to_frame().set_index("size").variables[result.ModelReport.Bestk])


def show(what, result, chosen, q="", estimates="", errors="", reason=""):
    """Print a search, and note its choice, its interval of q, and its coefficients."""
    print(result, end="\n\n")
    table.add(f"{what} inputs", chosen, inputs(result))
    if q:
        interval = result.qTable.set_index("k").loc[result.ModelReport.Bestk, ["q1", "q2"]]
        compare(what, q, interval)
    if estimates:
        compare(what, estimates, result.BestModel.params, reason)
    if errors:
        compare(f"{what} s.e.", errors, result.BestModel.bse, reason)


# %% [markdown]
# ## 1.1 Prostate cancer
#
# The response is the logarithm of prostate-specific antigen, and there are eight standardised
# inputs. Only the 67 training rows are used. `regsubsets` gives the subset of each size with
# the least residual sum of squares.

# %%
prostate = sr.datasets.load("zprostate")
prostate.info()
prostate = prostate[prostate["train"]].drop(columns="train")
by_size = sr.regsubsets(x=prostate.drop(columns="lpsa"), y=prostate["lpsa"], nvmax=8).summary()
print(by_size.which.assign(RSS=by_size.rss).to_string())
compare(
    "1.1 RSS, size",
    "44.52858 37.09185 34.90775 32.81499 32.06945 30.53978 29.43730 29.42638",
    by_size.rss,
)

# %% [markdown]
# ## 2 Information criteria
#
# `bestglm` takes a frame whose last column is the response. With n rows and k of the p inputs,
# each criterion is minus twice the log-likelihood, plus a penalty:
#
# | `IC` | Penalty | `t` |
# | --- | --- | --- |
# | `"AIC"` | 2k | |
# | `"BIC"`, the default | k log n | |
# | `"BICg"` | k log n + 2g log C(p, k) | g, by default 1 |
# | `"BICq"` | k log n - 2k log(q / (1 - q)) | q, by default 0.25 |
#
# q is the prior probability that an input belongs in the model. Each printout gives the values
# of q for which BICq would make the same choice; we compare these to seven digits. AIC keeps
# seven inputs here, and the other three criteria keep two.

# %%
SEVEN, TWO = "lcavol lweight age lbph svi lcp pgg45", "lcavol lweight"
show(
    "2.1 AIC",
    sr.bestglm(prostate, IC="AIC"),
    SEVEN,
    q="0.7087642 0.8899197",
    estimates="2.4668675 0.6764486 0.2652760 -0.1450300 0.2095349 0.3070936 -0.2872242 0.2522850",
)
bic = sr.bestglm(prostate)
show(
    "2.2 BIC",
    bic,
    TWO,
    q="0.01764939 0.5125667",
    estimates="2.4773573 0.7397137 0.3163282",
    errors="0.09304738 0.09318316 0.08830716",
)
show("2.3 BICg", sr.bestglm(prostate, IC="BICg"), TWO)
print(sr.bestglm(prostate, IC="BICq"))

# %% [markdown]
# Besides `BestModel`, a statsmodels fit, the result ranks the runners-up in `BestModels`.

# %%
print(bic.BestModels.to_string())

# %% [markdown]
# ### 2.4 The intervals of q
#
# `Subsets` holds the best subset of each size, and `qTable` the range of q over which each
# wins. In this simulated sample the first three inputs have weak effects, and BIC picks the
# fifth, which has none. R fills a matrix column by column, hence the transpose.


# %%
def normal_inputs(stream, n, p, prefix="V"):
    """An n by p frame of standard normal draws, in R's order."""
    names = [f"{prefix}{j + 1}" for j in range(p)]
    return pd.DataFrame(stream.rnorm(n * p).reshape(p, n).T, columns=names)


stream = sr.RRandom(1233211235)
X = normal_inputs(stream, 100, 5, "X")
weak = sr.bestglm(X.assign(y=0.1 * (X.X1 + X.X2 + X.X3) + stream.rnorm(100)))
print(weak.Subsets.to_string(), weak.qTable, sep="\n\n")
table.add("2.4 inputs", "X5", inputs(weak))
compare(
    "2.4 BIC, size", "33.23441 30.47231 31.50998 33.15146 37.63862 42.20578", weak.Subsets["BIC"]
)
compare(
    "2.4 upper q, size",
    "0.2008406 0.6268752 0.6943933 0.9040955 0.9075080 1.0000000",
    weak.qTable.set_index("k").q2,
)

# %% [markdown]
# ## 3 Cross-validation
#
# Cross-validation chooses among p + 1 candidates: the best-fitting subset of each size.
#
# ### 3.1 Delete-d
#
# Each draw holds out d rows at random. The default d is n (1 - 1 / (log n - 1)), rounded up,
# which is far more than a fold of ordinary cross-validation.

# %%
rows = pd.Series([50, 100, 200, 500, 1000], index=[50, 100, 200, 500, 1000])
held_out = np.ceil(rows * (1 - 1 / (np.log(rows) - 1))).astype(int)
print(pd.DataFrame({"delete-d": held_out, "10 folds": rows // 10, "5 folds": rows // 5}))
compare("3.1 d, n =", "33 73 154 405 831", held_out)

# %% [markdown]
# The paper makes only ten draws, to save time. The default of 1000 follows it, and is steadier.

# %%
FIVE = "lcavol lweight lbph svi pgg45"
sr.set_seed(123321123, sample_kind="Rounding")
delete_d = sr.bestglm(prostate, IC="CV", t=10)
show(
    "3.1 delete-d",
    delete_d,
    FIVE,
    estimates="2.4627121 0.5566392 0.2415963 0.1989292 0.2393565 0.1221447",
)
table.add("3.1 title", "CVd(d = 47, REP = 10)", delete_d.Title.splitlines()[0])
print(sr.bestglm(prostate, IC="CV"))

# %% [markdown]
# ### 3.2 K folds and the one-standard-deviation rule
#
# Shuffling the labels 1 to 10 deals the rows into folds.

# %%
folds = sr.RRandom(2377723, sample_kind="Rounding").sample(np.resize(np.arange(1, 11), 67))
print(folds)
first_fold, fold_sizes = np.flatnonzero(folds == 1) + 1, np.bincount(folds)[1:]
table.add("3.2 rows of fold 1", "2 13 14 29 43 45 52", " ".join(map(str, first_fold)))
table.add("3.2 sizes of the folds", "7 7 7 7 7 7 7 6 6 6", " ".join(map(str, fold_sizes)))

# %% [markdown]
# Method `"HTF"` takes the smallest model whose error is within one standard deviation of the
# least. The plot is the paper's Figure 1. `oneSdRule` counts rows from 1, so row 3 is size 2.

# %%
sr.set_seed(2377723, sample_kind="Rounding")
htf = sr.bestglm(prostate, IC="CV", CVArgs=dict(Method="HTF", K=10, REP=1))
show("3.2 HTF", htf, TWO)
table.add("3.2 row chosen by the rule", "3", sr.oneSdRule(htf.Subsets[["CV", "sdCV"]]))
save(htf.plot(), "bestglm-one-sd-rule")

# %% [markdown]
# ### 3.3 Bias correction
#
# Method `"DH"` is Davison and Hinkley's adjusted K-fold error. With one deal of the folds it is
# erratic: three runs in a row choose three models.


# %%
def adjusted(repeats=1):
    return sr.bestglm(prostate, IC="CV", CVArgs=dict(Method="DH", K=10, REP=repeats))


sr.set_seed(2377723, sample_kind="Rounding")
show("3.3 run 1", adjusted(), FIVE)
show(
    "3.3 run 2",
    adjusted(),
    "lcavol lweight lbph svi lcp pgg45",
    estimates="2.4511950 0.6479821 0.2412408 0.1827709 0.3131270 -0.2668206 0.2126933",
)
show("3.3 run 3", adjusted(), SEVEN)

# %% [markdown]
# The paper tallies the sizes chosen in 1000 such runs. It gives no seed for them, so agreement
# is up to simulation error. Averaging over 100 deals settles on seven inputs; the paper's
# sentence on how often that happens breaks off, so we compare only the choice.

# %%
runs = 1000 if FULL else 100
chosen_sizes = [adjusted().ModelReport.Bestk for _ in range(runs)]
shares = pd.DataFrame(
    {
        "published": np.array([0, 0, 23, 61, 64, 289, 448, 115]) / 1000,
        "ours": np.bincount(chosen_sizes, minlength=9)[1:] / runs,
    },
    index=range(1, 9),
)
for size, theirs, ours in shares.itertuples():
    why = "" if FULL or size != 4 else "a short run's luck: R gets the same share from this seed"
    compare_share(f"3.3 share of size {size}", f"{theirs:.3f}", ours, runs, 1000, why)
_, ax = plt.subplots(layout="constrained")
shares.plot.bar(ax=ax, rot=0, xlabel="Inputs chosen", ylabel="Share of runs")
ax.set_title(f"Adjusted 10-fold cross-validation: our {runs} runs, the paper's 1000")
save(ax, "bestglm-adjusted-sizes")
table.add("3.3 size with 100 deals", "7", adjusted(100).ModelReport.Bestk)

# %% [markdown]
# ### 3.4 Leave-one-out
#
# In large samples this behaves like AIC, and here it makes AIC's choice.

# %%
show("3.4 LOOCV", sr.bestglm(prostate, IC="LOOCV"), SEVEN)

# %% [markdown]
# ## 4.1 Hospital manpower
#
# AIC and BIC both keep `Stay`, with the implausible message that longer stays need less labour.
# BICg keeps everything, because log C(p, k) vanishes at k = p. The paper's text says the same
# of g = 0.5, but its output and ours show three inputs.

# %%
manpower = sr.datasets.load("manpower")
show(
    "4.1 AIC",
    sr.bestglm(manpower, IC="AIC"),
    "Xray BedDays Stay",
    q="0.2580491 0.6804510",
    estimates="1523.38923568 0.05298733 0.97848162 -320.95082518",
)
show("4.1 BIC", sr.bestglm(manpower), "Xray BedDays Stay")
show(
    "4.1 BICg",
    sr.bestglm(manpower, IC="BICg"),
    "Load Xray BedDays AreaPop Stay",
    q="0.8015913 1",
    estimates="1962.94815647 -15.85167473 0.05593038 1.58962370 -4.21866799 -394.31411702",
)
show("4.1 g = 0.5", sr.bestglm(manpower, IC="BICg", t=0.5), "Xray BedDays Stay")

# %% [markdown]
# BICq drops `Stay`. `Bestq` estimates a suitable range of q from the data, and that range holds
# the default of 0.25.

# %%
hospital = sr.bestglm(manpower, IC="BICq")
show("4.1 BICq", hospital, "Xray BedDays", estimates="-68.31395896 0.07486591 0.82287456")
print(hospital.Bestq, hospital.Subsets.to_string(), hospital.qTable, sep="\n\n")
for name, row in hospital.Bestq.iterrows():
    compare(f"4.1 {name}", "0.007649929 0.2580491 2", row)
compare(
    "4.1 BICq, size",
    "292.1667 236.3024 228.7688 228.8538 232.5627 237.5525",
    hospital.Subsets["BICq"],
)
compare(
    "4.1 upper q, size",
    "2.466916e-13 7.649929e-03 2.580491e-01 6.804510e-01 8.015913e-01 1.000000e+00",
    hospital.qTable.set_index("k").q2,
)

# %% [markdown]
# ## 4.2 Heart disease in South Africa
#
# A logistic regression for 462 men. q = 1 keeps all nine inputs.

# %%
heart = sr.datasets.load("SAheart")
everything = sr.bestglm(heart, IC="BICq", t=1, family="binomial")
print(everything)
compare(
    "4.2 full",
    "-6.1507208650 0.0065040171 0.0793764457 0.1739238981 0.0185865682 0.9253704194 "
    "0.0395950250 -0.0629098693 0.0001216624 0.0452253496",
    everything.BestModel.params,
)

# %% [markdown]
# Five inputs win over a wide range of q. Just below that range, `ldl` goes.

# %%
HEART = "tobacco ldl famhist typea age"
logistic = sr.bestglm(heart, family="binomial")
INWARD = "the paper rounds this end towards the inside of the interval"
show("4.2 BIC", logistic, HEART)
ranges = logistic.qTable.set_index("k")[["q1", "q2"]]
print(ranges)
compare("4.2 five inputs,", "0.191 0.901", ranges.loc[5], INWARD)
compare("4.2 four inputs,", "0.094 0.190", ranges.loc[4], INWARD)
four = sr.bestglm(heart, family="binomial", IC="BICq", t=0.15)
show("4.2 q = 0.15", four, "tobacco famhist typea age")

# %% [markdown]
# Hastie, Tibshirani and Friedman's four inputs have `ldl` in place of `typea`. The paper reaches
# those by backward elimination with BICq's penalty. Its call names no family, so that fit is by
# least squares.


# %%
def backward(q, family="gaussian", trace=0):
    penalty = math.log(len(heart)) - 2 * math.log(q / (1 - q))
    return sr.step(sr.glm("chd ~ .", family=family, data=heart), k=penalty, trace=trace)


def terms(fit):
    return " ".join(fit.params.index[1:]).replace("famhistPresent", "famhist")


stepped = backward(0.25, trace=1)
table.add("4.2 step inputs", "tobacco ldl famhist age", terms(stepped))
path = stepped.anova.set_index(stepped.anova["Step"].replace("", "start"))
compare("4.2 step criterion,", "585.74 577.49 569.38 562.73 556.91 556.28", path["AIC"])
compare("4.2 step deviance,", "79.904 79.919 79.957 80.248 80.686 82.043", path["Resid. Dev"])
compare("4.2 step", "-0.237407 0.017263 0.032533 0.178173 0.006836", stepped.params)
table.add(
    "4.2 step, final AIC",
    "524.6",
    stepped.aic,
    "statsmodels does not count the variance as a parameter, which makes AIC 2 less",
)
table.add("4.2 step, q = 0.1", "tobacco famhist age", terms(backward(0.1)))
table.add("4.2 step, q = 0.5", HEART, terms(backward(0.5)))

# %% [markdown]
# The exhaustive search by least squares finds the same four, while backward elimination in the
# logistic model finds the five. So the family, and not the stepwise search, makes the difference.

# %%
linear = sr.bestglm(heart, IC="BICq", t=0.25)
print(linear.Subsets.to_string())
print("Backward, logistic:", terms(backward(0.25, "binomial")))
table.add("4.2 least squares inputs", "tobacco ldl famhist age", inputs(linear))
compare(
    "4.2 least squares BICq, size",
    "-686.3144 -747.1834 -758.3188 -763.0691 -765.1559 -764.5248 -758.7053 -752.0524 "
    "-743.9423 -735.6928",
    linear.Subsets["BICq"],
)

# %% [markdown]
# ## 5.1 The cost of nuclear power plants

# %%
show(
    "5.1 AIC",
    sr.bestglm(sr.datasets.load("znuclear"), IC="AIC"),
    "date capacity NE CT N PT",
    q="0.3492044 0.7164189",
    estimates="-38.7480703 0.5620284 0.4759804 0.6588957 0.3714664 -0.2277672 -0.5982476",
)

# %% [markdown]
# ## 5.2 Homicide in Detroit
#
# There are 13 years of data and six standardised inputs. By BIC, neither backward elimination
# nor the exhaustive search drops any.

# %%
SIX = "FTP.1 UEMP.2 LIC.4 CLEAR.6 WM.7 WE.11"
detroit = sr.datasets.load("Detroit")
X = detroit[SIX.split()]
detroit = ((X - X.mean()) / X.std()).assign(HOM=detroit["HOM"])
stepped = sr.step(sr.lm("HOM ~ .", data=detroit), k=math.log(len(detroit)))
table.add("5.2 step inputs", SIX, terms(stepped))
table.add("5.2 step criterion", "-11.3357", stepped.anova["AIC"].iloc[0])
table.add("5.2 step RSS", "1.3659", stepped.ssr)
homicide = sr.bestglm(detroit)
show(
    "5.2 BIC",
    homicide,
    SIX,
    estimates="25.126923 1.724110 2.569527 5.757015 -2.329338 -2.452200 6.083694",
)

# %% [markdown]
# `qTable` tells which q gives a smaller model; no q gives size 5. The best pair is not part of
# the best triple, so no single addition or deletion leads from one to the other. For the pair,
# the paper's text has q = 0.0005 and its code 0.00005. Only the latter is in the pair's range.

# %%
print(homicide.qTable)
compare(
    "5.2 upper q, size",
    "5.144759e-08 3.468452e-05 1.039797e-04 7.680569e-02 1.153984e-01 1.000000e+00",
    homicide.qTable.set_index("k").q2,
)
show(
    "5.2 q = 0.05",
    sr.bestglm(detroit, IC="BICq", t=0.05),
    "UEMP.2 LIC.4 WE.11",
    estimates="25.12692 3.38307 8.20378 10.90084",
)
show(
    "5.2 q = 0.00005",
    sr.bestglm(detroit, IC="BICq", t=5e-5),
    "LIC.4 CLEAR.6",
    estimates="25.126923 4.473245 -13.386666",
)

# %% [markdown]
# Delete-d cross-validation, where `K` stands for d, keeps four.

# %%
sr.set_seed(1233211, sample_kind="Rounding")
show(
    "5.2 delete-d",
    sr.bestglm(detroit, IC="CV", CVArgs=dict(Method="d", K=4, REP=50)),
    "UEMP.2 LIC.4 CLEAR.6 WE.11",
    estimates="25.126923 2.571151 7.270181 -3.250371 8.329213",
)

# %% [markdown]
# ## 5.3 Air quality
#
# A factor enters or leaves whole. When one has more than two levels, the printout is a
# sequential analysis of variance. To compare its sums of squares, we add the terms one by one.


# %%
def sequential(response, names, data, family="gaussian"):
    """The fall in deviance as each input joins the model, and then what remains."""
    formulas = [f"{response} ~ {' + '.join(['1', *names[:k]])}" for k in range(len(names) + 1)]
    deviances = [sr.glm(formula, family=family, data=data).deviance for formula in formulas]
    return pd.Series([*-np.diff(deviances), deviances[-1]], index=[*names, "residual"])


air = sr.datasets.load("AirQuality")
print(sr.bestglm(air, IC="BICq", t=1), end="\n\n")
compare(
    "5.3 full, SS",
    "14780 39969 19050 3713 2703 41586",
    sequential(air.columns[-1], air.columns[:-1], air),
)
ozone = sr.bestglm(air, IC="AIC")
show("5.3 AIC", ozone, "Solar.R Wind Temp")
table.add("5.3 AIC, SS residual", "48003", ozone.BestModel.ssr)

# %% [markdown]
# ## 5.4 Forest fires
#
# The response is the logarithm of the area burned by each of 517 fires in Montesinho park.
# `xyarea` names a cell of the grid on the paper's map, so in place of that map we draw the
# number of fires in each cell. AIC has no use for this factor, with its 35 coefficients.

# %%
fires = sr.datasets.load("Fires")
burned = sr.bestglm(fires, IC="AIC")
show("5.4 AIC", burned, "month DMC DC temp wind")
compare(
    "5.4 SS",
    "37.37 6.31 4.85 8.92 3.94 947.72",
    sequential("lburned", inputs(burned).split(), fires),
)
table.add("5.4 fires with no area recorded", "247", (fires["lburned"] == 0).sum())
table.add("5.4 cells with fires", "36", fires["xyarea"].nunique())

grid = np.full((9, 9), np.nan)
_, ax = plt.subplots(figsize=(5, 5), layout="constrained")
for cell, count in fires["xyarea"].value_counts().items():
    x, y = int(cell[1]), int(cell[2])
    grid[y - 1, x - 1] = count
    ax.text(x, y, count, ha="center", va="center")
ax.imshow(grid, cmap="Oranges", vmin=-10, vmax=80, extent=(0.5, 9.5, 9.5, 0.5))
ax.set(title="Fires in each cell of the park", xlabel="X", ylabel="Y")
save(ax, "bestglm-fires")

# %% [markdown]
# ## 6 Simulated data
#
# Each sample is drawn anew from the paper's seed. By default R's `glm` stops iterating sooner
# than we do, which shows in the last digits of some results. With
# `glm.control(epsilon = 1e-14)` it gives ours.
#
# ### 6.1 No input matters

# %%
EARLY = "R stops iterating sooner; run to convergence, it gives our value"
stream = sr.RRandom(123312123)
show(
    "6.1",
    sr.bestglm(normal_inputs(stream, 25, 2).assign(y=stream.rnorm(25))),
    "",
    q="0 0.5409895",
    estimates="-0.3074955",
    errors="0.2323344",
)

# %% [markdown]
# ### 6.2 Logistic regression
#
# Four of ten inputs matter. The paper fits only the full model; we also search.


# %%
def full_model(what, formula, family, data, estimates, deviances, reason=""):
    """Fit every input, and note the estimates and the null and residual deviances."""
    fit = sr.glm(formula, family=family, data=data)
    print(fit.summary().tables[1])
    compare(f"{what} full", estimates, fit.params, reason)
    ours = pd.Series({"null": fit.null_deviance, "residual": fit.deviance})
    compare(f"{what} deviance,", deviances, ours)
    return fit


stream = sr.RRandom(231231)
X = normal_inputs(stream, 500, 10)
sample = X.assign(Y=stream.rbinom(500, 1, expit(-1 + X.iloc[:, :4] @ np.array([9, 6, 4, 8]) / 3)))
fit = full_model(
    "6.2",
    "Y ~ .",
    "binomial",
    sample,
    "-0.882814 3.186252 1.874106 1.500606 2.491092 0.029539 -0.179920 -0.047183 -0.121629 "
    "-0.229848 -0.002419",
    "685.93 243.86",
)
table.add("6.2 AIC", "265.86", fit.aic)
print(sr.bestglm(sample, family="binomial"))

# %% [markdown]
# ### 6.3 Binomial counts
#
# Each row is 100 trials, and the last two columns count successes and failures. We follow the
# paper's code, which has eight inputs where its text says ten. The text also calls `V6`
# significant, which its own table does not bear out.

# %%
stream = sr.RRandom(231231)
X = normal_inputs(stream, 500, 8)
successes = stream.rbinom(500, 100, expit(2 + X.iloc[:, :4] @ np.array([0.9, 0.6, 0.4, 0.8])))
sample = X.assign(S=successes, F=100 - successes)
fit = full_model(
    "6.3",
    "cbind(S, F) ~ .",
    "binomial",
    sample,
    "2.025629 0.898334 0.607897 0.429355 0.835002 -0.006607 -0.011497 0.022112 0.000238",
    "10752.23 507.19",
)
table.add("6.3 AIC", "2451.8", fit.aic)
table.add("6.3 p-value of V6", "0.398", fit.pvalues["V6"])
show(
    "6.3 BIC",
    sr.bestglm(sample, family="binomial"),
    "V1 V2 V3 V4",
    q="0 0.8706306",
    estimates="2.0247237 0.8995804 0.6063199 0.4290062 0.8349437",
    errors="0.01689493 0.01513694 0.01287612 0.01360140 0.01485556",
    reason=EARLY,
)

# %% [markdown]
# ### 6.4 Binomial counts with a factor
#
# The factor has six days, for the paper's list skips Thursday. Its effects are measured from
# Friday, the first in alphabetical order, and 0.7 is added to every row.
#
# For the chosen model the paper prints a least-squares analysis of the counts. We print the
# analysis of deviance, which suits a binomial model, and recover the paper's table separately.

# %%
stream = sr.RRandom(33344111)
effects = dict(Sunday=0, Monday=0.2, Tuesday=0.2, Wednesday=0.7, Friday=0, Saturday=-0.7)
X = normal_inputs(stream, 500, 4).assign(d=np.resize(list(effects), 500))
successes = stream.rbinom(500, 100, expit(2.7 + 0.9 * X.V1 + 0.6 * X.V2 + X.d.map(effects)))
sample = X.assign(S=successes, F=100 - successes)
deviances = sequential("cbind(S, F)", X.columns, sample, "binomial")
print(deviances.round(2).to_string(), end="\n\n")
compare("6.4 deviance,", "2992.36 1253.89 2.49 1.91 797.44 561.1", deviances)
days = sr.bestglm(sample, IC="BICq", family="binomial")
show("6.4 BICq", days, "V1 V2 d")
compare("6.4 SS", "24841.5 9110.0 7473.4 15419.9", sequential("S", inputs(days).split(), sample))

# %% [markdown]
# ### 6.5 Poisson regression

# %%
stream = sr.RRandom(231231)
X = normal_inputs(stream, 500, 4)
sample = X.assign(y=stream.rpois(500, np.exp(-1 + X.V1 + 0.5 * X.V2)))
fit = full_model(
    "6.5", "y ~ .", "poisson", sample, "-0.92423 0.97841 0.51967 0.03773 0.03085", "880.73 427.49"
)
table.add("6.5 AIC", "913.41", fit.aic)
show(
    "6.5 BIC",
    sr.bestglm(sample, family="poisson"),
    "V1 V2",
    q="0 0.9474439",
    estimates="-0.9292265 0.9897770 0.5302822",
    errors="0.07955966 0.05284046 0.05588287",
    reason=EARLY,
)

# %% [markdown]
# ### 6.6 Gamma regression
#
# A gamma variable with mean m and standard deviation 1 has shape m² and scale 1 / m. The
# paper's code draws 20 normal numbers that it never uses, and so must we.

# %%
stream = sr.RRandom(321123)
stream.rnorm(20)
X = normal_inputs(stream, 500, 4)
mean = np.exp(0.3 + 0.25 * X.V1 + 0.5 * X.V2)
sample = X.assign(y=stream.rgamma(500, shape=mean**2, scale=1 / mean))
fit = full_model(
    "6.6",
    "y ~ .",
    "Gamma(link=log)",
    sample,
    "0.313964 0.191957 0.558321 0.018709 0.004252",
    "792.56 621.67",
    reason=EARLY,
)
table.add("6.6 dispersion", "0.944972", fit.scale, EARLY)
table.add(
    "6.6 AIC",
    "1315.9",
    fit.aic,
    "statsmodels uses Pearson's dispersion and does not count it; R uses deviance / n and does",
)
show(
    "6.6 BIC",
    sr.bestglm(sample, family="Gamma(link=log)"),
    "V1 V2",
    q="0.0005999161 0.9538712",
    estimates="0.3110431 0.1931868 0.5560244",
    errors="0.04353445 0.04098936 0.04226866",
    reason=EARLY,
)

# %% [markdown]
# ## 7 How often is the true model found?
#
# Shao's design has 40 rows and four inputs, of which the four experiments use one, two, three
# and all. The best subset of a size is the same under all three criteria, so one search of each
# sample is enough: we add the penalties to its log-likelihoods.

# %%
shao = sr.datasets.load("Shao")
SLOPES = {1: [0, 0, 4, 0], 2: [0, 0, 4, 8], 3: [9, 0, 4, 8], 4: [9, 6, 4, 8]}
k = np.arange(5)
PENALTIES = {
    "BIC": k * math.log(40),
    "BICg": k * math.log(40) + 2 * np.log(comb(4, k)),
    "BICq": k * math.log(40) - 2 * k * math.log(0.25 / 0.75),
}


def by_criteria(sample):
    best = sr.bestglm(sample, TopModels=1).to_frame()
    fit = -2 * best["logLikelihood"].to_numpy()
    return {name: best.variables[(fit + added).argmin()] for name, added in PENALTIES.items()}


def hit_rates(choose, runs):
    """For each experiment, the share of samples in which each method picks the true inputs."""
    stream, rates = sr.set_seed(123321123, sample_kind="Rounding"), {}
    for experiment, slopes in SLOPES.items():
        truth, mean = list(shao.columns[np.flatnonzero(slopes)]), 2 + shao @ slopes
        choices = [choose(shao.assign(y=mean + stream.rnorm(40))) for _ in range(runs)]
        rates[experiment] = {m: np.mean([c[m] == truth for c in choices]) for m in choices[0]}
    return pd.DataFrame(rates).T


rates = hit_rates(by_criteria, 5)
print(rates)
compare("7 five runs, BIC, experiment", "0.6 1.0 1.0 1.0", rates["BIC"])
compare("7 five runs, BICg, experiment", "0.8 0.8 0.8 1.0", rates["BICg"])
compare("7 five runs, BICq, experiment", "0.8 1.0 1.0 1.0", rates["BICq"])

# %% [markdown]
# The paper's longer table has 10,000 samples for each experiment, from the same seed. BICq does
# best unless every input matters. BICg suffers in experiment 3, where it favours the full model.

# %%
runs = 10_000 if FULL else 100
rates = hit_rates(by_criteria, runs)
print(rates)
for name, published in {
    "BIC": "0.8168 0.8699 0.9314 0.9995",
    "BICg": "0.8666 0.7741 0.6312 0.9998",
    "BICq": "0.9384 0.9566 0.9761 0.9974",
}.items():
    if FULL:
        compare(f"7 {name}, experiment", published, rates[name])
    else:
        for j, text in zip(SLOPES, published.split(), strict=True):
            compare_share(f"7 {name}, experiment {j}", text, rates[name][j], runs, 10_000)

# %% [markdown]
# The paper also quotes Shao's (1993) rates for leave-one-out and for delete-d with d = 25. It
# gives neither his number of samples nor his number of draws; we allow for 1000 samples, and
# make 1000 draws. `bestglm` scores only the best subset of each size, so this is a check on the
# pattern, not a replay: leave-one-out often keeps spare inputs, and delete-d seldom does.


# %%
def by_loocv(sample):
    return {"LOOCV": inputs(sr.bestglm(sample, IC="LOOCV")).split()}


def by_delete_d(sample):
    result = sr.bestglm(sample, IC="CV", CVArgs=dict(Method="d", K=25, REP=1000))
    return {"delete-d": inputs(result).split()}


for choose, runs, published in [
    (by_loocv, 1000 if FULL else 50, "0.484 0.641 0.801 0.985"),
    (by_delete_d, 1000 if FULL else 15, "0.934 0.947 0.965 0.948"),
]:
    rates = hit_rates(choose, runs).squeeze()
    print(rates.round(3))
    for (j, rate), text in zip(rates.items(), published.split(), strict=True):
        compare_share(f"7 {rates.name}, experiment {j}", text, rate, runs, 1000)

# %% [markdown]
# ## 8 Selecting from pure noise
#
# With 25 inputs, 30 rows and an unrelated response, every input chosen is a false discovery.
# These are the totals over five samples. Lowering q lowers the rate of such errors.

# %%
stream = sr.RRandom(123321123)
false = pd.Series(0, index=["AIC", "BIC", "BICg", "BICq"])
for _ in range(5):
    noise = normal_inputs(stream, 30, 25, "X").assign(y=stream.rnorm(30))
    for name in false.index:
        t = 0.05 if name == "BICq" else "default"
        false[name] += sr.bestglm(noise, IC=name, t=t).ModelReport.Bestk
print(false.to_string())
compare("8 inputs chosen by", "58 13 0 0", false)

# %% [markdown]
# ## The paper's results and ours

# %%
table.report()
