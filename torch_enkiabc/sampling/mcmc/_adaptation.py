"""Warm-up: learn the proposal in a way that a noisy likelihood cannot mislead.

The acceptance rate is no guide, because noise keeps it low at any step size. The step is set by
the fall in log density from a *fresh* estimate at the current point to the proposal. Noise
cancels in the mean of that fall, which is 2.38²/2 for the best walk on a Gaussian target.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics._gaussian import mean_and_covariance, stable_cholesky
from .._target import Points, Target, choose
from ._metropolis import Move, Proposal, accept_or_reject, propose

_BEST_STEP = 2.38
_BEST_FALL = _BEST_STEP**2 / 2
_CLIP = 6.0  # nats; bounds the say of one wild estimate
_MAX_EXPERIENCE = 500
_PROBE_LIFETIME = 6  # steps
_PATIENCE = 10  # steps without a move, after which a lucky estimate is replaced
_REFRESH_SHARE = 0.8  # of warm-up; the rest lets the exact chain settle
_FIRST_REFIT = 20
_REFIT_GROWTH = 1.4
_JUMP_PROBABILITIES = (0.05, 0.9)


class Adaptation(NamedTuple):
    history: Tensor  # (groups, chains, warm-up steps, size); each step fills its own slot
    probe: Tensor  # (groups, chains): a fresh log density at the current point
    probe_age: Tensor
    steps_still: Tensor
    tally: Tensor  # (groups, 2, 2): for walks and jumps, the tries and the squared distance
    experience: Tensor  # (groups,): informative steps so far, which slow the step's adaptation


def initial_proposal(mean: Tensor, root: Tensor) -> Proposal:
    log_step = torch.full_like(mean[:, 0], _best_log_step(mean.shape[-1]))
    return Proposal(mean, root, log_step, torch.zeros_like(log_step))


def initial_adaptation(points: Points, warmup_steps: int) -> Adaptation:
    groups, chains, size = points.z.shape
    zeros = torch.zeros_like(points.log_prior)
    return Adaptation(
        points.z.new_zeros(groups, chains, warmup_steps, size),
        zeros,
        zeros + _PROBE_LIFETIME,
        zeros,
        points.z.new_zeros(groups, 2, 2),
        zeros[:, 0],
    )


def warm_up(
    target: Target, points: Points, proposal: Proposal, state: Adaptation, step: int, jumps: bool
) -> tuple[Points, Proposal, Adaptation, Tensor]:
    """One adaptive step. Also returns which chains moved."""
    num_steps, chains = state.history.shape[2], points.z.shape[1]
    move = propose(points.z, proposal)
    is_stuck = (state.steps_still >= _PATIENCE) & (step < _REFRESH_SHARE * num_steps)
    probing = ((state.probe_age >= _PROBE_LIFETIME) & ~move.is_jump) | is_stuck
    both = target.evaluate(
        torch.cat([move.z, points.z], 1), torch.cat([torch.ones_like(probing), probing], 1)
    )
    proposed, fresh = (
        Points(*(field[:, part] for field in both)) for part in (slice(chains), slice(chains, None))
    )
    probe = fresh.log_density.where(probing, state.probe)
    gain = proposed.log_density - probe
    proposal, experience = _adapt_step(proposal, gain, ~move.is_jump, state.experience)

    points = choose(is_stuck & fresh.log_likelihood.isfinite(), fresh, points)
    points, accepted = accept_or_reject(points, proposed, move.log_correction)
    state.history[:, :, step] = points.z
    state = Adaptation(
        state.history,
        probe,
        (state.probe_age * ~probing + 1).where(~accepted, _PROBE_LIFETIME),
        (state.steps_still + 1) * ~(accepted | is_stuck),
        state.tally + _tally(move, accepted),
        experience,
    )
    if _is_refit(step + 1, num_steps):
        proposal = _refit(proposal, state.history[:, :, (step + 1) // 2 : step + 1])
        if jumps:
            proposal = proposal._replace(jump_probability=_jump_probability(state.tally))
        state = state._replace(tally=state.tally / 4)  # a better fit outdates the old tries
    return points, proposal, state, accepted


def _best_log_step(size: int) -> float:
    return math.log(_BEST_STEP / math.sqrt(size))


def _adapt_step(
    proposal: Proposal, gain: Tensor, walks: Tensor, experience: Tensor
) -> tuple[Proposal, Tensor]:
    # On a steep slope gains and losses cancel; the bonus lengthens the step there.
    signal = ((gain + _BEST_FALL) / _CLIP).clamp(-1, 1).nan_to_num(0.0) + (gain > 2 * _CLIP)
    chains = walks.shape[1]
    rate = 0.5 / (1 + experience / 16) * min(1.0, chains / 4) ** 0.5
    log_step = proposal.log_step + rate * (signal * walks).sum(1) / chains
    # While every walk is far too long, the rate stays high.
    experience = (experience + (walks & (signal > -1)).any(1)).clamp(max=_MAX_EXPERIENCE)
    return proposal._replace(log_step=log_step), experience


def _tally(move: Move, accepted: Tensor) -> Tensor:
    kinds = torch.stack([~move.is_jump, move.is_jump], 1).double()
    # Independent draws are 2·size apart on average; a longer move does no more good.
    distance = move.squared_length.clamp(max=4 * move.z.shape[-1]).where(accepted, 0.0)
    return kinds @ torch.stack([torch.ones_like(distance), distance], -1)


def _jump_probability(tally: Tensor) -> Tensor:
    """In proportion to the distance that a try of each kind covers; one half before any jump."""
    tries, distance = tally.unbind(-1)
    pace = (distance + 0.1) / tries
    share = (pace[:, 1] / pace.sum(1)).nan_to_num(0.5)
    return share.clamp(*_JUMP_PROBABILITIES)


def _is_refit(steps_done: int, num_steps: int) -> bool:
    """Refits thin out geometrically, and the last falls on the last step."""
    if steps_done < _FIRST_REFIT:
        return False
    power = round(math.log(num_steps / steps_done, _REFIT_GROWTH))
    return steps_done == round(num_steps / _REFIT_GROWTH**power)


def _refit(proposal: Proposal, window: Tensor) -> Proposal:
    """Blend the chains' covariance with the one that the current step implies."""
    size = window.shape[-1]
    means, covariances = mean_and_covariance(
        window
    )  # chain by chain: they may lie in different modes
    num_moves = (window.diff(dim=2) != 0).any(-1).sum((1, 2)).double()
    weight = (num_moves / (num_moves + size**2 + 5))[:, None, None]
    implied = proposal.root * (proposal.log_step - _best_log_step(size)).exp()[:, None, None]
    root = stable_cholesky(weight * covariances.mean(1) + (1 - weight) * implied @ implied.mT)
    # The step keeps its mean squared length, measured by the new covariance.
    relative = torch.linalg.solve_triangular(root, proposal.root, upper=False)
    log_step = proposal.log_step + (relative.square().sum((1, 2)) / size).log() / 2
    return proposal._replace(mean=means.mean(1), root=root, log_step=log_step)
