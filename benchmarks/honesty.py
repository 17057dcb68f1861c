"""On pure noise: what cross_validate and split_inference find, beside the refit's own claims."""

import warnings

import numpy as np

import subsetreg as sr

ROWS, VARIABLES, RUNS = 100, 20, 300
EFFECTS = [0.3, 0.5, 1.0]
GROUPS, GROUP_ROWS, GROUP_VARIABLES = 30, 10, 10
SHORT_RUNS = 100


def one_run(seed):
    rng = np.random.default_rng(seed)
    result = sr.lmSelect(rng.normal(size=(ROWS, VARIABLES)), rng.normal(size=ROWS))
    fit, validation = result.refit(), sr.cross_validate(result, rng=rng, n_jobs=1)
    return {
        "refit: some p-value below 0.05": fit.pvalues.iloc[1:].min() < 0.05,
        "split_inference: some p-value below 0.05": sr.split_inference(
            result, rng=rng, n_jobs=1
        ).pvalues.min()
        < 0.05,
        "refit: residual variance over the null model's": 1 - fit.rsquared_adj,
        "cross_validate: error of one variable over the null model's": validation.error[2]
        / validation.error[1],
        "cross_validate: error of choosing by BIC over the null model's": validation.selected_error
        / validation.error[1],
        "cross_validate: chooses the null model": validation.size == 1,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report(pure_noise, RUNS)
    report(true_effects, SHORT_RUNS)
    report(grouped_rows, SHORT_RUNS)
