"""The values of q for which BICq chooses each size (Xu and McLeod 2010)."""

import numpy as np
import pandas as pd


def q_tables(logliks: np.ndarray, rows: int, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give qTable and Bestq from the highest log-likelihood of each size."""
    from scipy.special import chdtri

    sizes = np.arange(len(logliks))
    steps = sizes[:, None] - sizes
    slopes = (logliks[:, None] - logliks) / np.where(steps, steps, 1)
    above = np.where(steps > 0, slopes, np.inf).min(axis=1)
    below = np.where(steps < 0, slopes, -np.inf).max(axis=1)
    with np.errstate(over="ignore"):  # In this form, tiny values round to 0 as they do in R.
        q1, q2 = (1 - 1 / (1 + np.exp(np.log(rows) / 2 - slope)) for slope in (above, below))
    table = pd.DataFrame({"LogL": logliks, "q1": q1, "q2": q2, "k": sizes})[q1 < q2]

    below[-1] = 0
    critical = chdtri(1, 1 - level)
    first = np.flatnonzero((below < above) & (2 * above >= critical))[-1]
    second = np.where(2 * below < critical, above - below, -np.inf).argmax()
    chosen = [first, second]
    best = pd.DataFrame(
        {"q1": q1[chosen], "q2": q2[chosen], "selected k": chosen}, ["BICq1", "BICq2"]
    )
    return table.set_axis(range(1, len(table) + 1)), best
