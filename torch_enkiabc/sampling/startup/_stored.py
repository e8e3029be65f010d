"""Starting points for chains, from simulations that the user already has."""

from typing import Any

import torch
from torch import Tensor

from ..._numerics._spread import spread_out
from ...simulation._summaries import summarise
from .._target import Target

_NUM_CANDIDATES = 64
_FEWEST_EFFECTIVE = 8


def find_starts(target: Target, theta: Tensor, x: Tensor, num_chains: int) -> Tensor | None:
    """Unconstrained `(observations, chains, size)`, or None if the simulations miss a posterior.

    The θ whose simulations lie nearest the data are weighted by their likelihood. If a few take
    all the weight, the posterior is narrower than the gaps between them, and a chain started
    there could settle in the wrong place. Tempering from the prior is the safer start then.
    """
    prior = target.prior
    z = prior.unconstrain(theta)
    inside = prior.log_prob(theta).isfinite() & z.isfinite().all(1)
    z, x = z[inside], x[inside].to(target.device)
    if len(z) < _NUM_CANDIDATES:
        return None
    summary = getattr(target.estimator, "summary", None)
    nearest = [_nearest(x, own, summary) for own in target.observation.trials(x.shape[1:])]
    candidates = target.evaluate(z[torch.stack(nearest).to(z.device)])
    fit = candidates.log_likelihood
    if not (1 / fit.softmax(1).square().sum(1) >= _FEWEST_EFFECTIVE).all():
        return None
    # The best, and then each far from those before: chains in one mode would hide the others.
    points = candidates.z / candidates.z.std(1, keepdim=True).clamp(min=1e-150)
    return candidates.take(spread_out(points, num_chains, fit)[0]).z


def _nearest(x: Tensor, trials: Tensor, summary: Any) -> Tensor:
    """Which simulations lie nearest the trials' median, in units of each summary's spread."""
    centre = trials.nanmedian(0).values
    (members,), observed, valid = summarise(x[None], centre[None], summary)[:3]
    residuals = (members - observed).flatten(1).nan_to_num(0.0)
    spread = (residuals - residuals.median(0).values).abs().mean(0)
    distance = (residuals / spread.where(spread > 0, 1.0)).square().sum(1)
    if valid is not None:
        distance = distance.where(valid[0], torch.inf)
    return distance.topk(_NUM_CANDIDATES, largest=False).indices
