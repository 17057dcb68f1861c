# %% [markdown]
# # Quick start
#
# Which of 15 measures of weather, society and air pollution explain mortality in 60 US cities?

# %%
from pathlib import Path

import subsetreg as sr

figures = Path("figures")
figures.mkdir(exist_ok=True)
cities = sr.datasets.load("AirPollution")

# %% [markdown]
# `lmSubsets` finds the best model of every size, with a proof that none is better.

# %%
subsets = sr.lmSubsets("mortality ~ .", data=cities, nmax=8)
print(subsets)
subsets.plot().figure.savefig(figures / "quickstart-sizes.png")
subsets.image(hilite=1, hilite_penalty="BIC").figure.savefig(figures / "quickstart-members.png")

# %% [markdown]
# `lmSelect` goes straight to the best models by one criterion. Formulas are R's.

# %%
chosen = sr.lmSelect("mortality ~ . - so2 + log(so2)", data=cities, penalty="BIC", nbest=3)
print(chosen)

# %% [markdown]
# `refit` gives an ordinary statsmodels fit, which predicts from a raw frame. Its p-values take
# no account of the search, and so are too small.

# %%
fit = chosen.refit()
print(fit.summary().tables[1])
print(fit.predict(cities.head(3)))
print(f"The plots are in {figures}/.")
