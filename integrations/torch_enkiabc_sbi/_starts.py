"""Starting points for chains, from simulations that the user already has."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_enkiabc import LikelihoodEstimator
from torch_enkiabc.estimators._base import split_trials
from torch_enkiabc.estimators._ensemble import summarise
from torch_enkiabc.sampling._prior import Prior

_NUM_CANDIDATES = 64
_FEWEST_EFFECTIVE = 8


class Simulations(NamedTuple):
    theta: Tensor  # (n, parameters)
    x: Tensor  # (n, *event)


def find_starts(
    simulations: Simulations,
    estimator: LikelihoodEstimator,
    prior: Prior,
    observations: Tensor,
    num_chains: int,
) -> Tensor | None:
    """`(observations, chains, parameters)`, or None if the simulations miss a posterior.

    The θ whose simulations lie nearest the data are weighted by their likelihood. If a few take
    all the weight, the posterior is narrower than the gaps between them, and a chain started
    there could settle in the wrong place. Tempering from the prior is the safer start then.
    """
    theta = simulations.theta.to(prior.device, prior.dtype)
    inside = prior.log_prob(theta).isfinite() & prior.unconstrain(theta).isfinite().all(1)
    theta, x = theta[inside], simulations.x.to(prior.device)[inside].to(observations.device)
    if len(theta) < _NUM_CANDIDATES:
        return None
    trials = split_trials(observations.double(), x.shape[1:])
    nearest = torch.stack([_nearest(x, own, getattr(estimator, "summary", None)) for own in trials])
    candidates = theta.to(observations.device)[nearest]
    data = observations[:, None].expand(-1, _NUM_CANDIDATES, *observations.shape[1:])
    fit = estimator.estimate(candidates, data, paired=True).log_likelihood
    if not (1 / fit.softmax(1).square().sum(1) >= _FEWEST_EFFECTIVE).all():
        return None
    return _far_apart(candidates, fit, num_chains)


def _far_apart(candidates: Tensor, fit: Tensor, num_chains: int) -> Tensor:
    """The best, and then each farthest from those before: chains in one mode would hide others."""
    points = candidates / candidates.std(1, keepdim=True).clamp(min=1e-30)
    chosen = [fit.argmax(1, keepdim=True)]
    distance = torch.full_like(fit, torch.inf).where(fit.isfinite(), -1.0)
    for _ in range(num_chains - 1):
        last = points.take_along_dim(chosen[-1][..., None], 1)
        distance = distance.minimum((points - last).square().sum(-1))
        chosen.append(distance.argmax(1, keepdim=True))
    return candidates.take_along_dim(torch.cat(chosen, 1)[..., None], 1)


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
