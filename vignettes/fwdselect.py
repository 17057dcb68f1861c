# %% [markdown]
# # The FWDselect paper
#
# The examples of Sestelo, Villanueva, Meira-Machado and Roca-Pardiñas, *FWDselect: An R Package for
# Variable Selection in Regression Models*, computed with subsetreg. The paper asks two questions:
# which q variables are best, and how large should q be? Its Tables 1 and 2 list functions and
# arguments, whose names are the same here.
#
# The last cell sets the published numbers beside ours. The `pollution` and `episode` data are
# downloaded on first use.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from published import FULL, Comparison, save

import subsetreg as sr

results = Comparison()


def compare_test(name, outcome, *published):
    """Compare each row of a bootstrap test with a published statistic and p-value."""
    for row, (statistic, pvalue) in zip(outcome.table.itertuples(), published, strict=True):
        results.add(f"{name}, {row.Hypothesis}: statistic", statistic, row.Statistic)
        results.add(f"{name}, {row.Hypothesis}: p-value", pvalue, row.pvalue)


# %% [markdown]
# ## Forecasting sulphur dioxide
#
# Near a power station, the two-hour mean of SO₂ is logged every five minutes. `In0` is the latest
# value, `In17` the one 85 minutes older, and the response `InY` lies half an hour ahead.

# %%
pollution = sr.datasets.load("pollution")
x, y = pollution.drop(columns="InY"), pollution["InY"]
print(pollution.head(2).to_string())

# %% [markdown]
# `selection` adds variables one at a time, then trades them for others while the fit improves.
# With `method="gam"` each enters as a smooth. The deviance that it reports is cross-validated.

# %%
single = sr.selection(x, y, q=1, method="gam", criterion="deviance")
print(single)
results.add("Best single reading", "In0", ", ".join(single.Variable_names))
results.add("Its deviance", "278663", single.Information_Criterion)

# %% [markdown]
# `qselection` does that for several sizes, and its plot is **Figure 1**. The large gain comes with
# the second variable.

# %%
sizes = sr.qselection(x, y, qvector=range(1, 7), method="gam", criterion="deviance")
print(sizes)
save(sizes.plot(), "fwdselect-figure-1")

published = {
    "In0": "278662.959",
    "In0, In2": "201474.673",
    "In0, In2, In1": "232164.509",
    "In0, In3, In1, In5": "219941.426",
    "In0, In3, In1, In7, In6": "184293.934",
    "In0, In3, In1, In7, In6, In5": "200877.902",
}
for j, (variables, deviance) in enumerate(published.items()):
    results.add(f"q = {j + 1}: variables", variables, sizes.selection[j])
    results.add(f"q = {j + 1}: deviance", deviance, sizes.deviance[j])

# %% [markdown]
# ### A new episode
#
# The three smallest models now forecast an incident of 4 July 2003, which none of them has seen.
# **Figure 2** draws the forecasts and **Table 3** scores them. Two readings do best.

# %%
episode = sr.datasets.load("episode")
print(episode.head(2).to_string())


def plot_episode(forecasts):
    """Draw forecasts over the observed course of the episode."""
    _, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
    rows = np.arange(len(episode))
    ax.plot(rows, episode["InY"], color="0.65", linewidth=3, label="observed")
    for (label, values), marker in zip(forecasts.items(), "osD", strict=False):
        ax.plot(rows, values, marker, markersize=4, markerfacecolor="none", label=label)
    ax.set_xticks(rows[::24], episode["time"].iloc[::24])
    ax.set(xlabel="Readings in order, by time of day", ylabel="SO₂ half an hour later (µg/m³N)")
    ax.legend()
    return ax


forecasts = pd.DataFrame(
    {sizes.selection[q - 1]: sizes.refit(size=q).predict(episode) for q in (1, 2, 3)}
)
save(plot_episode(forecasts), "fwdselect-figure-2")

