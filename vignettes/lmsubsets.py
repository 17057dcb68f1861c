# %% [markdown]
# # The lmSubsets paper
#
# The examples of Hofmann, Gatu, Kontoghiorghes, Colubi and Zeileis, *lmSubsets: Efficient
# Computation of Variable-Subsets Linear Regression in R*, computed with subsetreg. We follow the
# draft that describes version 0.1-0 of the R package. Its second case study (Section 5) is empty
# and its benchmark (Section 6) is a plan without results, so neither has anything to reproduce.
#
# The last cell sets the published numbers beside ours. The `IbkTemperature` data are downloaded on
# first use. Nothing here is simulated, so `--full` changes nothing.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from published import Comparison, save

import subsetreg as sr

results = Comparison()

# %% [markdown]
# ## The tree of subsets
#
# One QR factorisation of an ordered list of variables gives the residual sum of squares (RSS) of
# every leading part of that list. So the search needs only half as many lists as there are subsets.
# **Figure 1** arranges them for five variables. In each node the variables before the dot are
# fixed, and a child drops one of the others, never the last. Under each list are the subsets that
# it scores. Dropping a variable cannot lower the RSS, which lets a search skip whole branches.


# %%
def draw_tree(ax, variables, fixed=0, left=0, depth=0):
    """Draw a node and all below it, from column `left`. Give each node's subsets."""
    scored = [variables[:end] for end in range(len(variables), fixed, -1)]
    label = f"{variables[:fixed]}•{variables[fixed:]}\n" + ", ".join(scored)
    box = dict(boxstyle="round", facecolor="white", edgecolor="0.5")
    ax.text(left, -depth, label, ha="center", va="center", fontsize=9, bbox=box)
    nodes, column = [scored], left
    for j in range(fixed, len(variables) - 1):
        ax.plot([left, column], [-depth, -depth - 1], color="0.5", linewidth=1)
        below = draw_tree(ax, variables[:j] + variables[j + 1 :], j, column, depth + 1)
        nodes += below
        column += sum(len(node) == 1 for node in below)  # A column for each leaf.
    return nodes


ax = plt.figure(figsize=(10, 4.5)).add_axes((0, 0, 1, 1), xlim=(-1, 7.6), ylim=(-4.5, 0.5))
nodes = draw_tree(ax, "12345")
ax.set_axis_off()
save(ax, "lmsubsets-figure-1")
results.add("Figure 1: nodes", "16", len(nodes))
print(f"{len(nodes)} nodes score {len(set().union(*nodes))} different subsets.")

# %% [markdown]
# ## Stating the problem
#
# Section 3 shows its calls on mortality in 60 US cities, without their output. A formula may list
# the candidates or use a dot, and has an intercept unless told otherwise. `include` forces a
# variable in and `exclude` keeps it out. Sizes count the intercept.

# %%
cities = sr.datasets.load("AirPollution")
listed = "mortality ~ " + " + ".join(cities.columns.drop("mortality"))
searches = {
    "all 15 by name": sr.lmSubsets(listed, data=cities),
    ".": sr.lmSubsets("mortality ~ .", data=cities),
    ". + 1": sr.lmSubsets("mortality ~ . + 1", data=cities),
    ". - 1": sr.lmSubsets("mortality ~ . - 1", data=cities),
    "include noncauc": sr.lmSubsets("mortality ~ .", include="noncauc", data=cities),
    "include two": sr.lmSubsets("mortality ~ .", include=["noncauc", "whitecollar"], data=cities),
    "exclude whitecollar": sr.lmSubsets("mortality ~ .", exclude="whitecollar", data=cities),
    ". - whitecollar": sr.lmSubsets("mortality ~ . - whitecollar", data=cities),
}
rss = pd.DataFrame({name: found.deviance(size=range(4, 16)) for name, found in searches.items()})
print(rss.set_axis(range(4, 16)).T.rename_axis(columns="RSS at size").round().iloc[:, ::2])

for one, other in [
    ("all 15 by name", "."),
    (". + 1", "."),
    ("exclude whitecollar", ". - whitecollar"),
]:
    same = np.allclose(rss[one], rss[other], rtol=1e-10)
    results.add(f"'{one}' and '{other}'", "same", "same" if same else "different")

# %% [markdown]
# `lmSelect` seeks the best model by one criterion, BIC by default. A number is a penalty for each
# parameter, so 2 means AIC.

