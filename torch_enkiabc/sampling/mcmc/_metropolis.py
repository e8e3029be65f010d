"""Pseudo-marginal Metropolis–Hastings steps, for every chain at once."""

import math
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics._gaussian import whiten
from .._target import Points, Target, choose

_WIDENING = 1.05  # an independent proposal that is too narrow does more harm than a wide one
_WALKS_AT_ONCE = 16  # of a lone chain


class Proposal(NamedTuple):
    """A mixture of a Gaussian random walk and independent jumps to a fitted Student t."""

    mean: Tensor  # (groups, size)
    root: Tensor  # (groups, size, size): Cholesky factor of the posterior covariance
    log_step: Tensor  # (groups,): the walk's step is exp(log_step) * root @ noise
    jump_probability: Tensor  # (groups,)


class Move(NamedTuple):
    z: Tensor  # (groups, points, size)
    log_correction: Tensor  # log q(current | z) − log q(z | current)
    is_jump: Tensor
    squared_length: Tensor  # in the metric of `root`


class Stretch(NamedTuple):
    """Consecutive steps of every chain. Leading shape `(groups, chains, steps)`."""

    points: Points
    accepted: Tensor

    @property
    def end(self) -> Points:
        return Points(*(field.select(2, -1) for field in self.points))


def propose(z: Tensor, proposal: Proposal) -> Move:
    """A walk or a jump for each chain, chosen at random."""
    is_jump = torch.rand_like(z[..., 0]) < proposal.jump_probability[:, None]
    landing = _jump(proposal, z.shape[1])
    proposed = choose(is_jump, landing, _walk(z, proposal))
    log_correction = _jump_log_density(z, proposal) - _jump_log_density(landing, proposal)
    squared_length = whiten(proposed - z, proposal.root).square().sum(-1)
    return Move(proposed, log_correction.where(is_jump, 0.0), is_jump, squared_length)


def run_cycle(target: Target, points: Points, proposal: Proposal, num_jumps: int) -> Stretch:
    """One walk and then `num_jumps` jumps, from a single simulator call.

    Where a jump lands does not depend on where the chain is, so it can be simulated beforehand.
    """
    if num_jumps == 0 and points.is_lone:
        walks = _walk(points.z.expand(1, _WALKS_AT_ONCE, -1), proposal)
        return try_in_turn(target, points, walks)[0]
    walk = _walk(points.z, proposal)
    if num_jumps == 0:
        points, accepted = accept_or_reject(points, target.evaluate(walk))
        return Stretch(Points(*(field.unsqueeze(2) for field in points)), accepted.unsqueeze(2))

    groups, chains, _ = walk.shape
    proposed = target.evaluate(torch.cat([walk, _jump(proposal, num_jumps * chains)], 1))
    candidates = Points(*(torch.cat(pair, 1) for pair in zip(points, proposed, strict=True)))
    # Row 0 is the current point, row 1 the walk, and the rest are the jumps.
    log_density = candidates.log_density.view(groups, -1, chains)
    log_weight = log_density - _jump_log_density(candidates.z, proposal).view_as(log_density)
    log_uniform = torch.rand_like(log_density).log()
    accepts = [log_uniform[:, 1] < log_density[:, 1] - log_density[:, 0]]
    weight = log_weight[:, 1].where(accepts[0], log_weight[:, 0])
    beats = log_weight - log_uniform
    for own, threshold in zip(log_weight[:, 2:].unbind(1), beats[:, 2:].unbind(1), strict=True):
        accepts.append(weight < threshold)
        weight = own.where(accepts[-1], weight)

    moved = torch.stack(accepts, -1)
    row = (moved * torch.arange(1, num_jumps + 2, device=moved.device)).cummax(-1).values
    index = row * chains + torch.arange(chains, device=moved.device)[:, None]
    visited = candidates.take(index.flatten(1))
    return Stretch(Points(*(field.unflatten(1, (chains, -1)) for field in visited)), moved)


def try_in_turn(
    target: Target, here: Points, z: Tensor, log_correction: Tensor | None = None
) -> tuple[Stretch, Tensor]:
    """A lone chain's steps until it moves, or has tried all of z. Also the tries' log densities.

    A rejection changes nothing, so the proposals and the prior's density, which cost more than a
    small estimate, are computed in one batch. Only the points that are tried are simulated.
    """
    theta, log_prior = target.prior.locate(z)
    bars = torch.rand_like(log_prior).log_() + here.log_density - log_prior
    if log_correction is not None:
        bars -= log_correction
    values, has_moved = [], False
    for row, bar in zip(theta.unbind(1), bars.tolist()[0], strict=True):
        values.append(target.estimate_at(row) if bar < math.inf else -math.inf)
        if has_moved := values[-1] > bar:
            break
    steps, log_likelihood = len(values), log_prior.new_tensor([values])
    accepted = log_prior.new_tensor([[[False] * (steps - 1) + [has_moved]]], dtype=torch.bool)
    tried = Points(z[:, :steps], theta[:, :steps], log_prior[:, :steps], log_likelihood)
    visited = Points(*(field[None] for field in choose(accepted[0], tried, here)))
    return Stretch(visited, accepted), tried.log_density


def jumps_per_walk(proposal: Proposal) -> int:
    """The same for all groups, because they share each simulator call."""
    probability = fmean(proposal.jump_probability.tolist())
    return round(probability / (1 - probability))


def _walk(z: Tensor, proposal: Proposal) -> Tensor:
    step = torch.randn_like(z) * proposal.log_step.exp().view(-1, 1, 1)
    return z.baddbmm(step, proposal.root.mT)


def _freedom(size: int) -> int:
    return 6 + 2 * size  # heavier tails would be rejected for their radius alone


def _jump(proposal: Proposal, num_points: int) -> Tensor:
    groups, size = proposal.mean.shape
    noise = proposal.mean.new_empty(groups, num_points, size + _freedom(size)).normal_()
    radius = _WIDENING * noise[..., size:].square().mean(-1, keepdim=True).rsqrt()
    return proposal.mean[:, None].baddbmm(noise[..., :size] * radius, proposal.root.mT)


def _jump_log_density(z: Tensor, proposal: Proposal) -> Tensor:
    """Up to a constant."""
    size = z.shape[-1]
    distance = whiten(z - proposal.mean[:, None], proposal.root).square().sum(-1)
    return (distance / (_freedom(size) * _WIDENING**2)).log1p() * (-(_freedom(size) + size) / 2)


def accept_or_reject(
    current: Points,
    proposed: Points,
    log_correction: Tensor | float | None = None,
    temperature: Tensor | float | None = None,
) -> tuple[Points, Tensor]:
    """The next points, and which moved. A point that stays keeps its old estimate."""
    log_ratio = proposed.log_likelihood - current.log_likelihood
    if temperature is not None:
        log_ratio = temperature * log_ratio
    log_ratio += proposed.log_prior - current.log_prior
    if log_correction is not None:
        log_ratio += log_correction
    accepted = torch.rand_like(log_ratio).log() < log_ratio  # NaN compares false, and rejects
    return choose(accepted, proposed, current), accepted
