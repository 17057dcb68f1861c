# %% [markdown]
# # From a clinical table to a paper
#
# Which risk factors predict coronary heart disease? `SAheart` has 462 men of the Western Cape, 160
# of them cases, and nine candidates. This script chooses a model, and writes the three tables and
# two figures that a reviewer would ask for.

# %%
from pathlib import Path

import numpy as np

import subsetreg as sr

figures = Path("figures")
figures.mkdir(exist_ok=True)
heart = sr.datasets.load("SAheart")

# %% [markdown]
# ## The search
#
# Odds ratios are easier to read for a step that means something, so the formula sets the units.
# Age is a known risk factor, and is forced in. AIC suits prediction better than BIC does.

# %%
search = sr.glmSelect(
    """chd ~ I(age / 10) + famhist + I(tobacco / 5) + ldl + I(typea / 10) + I(sbp / 20)
    + I(adiposity / 10) + I(obesity / 5) + I(alcohol / 20)""",
    heart,
    "binomial",
    penalty="AIC",
    include="I(age / 10)",
)
print(search)

# %% [markdown]
# ## Table 1 and Figure 1: odds ratios that allow for the search
#
# The refit's intervals take the model as given. The selective ones hold given that the search
# chose it, so they are wider, above all for a term that only just got in.

# %%
tests = sr.selective_inference(search)
ratios = np.exp(tests.conf_int().assign(estimate=tests.params))[["estimate", "lower", "upper"]]
ratios[["refit lower", "refit upper"]] = np.exp(search.refit().conf_int())
print(ratios.drop("(Intercept)").to_markdown(floatfmt=".2f"))
tests.plot(exponentiate=True).figure.savefig(figures / "clinical-odds-ratios.png")

# %% [markdown]
# ## Table 2: would another sample agree?
#
# Each bootstrap sample repeats the search. Five terms are nearly always chosen, and the others in
# half of the samples at most. Where such a term is chosen, its estimate is far too large.

# %%
stable = sr.stability(search, rng=1)
print(stable.summary().to_markdown(floatfmt=".2f"))

# %% [markdown]
# Adiposity is seldom chosen without obesity: it is their contrast that predicts.

# %%
print(stable.pairs.loc["I(adiposity/10)", ["I(adiposity/10)", "I(obesity/5)"]])

# %% [markdown]
# ## Table 3 and Figure 2: discrimination and calibration
#
# The optimism is that of the whole procedure, the search included.

# %%
validation = sr.validate(search, rng=1)
print(validation.to_markdown(digits=2))
validation.plot().figure.savefig(figures / "clinical-calibration.png")

# %% [markdown]
# ## The model to publish
#
# A calibration slope below 1 says that the predictions are too extreme, so the coefficients are
# shrunk by it. Cases were oversampled in this study, so these are not a population's risks.

# %%
print(validation.params.round(3))
print(validation.predict(heart.head(3)))
print(f"The plots are in {figures}/.")
