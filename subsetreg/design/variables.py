"""The values that a formula computes with: numbers, factors and blocks of columns."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.parser import literal
from subsetreg.exceptions import DataWarning, listed, warn
from subsetreg.storage import Stored

# Such as 3,5 or 1 200 or 12% or $4.
_NUMERAL = re.compile(r"[\s(<>]*[-+−]?[$€£]?\s*[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
# Such as 2024-01-31 or 31.01.2024 or 1/31/24 or 31 Jan 2024, perhaps with a time.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\s*(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}|\d\d?/\d\d?/\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ]\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}})([ T].*)?",
    re.IGNORECASE,
)
# A duration, as pandas and Python print it.
_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d(\.\d+)?")
_MANY_LEVELS = 100
_BLANKS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}


def composed(text: str) -> str:
    """Give the one spelling that all Unicode forms of a text share."""
    return unicodedata.normalize("NFC", text)


@dataclass
class Factor(Stored):
    """Categories. Those of `kind` "text" were not asked for, and are checked before use.

    Those of kind "shuffled" are a factor whose container may have changed the order of its levels.
    """

    codes: np.ndarray  # -1 where missing
    levels: list[str]
    kind: str = "factor"  # or "ordered", "logical", "text", "shuffled"
    contrast: Any = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def with_levels(self, levels: list[str]) -> "Factor":
        """Recode; values that are not among the new levels become missing."""
        place = {composed(level): i for i, level in enumerate(levels)}
        place |= {level: i for i, level in enumerate(levels)}
        places = [place.get(level, place.get(composed(level), -1)) for level in self.levels]
        codes = np.array([*places, -1])[self.codes]
        return replace(self, codes=codes, levels=levels)

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def used_levels(self) -> list[str]:
        return [level for level, count in zip(self.levels, self.counts(), strict=True) if count]

    def to_pandas(self) -> Any:
        if self.kind == "logical":
            return self.codes == 1
        return pd.Categorical.from_codes(self.codes, self.levels, ordered=self.kind == "ordered")


@dataclass
class Block(Stored):
    """Several numeric columns that make one variable, such as poly(x, 3)."""

    matrix: np.ndarray
    suffixes: list[str]

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: Any) -> "Block":
        return Block(self.matrix[rows], self.suffixes)


Variable = np.ndarray | Factor | Block


def numbered(matrix: np.ndarray) -> Block:
    """Make a block whose columns are called 1, 2, ..."""
    return Block(matrix, [str(j + 1) for j in range(matrix.shape[1])])


def logical(truth: Any, missing: Any = False) -> Any:
    """Make R's logical, which may be missing, from booleans."""
    if np.ndim(truth) == 0:
        return np.nan if missing else bool(truth)
    return Factor(np.where(missing, -1, truth).astype(np.int8), ["FALSE", "TRUE"], "logical")