# %%
by_number = sr.lmSelect("mortality ~ .", data=cities, penalty=2)
by_name = sr.lmSelect("mortality ~ .", data=cities, penalty="AIC")
print(by_name)
same = by_number.variable_names() == by_name.variable_names()
results.add("Penalties 2 and 'AIC'", "same", "same" if same else "different")

# %% [markdown]
# **Tables 1 and 2** list the other ways in, and their arguments. The `_fit` functions take a matrix
# as it is, adding no intercept. `nmin` and `nmax` limit the sizes, `nbest` keeps runners-up, and a
# `tolerance` gives up a bounded amount of fit for speed. `lmSubsets_select` ranks subsets already
# found.

# %%
x, y = cities.drop(columns="mortality"), cities["mortality"]
x.insert(0, "one", 1.0)
exact = sr.lmSubsets_fit(x, y, include="one", nmin=4, nmax=8, nbest=2)
rough = sr.lmSubsets_fit(x, y, include="one", nmin=4, nmax=8, tolerance=0.1)
print("RSS with a tolerance of 0.1, over the optimum:", rough.deviance() / exact.deviance())
print("BIC, searched directly:", sr.lmSelect_fit(x, y, include="one").variable_names())
print("BIC, from all sizes:   ", sr.lmSubsets_select(exact, "BIC").variable_names())

# %% [markdown]
# **Tables 3 and 4** list what a result holds and what can be asked of it. R's `coef(obj, size = 5)`
# is `obj.coef(size=5)` here, and so on.

# %%
print("rss, df, which:", exact.rss.shape, exact.df.shape, exact.which.shape)
print(exact.coef(size=5, best=2))
print(exact.to_frame().drop(columns="variables").round(1))

# %% [markdown]
# ## Forecasting the temperature at Innsbruck
#
# A global weather model forecasts 36 quantities a day ahead, on a coarse grid. Which of them help
# to predict the temperature at midnight UTC at Innsbruck Airport, from 2011 to 2015? The baseline
# `m0` knows only the trend and the season; `m1` adds the forecast temperature at two metres.
# **Figure 2** draws both.

# %%
weather = sr.datasets.load("IbkTemperature")
results.add("Days", "1824", len(weather))
weather = weather.dropna()

CALENDAR = ["time", "sin", "cos", "sin2", "cos2"]
m0 = sr.lm("temp ~ time + sin + cos + sin2 + cos2", weather)
m1 = sr.lm("temp ~ time + sin + cos + sin2 + cos2 + t2m", weather)

_, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
ax.plot(weather["time"], weather["temp"], color="0.7", linewidth=0.8, label="observed")
ax.plot(weather["time"], m1.fittedvalues, color="tab:red", linewidth=0.8, label="m1")
ax.plot(weather["time"], m0.fittedvalues, color="black", label="m0")
ax.set(xlabel="Year", ylabel="Temperature (°C)")
ax.legend(loc="lower right", ncols=3)
save(ax, "lmsubsets-figure-2")

# %% [markdown]
# Two exact searches follow: `ms2` must keep the variables of `m1`, and `ms3` is free to choose
# among all 41. `m2` and `m3` are their best models by BIC. In **Figure 3** the RSS levels off
# early, and BIC is lowest at 13 columns in both.

# %%
ms2 = sr.lmSubsets("temp ~ .", data=weather, include=["t2m", *CALENDAR])
ms3 = sr.lmSubsets("temp ~ .", data=weather)
m2, m3 = ms2.refit(size="BIC"), ms3.refit(size="BIC")

figure, panels = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for ax, name, search in zip(panels, ["ms2", "ms3"], [ms2, ms3], strict=True):
    search.summary().plot(ax=ax).set_title(name)
    results.add(f"{name}: size chosen by BIC", "13", len(search.variable_names(size="BIC")))
save(figure, "lmsubsets-figure-3")
results.add("ms2: smallest size", "8", ms2.size[0])

# %% [markdown]
# **Table 5** has the four models' coefficients, with standard errors in brackets and one, two or
# three stars for p below 0.05, 0.01 or 0.001. For `m2` and `m3` the stars take no account of the
# search, and so overstate the evidence.


# %%
def cells(fit):
    """Write each coefficient with its stars and standard error."""
    stars = fit.pvalues.map(lambda p: "*" * sum(p < level for level in (0.05, 0.01, 0.001)))
    return fit.params.map("{:.3f}".format) + stars + fit.bse.map(" ({:.3f})".format)


