"""Numbers as R prints them."""

import math
from collections.abc import Iterable


def _significant(value: float, digits: int) -> tuple[int, int]:
    """Give the digits needed to show a value to that precision, and its power of ten."""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return max(len(mantissa.replace(".", "").rstrip("0")), 1), int(exponent)


def format_column(values: Iterable[float], digits: int = 7, missing: str = "NA") -> list[str]:
    """Format numbers alike: enough decimals for each to have `digits`, unless scientific is shorter."""
    numbers = [float(value) + 0.0 for value in values]
    finite = [value for value in numbers if math.isfinite(value)]
    shapes = [_significant(value, digits) for value in finite]
    decimals = max([0, *(needed - 1 - exponent for needed, exponent in shapes)])
    mantissa = max([0, *(needed - 1 for needed, _ in shapes)])
    layouts = f".{decimals}f", f".{mantissa}e"
    layout = min(layouts, key=lambda spec: max([0, *(len(format(v, spec)) for v in finite)]))
    words = {math.inf: "Inf", -math.inf: "-Inf"}
    return [format(v, layout) if math.isfinite(v) else words.get(v, missing) for v in numbers]


def format_number(value: float, digits: int = 7) -> str:
    """Format one number."""
    return format_column([value], digits)[0]


def format_p_values(values: Iterable[float], digits: int = 5, missing: str = "NA") -> list[str]:
    """Format p-values: the small ones together, the rest together, and the tiny as a bound."""
    numbers = list(values)
    small = iter(format_column([p for p in numbers if 2**-52 <= p < 1e-4], digits))
    large = iter(format_column([p for p in numbers if not p < 1e-4], digits, missing))
    tiny = "< " + format_number(2**-52, max(1, digits - 2))
    return [tiny if p < 2**-52 else next(small if p < 1e-4 else large) for p in numbers]


def ordinal(number: int) -> str:
    """Write 1st, 2nd, and so on."""
    ending = {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{'th' if 10 < number % 100 < 14 else ending}"


def ranges(numbers: Iterable[int]) -> str:
    """Write rising whole numbers as, say, 1,3-5."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in runs)
