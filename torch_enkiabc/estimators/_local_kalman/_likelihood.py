"""From paths and data to a log-likelihood: the opening rows, the fits, then the filter."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._neighbours import Sites, collect_transitions, count_neighbours, fit_dynamics
from ._paths import Data, Paths
from ._regression import weighted_moments
from ._second_order import filter_in_torch
from ._warp import Warp

# A kernel wider than this share of the data's spread leaves the state's position unclear.
_WIDE_KERNEL = 0.25


def local_log_likelihood(
    paths: Paths, data: Data, warp: Warp, order: int, stationary: bool, neighbours: float | None
) -> Tensor:
    length = data.observed.shape[1]
    order = min(order, length)
    if stationary and not paths.present.all():
        _require_whole_rows(paths, order)
    mean, covariance, log_start = _opening(paths, order)
    if order == length:
        return log_start + filter_in_torch(mean, covariance, None, data, warp)[0]

    transitions = collect_transitions(paths, order, stationary)
    num_neighbours = count_neighbours(neighbours, transitions.table.shape[-1], mean.shape[1])
    run_filter = _choose_filter(mean.device, warp)

    def fit_and_filter(sites: Sites) -> tuple[Tensor, Tensor]:
        dynamics = fit_dynamics(transitions, sites, num_neighbours)
        log_likelihood, states = run_filter(mean, covariance, dynamics, data, warp)
        return log_start + dynamics.log_survival + log_likelihood, states

    sites = _sites_at_data(paths, data, warp, order)
    log_likelihood, states = fit_and_filter(sites)
    unclear = _is_unclear(data)
    if unclear.any():
        means, variances = states[:, :, order - 1 : -1].nan_to_num(0, 0, 0)
        refitted, _ = fit_and_filter(Sites(means, variances.clamp(min=0).sqrt(), sites.regime))
        log_likelihood = refitted.where(unclear, log_likelihood)
    return log_likelihood


def _choose_filter(device: torch.device, warp: Warp) -> Callable[..., tuple[Tensor, Tensor]]:
    """The compiled one, where that is possible."""
    if device.type != "cpu" or warp.is_custom:
        return filter_in_torch
    from ._compiled_filter import filter_in_numba

    return filter_in_numba


def _require_whole_rows(paths: Paths, order: int) -> None:
    """Pooled dynamics cannot step from placeholders, or be learnt without one whole pair."""
    whole = paths.present.unfold(1, min(order + 1, paths.present.shape[1]), 1).all(-1)
    starts = paths.present[:, :order].all(1)
    if (paths.present.any((1, 2)) & ~(starts.any(1) & whole.any((1, 2)))).any():
        raise ValueError(
            f"With stationary=True, simulations must be free of NaN in their first {order} "
            f"row(s), and in some {order + 1} rows in a row. A summary sees x_o's missing values "
            "in every simulation: apply it in the simulator instead, or pass stationary=False."
        )


def _opening(paths: Paths, order: int) -> tuple[Tensor, Tensor, Tensor]:
    """The Gaussian of the first rows, and the log share of paths that do not diverge there."""
    present = paths.present[:, :order].all(1)
    weights = (present & ~paths.diverged[:, :order].any(1)).double()
    total = weights.sum(1)
    rows = paths.values[:, :, :order].flip(2).transpose(1, 2).flatten(1, 2)
    mean, covariance = weighted_moments(rows, weights / total.clamp(min=1)[:, None])
    return mean, covariance, (total / present.sum(1)).log()


def _sites_at_data(paths: Paths, data: Data, warp: Warp, order: int) -> Sites:
    """Where the data alone put each step's start. A missing value repeats the last one seen."""
    seen = ~data.observed.isnan()
    times = torch.ones_like(seen).cumsum(1) - 1
    rows = data.working.gather(1, (times * seen).cummax(1).values)
    rows = rows.where(~rows.isnan(), paths.central.mean(-1).mT)
    blur = (data.widths / warp.inverse(rows)[1].abs()).where(seen, math.inf)
    blur = blur.fmin(paths.central.flatten(2).std(-1, correction=0)[:, None])
    centre, blur = (
        torch.cat([each[:, order - lag : -lag] for lag in range(1, order + 1)], 2)
        for each in (rows, blur)
    )
    return Sites(centre, blur, data.regime[:, order - 1 : -1])


def _is_unclear(data: Data) -> Tensor:
    """Whether gaps or a wide kernel make the filtered states better sites than the data."""
    narrow = data.widths <= _WIDE_KERNEL * data.observed.std(1, keepdim=True)  # False for NaN
    return ~narrow.flatten(1).all(1)
