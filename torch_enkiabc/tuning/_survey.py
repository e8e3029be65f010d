"""Pilot runs over the prior and at one θ, carried on until enough of them succeed."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..checking._pilot import Pilot, draw_from, successes
from ..simulation._ledger import BudgetTooSmall, Ledger, affordable
from ..simulation._output import is_bare_failure
from ..simulation._pairs import as_pairs
from ..simulation._prior import Prior
from ._estimator_choice import FIRST_REPEATS, fewest_members
from ._kernel_width import KernelWidth, Resolution, choose_width

_MAX_BATCHES = 20
_FEWEST_SUCCESSES = 20
_PRIOR_POINTS = 20
_MEMBERS_AT_PRIOR_POINT = 200


def survey_prior(
    pilot: Pilot, prior: Prior, at_hand: Any, theta: Tensor | None, ledger: Ledger
) -> tuple[Tensor, Tensor]:
    """Draws from the prior, and their raw simulations. A known θ joins them."""
    draws = prior.sample(_FEWEST_SUCCESSES) if theta is None else theta.expand(100, -1)
    simulations = pilot.simulate(draws[: int(max(2, min(len(draws), pilot.spare)))])
    _fit_to_budget(pilot, simulations, ledger.num_simulations, is_searching=theta is None)
    if at_hand is not None:
        more_draws, more = _as_pair(at_hand, prior, simulations)
        draws, simulations = torch.cat([draws, more_draws]), torch.cat([simulations, more])
    if theta is not None:
        return _extend(pilot, prior.sample, draws, simulations, "at theta or from the prior", 1)
    return _extend(pilot, prior.sample, draws, simulations, "from the prior", _MAX_BATCHES)


def _fit_to_budget(pilot: Pilot, first: Tensor, spent: int, is_searching: bool) -> None:
    """The first simulations show what an estimate will cost. Refuse the budget, or share it."""
    if (budget := affordable()) == math.inf:
        return
    members, num_trials = 100, 1
    if not is_bare_failure(first) and pilot.count_successes(first):
        members, num_trials = fewest_members(pilot.summaries(first)[0]), len(pilot.trials)
    for_estimates = (FIRST_REPEATS + 3) * members * num_trials
    least = (3100 if is_searching else 1100) + for_estimates
    if budget + spent < least:  # the first calls grow with the budget, so they count within it
        remedy = "give the estimator's settings yourself"
        raise BudgetTooSmall.needing(least, "for the pilot runs of tune", remedy)
    pilot.batch = int(min(pilot.batch, max(200, (budget - for_estimates) / 25)))
    pilot.reserve = max(for_estimates, budget / 2) + pilot.batch


def survey_point(pilot: Pilot, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Raw simulations at θ, and the summaries of those that succeed."""
    pilot.reserve = max(0.0, pilot.reserve - 2 * pilot.batch)
    sample = partial(draw_from, theta[None])
    draws, where = sample(pilot.batch), f"at theta = {theta.tolist()}"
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
    size = int(min(_MEMBERS_AT_PRIOR_POINT, pilot.spare / _PRIOR_POINTS / 4))
    if size <= _FEWEST_SUCCESSES:
        return width
    rows = prior.sample(_PRIOR_POINTS).repeat_interleave(size, 0)
    members = pilot.summaries(pilot.simulate(rows))[0].flatten(1)
    ensembles = map(successes, members.split(size))
    others = [choose_width(each, resolution) for each in ensembles if len(each) > _FEWEST_SUCCESSES]
    scales = torch.stack([each.scale * each.epsilon / width.epsilon for each in [width, *others]])
    scale = scales.quantile(0.1, 0).minimum(width.scale)
    return width._replace(scale=scale, narrowing=scale / width.scale)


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
        is_enough = 2 * num_valid >= pilot.batch and len(draws) >= pilot.batch
        if is_enough or not remaining or pilot.spare < pilot.batch:
            break
        more = sample(pilot.batch)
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
    draws, outputs = as_pairs(at_hand, prior)
    if outputs[0].numel() != example[0].numel():
        raise ValueError(
            f"simulations must have shapes (n, {prior.size}) and (n, *{tuple(example.shape[1:])}), "
            f"not {tuple(draws.shape)} and {tuple(outputs.shape)}. Pass the simulator's raw output."
        )
    outputs = outputs.to(example).reshape(len(draws), *example.shape[1:])
    inside = prior.log_prob(draws).isfinite()
    return draws[inside], outputs[inside]
