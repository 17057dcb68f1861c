"""The lines with which a search over terms begins its printout."""

import numpy as np

from subsetreg.criteria import Penalty
from subsetreg.display.printout import Code, Prose, Section
from subsetreg.display.text import format_number
from subsetreg.exceptions import collected
from subsetreg.parallel import Control
from subsetreg.results.base import MOST_SHOWN, Searched
from subsetreg.spaces.solve import search
from subsetreg.spaces.space import Goal, Space, Subsets

PATIENCE = 1.0  # Seconds that a printout may spend on finding the runner-up.


def two_best(result: Searched, penalty: Penalty) -> Subsets | None:
    """Search again for the two best subsets, if those can be proven at once."""
    if not result.optimal:
        return None
    try:
        with collected():
            answer = search(result._space, [Goal(2, False, penalty)], Control(PATIENCE, 1, False))
    except ValueError:  # Time ran out before a first subset, or a stored function is lost.
        return None
    return answer.subsets[0] if answer.optimal else None


def difference_text(space: Space, before: np.ndarray, after: np.ndarray) -> str:
    """Write the candidates that enter and leave."""
    changes = [f"+{name}" for name in space.members(after & ~before)]
    return " ".join(changes + [f"-{name}" for name in space.members(before & ~after)])


def unshown_note(count: int) -> str:
    """Say how many of some models a printout leaves out."""
    return f"(and {count - MOST_SHOWN:,} more: to_frame() has them all)" * (count > MOST_SHOWN)


def _runner_up(result: Searched, row: int, penalty: Penalty, leaders: Subsets) -> list[str]:
    space = result._space
    best = result._kept.masks[row]
    others = leaders.take((leaders.masks != best).any(axis=1))
    if not len(others.masks):
        return []
    own = space.criterion(penalty, result._kept.take([row]))[0]
    distance = space.criterion(penalty, others.take([0]))[0] - own
    changes = difference_text(space, best, others.masks[0])
    return [f"Runner-up, {max(distance, 0):.2f} behind: {changes}"]


def answer_block(
    result: Searched, heading: str, row: int, penalty: Penalty, leaders: Subsets | None
) -> Section:
    """Give a row's formula and criterion, its proof, its rows, and the next of some `leaders`."""
    model = result._space.model
    value = format_number(result._space.criterion(penalty, result._kept.take([row]))[0])
    proof = "proven best" if result.optimal else "the best found"
    lines = [f"{model.criterion_name(penalty.label)} {value}, {proof}; {model.nobs:,} rows used"]
    if leaders is not None:
        lines += _runner_up(result, row, penalty, leaders)
    elif result.optimal:
        lines.append("For the runner-up, use glmSelect with nbest=2.")
    return Section(heading, Code(result._formula(row)), Prose("\n".join(lines + result._notes())))
