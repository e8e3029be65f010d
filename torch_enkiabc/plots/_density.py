"""Smoothed histograms, and the axes to draw them on."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES_FOR_LOG_AXIS = 2.0


class Span(NamedTuple):
    """The visible part of an axis. `low` and `high` are logarithms on a log axis."""

    low: float
    high: float
    log: bool
    whole: bool = False  # of a discrete parameter

    def flatten(self, values: np.ndarray) -> np.ndarray:
        """To the coordinates in which the axis is linear."""
        return np.log10(values) if self.log else values

    def restore(self, values: np.ndarray) -> np.ndarray:
        return 10.0**values if self.log else values

    def apply(self, axis: "Axes", direction: str) -> None:
        """Set the scale, limits and ticks of the "x" or "y" axis."""
        ruler = getattr(axis, f"{direction}axis")
        if self.log:
            axis.set(**{f"{direction}scale": "log"})
            ruler.minorticks_off()
            ruler.get_major_locator().set_params(numticks=3)
        else:
            # Whole values at each tick: a shared offset or factor would collide with the label.
            ruler.set_major_formatter(self._tick_label)
            ruler.get_major_locator().set_params(nbins=4, steps=[1, 2, 5, 10])
            if self.whole:
                ruler.get_major_locator().set_params(nbins=6, integer=True, min_n_ticks=1)
            if direction == "x" and len(self._tick_label(self.high)) > 5:
                ruler.set_tick_params(labelrotation=35)
        axis.set(**{f"{direction}lim": self.restore(np.array([self.low, self.high]))})

    def _tick_label(self, value: float, _position: int | None = None) -> str:
        decimals = 1 - math.floor(math.log10(self.high - self.low))
        value = round(float(value), decimals) + 0.0
        size = max(abs(self.low), abs(self.high))
        if value == 0 or 1e-3 <= size < 1e5:
            label = np.format_float_positional(value, trim="-")
        else:
            label = np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
        return label.replace("-", "−")


def find_span(groups: Sequence[np.ndarray], marks: np.ndarray, tail: float = 0.001) -> Span:
    """Cover the finite `marks`, and all of each group but its tails. Decades get a log axis."""
    marks = marks[np.isfinite(marks)]
    everything = np.concatenate([*groups, marks])
    log = bool(everything.min() > 0) and _looks_logarithmic(everything)
    flatten = Span(0, 0, log).flatten
    ends = [np.quantile(flatten(group), [tail, 1 - tail]) for group in groups if len(group)]
    shown = np.concatenate([*ends, flatten(marks)])
    low, high = shown.min(), shown.max()
    size = max(abs(low), abs(high))
    margin = 0.1 * (high - low) if high - low > 1e-12 * size else 0.05 * size or 1.0
    return Span(low - margin, high + margin, log)


def _looks_logarithmic(values: np.ndarray) -> bool:
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
    return np.log10(high / low) > _DECADES_FOR_LOG_AXIS and middle - low < 0.1 * (high - low)


def density(
    draws: np.ndarray, spans: Sequence[Span], bins: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The grid on each axis, and the density of `draws` `(n, len(spans))` there.

    Each grid fits its own draws, so a narrow posterior stays sharp beside a wide one.
    """
    grids, edges, kernels, columns = [], [], [], []
    for values, span in zip(draws.T, spans, strict=True):
        values = span.flatten(values)
        width = max(_kernel_width(values, len(spans)), (span.high - span.low) / 500)
        width = max(width, 0.6 * span.whole)  # or each whole number would be a peak
        # Smoothing must not put mass beyond a hard edge, such as a prior's bound.
        low, high = _edge(values, width), -_edge(-values, width)
        edges.append(np.linspace(max(low, span.low), min(high, span.high), bins + 1))
        centres = (edges[-1][1:] + edges[-1][:-1]) / 2
        kernel = np.exp(-0.5 * ((centres[:, None] - centres) / width) ** 2)
        kernels.append(kernel / kernel.sum(1, keepdims=True))
        grids.append(span.restore(centres))
        columns.append(values)
    heights = np.histogramdd(columns, edges)[0] / len(draws)
    for index, (kernel, edge) in enumerate(zip(kernels, edges, strict=True)):
        heights = np.moveaxis(np.tensordot(kernel, heights, (1, index)), 0, index)
        heights = heights / (edge[1] - edge[0])
    return grids, heights


def _kernel_width(values: np.ndarray, dimensions: int) -> float:
    """Scott's rule on the width of a mode, not of the gaps between modes, and on distinct draws."""
    quantiles = np.quantile(values, np.linspace(0.05, 0.95, 7))
    spread = min(values.std(), 2.2 * np.median(np.diff(quantiles)))
    return float(spread * len(np.unique(values)) ** (-1 / (4 + dimensions)))


def _edge(values: np.ndarray, width: float) -> float:
    """The lowest draw where many pile up against it; otherwise room for the tail."""
    lowest = values.min()
    piled = np.unique(values[values < lowest + width]).size > max(10, 0.02 * np.unique(values).size)
    return float(lowest if piled and values.max() > lowest + width else lowest - 3 * width)


def enclosing_levels(heights: np.ndarray, masses: Sequence[float]) -> np.ndarray:
    """The heights above which lie those shares of the mass, distinct and in rising order."""
    ordered = np.sort(heights, axis=None)[::-1]
    cumulative = ordered.cumsum() / ordered.sum()
    return np.unique(ordered[np.searchsorted(cumulative, masses)])
