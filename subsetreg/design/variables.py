"""The values that a formula computes with (numbers, factors and blocks), and the contrasts of factors."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice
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

DATES = datetime.date | np.datetime64 | pd.Period
DURATIONS = datetime.timedelta | np.timedelta64

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)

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

_NAMES = ["contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS"]
# Such as contr.treatment(12): R's contrasts for a number of levels, whose columns are numbered.
_NUMBERED = re.compile(r"(contr\.\w+)\((\d+)\)")
MOST_POLYNOMIAL = 95  # As in R.


def composed(text: str) -> str:
    """Return the one spelling that all Unicode forms of a text share."""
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
    """Return a value's numbers for arithmetic. Logicals count as 0 and 1."""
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


def days_in(times: Any) -> np.ndarray:
    """Convert NumPy's durations, or its dates counted from 1970. NaT gives NaN."""
    if times.dtype.kind == "M":
        times = times - np.datetime64("1970-01-01")
    return times / np.timedelta64(1, "D")


def days_of(time: Any) -> float:
    """Convert one date or duration. A time with a zone counts in UTC."""
    if isinstance(time, pd.Period):
        time = np.datetime64(time.asfreq("us", "start").ordinal, "us")
    elif isinstance(time, pd.Timestamp | pd.Timedelta):
        time = time.to_numpy()
    if isinstance(time, np.generic):
        return float(days_in(time))
    if isinstance(time, datetime.timedelta):
        return time / _DAY
    if isinstance(time, datetime.datetime):
        ahead = time.utcoffset() or datetime.timedelta()
        return (time.replace(tzinfo=None) - _EPOCH - ahead) / _DAY
    return float(time.toordinal() - _EPOCH.toordinal())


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


@dataclass
class Coding(Stored):
    """A factor's levels and contrasts. Without a matrix, each level but `base` has a dummy."""

    levels: list[str]
    suffixes: list[str]
    matrix: np.ndarray | None = None
    base: int = 0

    def labels(self, contrasted: bool) -> list[str]:
        return self.suffixes if contrasted else self.levels

    def column(self, codes: np.ndarray, contrasted: bool, j: int) -> np.ndarray:
        """Return column j for these codes, with NaN where they are missing."""
        values = np.zeros(len(self.levels) + 1)
        if contrasted and self.matrix is not None:
            values[:-1] = self.matrix[:, j]
        else:
            values[j + (contrasted and j >= self.base)] = 1
        values[-1] = np.nan
        return values[codes]


def carried_by(column: Any, name: str) -> str | None:
    """Return the contrasts that an ordered column has from its frame's `attrs["contrasts"]`."""
    carried = getattr(column, "attrs", {}).get("contrasts")
    contrast = carried.get(name) if isinstance(carried, Mapping) else None
    return contrast if isinstance(contrast, str) else None


def coding_for(factor: Factor, name: str, contrast: Any = None) -> Coding:
    """Choose contrasts: those asked for, else polynomial if ordered, else treatment."""
    levels = factor.levels
    count = len(levels)
    if count < 2:
        raise ValueError(
            f"Column {name!r} has only the level {listed(levels)} in the rows used, and a factor "
            "needs two. Leave it out."
        )
    own = contrast is None
    if own:
        default = "contr.poly" if factor.kind == "ordered" else "contr.treatment"
        contrast = default if factor.contrast is None else factor.contrast
    base = 0
    if isinstance(contrast, tuple) and isinstance(contrast[0], str):
        contrast, reference = contrast
        if reference is not None and level_name(reference) not in levels:
            raise ValueError(f"{reference!r} is not a level of {name}, which has {listed(levels)}.")
        base = 0 if reference is None else levels.index(level_name(reference))
    if not isinstance(contrast, str):
        coding = _from_matrix(contrast, levels, name)
        return _completed(coding, name) if own or np.ndim(contrast) == 1 else coding
    suffixes = levels
    if numbered := _NUMBERED.fullmatch(contrast):
        contrast = numbered[1]
        if int(numbered[2]) == count:  # With a level dropped, numbers would mislead.
            suffixes = [str(j + 1) for j in range(count)]
    contrast = choice(contrast, f"contrasts for {name!r}", _NAMES)
    if contrast in ("contr.treatment", "contr.SAS"):
        base = count - 1 if contrast == "contr.SAS" else base
        return Coding(levels, suffixes[:base] + suffixes[base + 1 :], None, base)
    if contrast == "contr.poly" and count > MOST_POLYNOMIAL:
        raise ValueError(
            f"Column {name!r} is ordered with {count} levels, and polynomial contrasts allow "
            f"{MOST_POLYNOMIAL}. Make it unordered or numeric."
        )
    if contrast == "contr.poly":
        degrees = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
        return Coding(levels, degrees[: count - 1], _polynomials(count))

    from formulaic.transforms import contrasts

    kind = contrasts.SumContrasts if contrast == "contr.sum" else contrasts.HelmertContrasts
    return _from_matrix(np.asarray(kind().get_coding_matrix(levels)), levels, name)


def _polynomials(count: int) -> np.ndarray:
    """Return the orthonormal polynomials of degree 1 to count - 1 at equally spaced points.

    Each is x times the last, less its parts along all earlier ones. Powers of x, and the
    three-term recurrence, lose orthogonality from a few dozen points on.
    """
    x = np.arange(count) - (count - 1) / 2
    basis = np.empty((count, count))
    basis[:, 0] = 1 / np.sqrt(count)
    for degree in range(1, count):
        earlier = basis[:, :degree]
        column = x * basis[:, degree - 1]
        for _ in range(2):  # The second pass removes what rounding left.
            column -= earlier @ (earlier.T @ column)
        column = (column + (-1) ** degree * column[::-1]) / 2  # Exactly even or odd.
        basis[:, degree] = column / np.linalg.norm(column)
    return basis[:, 1:]


def _completed(coding: Coding, name: str) -> Coding:
    """Return contrasts one column fewer than levels, adding orthonormal ones as R's C() does."""
    assert coding.matrix is not None
    count = len(coding.levels)
    matrix = coding.matrix[:, : count - 1]
    known = np.column_stack([np.ones(count), matrix])
    if known.shape[1] < count:
        if np.linalg.matrix_rank(known) < known.shape[1]:
            raise ValueError(
                f"contrasts for {name!r} are constant, or depend on each other. Drop such columns."
            )
        rest = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
        matrix = np.column_stack([matrix, rest])
    return Coding(coding.levels, [str(j) for j in range(1, count)], matrix)


def _from_matrix(given: Any, levels: list[str], name: str) -> Coding:
    try:
        matrix = np.array(given, float).reshape(len(given), -1)
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if len(matrix) != len(levels) or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError(
            f"contrasts for {name!r} must be one of {listed(_NAMES)}, or a matrix with a row for "
            f"each of its {len(levels)} levels, but is {given!r:.60}."
        )
    columns = getattr(given, "columns", range(1, matrix.shape[1] + 1))
    return Coding(levels, [str(column) for column in columns], matrix)
