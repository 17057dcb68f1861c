"""The parts of a formula that group the rows, and are not candidates: strata(g) and (1 | g)."""

import numpy as np

from subsetreg.design.parser import Node
from subsetreg.design.variables import Block, Factor, Variable, as_factor

STRATA = "strata"
RANDOM = "random"

Groupings = dict[str, list[Node]]  # The variables of each kind.


def strata_variables(node: Node) -> list[Node]:
    if not node.parts or any(part.kind == "keyword" for part in node.parts):
        raise ValueError(
            f"formula has {node}. Give strata() one or more variables, and no options."
        )
    return list(node.parts)


def random_variable(node: Node, is_second: bool) -> Node:
    """Give the g of (1 | g)."""
    left, right = node.parts[0], node.parts[-1]
    is_intercept = len(node.parts) == 2 and (left.kind, left.value) == ("constant", 1)
    if is_second or not is_intercept or right.kind not in ("name", "call"):
        raise ValueError(
            f"formula has '{node}'. Random effects are limited to one intercept, as in (1 | g). For "
            "others, fit statsmodels' MixedLM with reml=False and pass it to dredge. For a logical "
            "'or', write I(a | b)."
        )
    return right


def written(groupings: Groupings) -> list[str]:
    """Write groupings as terms of a formula."""
    forms = {STRATA: "strata({})", RANDOM: "(1 | {})"}
    return [forms[kind].format(", ".join(map(str, nodes))) for kind, nodes in groupings.items()]


def refuse(groupings: Groupings, allowed: tuple[str, ...] = ()) -> None:
    """Refuse the groupings that a model cannot have."""
    takers = {STRATA: "family='cox'", RANDOM: "the gaussian, binomial or poisson family"}
    for kind, text in zip(groupings, written(groupings), strict=True):
        if kind not in allowed:
            raise ValueError(
                f"formula has {text}, which this model does not take. Use glmSelect, glmSubsets, "
                f"glm or step, with {takers[kind]}."
            )


def crossed(values: list[Variable], label: str) -> Factor:
    """Give the factor of the combinations of some variables that occur."""
    if any(isinstance(value, Block) for value in values):
        raise ValueError(f"{label} needs variables of one column each. Name a column of labels.")
    factors = [as_factor(value) for value in values]
    codes = np.column_stack([factor.codes for factor in factors])
    present = (codes >= 0).all(axis=1)
    kinds, own = np.unique(codes[present], axis=0, return_inverse=True)
    combined = np.full(len(codes), -1)
    combined[present] = own.ravel()
    levels = [", ".join(f.levels[c] for f, c in zip(factors, kind, strict=True)) for kind in kinds]
    return Factor(combined, levels)