def level_name(value: Any) -> str:
    """Name a level as R would."""
    if isinstance(value, bool | np.bool_):
        return literal(bool(value))
    if isinstance(value, float | np.floating):
        value = float(value)
        is_short = abs(value) >= 1e15 and float(literal(value)) == value  # as R writes 1e+15
        return str(int(value)) if value.is_integer() and not is_short else literal(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def collation_key(text: str) -> tuple[Any, ...]:
    """Sort as R does outside the C locale: punctuation, digits, letters; accents; lower case."""
    parts = unicodedata.normalize("NFD", text)
    plain = [c for c in parts if not unicodedata.combining(c)]
    primary = [(2 * c.isalpha() + c.isdigit(), c.casefold()) for c in plain]
    return primary, parts.casefold(), [c.isupper() for c in plain], text


def factor_of(codes: np.ndarray, values: Any, kind: str) -> Factor:
    """Make a factor from codes into values, merging the values that have the same name."""
    names = [level_name(value) for value in values]
    spellings: dict[str, str] = {}
    for name in names:
        if (shared := composed(name)) == name or shared not in spellings:
            spellings[shared] = name
    distinct = list(spellings.values())
    levels = sorted(distinct, key=collation_key) if kind == "text" else distinct
    return Factor(codes, names, kind).with_levels(levels)


def as_factor(value: Any) -> Factor:
    """Treat any column as categories."""
    if isinstance(value, Factor):
        return replace(value, kind="factor") if value.kind in ("text", "logical") else value
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise TypeError("it needs one column")
    codes, values = pd.factorize(value, sort=True)
    return factor_of(codes, values, "factor")


def as_numbers(value: Any) -> Any:
    """Give a value's numbers for arithmetic. Logicals count as 0 and 1."""
    if isinstance(value, Factor) and value.kind == "logical":
        return np.where(value.codes < 0, np.nan, value.codes)
    if isinstance(value, Factor | str) or value is None:
        example = value.levels[0] if isinstance(value, Factor) and value.levels else value
        raise TypeError(f"it needs numbers, and got categories or text such as {example!r}")
    return value.matrix if isinstance(value, Block) else np.asarray(value, float)


def _cure_for_times(text: Factor) -> str:
    """Say how to convert text that is mostly dates or durations; of other text, say nothing."""
    levels = text.used_levels()
    for pattern, kind, function in (
        (_DATE, "dates", "pd.to_datetime"),
        (_DURATION, "durations", "pd.to_timedelta"),
    ):
        strays = [level for level in levels if not pattern.fullmatch(level)]
        if levels and not strays:
            return f" It looks like {kind}: to count them in days, convert it with {function}."
        if 2 * len(strays) < len(levels):
            return (
                f" It looks like {kind}, but for {listed(strays, 3)}: to count them in days, "
                f"convert it with {function} and errors='coerce'."
            )
    return ""


def _cure_for_numbers(levels: list[str]) -> str:
    """Say how to convert text that has many numbers, and a few words in most of its rows."""
    words = [level for level in levels if not _NUMERAL.fullmatch(level)]
    if not words or len(levels) < 10 * len(words):
        return ""
    return (
        f" It looks like numbers, but for {listed(words, 3)}: replace such words, and convert it "
        "with pd.to_numeric."
    )


def _has_stray_words(levels: list[str]) -> bool:
    return any(
        len(levels) > sum(bool(pattern.fullmatch(level)) for level in levels) > len(levels) / 2
        for pattern in (_DATE, _DURATION, _NUMERAL)
    )


def refuse_numerals(text: Factor, name: str) -> None:
    """Refuse text that is mostly numbers, which a reader has failed to parse."""
    counts = text.counts()
    numeral = np.array([bool(_NUMERAL.fullmatch(level)) for level in text.levels], bool)
    blank = np.array([level.strip().lower() in _BLANKS for level in text.levels], bool)
    if 2 * counts[numeral].sum() <= counts[~blank].sum():
        return
    unread = [level for level in text.levels if np.isnan(pd.to_numeric(level, errors="coerce"))]
    raise ValueError(
        f"Column {name!r} is text that is mostly numbers, such as {(unread or text.levels)[0]!r}. "
        "Read the file with decimal=, thousands= or na_values=, or convert the column with "
        f"pd.to_numeric. If these are categories, write factor({name}) or make it categorical. If "
        "they are identifiers, drop the column." + _cure_for_times(text)
    )


def check_text(text: Factor, name: str, named: bool) -> None:
    """Check text before it becomes a factor. `named` says that the user wrote its name."""
    refuse_numerals(text, name)
    rows = int(text.counts().sum())
    levels = text.used_levels()
    if not named and rows >= 5 and len(levels) > 0.9 * rows:
        raise ValueError(
            f"Column {name!r} has {len(levels)} different values in {rows} rows, such as "
            f"{levels[0]!r}, so it looks like an identifier. Drop it, make it the index, or "
            "subtract it in the formula. To use it as a factor, name it there."
            + _cure_for_times(text)
        )
    warn_of_text(text, name, named, rows)
    _warn_of_twins(levels, name)


def warn_of_text(text: Factor, name: str, named: bool, rows: int) -> None:
    """Warn of text that was hardly meant as a factor. If `named`, only stray words are news."""
    levels = text.used_levels()
    if named and not _has_stray_words(levels):
        return
    cure = _cure_for_times(text) or _cure_for_numbers(levels)
    many = len(levels) >= _MANY_LEVELS or len(levels) > max(20, rows / 2)
    if many and not (cure or named):
        cure = (
            " So many are slow to search, and easy to overfit. Drop it, or group its levels. To "
            "use it as it is, name it in a formula or make it categorical."
        )
    if cure:
        warn(
            f"Column {name!r} is text, and is used as a factor of {len(levels)} levels.{cure}",
            DataWarning,
        )


def _warn_of_twins(levels: list[str], name: str) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        visible = "".join(c for c in composed(level) if unicodedata.category(c) != "Cf")
        if (twin := seen.setdefault(" ".join(visible.casefold().split()), level)) != level:
            ends_only = twin.strip().casefold() == level.strip().casefold()
            cure = ".str.strip().str.lower()" if ends_only else f".replace({level!r}, {twin!r})"
            warn(
                f"Column {name!r} has levels that differ only in case or spaces, such as {twin!r} "
                f"and {level!r}. They count as different; {cure} merges them.",
                DataWarning,
            )
            break
