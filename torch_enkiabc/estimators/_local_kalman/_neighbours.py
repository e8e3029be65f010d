"""Choose the simulated transitions that pass near the data, and fit the dynamics to them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics._spread import spread_out
from ._paths import Paths
from ._regression import (
    FEWEST_FOR_LINE,
    PAIRS_PER_TERM,
    TINY,
    Fits,
    num_quadratic_terms,
    regress,
    richest_degree,
)

# Pooled steps share at most this many fits, so that the cost grows linearly with time.
_MAX_FITS = 64
_SCRATCH_FLOATS = 2**23
_MANY_NEIGHBOURS = 10_000
# The weights fall to zero a little beyond the last neighbour, so that its ties still count.
_REACH = 1.1
# A neighbourhood spans at least this many standard deviations of the uncertain state.
_COVER = 3.0


class Transitions(NamedTuple):
    """G pools, each of N pairs of `order` rows and the row that followed."""

    table: Tensor  # (G, D + V, N)
    scales: Tensor  # (G, D): one over the spread of each predictor
    usable: Tensor  # (G, N)
    escapes: Tensor  # (G, N): the response diverged
    regime: Tensor  # (G, N)


class Sites(NamedTuple):
    """Where fits are wanted."""

    centre: Tensor  # (..., D)
    blur: Tensor  # (..., D): the standard deviation of the state there
    regime: Tensor  # (...)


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
        per_term = max(num_pairs**0.8 / 7, 1.5 * PAIRS_PER_TERM)
        setting = round(per_term * num_quadratic_terms(num_predictors))
        if setting > max(num_pairs / 2, _MANY_NEIGHBOURS):
            return num_pairs  # hardly local, and one fit then serves every step
    return min(setting, num_pairs)


def fit_dynamics(transitions: Transitions, sites: Sites, num_neighbours: int) -> Dynamics:
    """Fit around the sites `(n, steps, ...)` from which the steps start."""
    n, _, size = sites.centre.shape
    num_pools, _, num_pairs = transitions.table.shape
    fit_of_step = torch.ones_like(sites.regime).cumsum(1) - 1
    sites = Sites(*(field.reshape(num_pools, -1, *field.shape[2:]) for field in sites))
    is_local = num_neighbours < num_pairs
    if sites.regime.shape[1] > (_MAX_FITS if is_local else 1):
        scales = transitions.scales[:, None] * is_local
        points = torch.cat([sites.centre * scales, sites.blur * scales], 2)
        chosen, fit_of_step = spread_out(points, _MAX_FITS, kinds=sites.regime)
        centre, blur = (field.take_along_dim(chosen[..., None], 1) for field in sites[:2])
        sites = Sites(centre, blur, sites.regime.gather(1, chosen))

    degree = richest_degree(num_neighbours, size)
    survival, *fields = (
        field.reshape(n, sites.regime.numel() // n, *field.shape[2:])
        for field in _fit_sites(transitions, sites, num_neighbours, degree)
    )
    return Dynamics(Fits(*fields), fit_of_step, survival.gather(1, fit_of_step).log().sum(1))


def _fit_sites(
    transitions: Transitions, sites: Sites, num_neighbours: int, degree: int | None
) -> list[Tensor]:
    """For sites `(G, A, ...)`: the share of neighbours not diverging, then the fits."""
    num_pools, num_rows, num_pairs = transitions.table.shape
    size = sites.centre.shape[-1]
    # Ties and an uncertain state can widen a neighbourhood to the whole pool.
    floats_per_fit = num_pairs * (4 * num_rows + (degree == 2) * 2 * num_quadratic_terms(size))
    width = max(1, _SCRATCH_FLOATS // (num_pools * floats_per_fit))
    parts = []
    for some in zip(*(field.split(width, 1) for field in sites), strict=True):
        table, weights, survival = _neighbourhoods(transitions, Sites(*some), num_neighbours)
        fits = regress(table.flatten(0, 1), weights.flatten(0, 1), size, degree)
        parts.append([survival, *(field.unflatten(0, survival.shape) for field in fits)])
    return [torch.cat(each, 1) for each in zip(*parts, strict=True)]


def _neighbourhoods(
    transitions: Transitions, sites: Sites, num_neighbours: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For sites `(G, A, ...)`: tables `(G, A, D + V, k)`, weights, and the share not diverging."""
    table, scales, usable, escapes, regimes = (field[:, None] for field in transitions)
    num_sites, size = sites.centre.shape[1:]
    alike = usable & (regimes == sites.regime[..., None])
    enough = alike.sum(-1, keepdim=True) >= FEWEST_FOR_LINE * (size + 1)
    allowed = alike | (usable & ~enough)
    table = table.expand(-1, num_sites, -1, -1)
    if num_neighbours == table.shape[-1]:
        weights = allowed.double()
    else:
        distances = _distances(table, sites.centre, scales, allowed)
        last = distances.topk(num_neighbours, largest=False, sorted=False).values
        reach = _REACH * last.nan_to_num(posinf=0.0).amax(-1, keepdim=True) + TINY
        # A fit must hold wherever the state may be, so it also covers the state's uncertainty.
        cover = (_COVER * sites.blur * scales / reach.sqrt()).clamp(min=1)
        distances = _distances(table, sites.centre, scales / cover, allowed)
        most = max(1, int((distances < reach).sum(-1).max()))
        distances, index = distances.topk(most, largest=False, sorted=False)
        weights = (1 - distances / reach).clamp(min=0)
        table = table.gather(3, index[:, :, None].expand(-1, -1, table.shape[2], -1))
        escapes = escapes.expand(-1, num_sites, -1).gather(2, index)
    total = weights.sum(-1).clamp(min=TINY)
    weights = weights.masked_fill(escapes, 0.0)
    kept = weights.sum(-1)
    return table, weights / kept.clamp(min=TINY)[..., None], kept / total


def _distances(table: Tensor, centres: Tensor, scales: Tensor, allowed: Tensor) -> Tensor:
    distances = torch.zeros_like(allowed, dtype=table.dtype).masked_fill_(~allowed, math.inf)
    for row in range(centres.shape[-1]):
        offsets = (table[:, :, row] - centres[..., row, None]).mul_(scales[..., row, None])
        distances.addcmul_(offsets, offsets)
    return distances
