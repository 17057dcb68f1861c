"""The look that all plots share."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#222222"
ACCENT = "#c0262d"
FAINT = "#f1f1f1"


def plain(text: object) -> str:
    """Keep matplotlib from typesetting a name as mathematics."""
    return str(text).replace("$", r"\$")


def takes_titles(plot: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that returns Axes R's `main`, `xlab` and `ylab`. Panels share one `main`."""

    @wraps(plot)
    def titled(
        *args: Any, main: Any = None, xlab: Any = None, ylab: Any = None, **keywords: Any
    ) -> Any:
        drawn = plot(*args, **keywords)
        panels = np.ravel(drawn)
        if main is not None and len(panels) > 1:
            panels[0].figure.suptitle(main)
        elif main is not None:
            panels[0].set_title(main)
        for panel in panels:
            if xlab is not None:
                panel.set_xlabel(xlab)
            if ylab is not None:
                panel.set_ylabel(ylab)
        return drawn

    return titled


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.4)) -> "Axes":
    """Return the axes to draw on, making a figure if there are none."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def dotted_line(ax: "Axes", x: Any, y: Any, style: dict[str, Any], **defaults: Any) -> None:
    """Join dots at whole-number positions. The user's `style` wins over the defaults."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    look: dict[str, Any] = {
        "color": INK,
        "marker": "o",
        "markersize": 4,
        "linewidth": 1.2,
    } | defaults
    ax.plot(x, y, **look | normalize_kwargs(style, Line2D))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _labelled(has_member: np.ndarray) -> np.ndarray:
    """Return the columns of a grid that get a label: all, or past 100 those that have a member."""
    return np.flatnonzero(has_member | (len(has_member) <= 100))


