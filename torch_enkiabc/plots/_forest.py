"""Each group's posterior, one above the other."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..hierarchy._run import GroupedRun, label_text
from ._canvas import TRUTH, add_legend, as_text, colour, new_panels
from ._inputs import as_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 60
_INCHES_PER_GROUP = 0.18


def plot_forest(
    run: GroupedRun,
    names: Sequence[str] | None = None,
    *,
    groups: Any = None,
    sort: bool = False,
    truth: Any = None,
) -> "Figure":
    """Plot each group's median and its central 50% and 90%, with a panel for each parameter.

    Args:
        run: From `infer` with `groups`.
        names: The group parameters to show; by default all.
        groups: The labels of the groups to show; by default all. Beyond 60, only some are named.
        sort: Order the groups by their median in the first panel.
        truth: A dict with a value for each of the run's groups, for some of the parameters.

    Example:
        >>> import torch
        >>> from torch.distributions import Normal
        >>> from torch_enkiabc import infer
        >>> run = infer(
        ...     lambda level: level + torch.randn_like(level), {}, [3.0, -3.0], groups=["a", "b"],
        ...     group_prior={"level": Normal(0.0, 3.0)},
        ...     max_simulations=600, num_rounds=1, num_samples=1000, seed=0, progress=False,
        ... )
        >>> [label.get_text() for label in plot_forest(run, sort=True).axes[0].get_yticklabels()]
        ['b', 'a']
    """
    if not isinstance(run, GroupedRun):
        raise TypeError("run must come from infer with groups. For other runs, use plot_pairs.")
    wanted = [names] if isinstance(names, str) else list(names or run.group_samples)
    truth = {} if truth is None else truth
    if unknown := [name for name in [*wanted, *truth] if name not in run.group_samples]:
        raise ValueError(
            f"The groups have the parameters {list(run.group_samples)}, not {unknown}."
        )
    places = np.array(run.trial_groups.find(list(run.groups) if groups is None else groups))
    panels = [panel for name in wanted for panel in _panels(run, name, truth)]
    if sort:
        places = places[np.argsort(panels[0][1][2, places])]
    height = _INCHES_PER_GROUP * min(len(places), _MOST_LABELS) + 0.6
    figure, axes = new_panels(len(panels), 4, (2.8, height))
    rows, scale = np.arange(len(places)), min(1.0, max(0.2, _MOST_LABELS / len(places)))
    named = rows[:: -(-len(rows) // _MOST_LABELS)]
    for axis, (name, quantiles, true) in zip(axes, panels, strict=True):
        low, lower, median, upper, high = quantiles[:, places]
        axis.hlines(rows, low, high, color=colour(0), linewidth=scale, alpha=0.6, label="90%")
        axis.hlines(rows, lower, upper, color=colour(0), linewidth=3 * scale, label="50%")
        dots: dict[str, Any] = {"color": colour(0), "mfc": "white", "ms": 4 * scale}
        axis.plot(median, rows, "o", label="median", **dots)
        if true is not None:
            axis.plot(true[places], rows, "x", color=TRUTH["color"], ms=4 * scale, label="truth")
        axis.set_yticks(named, [as_text(label_text(run.groups[at])) for at in places[named]])
        axis.locator_params("x", nbins=4)
        axis.set(xlabel=name, ylim=(len(rows) - 0.5, -0.5))
    add_legend(figure, axes)
    return figure


def _panels(run: GroupedRun, name: str, truth: Any) -> list[tuple[str, np.ndarray, Any]]:
    """For each element of a parameter: its name, quantiles `(5, groups)`, and any true values."""
    draws = as_array(run.group_samples[name], "run")
    quantiles = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=(0, 1))
    true = as_array(truth[name], "truth") if name in truth else None
    if true is not None and true.shape != draws.shape[2:]:
        raise ValueError(f"truth[{name!r}] must have shape {draws.shape[2:]}, not {true.shape}.")
    return [
        (
            f"{name}[{','.join(map(str, index))}]" if index else name,
            quantiles[:, :, *index],
            None if true is None else true[:, *index],
        )
        for index in np.ndindex(draws.shape[3:])
    ]