errors = forecasts.sub(episode["InY"], axis=0).pow(2).mean()
print(errors.to_frame("MSE").round(2))
for (model, error), value in zip(errors.items(), ["1682.14", "366.44", "556.49"], strict=True):
    results.add(f"Table 3: MSE of {model}", value, error)

# %% [markdown]
# ### How many readings?
#
# `test` asks, for q = 1, 2, ..., whether one more variable can explain what the best q leave over,
# and stops at the first q for which it cannot. R reads the paper's seed `0413` as 413. We draw R's
# random numbers, so even the bootstrap p-values are the paper's.

# %%
needed = sr.test(x, y, nboot=100, method="gam", bootseed=413)
print(needed)
compare_test("Pollution", needed, ("5779.03", "0.00"), ("959.21", "0.78"))

# %% [markdown]
# ### Shrinking instead of selecting
#
# The rival in **Figure 3** keeps all 18 smooths, with a second penalty that lets each vanish. It
# forecasts worse than any of the small models.

# %%
shrunk = sr.gam("InY ~ " + " + ".join(f"s({name})" for name in x), pollution, select=True)
forecast = shrunk.predict(episode)
save(plot_episode({"double penalty": forecast}), "fwdselect-figure-3")
results.add(
    "Double penalty: MSE",
    "5024.29",
    np.mean((episode["InY"] - forecast) ** 2),
    "mgcv 1.8-41 also gives 5024.24; the paper dates from R 3.2.0",
)

# %% [markdown]
# ## Appendix: simulated data
#
# Of ten uniform variables only X1 and X5 matter, either linearly or not. The paper tries four
# methods. `regsubsets`, `step` and `test` have the same names here. The fourth, glmulti, is a
# package that subsetreg does not mirror; but its task here is to find the lowest AIC of all
# subsets, which `bestglm` does exactly. The paper's timings belong to its machine, and are left out.

# %%
NAMES = [f"X{j}" for j in range(1, 11)]
MEANS = {
    "Linear": lambda x: 2 * x["X1"] + 4 * x["X5"],
    "Nonlinear": lambda x: 2 * x["X1"] ** 2 + 2 * np.sin(2 * np.pi * x["X5"]),
}
METHODS = {"Linear": "lm", "Nonlinear": "gam"}


def draw(stream, n):
    """Draw the variables, column by column as R fills a matrix, and then the noise."""
    values = stream.runif(10 * n, -1, 1).reshape((n, 10), order="F")
    return pd.DataFrame(values, columns=NAMES), stream.rnorm(n)


def rivals(x, y):
    """Give the variables that each linear method chooses. regsubsets is told to take two."""
    pair = sr.regsubsets(x, y).summary().outmat.iloc[1]
    data = x.assign(y=y)
    return {
        "regsubsets": list(pair.index[pair == "*"]),
        "step": list(sr.step("y ~ .", data=data, trace=0).params.index[1:]),
        "lowest AIC": list(sr.bestglm(data, IC="AIC").BestModel.params.index[1:]),
    }


def analyse(scenario, x, y, choices, coefficients, tests, deviance):
    """Run the four methods on one sample, and note the published results beside ours."""
    for (method, chosen), value in zip(rivals(x, y).items(), choices, strict=True):
        print(f"{method}: {', '.join(chosen)}")
        results.add(f"{scenario}: {method}", value, ", ".join(chosen))
    stepped = sr.step(sr.lm("y ~ .", x.assign(y=y)), trace=0)
    for (name, estimate), value in zip(stepped.params.items(), coefficients, strict=True):
        results.add(f"{scenario}: step's {name}", value, estimate)

    outcome = sr.test(x, y, nboot=100, method=METHODS[scenario])
    best = sr.selection(x, y, q=outcome.nvar, method=METHODS[scenario])
    print(outcome, best, sep="\n")
    compare_test(scenario, outcome, *tests)
    results.add(f"{scenario}: selection", "X5, X1", ", ".join(best.Variable_names))
    results.add(f"{scenario}: its deviance", deviance, best.Information_Criterion)