def membership_grid(
    ax: "Axes | None",
    cells: np.ndarray,
    rows: Sequence[object],
    columns: Sequence[object],
    style: dict[str, Any],
) -> "Axes":
    """Draw a grid, first row on top: 0 is empty, up to 1 is ever darker, and 2 is red."""
    from matplotlib.colors import LinearSegmentedColormap

    height, width = cells.shape
    ax = axes(ax, (min(max(2.5 + 0.2 * width, 6), 18), min(max(2.5 + 0.18 * height, 3.5), 14)))
    shades = LinearSegmentedColormap.from_list("members", [FAINT, style.pop("color", INK)])
    look: dict[str, Any] = {
        "cmap": shades.with_extremes(over=ACCENT),
        "vmin": 0,
        "vmax": 1,
        "edgecolors": "white",
        "linewidth": 0.8 if max(height, width) <= 100 else 0,
    }
    ax.pcolormesh(np.arange(width + 1) - 0.5, np.arange(height + 1) - 0.5, cells, **look | style)
    across = _labelled(np.count_nonzero(cells, axis=0) > 0)
    down = range(0, height, height // 100 + 1)
    ax.set_xticks(across, [plain(columns[j]) for j in across], rotation=90)
    ax.set_yticks(down, [plain(rows[i]) for i in down])
    ax.set_ylim(height - 0.5, -0.5)
    ax.tick_params(length=0, labelsize=9)
    ax.tick_params(axis="x", labelsize=min(9, 1100 / max(len(across), 1)))
    ax.set_frame_on(False)
    return ax


def error_curve(
    ax: "Axes",
    sizes: Any,
    errors: Any,
    spreads: Any,
    chosen: Any,
    style: dict[str, Any],
    greater_is_better: bool = False,
) -> None:
    """Draw errors against size and ring the `chosen`. Spreads add bars and the one-spread cut-off."""
    dotted_line(ax, sizes, errors, style)
    if spreads is not None:
        ax.errorbar(sizes, errors, spreads, fmt="none", ecolor=INK, alpha=0.5, capsize=3)
        sign = -1 if greater_is_better else 1
        best = (sign * errors).argmin()
        ax.axhline(errors[best] + sign * spreads[best], color=ACCENT, linestyle="--", linewidth=1)
    ax.plot(sizes[chosen], errors[chosen], "o", ms=11, mfc="none", color=ACCENT)


def share_bars(ax: "Axes | None", shares: Any, label: str, style: dict[str, Any]) -> "Axes":
    """Draw a Series of shares as bars, the largest 40 from the top down."""
    shown = shares.sort_values(ascending=False, kind="stable").head(40)
    ax = axes(ax, (6.4, max(3, 1.2 + 0.22 * len(shown))))
    look: dict[str, Any] = {"color": INK, "height": 0.7}
    ax.barh(range(len(shown)), shown.to_numpy(), **look | style)
    ax.set_yticks(range(len(shown)), list(map(plain, shown.index)))
    ax.set(xlabel=plain(label), xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    return ax


def worth_bars(ax: "Axes | None", table: Any, criterion: str, style: dict[str, Any]) -> "Axes":
    """Draw each `change` of a frame: first where it `is_chosen`, and then the closest others."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.patches import Patch

    is_chosen = table["is_chosen"].to_numpy(bool)
    chosen = table["change"][is_chosen].sort_values(ascending=False, kind="stable")
    others = table["change"][~is_chosen].sort_values(kind="stable").head(max(30 - len(chosen), 10))
    names = [*chosen.index, *others.index]
    ax = axes(ax, (6.4, min(max(3, 1.4 + 0.22 * len(names)), 18)))
    for part, start, colour, label in (
        (chosen, 0, ACCENT, "if dropped"),
        (others, len(chosen), "#8a8a8a", "if added"),
    ):
        if len(part):
            look: dict[str, Any] = {"color": colour, "height": 0.7, "label": label}
            look |= normalize_kwargs(style, Patch)
            bars = ax.barh(start + np.arange(len(part)), part.to_numpy(float), **look)
            ax.bar_label(bars, fmt="{:.1f}", padding=3, fontsize=8)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.margins(x=0.1)
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.set(title="What each term is worth", xlabel=plain(f"change in {criterion}"))
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    if names:
        ax.legend(frameon=False, loc="best")
    return ax


def interval_plot(
    ax: "Axes | None", table: Any, exponentiate: bool, label: str, style: dict[str, Any]
) -> "Axes":
    """Draw a frame of estimates and their lower and upper ends. An arrow marks an end out of view."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D
    from matplotlib.ticker import LogLocator, MaxNLocator, StrMethodFormatter

    ax = axes(ax, (6.4, min(max(2.4, 1.3 + 0.3 * len(table)), 16)))
    values = table.to_numpy(float)
    shown = np.append(values[np.isfinite(values)], 0)
    shown = shown.clip(-20, 20) if exponentiate else shown
    spare = 0.06 * (np.ptp(shown) or 1)
    limits = np.array([shown.min() - spare, shown.max() + spare])
    scale = np.exp if exponentiate else np.asarray
    estimate, lower, upper = scale(values.clip(*limits)).T
    places = np.arange(len(table))
    look: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 5, "linestyle": "none"}
    look |= normalize_kwargs(style, Line2D)
    ax.axvline(1.0 if exponentiate else 0.0, color=ACCENT, linestyle="--", linewidth=1)
    ax.hlines(places, lower, upper, color=look["color"], linewidth=1.4)
    ax.plot(estimate, places, **look)
    for ends, beyond, marker in (
        (lower, values[:, 1] < limits[0], "<"),
        (upper, values[:, 2] > limits[1], ">"),
    ):
        if beyond.any():
            ax.plot(ends[beyond], places[beyond], marker, color=look["color"], clip_on=False)
    if exponentiate:
        ax.set_xscale("log")
        if np.ptp(limits) < np.log(10):
            ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
        elif np.ptp(limits) < np.log(1000):
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.minorticks_off()
    ax.set_yticks(places, list(map(plain, table.index)))
    ax.set(xlabel=plain(label), xlim=scale(limits), ylim=(max(len(table), 1) - 0.5, -0.5))
    return ax


def calibration_plot(
    ax: "Axes | None", curves: Any, predicted: np.ndarray, what: str, style: dict[str, Any]
) -> "Axes":
    """Draw apparent and corrected curves, for each class if there are several, over a histogram."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    ax = axes(ax, (5.2, 5.2))
    values = curves[["predicted", "apparent", "corrected"]].to_numpy()
    low = min(np.nanmin(values), predicted.min())
    high = max(np.nanmax(values), predicted.max())
    span = high - low or abs(high) or 1
    ax.plot([low, high], [low, high], color="#999999", linewidth=1, label="ideal")
    parts = list(curves.groupby("class", sort=False)) if "class" in curves else [("", curves)]
    for number, (name, part) in enumerate(parts):
        colours = (f"C{number}",) * 2 if name else (INK, ACCENT)
        marker = "o" if np.ptp(part["predicted"]) <= 1e-9 * span else ""
        label = "" if number else "apparent"
        ax.plot(part["predicted"], part["apparent"], f"{marker}:", color=colours[0], label=label)
        look: dict[str, Any] = {"color": colours[1], "marker": marker}
        look["label"] = plain(f"corrected {name}".strip())
        ax.plot(part["predicted"], part["corrected"], **look | normalize_kwargs(style, Line2D))
    counts, edges = np.histogram(predicted, 40, (low, low + span))
    floor = low - 0.17 * span
    ax.stairs(
        floor + 0.13 * span * counts / counts.max(),
        edges,
        baseline=floor,
        fill=True,
        color="#bbbbbb",
    )
    ax.set(xlabel=plain(f"predicted {what}"), ylabel=plain(f"observed {what}"))
    ax.set_yticks([tick for tick in ax.get_yticks() if tick >= low - 0.04 * span])
    ax.set_ylim(floor, high + 0.04 * span)
    ax.legend(frameon=False, loc="upper left")
    return ax
