# %% [markdown]
# # From an untidy table to a paper
#
# What sets the price of a car? `Cars93` lists 93 models of 1993, and is used here as it comes.
#
# - `Make` and `Model` are identifiers, and `Min.Price` and `Max.Price` give the answer away.
# - Eleven cars have no figure for luggage room. They are the vans and two sports cars.
# - Some columns are factors, and several measure nearly the same thing.
# - Cars of one manufacturer are priced alike, so the rows are not independent.

# %%
from pathlib import Path

import numpy as np

import subsetreg as sr

figures = Path("figures")
figures.mkdir(exist_ok=True)
cars = sr.datasets.load("Cars93")

# %% [markdown]
# ## The search
#
# The formula does the tidying. `addNA` makes "no figure" a level of luggage room, so that those
# eleven cars stay. `- Manufacturer` is no candidate, but keeps that column at hand for grouping.
# `requires` admits a square only beside its variable, and `limits` at most one of two measures
# of fuel use. With so few rows, the criterion is AICc.

# %%
search = sr.glmSelect(
    """log(Price) ~ log(Horsepower) + scale(Weight) + I(scale(Weight)^2) + Wheelbase + Width
    + log(RPM) + MPG.city + MPG.highway + Type + AirBags + DriveTrain + Origin + Man.trans.avail
    + addNA(Luggage.room > 14) - Manufacturer""",
    cars,
    penalty="AICc",
    nbest=5,
    requires={"I(scale(Weight)^2)": "scale(Weight)"},
    limits={("MPG.city", "MPG.highway"): (0, 1)},
)
print(search)
search.image().figure.savefig(figures / "analysis-models.png")

# %% [markdown]
# ## The best model
#
# Its standard errors allow for the manufacturers, but not for the search, so they are still
# too small.

# %%
fit = search.refit(cov_type="cluster", groups="Manufacturer")
print(fit)
print(fit.summary().tables[1])

# %% [markdown]
# ## How well does it predict?
#
# Each fold repeats the search, and holds out whole manufacturers. So this is the error for a
# manufacturer that the model has not seen.

# %%
validation = sr.cross_validate(search, folds=8, groups="Manufacturer", rng=1)
print(validation)
validation.plot().figure.savefig(figures / "analysis-validation.png")

# %% [markdown]
# ## Which effects are real?
#
# `split_inference` chooses on half of the manufacturers, and tests on the others. Of all the
# terms that the refit finds significant, only horsepower survives.

# %%
tests = sr.split_inference(search, groups="Manufacturer", rng=1)
print(tests)

# %% [markdown]
# ## The table and the figure for the paper
#
# The best five models are close, so the estimates are averaged over every model that the
# constraints allow. The full average counts a coefficient as 0 where it is absent, and the
# conditional one skips those models. These errors include the spread between models, but take
# the rows as independent. `to_latex` writes the same table for LaTeX.

# %%
averaged = sr.average(search, delta=np.inf)
print(averaged.summary().to_markdown(digits=2))
averaged.plot(main="What sets the price of a car").figure.savefig(
    figures / "analysis-importance.png"
)
print(f"The plots are in {figures}/.")