models = {"m0": m0, "m1": m1, "m2": m2, "m3": m3}
table = pd.concat({name: cells(fit) for name, fit in models.items()}, axis=1).fillna("")
print(table.to_string())

published = {
    "(Intercept)": "-458.732*** (119.936)|-345.252** (109.212)|-666.584*** (95.349)|-661.700*** (95.225)",
    "time": "0.231*** (0.060)|0.132* (0.054)|0.149** (0.047)|0.147** (0.047)",
    "sin": "-2.433*** (0.121)|-1.234*** (0.126)|0.522*** (0.147)|0.811*** (0.120)",
    "cos": "-8.716*** (0.120)|-6.329*** (0.164)|-0.812** (0.273)|",
    "sin2": "0.051 (0.120)|0.240* (0.110)|-0.794*** (0.119)|-0.870*** (0.118)",
    "cos2": "-0.380** (0.120)|-0.332** (0.109)|-1.067*** (0.101)|-1.128*** (0.097)",
    "t2m": "|0.318*** (0.016)|0.055 (0.029)|",
    "sshnf": "||0.016*** (0.004)|0.018*** (0.004)",
    "vsmc": "||20.200*** (3.115)|20.181*** (3.106)",
    "tmax2m": "||0.145*** (0.037)|0.181*** (0.023)",
    "st": "||1.077*** (0.051)|1.142*** (0.043)",
    "wr": "||0.450*** (0.109)|0.505*** (0.103)",
    "t2pvu": "||0.064*** (0.011)|0.149*** (0.028)",
    "mslp": "|||-0.000*** (0.000)",
    "p2pvu": "|||-0.000** (0.000)",
}
for variable, row in published.items():
    for name, value in zip(models, row.split("|"), strict=True):
        if value or table.loc[variable, name]:
            results.add(f"Table 5: {name}, {variable}", value, table.loc[variable, name])

# %% [markdown]
# The foot of that table, with the longer BIC and root mean squared error of the paper's text. R
# counts the error variance as a parameter and statsmodels does not, so we add its penalty to a
# fit's `aic` and `bic`. The search results' own `AIC()` and `BIC()` already count it.

# %%
measures = pd.DataFrame(
    {
        "df": len(fit.params) + 1,
        "AIC": fit.aic + 2,
        "BIC": fit.bic + np.log(fit.nobs),
        "deviance": fit.ssr,
        "sigma": np.sqrt(fit.scale),
        "R-squared": fit.rsquared,
        "RMSE": np.sqrt(fit.ssr / fit.nobs),
    }
    for fit in models.values()
).set_axis(list(models))
print(measures.round(3))

published = {
    "df": "7 8 14 14",
    "AIC": "9838.5 9493.6 8954.9 8948.2",
    "BIC": "9877.073 9537.650 9031.992 9025.267",
    "deviance": "23605.3 19506.5 14411.1 14357.9",
    "sigma": "3.6 3.3 2.8 2.8",
    "R-squared": "0.8 0.8 0.9 0.9",
    "RMSE": "3.602371 3.274711 2.814703 2.809505",
}
for measure, row in published.items():
    for name, value in zip(models, row.split(), strict=True):
        results.add(f"{name}: {measure}", value, measures.loc[name, measure])

# %% [markdown]
# **Figures 4 and 5** show the members of the best subsets up to size 20, with BIC's choice in red.
# Left free, the search passes over `t2m`, the obvious predictor, at all of these sizes, and takes
# the soil temperature `st` instead. It does come to want every trend and season term.

# %%
for number, name, search in [(4, "ms2", ms2), (5, "ms3", ms3)]:
    _, ax = plt.subplots(figsize=(10, 5.5), layout="constrained")
    search.image(size=range(search.size[0], 21), hilite=1, hilite_penalty="BIC", ax=ax)
    ax.set_title(name)
    save(ax, f"lmsubsets-figure-{number}")

members = {size: set(ms3.variable_names(size=size)) for size in ms3.size}
with_t2m = [size for size, names in members.items() if "t2m" in names]
incomplete = [size for size, names in members.items() if not names >= set(CALENDAR)]
print(f"t2m first enters ms3 at size {min(with_t2m)}.")
results.add("ms3: sizes up to 20 with t2m", "0", sum(size <= 20 for size in with_t2m))
results.add("ms3: all calendar terms from size", "14", max(incomplete) + 1)

# %% [markdown]
# ## Published and computed

# %%
results.report()
