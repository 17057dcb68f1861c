"""What a search tells its user: how it stands, how long it may take, and how to make it shorter."""

from collections.abc import Callable
from dataclasses import dataclass

from subsetreg.exceptions import SearchWarning, warn
from subsetreg.jit.dispatch import is_compiling
from subsetreg.parallel import StopReason
from subsetreg.search.pool import Incumbents

COLD = " Its code was still being compiled, which happens once, so another run will get further."
LONG = 600.0  # Seconds. A search that needs more is worth a warning, and not worth waiting for.
_UNITS = [("year", 365.25 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1)]


def duration(seconds: float) -> str:
    """Write a rough length of time, such as "about 40 minutes"."""
    name, length = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), _UNITS[-1])
    count = max(float(f"{seconds / length:.{2 if seconds < 20 * length else 1}g}"), 1)
    if count >= 1000:
        return "thousands of years"
    return f"about {count:.0f} {name}{'s' if round(count) > 1 else ''}"


@dataclass
class SearchReporter:
    """Puts a search in its caller's words."""

    best: Callable[[Incumbents], str]  # such as "best BIC 1097.7"
    cures: str  # such as "lower nmax"
    causes: Callable[[], list[str]] = list  # each a clause, such as "'name' has 300 levels"
    warned: bool = False

    def _reasons(self) -> str:
        causes = self.causes()
        return f"It is slow because {'; and '.join(causes)}. " if causes else ""

    def warn_of_length(self, seconds: float) -> None:
        """Say, once, that a search with no cutoff looks very long."""
        if not self.warned:
            self.warned = True
            warn(
                f"By a rough estimate, proving the best subsets will take {duration(seconds)}. "
                f"{self._reasons()}Ctrl-C, or timelimit=, gives the best so far. To finish sooner, "
                f"{self.cures}.",
                SearchWarning,
            )

    def warn_of_stop(
        self, stop: StopReason, gap: float | None, needed: float | None, rushed: bool
    ) -> None:
        """Say that a search gives only its best so far.

        A proof would take `needed` seconds more, if that is known. A `rushed` search has not
        finished its first local search.
        """
        cold = COLD if is_compiling() else ""
        if gap is None:
            warn(
                f"The local search {stop.value}, so the result is the best so far.{cold}",
                SearchWarning,
            )
            return
        reasons = self._reasons()
        if needed is not None and needed < LONG:
            advice = f"Allow more time: a proof may take {duration(needed)} more."
        elif needed is not None:
            advice = (
                f"A proof would take {duration(needed)}, by a rough estimate. {reasons}"
                f"Accept this result, or {self.cures}."
            )
        elif reasons:
            advice = f"A proof may be far off. {reasons}To finish sooner, {self.cures}."
        else:
            advice = f"Allow more time, or {self.cures}."
        if rushed:
            advice += " Its first local search was cut short, so a better subset may be close."
        warn(
            f"The search {stop.value}, so the result is the best so far, with a gap of {gap:.3g}. "
            f"{advice}{cold}",
            SearchWarning,
        )
