"""How often the posteriors of held-out simulations cover their θ."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._runtime._checks import choice
from ..checking._calibration import Calibration, check_calibration
from ..emulation._run import EmulatedRun
from ._canvas import INK, TRUTH, add_legend, colour, new_panels
from ._inputs import as_array, as_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = np.linspace(0, 1, 51)
_MISS = 0.05
_BAND: dict[str, Any] = {"color": INK, "alpha": 0.12, "linewidth": 0, "label": "95% band"}


def plot_calibration(
    calibration: Calibration | EmulatedRun,
    names: Sequence[str] | None = None,
    *,
    kind: str = "coverage",
) -> "Figure":
    """Plot each parameter's coverage or ranks, in the band where those of a right fit lie.

    The band is simultaneous: in at least 95% of checks, a right fit stays inside across a whole
    panel. Coverage below it means posteriors that are too narrow or shifted, and above it, too
    wide. Ranks tell which: a U for too narrow, a slope for shifted, and a hump for too wide.

    Args:
        calibration: What `check_calibration` returned, or a run of `infer`.
        names: Panel titles, in place of the parameters' names.
        kind: "coverage", of central intervals against their mass, or "ranks", as a histogram.

    Example:
        >>> even = Calibration(torch.rand(200, 2), ("a", "b"))
        >>> [axis.get_title() for axis in plot_calibration(even).axes]
        ['a', 'b']
    """
    choice(kind, "kind", ("coverage", "ranks"))
    if not isinstance(calibration, Calibration | EmulatedRun):
        raise TypeError(
            "calibration must be a run of infer or the result of check_calibration, not "
            f"{type(calibration).__name__}."
        )
    if not len(calibration.ranks):
        raise ValueError(
            "calibration holds no ranks, as no simulations were held out. Pass "
            "check_calibration(run, (theta, x)), with new ones."
        )
    if isinstance(calibration, EmulatedRun):
        calibration = check_calibration(calibration)
    ranks = as_array(calibration.ranks, "calibration.ranks")
    labels = as_labels(names, calibration.names, "names")
    figure, axes = new_panels(len(labels), 4, (2.5, 2.4))
    for axis, label, own in zip(axes, labels, ranks.T, strict=True):
        (_draw_coverage if kind == "coverage" else _draw_ranks)(axis, own)
        axis.set_title(label, fontsize=10)
        axis.set(xlim=(0, 1), xticks=[0, 0.5, 1])
    add_legend(figure, axes, f"{len(ranks):,} held-out simulations")
    return figure


def _draw_coverage(axis: "Axes", ranks: np.ndarray) -> None:
    covered = (np.abs(ranks[:, None] - 0.5) <= _LEVELS / 2).mean(0)
    # Neighbouring levels share most of their count, so the 49 act as fewer than 20 separate tests.
    axis.fill_between(_LEVELS, *binomial_band(len(ranks), _LEVELS, _MISS / 20), **_BAND)
    axis.plot([0, 1], [0, 1], label="right", **TRUTH)
    axis.plot(_LEVELS, covered, color=colour(0), label="found")
    axis.set(xlabel="mass of the interval", ylabel="coverage", ylim=(0, 1), yticks=[0, 0.5, 1])


def _draw_ranks(axis: "Axes", ranks: np.ndarray) -> None:
    bins = int(np.clip(len(ranks) // 20, 3, 20))
    heights, edges = np.histogram(ranks.clip(0, 1), bins, (0, 1), density=True)
    band = bins * binomial_band(len(ranks), np.full(2, 1 / bins), _MISS / bins)
    axis.fill_between([0, 1], *band, **_BAND)
    axis.axhline(1, label="right", **TRUTH)
    axis.stairs(heights, edges, color=colour(0), linewidth=1.5, baseline=None, label="found")
    axis.set(xlabel="rank of the true value", ylabel="density")
    axis.set_ylim(bottom=0)


def binomial_band(size: int, chances: np.ndarray, miss: float) -> np.ndarray:
    """`(2, chances)`: shares of `size` tries, which chance passes at most `miss` of the time."""
    counts = torch.arange(size + 1, dtype=torch.float64)
    chance = torch.from_numpy(chances)[:, None]
    ways = math.lgamma(size + 1) - (counts + 1).lgamma() - (size - counts + 1).lgamma()
    below = (ways + counts.xlogy(chance) + (size - counts).xlogy(1 - chance)).exp().cumsum(1)
    return np.stack([(below < level).sum(1) for level in (miss / 2, 1 - miss / 2)]) / size
