"""Choose the simulated transitions that pass near the data, and fit the dynamics to them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._paths import Paths
from ._regression import PAIRS_PER_TERM, Fits, num_quadratic_terms, regress

# Pooled steps share at most this many fits, so that the cost grows linearly with time.
MAX_FITS = 64
SCRATCH_FLOATS = 2**21
# The weights fall to zero a little beyond the last neighbour, so that its ties still count.
_REACH = 1.1


class Transitions(NamedTuple):
    """G pools, each of N pairs of `order` rows and the row that followed."""

    table: Tensor  # (G, D + V, N)
    scales: Tensor  # (G, D): one over the spread of each predictor
    usable: Tensor  # (G, N)
    escapes: Tensor  # (G, N): the response diverged
    regime: Tensor  # (G, N)


class Dynamics(NamedTuple):
    fits: Fits  # (n, fits, ...)
    fit_of_step: Tensor  # (n, steps)
    log_survival: Tensor  # (n,): the log chance that a path near the data never diverges


def collect_transitions(paths: Paths, order: int, stationary: bool) -> Transitions:
    """One pool for each problem if the dynamics are stationary, else one for each step too."""
    length = paths.values.shape[2]
    before = [slice(order - lag, length - lag) for lag in range(1, order + 1)]
    after = slice(order, None)

    def pool(values: Tensor) -> Tensor:
        return values.flatten(-2) if stationary else values.movedim(-2, 1).flatten(0, 1)

    table = pool(torch.cat([paths.values[:, :, rows] for rows in [*before, after]], 1))
    central = pool(torch.cat([paths.central[:, :, rows] for rows in before], 1))
    spread = (central - central.mean(-1, keepdim=True)).square().mean(-1).sqrt()
    varies = central.amax(-1) > central.amin(-1)
    sound = paths.present & ~paths.diverged
    usable = paths.present[:, after]
    for rows in before:
        usable = usable & sound[:, rows]
    return Transitions(
        table,
        spread.reciprocal().where(varies, 0.0),
        pool(usable),
        pool(paths.diverged[:, after]),
        pool(paths.regime[:, before[0]]),
    )


def count_neighbours(setting: int | float | None, num_pairs: int, num_predictors: int) -> int:
    if isinstance(setting, float):
        setting = max(2, round(setting * num_pairs))
    elif setting is None:
        # The exponent is the classical rate for local smoothing; 1,500 pairs in a plane give 20%.
        per_term = max(num_pairs**0.8 / 7, 1.2 * PAIRS_PER_TERM)
        setting = round(per_term * num_quadratic_terms(num_predictors))
    return min(setting, num_pairs)


def fit_dynamics(
    transitions: Transitions, states: Tensor, regime: Tensor, num_neighbours: int
) -> Dynamics:
    """Fit around the states `(n, steps, D)` from which the steps start, in their regimes."""
    n, num_steps, size = states.shape
    num_pools, num_rows, num_pairs = transitions.table.shape
    states, regime = states.reshape(num_pools, -1, size), regime.reshape(num_pools, -1)
    fit_of_step = torch.ones_like(regime).view(n, num_steps).cumsum(1) - 1
    if states.shape[1] > MAX_FITS or (states.shape[1] > 1 and num_neighbours == num_pairs):
        scales = transitions.scales[:, None] * (num_neighbours < num_pairs)
        chosen, fit_of_step = _spread_out(states * scales, regime)
        states = states.take_along_dim(chosen[..., None], 1)
        regime = regime.gather(1, chosen)

    floats_per_fit = 3 * num_pairs + 10 * num_rows * num_neighbours
    width = max(1, SCRATCH_FLOATS // (num_pools * floats_per_fit))
    parts = []
    for centres, regimes in zip(states.split(width, 1), regime.split(width, 1), strict=True):
        table, weights, survival = _neighbourhoods(transitions, centres, regimes, num_neighbours)
        fits = regress(table.flatten(0, 1), weights.flatten(0, 1), size)
        parts.append([survival, *(field.unflatten(0, (n, -1)) for field in fits)])
    survival, *fields = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    log_survival = survival.view(n, -1).gather(1, fit_of_step).log().sum(1)
    return Dynamics(Fits(*fields), fit_of_step, log_survival)


def _spread_out(points: Tensor, regime: Tensor) -> tuple[Tensor, Tensor]:
    """Pick points `(n, steps, D)`, each the farthest from the rest; give every point's nearest."""
    gaps = torch.full_like(points[..., 0], math.inf)
    nearest, chosen = torch.zeros_like(regime), []
    while len(chosen) < MAX_FITS and gaps.any():
        farthest = gaps.argmax(1, keepdim=True)
        distances = (points - points.take_along_dim(farthest[..., None], 1)).square().sum(-1)
        distances = distances.masked_fill(regime != regime.gather(1, farthest), 1e100)
        nearest = nearest.masked_fill(distances < gaps, len(chosen))
        gaps = gaps.minimum(distances)
        chosen.append(farthest)
    return torch.cat(chosen, 1), nearest


def _neighbourhoods(
    transitions: Transitions, centres: Tensor, regime: Tensor, num_neighbours: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For centres `(G, A, D)`: tables `(G, A, D + V, k)`, weights, and the share not diverging."""
    table, scales, usable, escapes, regimes = transitions
    num_centres, size = centres.shape[1:]
    alike = usable[:, None] & (regimes[:, None] == regime[..., None])
    enough = alike.sum(-1, keepdim=True) >= 2 * (size + 1)
    allowed = alike | (usable[:, None] & ~enough)
    table, escapes = table[:, None].expand(-1, num_centres, -1, -1), escapes[:, None]
    if num_neighbours == table.shape[-1]:
        weights = allowed.double()
    else:
        distances = torch.zeros_like(allowed, dtype=table.dtype).masked_fill_(~allowed, math.inf)
        for row in range(size):
            offsets = (table[:, :, row] - centres[..., row, None]).mul_(scales[:, row, None, None])
            distances.addcmul_(offsets, offsets)
        distances, index = distances.topk(num_neighbours, largest=False, sorted=False)
        reach = _REACH * distances.nan_to_num(posinf=0.0).amax(-1, keepdim=True) + 1e-300
        weights = (1 - distances / reach).clamp(min=0)
        table = table.gather(3, index[:, :, None].expand(-1, -1, table.shape[2], -1))
        escapes = escapes.expand(-1, num_centres, -1).gather(2, index)
    total = weights.sum(-1).clamp(min=1e-300)
    weights = weights.masked_fill(escapes, 0.0)
    kept = weights.sum(-1)
    return table, weights / kept.clamp(min=1e-300)[..., None], kept / total
