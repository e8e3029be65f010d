"""Simulations from the posterior, beside the data."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import count
from .._runtime._random import seeded_everywhere
from ..checking._pilot import Pilot, as_draws, draw_from, pilot_at
from ..emulation._conditions import as_conditions, require_row_for_each, with_split_arguments
from ..emulation._run import EmulatedRun, with_noise
from ..hierarchy._run import GroupedRun, label_text
from ..simulation._labels import align_rows
from ..simulation._parameters import are_given
from ..simulation._simulator import Simulator
from ._canvas import INK, add_legend, as_text, colour, hide_vertical_scale, label_dates, new_panels
from ._density import find_span
from ._inputs import as_array
from ._layout import Layout, choose_layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EXAMPLE_PATHS = 4
_BINS = 40
_FEWEST_EACH = 20
_MOST_GROUPS = 12


@insulated
@torch.no_grad()
def plot_predictive(
    run: Any,
    simulator: Callable[..., Any] | None = None,
    x_o: Any = None,
    *,
    summary: Callable[[Tensor], Any] | None = None,
    conditions: Any = None,
    groups: Any = None,
    times: Any = None,
    names: Sequence[str] | None = None,
    kind: str | None = None,
    num_simulations: int = 1000,
    seed: int | None = None,
) -> "Figure":
    """Simulate at posterior draws, and plot the results with the data.

    A series gets its median, its central 50% and 90% at each time, and a few whole paths.
    Separate summaries get histograms. Failed simulations are left out, and counted in the legend.

    Args:
        run: A `PosteriorRun`, or draws `(n, parameters)`. Prior draws give a prior check.
        simulator: Maps θ `(n, parameters)` to `(n, *event)`. With None, the emulator of a run of
            `infer` stands in, at no cost. The figure then shows the fit, and not the model itself.
            Any `noise` that `infer` was given is added to the output.
        x_o: The data, `(*event)` or `(trials, *event)`, with NaN where missing. By default, the
            run's.
        summary: Batched, and applied to the simulations and the data alike.
        conditions: Those that `infer` was given. Each value is then plotted against the condition,
            or against the number of the distinct row if there are several columns.
        groups: For a run with groups, the labels of those that get a panel; by default 12, evenly
            spaced. Such a run knows its own data and conditions.
        times: The time or date of each row of a series.
        names: One for each column of a series, or for each separate summary.
        kind: "series" or "summaries". By default, output is a series if `times` is given, or
            if it has more than nine values and `names` does not name them all.
        num_simulations: How many to run; with conditions, at least 20 for each distinct row.
        seed: Fixes the figure.

    Example:
        >>> def walk(theta):
        ...     return (theta + torch.randn(len(theta), 20)).cumsum(1)
        >>> figure = plot_predictive(torch.ones(5, 1), walk, torch.arange(20), names=["height"])
        >>> figure.axes[0].get_ylabel()
        'height'
    """
    size = count(num_simulations, "num_simulations")
    if x_o is None and (x_o := getattr(run, "x_o", None)) is None:
        raise TypeError("x_o must be the data, not None.")
    if simulator is None and not isinstance(run, EmulatedRun):
        raise TypeError("Pass the simulator. Only a run of infer has an emulator to stand in.")
    if simulator is not None and isinstance(run, EmulatedRun):
        simulator = with_noise(run, simulator)
    if isinstance(run, GroupedRun):
        choose = partial(choose_layout, kind=kind, times=times, names=names)
        with seeded_everywhere(seed):
            return _plot_groups(run, simulator, summary, groups, choose, size)
    if groups is not None:
        raise TypeError("groups applies only to a run of infer with groups. Leave it out.")
    if conditions is not None:
        return _plot_against_conditions(run, simulator, x_o, summary, conditions, names, size, seed)
    if isinstance(run, EmulatedRun) and run.simulations[0].shape[1] > len(run.names):
        raise ValueError("The run's trials have conditions. Pass the same conditions= here.")
    simulator = simulator or run.estimator.sample
    pilot, draws = pilot_at(simulator, x_o, summary, run, "run")
    with seeded_everywhere(seed):
        simulations = pilot.simulate(draw_from(draws, size))
        members = _summaries(pilot, simulations)
        observed = as_array(torch.stack(pilot.observed), "x_o")
    members = members[~np.isnan(members).reshape(size, -1).all(1)]
    if len(members) == 0:
        raise ValueError(f"All {size:,} simulations failed, so there is nothing to plot.")
    layout = choose_layout(members.shape[1:], kind, times, names, pilot.columns)
    if layout.times is None:
        figure, axes = new_panels(len(layout.labels), 4, (2.3, 1.9))
    else:
        figure, axes = new_panels(len(layout.labels), 2, (4.4, 2.6))
    panels = zip(layout.labels, layout.by_panel(members), layout.by_panel(observed), strict=True)
    for axis, (label, simulated, data) in zip(axes, panels, strict=True):
        if layout.times is None:
            _draw_histogram(axis, simulated[np.isfinite(simulated)], data[np.isfinite(data)])
            axis.set_xlabel(label)
        else:
            _draw_bands(axis, layout.times, simulated, data)
            axis.set(xlabel="index" if times is None else "time", ylabel=label)
    add_legend(figure, axes, _failures(size - len(members), size))
    return figure


def _plot_against_conditions(
    run: Any,
    simulator: Any,
    x_o: Any,
    summary: Any,
    conditions: Any,
    names: Sequence[str] | None,
    size: int,
    seed: int | None,
) -> "Figure":
    draws = as_draws(run, "run")
    values, labels = as_conditions(align_rows(conditions, x_o, "conditions", "x_o"), draws.device)
    distinct, places = values.unique(dim=0, return_inverse=True)
    own, each = tuple(getattr(run, "names", ())), max(_FEWEST_EACH, size // len(distinct))
    with seeded_everywhere(seed):
        theta = draw_from(draws, each * len(distinct))
        rows: Any = torch.cat([theta, distinct.to(theta).repeat(each, 1)], 1)
        if simulator is None:
            simulator = run.estimator.sample
        elif not isinstance(simulator, Simulator):
            simulator = with_split_arguments(simulator, draws.shape[1], own + (labels or ()))
        if own and are_given(own):
            more = labels or tuple(f"conditions[{at}]" for at in range(values.shape[1]))
            rows = SimpleNamespace(samples=rows, names=own + more)  # read as a run is
        pilot, rows = pilot_at(simulator, x_o, summary, rows, "run")
        members = _summaries(pilot, pilot.simulate(rows))
        observed = as_array(torch.stack(pilot.observed), "x_o")
    require_row_for_each(values, torch.from_numpy(observed))
    layout = choose_layout(members.shape[1:], "summaries", None, names, pilot.columns)
    members = members.reshape(each, len(distinct), -1)
    failed = np.isnan(members).all(2)
    if failed.all():
        raise ValueError(f"All {failed.size:,} simulations failed, so there is nothing to plot.")
    has_axis, places_of_data = values.shape[1] == 1, places.cpu().numpy()
    steps = as_array(distinct[:, 0], "conditions") if has_axis else np.arange(len(distinct))
    figure, axes = new_panels(len(layout.labels), 2, (4.4, 2.6))
    for at, (axis, label) in enumerate(zip(axes, layout.labels, strict=True)):
        data = observed.reshape(len(values), -1)[:, at]
        _draw_bands(axis, steps, members[..., at], data, steps[places_of_data])
        axis.set_xlabel((labels or ["condition"])[0] if has_axis else "distinct row of conditions")
        axis.set_ylabel(label)
    add_legend(figure, axes, _failures(int(failed.sum()), failed.size))
    return figure


def _plot_groups(
    run: GroupedRun,
    simulator: Any,
    summary: Any,
    labels: Any,
    choose: Callable[..., Layout],
    size: int,
) -> "Figure":
    spaced = np.unique(np.linspace(0, len(run.groups) - 1, _MOST_GROUPS).round().astype(int))
    places = spaced.tolist() if labels is None else run.trial_groups.find(labels)
    trials = run.x_o.reshape(len(run.trial_groups.index), *run.simulations[1].shape[1:])
    conditions = trials.new_zeros(len(trials), 0) if run.conditions is None else run.conditions
    simulator = simulator or run.estimator.sample
    if conditions.shape[1] and not isinstance(simulator, Simulator):
        num_parameters = len(run.input_names) - conditions.shape[1]
        simulator = with_split_arguments(simulator, num_parameters, run.input_names)
    panels: list[tuple[str, str, str, Callable[[Axes], None]]] = []
    num_failed = total = 0
    for place in places:
        is_own = (run.trial_groups.index == place).to(trials.device)
        is_own &= ~trials.isnan().reshape(len(trials), -1).all(1)
        if not is_own.any():
            continue
        padded = torch.nn.functional.pad(conditions[is_own], (0, 1))  # unique needs a column
        distinct, at = padded.unique(dim=0, return_inverse=True)
        each = max(_FEWEST_EACH, size // len(distinct))
        theta = draw_from(as_draws(run.group(run.groups[place])), each * len(distinct))
        rows: Any = torch.cat([theta, distinct[:, :-1].to(theta).repeat(each, 1)], 1)
        rows = SimpleNamespace(samples=rows, names=run.input_names)  # read as a run is
        pilot, rows = pilot_at(simulator, trials[is_own], summary, rows, "run")
        members = _summaries(pilot, pilot.simulate(rows))
        observed = as_array(torch.stack(pilot.observed), "x_o")
        num_failed += int(np.isnan(members).reshape(len(members), -1).all(1).sum())
        total, layout = total + len(members), choose(members.shape[1:], columns=pilot.columns)
        title = as_text(label_text(run.groups[place]))
        parts = zip(layout.labels, layout.by_panel(members), layout.by_panel(observed), strict=True)
        for label, simulated, data in parts:
            if layout.times is not None:
                draw = partial(_draw_bands, times=layout.times, simulated=simulated, data=data)
                panels.append((title, "time", label, draw))
            elif len(distinct) == 1:
                finite = {
                    "simulated": simulated[np.isfinite(simulated)],
                    "data": data[np.isfinite(data)],
                }
                panels.append((title, label, "", partial(_draw_histogram, **finite)))
            else:
                has_axis = conditions.shape[1] == 1
                steps = as_array(distinct[:, 0], "run") if has_axis else np.arange(len(distinct))
                values = {"simulated": simulated.reshape(each, -1), "data": data}
                draw = partial(_draw_bands, times=steps, places=steps[at.cpu().numpy()], **values)
                x_label = run.input_names[-1] if has_axis else "distinct row of conditions"
                panels.append((title, x_label, label, draw))
    if num_failed == total:
        raise ValueError("These groups have no data or no simulation that succeeded, to plot.")
    figure, axes = new_panels(len(panels), 4, (2.6, 2.1))
    for axis, (title, x_label, y_label, draw_on) in zip(axes, panels, strict=True):
        draw_on(axis)
        axis.set(title=title, xlabel=x_label, ylabel=y_label)
    add_legend(figure, axes, _failures(num_failed, total))
    return figure


def _summaries(pilot: Pilot, simulations: Tensor) -> np.ndarray:
    """NaN throughout for a failure, and where the data and the simulation both lack a value."""
    members = pilot.summaries(simulations)[0]
    if pilot.summary is None:
        members = members.where(simulations.isfinite().reshape(members.shape), torch.nan)
    return as_array(members, "simulations")


def _failures(failed: int, size: int) -> str | None:
    return f"{failed:,} of {size:,} simulations failed" if failed else None


def _draw_histogram(axis: "Axes", simulated: np.ndarray, data: np.ndarray) -> None:
    hide_vertical_scale(axis)
    if simulated.size == 0:
        return
    span = find_span([simulated], data, tail=0.005)
    edges = span.restore(np.linspace(span.low, span.high, _BINS + 1))
    if not span.log and (simulated == simulated.round()).all():
        # Bins of whole width, or some would hold more integers than others.
        width = np.ceil(edges[1] - edges[0])
        edges = np.arange(np.floor(edges[0]) - 0.5, np.ceil(edges[-1]) + width, width)
        span = span._replace(low=edges[0], high=edges[-1])
    shares = np.histogram(simulated, edges)[0] / len(simulated)
    axis.stairs(shares, edges, fill=True, color=colour(0), alpha=0.4, label="simulations")
    if len(data) > _BINS // 2:
        shares = np.histogram(data, edges)[0] / len(data)
        axis.stairs(shares, edges, color=INK, linewidth=1.2, label="data")
    else:
        for value in data:
            axis.axvline(value, ymax=1 if len(data) == 1 else 0.15, color=INK, label="data")
    span.apply(axis, "x")


def _draw_bands(
    axis: "Axes",
    times: np.ndarray,
    simulated: np.ndarray,
    data: np.ndarray,
    places: np.ndarray | None = None,
) -> None:
    """`places` are the data's own, where they are separate trials and not whole paths."""
    bands = np.full((5, len(times)), np.nan)
    seen = ~np.isnan(simulated).all(0)
    bands[:, seen] = np.nanquantile(simulated[:, seen], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    shade: dict[str, Any] = {"color": colour(0), "linewidth": 0}
    axis.fill_between(times, bands[0], bands[4], alpha=0.15, label="90%", **shade)
    axis.fill_between(times, bands[1], bands[3], alpha=0.35, label="50%", **shade)
    axis.plot(times, bands[2], color=colour(0), linewidth=1.6, label="median")
    if places is None:
        places, examples = np.tile(times, len(data)), simulated[:_EXAMPLE_PATHS].T
        axis.plot(times, examples, color=colour(0), linewidth=0.5, alpha=0.5, zorder=1)
    size = 3.5 if data.size < 200 else 1.5
    axis.plot(places, data.ravel(), "o", color=INK, ms=size, label="data")
    if times.dtype.kind == "M":
        label_dates(axis)
    shown = np.concatenate([bands.ravel(), data.ravel()])
    if np.isfinite(shown).any():
        find_span([], shown).apply(axis, "y")
