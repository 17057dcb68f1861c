"""Seeded tables with what real ones have: nested factors, empty cells, rare levels, separation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

FAMILIES = [
    "gaussian",
    "binomial",
    "binomial(link=probit)",
    "binomial(link=cloglog)",
    "poisson",
    "Gamma",
    "Gamma(link=log)",
]
# Terms that come together, each group with its own trouble.
TROUBLES = {
    "nested": ["region", "town"],
    "constant within": ["town", "altitude"],
    "empty cells": ["kind", "region", "kind:region"],
    "slopes": ["a", "kind", "a:kind"],
    "rare": ["rare", "once"],
    "shared level": ["phone", "tv"],
    "sum": ["a", "b", "total"],
    "near twins": ["b", "twin"],
    "outlier": ["skewed"],
    "separating": ["giveaway"],
}


class Table(NamedTuple):
    frame: pd.DataFrame
    terms: list

    @property
    def formula(self):
        return "y ~ " + " + ".join(self.terms)

    def block(self, term):
        """Return a term's columns, coded as if the formula has its margins."""
        x = np.ones((len(self.frame), 1))
        for name in term.split(":"):
            values = self.frame[name]
            own = values.to_numpy()[:, None]
            if not pd.api.types.is_numeric_dtype(values):
                own = own == np.unique(own)[1:]
            x = (x[:, :, None] * own[:, None, :]).reshape(len(x), -1)
        return x

    @property
    def blocks(self):
        return {term: self.block(term) for term in self.terms}


def keeps_hierarchy(subset):
    return all(set(term.split(":")) <= set(subset) for term in subset)


def untidy(seed, family, terms=7, rows=None):
    """Return a table with so many terms, or one or two more."""
    rng = np.random.default_rng(seed)
    n = rows or rng.choice([40, 90, 300])
    x = rng.normal(size=(n, 30)) + rng.uniform(0, 1.5) * rng.normal(size=(n, 1))
    frame = pd.DataFrame(x, columns=["a", "b", *(f"x{j}" for j in range(28))])
    town = rng.permutation(np.arange(n) % 6)
    kind = np.where(town < 2, rng.integers(0, 2, n), rng.permutation(np.arange(n) % 3))
    online = rng.permutation(np.arange(n) % 4) > 0
    frame = frame.assign(
        town=[f"t{code}" for code in town],
        region=[f"r{code // 2}" for code in town],
        altitude=rng.normal(size=6)[town],
        kind=[f"k{code}" for code in kind],
        rare=["p"] * 2 + ["q"] * 3 + ["common"] * (n - 5),
        once=1.0 * (np.arange(n) == 7),
        phone=np.where(online, rng.choice(["no", "yes"], n), "offline"),
        tv=np.where(online, rng.choice(["no", "yes"], n), "offline"),
        total=frame["a"] + frame["b"],
        twin=frame["b"] + 10 ** rng.uniform(-6, -1) * rng.normal(size=n),
        skewed=np.exp(2 * rng.normal(size=n)),
        w=rng.integers(1, 5, n) if rng.random() < 0.4 else 1,
    )
    signal = x[:, :6] @ rng.choice([-1, 0, 1], 6) + rng.normal(size=6)[town] + (kind == 1)
    eta = rng.choice([0.1, 0.6, 2.5]) * signal / signal.std()
    if family.startswith("binomial"):
        chance = 1 / (1 + np.exp(rng.choice([0, 1.5]) - 1.5 * eta))
        y = rng.binomial(frame["w"], chance) / frame["w"].to_numpy()
        y[[0, 1, 5, 6]] = 0, 0, 0, 1
    elif family == "poisson":
        y = rng.poisson(np.exp(eta.clip(max=5) + rng.choice([-1, 1])))
        y[[0, 1, 6]] = 0, 0, 1
    else:
        y = np.exp(eta / 3) * rng.gamma(8, 1 / 8, n)
    frame["y"] = y.astype(float)
    frame["giveaway"] = 1.0 * ((y == y.min()) & (rng.random(n) < 0.5) | (np.arange(n) == 0))

    chosen = {}
    for trouble in rng.permutation(list(TROUBLES))[: rng.integers(1, 3 + terms // 4)]:
        if len(chosen) < terms:
            chosen |= dict.fromkeys(TROUBLES[trouble])
    chosen |= dict.fromkeys(f"x{j}" for j in range(terms - len(chosen)))
    return Table(frame, sorted(chosen, key=lambda term: ":" in term))
