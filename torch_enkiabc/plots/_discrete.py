"""Parameters that are whole numbers, which get probabilities in place of densities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._canvas import colour, line_style
from ._density import Span, density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELLED, _MOST_VIOLINS = 6, 15
_FEWEST_FOR_VIOLIN = 10
_CLEAR = {"facecolor": "white", "linewidth": 0, "pad": 0.5}  # of the line that marks the truth


def whole_span(values: np.ndarray, marks: np.ndarray) -> Span:
    shown = np.concatenate([values, marks[np.isfinite(marks)]])
    return Span(shown.min() - 0.6, shown.max() + 0.6, log=False, whole=True)


def draw_bars(
    axis: "Axes",
    values: np.ndarray,
    index: int,
    count: int,
    label: str | None = None,
    horizontal: bool = False,
) -> None:
    """The probabilities in one of `count` runs or chains, which stand side by side."""
    whole, times = np.unique(values, return_counts=True)
    width, shares = 0.8 / count, times / len(values)
    places = whole + width * (index - (count - 1) / 2)
    draw = axis.barh if horizontal else axis.bar
    bars = draw(places, shares, width, color=colour(index), alpha=0.7, label=label)
    if not horizontal and count * (np.ptp(whole) + 1) <= _MOST_LABELLED:
        axis.bar_label(
            bars, [_percent(share) for share in shares], fontsize=8, padding=2, bbox=_CLEAR
        )
        axis.margins(y=0.15)


def draw_joint(axis: "Axes", draws: np.ndarray, spans: list[Span], index: int) -> None:
    """A pair with a whole number in it. Each shape's area is in proportion to its probability."""
    style: dict[str, Any] = {"facecolor": (colour(index), 0.3), "edgecolor": colour(index)}
    style |= {"linewidth": 0.8, "linestyle": line_style(index)}
    if all(span.whole for span in spans):
        pairs, times = np.unique(draws, axis=0, return_counts=True)
        largest = min(22.0, 70 / max(span.high - span.low for span in spans))
        axis.scatter(pairs[:, 0], pairs[:, 1], largest**2 * times / times.max(), **style)
        return
    side = int(spans[1].whole)
    violins = {}
    for value in np.unique(draws[:, side]):
        own = draws[draws[:, side] == value, 1 - side]
        if len(own) >= _FEWEST_FOR_VIOLIN:
            (grid,), heights = density(own[:, None], [spans[1 - side]], 80)
            violins[value] = grid, heights * len(own)
    if not violins:
        axis.plot(*draws.T, ".", color=colour(index))
        return
    scale = 0.45 / max(heights.max() for _, heights in violins.values())
    fill = axis.fill_between if side else axis.fill_betweenx
    for value, (grid, heights) in violins.items():
        fill(grid, value - scale * heights, value + scale * heights, **style)


def needs_own_shapes(spans: list[Span]) -> bool:
    """Contours serve a pair whose whole numbers take many values."""
    return any(span.whole and span.high - span.low <= _MOST_VIOLINS + 0.5 for span in spans)


def _percent(share: float) -> str:
    return "<1%" if share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"
