"""Figures in one style. matplotlib is imported only when one is made."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_LINES = ("-", "--", ":", "-.")
INK = "#222222"
TRUTH: dict[str, Any] = {"color": INK, "linewidth": 1.0, "linestyle": (0, (4, 2))}


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> str:
    """Solid, until the colours repeat."""
    return _LINES[index // len(_COLOURS) % len(_LINES)]


def new_grid(
    rows: int, columns: int, panel: tuple[float, float], **options: Any
) -> tuple["Figure", np.ndarray]:
    """A figure and its axes `(rows, columns)`; `panel` is the size of each, in inches."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install 'torch-enkiabc[plot]'"
        ) from error
    size = (max(4.5, columns * panel[0] + 0.6), max(3.0, rows * panel[1] + 0.7))
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8, length=3, color="#777777")
    return figure, axes


def new_panels(
    count: int, max_columns: int, panel: tuple[float, float]
) -> tuple["Figure", list["Axes"]]:
    """A figure with `count` axes, in rows of equal length as far as possible."""
    rows = math.ceil(count / max_columns)
    figure, axes = new_grid(rows, math.ceil(count / rows), panel)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def hide_vertical_scale(axis: "Axes") -> None:
    axis.set_yticks([])
    axis.spines["left"].set_visible(False)


def label_dates(axis: "Axes") -> None:
    """Whole dates would run into each other."""
    from matplotlib.dates import ConciseDateFormatter

    axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))


def as_text(name: str) -> str:
    """A name that matplotlib can draw. Between dollar signs, only valid mathematics is typeset."""
    from matplotlib.mathtext import MathTextParser

    parts = re.split(r"(?<!\\)\$", name)
    if len(parts) == 1 or len(parts) % 2 == 0:
        return name
    # As in Markdown, "$5 to $10" and "in $ or in $" are not mathematics.
    if all(part and part == part.strip() for part in parts[1::2]) and not any(
        part[:1].isdigit() for part in parts[2::2]
    ):
        with suppress(ValueError):
            MathTextParser("path").parse(name)
            return name
    return r"\$".join(parts)


def add_legend(figure: "Figure", axes: Iterable["Axes"], title: str | None = None) -> None:
    """One legend above the panels, with each label once. It is every figure's last step."""
    entries: dict[str, Any] = {}
    for axis in axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(map(as_text, labels), handles, strict=True))
    for axis in figure.axes:
        for text in (axis.xaxis.label, axis.yaxis.label, axis.title):
            text.set_text(as_text(text.get_text()))
    if entries:
        widest = max(map(len, entries))
        fit = max(1, int(figure.get_figwidth() / (0.55 + 0.07 * widest)))
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=min(len(entries), fit),
            frameon=False,
            fontsize=9,
            title=title,
            title_fontsize=9,
        )