# %% [markdown]
# With straight-line effects, AIC lets in two idle variables. The test stops at the true size.

# %%
x, noise = draw(sr.set_seed(413), 100)
analyse(
    "Linear",
    x,
    MEANS["Linear"](x) + noise,
    choices=["X1, X5", "X1, X4, X5, X9", "X1, X4, X5, X9"],
    coefficients=["0.1538", "1.9691", "0.4285", "3.5774", "0.2875"],
    tests=[("90.92", "0.00"), ("21.11", "0.06")],
    deviance="16.70488",
)

# %% [markdown]
# A parabola in X1 has no linear trend, so only the search over smooths finds it. This bootstrap
# continues the random stream where the last one stopped: run the two cells in order.

# %%
analyse(
    "Nonlinear",
    x,
    MEANS["Nonlinear"](x) + noise,
    choices=["X5, X6", "X5", "X5"],
    coefficients=["0.4764", "-1.2377"],
    tests=[("46.04", "0.00"), ("20.89", "0.15")],
    deviance="18.41203",
)

# %% [markdown]
# ### Success over many samples
#
# A method succeeds when it chooses X1 and X5 and nothing else. The paper draws 500 samples of each
# size, and so does `--full`, which is slow: it refits additive models in 1500 bootstrap tests. The
# paper gives neither a seed nor the bootstrap's size for this study, so we take the 100 of its
# examples, and can agree only within simulation error: four standard errors of the difference.
#
# By default there are far fewer samples, and 20 bootstrap responses. That shows the pattern, but
# the margins are very wide. Most of the published rates are themselves approximate, and for the
# linear methods on curved data the paper says only that they mostly fail.
#
# On curved data the test succeeds more often than the paper reports: in 141 samples each, 41% at
# n = 50 and 74% at n = 100, against about 30% and 63%. R's FWDselect agrees with ours. Given the same
# 150 samples of each size, it chose the same pair in every one. On the first 10 of each, with 20
# bootstrap responses from the same stream, its tests gave the same p-values. So the gap lies between
# the package and the paper, and `--full` may report it as unexplained.

# %%
SAMPLES = {"Linear": 500, "Nonlinear": 500} if FULL else {"Linear": 10, "Nonlinear": 4}
NBOOT = 100 if FULL else 20


def successes(scenario, n, stream):
    """Tell which methods find the true model in one new sample."""
    x, noise = draw(stream, n)
    y, method = MEANS[scenario](x) + noise, METHODS[scenario]
    pair = sr.selection(x, y, q=2, criterion="aic", method=method).Variable_names
    chosen = {**rivals(x, y), "test": pair}
    right = {name: set(variables) == {"X1", "X5"} for name, variables in chosen.items()}
    if right["test"]:  # With the wrong pair, no verdict on the size could help.
        right["test"] = sr.test(x, y, nboot=NBOOT, method=method, rng=stream).nvar == 2
    return right


stream, rates = sr.RRandom(413), {}
for scenario, count in SAMPLES.items():
    for n in (50, 100, 200):
        outcomes = pd.DataFrame([successes(scenario, n, stream) for _ in range(count)])
        rates[scenario, n] = 100 * outcomes.mean()
print(pd.DataFrame(rates).T.rename_axis(["Percent correct", "n"]).round(1))

linear = {"regsubsets": "100", "step": "22", "lowest AIC": "22", "test": "95"}
published = {("Linear", n): linear for n in (50, 100, 200)}
published |= {("Nonlinear", n): {"test": p} for n, p in [(50, "30"), (100, "63"), (200, "91.6")]}
for (scenario, n), row in published.items():
    for method, value in row.items():
        variance = float(value) * (100 - float(value)) * (1 / SAMPLES[scenario] + 1 / 500)
        what = f"{scenario}, n = {n}: {method}, % correct"
        results.add(what, value, rates[scenario, n][method], within=4 * np.sqrt(variance))

# %% [markdown]
# ## Published and computed

# %%
results.report()
