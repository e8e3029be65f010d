"""Pilot runs over the prior and at one θ, carried on until enough of them succeed."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor
from ..sampling._prior import Prior
from ._kernel_width import KernelWidth, Resolution, choose_width
from ._pilot import Pilot, resample, successes

_BATCH = 1000
_MAX_BATCHES = 20
_ENOUGH_SUCCESSES = 500
_FEWEST_SUCCESSES = 20
_PRIOR_POINTS = 20
_MEMBERS_AT_PRIOR_POINT = 200


def survey_prior(
    pilot: Pilot, prior: Prior, at_hand: Any, theta: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Draws from the prior, and their raw simulations. A known θ joins them."""
    draws = prior.sample(_FEWEST_SUCCESSES) if theta is None else theta.expand(_BATCH // 10, -1)
    simulations = pilot.simulate(draws)
    if at_hand is not None:
        more_draws, more = _as_pair(at_hand, prior, simulations)
        draws, simulations = torch.cat([draws, more_draws]), torch.cat([simulations, more])
    if theta is not None:
        return _extend(pilot, prior.sample, draws, simulations, "at theta or from the prior", 1)
    return _extend(pilot, prior.sample, draws, simulations, "from the prior", _MAX_BATCHES)


def survey_point(pilot: Pilot, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Raw simulations at θ, and the summaries of those that succeed."""
    sample = partial(resample, theta[None])
    draws, where = sample(_BATCH), f"at theta = {theta.tolist()}"
    _, simulations = _extend(pilot, sample, draws, pilot.simulate(draws), where, _MAX_BATCHES)
    return simulations, successes(pilot.summaries(simulations)[0])


def rank_by_oddness(pilot: Pilot, simulations: Tensor) -> Tensor:
    """The indices of the successful simulations, from the most central to the least."""
    members = pilot.summaries(simulations)[0].flatten(1)
    errors = (members - members.nanmedian(0).values).abs()
    typical = errors.nanmean(0)
    oddness = (errors / typical.where(typical > 0, 1.0)).sum(1)
    return oddness.nan_to_num(math.inf).argsort(stable=True)[: int(oddness.isfinite().sum())]


def narrow_for_prior(
    pilot: Pilot, prior: Prior, width: KernelWidth, resolution: Resolution
) -> KernelWidth:
    """Without data the posterior could be anywhere, so suit the quietest tenth of the prior."""
    rows = prior.sample(_PRIOR_POINTS).repeat_interleave(_MEMBERS_AT_PRIOR_POINT, 0)
    members = pilot.summaries(pilot.simulate(rows))[0].flatten(1)
    ensembles = map(successes, members.split(_MEMBERS_AT_PRIOR_POINT))
    others = [choose_width(each, resolution) for each in ensembles if len(each) > _FEWEST_SUCCESSES]
    scales = torch.stack([each.scale * each.epsilon / width.epsilon for each in [width, *others]])
    return width._replace(scale=scales.quantile(0.1, 0).minimum(width.scale))


def _extend(
    pilot: Pilot,
    sample: Callable[[int], Tensor],
    draws: Tensor,
    simulations: Tensor,
    where: str,
    max_batches: int,
) -> tuple[Tensor, Tensor]:
    for remaining in reversed(range(max_batches + 1)):
        num_valid = pilot.count_successes(simulations)
        if not remaining or (num_valid >= _ENOUGH_SUCCESSES and len(draws) >= _BATCH):
            break
        more = sample(_BATCH)
        draws = torch.cat([draws, more])
        simulations = torch.cat([simulations, pilot.simulate(more)])
    if num_valid < _FEWEST_SUCCESSES:
        raise ValueError(
            f"Only {num_valid} of {len(draws):,} simulations {where} gave finite output. Check the "
            "simulator and the summary, narrow the prior, or pass a theta at which they work."
        )
    return draws, simulations


def _as_pair(at_hand: Any, prior: Prior, example: Tensor) -> tuple[Tensor, Tensor]:
    """The user's simulations, less those whose θ is outside the prior."""
    if not isinstance(at_hand, tuple | list) or len(at_hand) != 2:
        raise TypeError("simulations must be a pair (theta, x), with one row for each simulation.")
    draws = as_tensor(at_hand[0], "simulations' theta", prior.device).to(prior.dtype)
    outputs = as_tensor(at_hand[1], "simulations' x").to(example)
    size = len(draws) if draws.ndim else 0
    if (
        size == 0
        or draws.numel() != size * prior.size
        or outputs.numel() != size * example[0].numel()
    ):
        raise ValueError(
            f"simulations must have shapes (n, {prior.size}) and (n, *{tuple(example.shape[1:])}), "
            f"not {tuple(draws.shape)} and {tuple(outputs.shape)}. Pass the simulator's raw output."
        )
    draws, outputs = draws.reshape(size, -1), outputs.reshape(size, *example.shape[1:])
    inside = prior.log_prob(draws).isfinite()
    return draws[inside], outputs[inside]
