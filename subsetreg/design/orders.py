"""Tells when the order of some levels is merely that of the alphabet."""

import re

from subsetreg.design.variables import collation_key
from subsetreg.exceptions import DataWarning, listed, warn

_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]?\d+)?")
_SCALES = [
    ("none", "low", "medium", "high"),
    ("none", "low", "mid", "high"),
    ("none", "low", "middle", "high"),
    ("none", "low", "moderate", "high"),
    ("none", "mild", "moderate", "severe"),
    ("small", "medium", "large"),
    ("bad", "poor", "fair", "good", "excellent"),
    ("never", "rarely", "sometimes", "often", "always"),
    ("disagree", "neutral", "agree"),
    ("negative", "neutral", "positive"),
]


def _is_alphabetical(levels: list[str]) -> bool:
    """Tell three or more sorted labels, other than letters from A and those whose numbers rise."""
    if len(levels) < 3 or (max(map(len, levels)) == 1 and levels[0] in "Aa"):
        return False
    numbers = [float(found[0]) for level in levels if (found := _NUMBER.search(level))]
    if len(numbers) == len(levels) and numbers == sorted(set(numbers)):
        return False
    return levels in (sorted(levels), sorted(levels, key=collation_key))


def is_scrambled_scale(levels: list[str]) -> bool:
    """Tell words that plainly have another order, as "high", "low" and "medium" do."""
    words = [level.strip().lower() for level in levels]
    ranks = ([scale.index(word) for word in words if word in scale] for scale in _SCALES)
    return any(own not in (sorted(own), sorted(own, reverse=True)) for own in ranks)


def warn_of_alphabetical_order(levels: list[str]) -> None:
    """Warn that levels which were sorted, whatever they mean, are taken as ordered."""
    if _is_alphabetical(levels):
        warn(
            f"The levels are taken to rise in alphabetical order: {listed(levels)}. List them from "
            "lowest to highest, with pd.Categorical(values, categories=[...], ordered=True) or "
            "ordered(y, levels=c(...)).",
            DataWarning,
        )
