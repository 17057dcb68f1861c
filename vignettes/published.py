"""What the vignettes share: the `--full` switch, saved figures, and the table of comparisons."""

import sys
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt

FULL = "--full" in sys.argv  # Run long simulations at their published size.


def save(figure, name):
    """Save a figure, or that of some Axes, as figures/NAME.png."""
    figure = getattr(figure, "figure", figure)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(Path("figures", f"{name}.png"), dpi=110)
    if "ipykernel" not in sys.modules:
        plt.close(figure)


class Comparison:
    """Published results beside ours."""

    def __init__(self):
        self.rows = []

    def add(self, what, published, ours, reason="", within=0.0):
        """Note one result. `published` is text, as printed.

        A number agrees if it rounds to that text, or lies `within` it (for simulation error).
        Anything else must equal it. `reason` explains a difference.
        """
        if isinstance(ours, str):
            shown, agrees = ours, ours == published
        else:
            last = Decimal(published).as_tuple().exponent
            shown = (
                f"{ours:.{len(Decimal(published).as_tuple().digits) - 1}e}"
                if "e" in published
                else f"{ours:.{-last}f}"
            )
            agrees = abs(ours - float(published)) <= max(0.5000001 * 10.0**last, within)
            if agrees and float(shown) != float(published):
                reason = f"within {within:.2g}, the simulation's error" if within else ""
                self.rows.append((what, published, shown, reason))
                return
        self.rows.append((what, published, shown, "" if agrees else reason or "UNEXPLAINED"))

    def report(self):
        """Print the table, and fail if a difference has no reason."""
        rows = [("Result", "Published", "Ours", "Reason for any difference"), *self.rows]
        widths = [min(max(len(row[j]) for row in rows), 44) for j in range(3)]
        for what, published, ours, reason in rows:
            print(
                f"{what:{widths[0]}}  {published:>{widths[1]}}  {ours:>{widths[2]}}  {reason}".rstrip()
            )
        if unexplained := [row[0] for row in self.rows if row[3] == "UNEXPLAINED"]:
            raise AssertionError(f"Unexplained differences from the paper: {unexplained}")
        print(
            f"{sum(not row[3] for row in self.rows)} of {len(self.rows)} results agree to the last digit."
        )
