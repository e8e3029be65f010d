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
from ._metropolis import Move, Proposal, accept_or_reject, propose, try_in_turn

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


class Progress(NamedTuple):
    points: Points
    proposal: Proposal
    adaptation: Adaptation
    steps: int  # so far
    accepted: Tensor  # in the last step


def warm_up(
    target: Target, points: Points, proposal: Proposal, state: Adaptation, step: int, jumps: bool
) -> Progress:
    """One adaptive step, or for a lone chain a few. The proposal is refitted when that is due."""
    advance = _step_alone if points.is_lone else _step_together
    points, proposal, state, step, accepted = advance(target, points, proposal, state, step)
    if _is_refit(step, state.history.shape[2]):
        proposal = _refit(proposal, state.history[:, :, step // 2 : step])
        if jumps:
            proposal = proposal._replace(jump_probability=_jump_probability(state.tally))
        state = state._replace(tally=state.tally / 4)  # a better fit outdates the old tries
    return Progress(points, proposal, state, step, accepted)


def _step_together(
    target: Target, points: Points, proposal: Proposal, state: Adaptation, step: int
) -> Progress:
    chains, move = points.z.shape[1], propose(points.z, proposal)
    is_stuck = _is_stuck(state, step)
    probing = ((state.probe_age >= _PROBE_LIFETIME) & ~move.is_jump) | is_stuck
    both = target.evaluate(
        torch.cat([move.z, points.z], 1), torch.cat([torch.ones_like(probing), probing], 1)
    )
    proposed, fresh = (
        Points(*(field[:, part] for field in both)) for part in (slice(chains), slice(chains, None))
    )
    probe = fresh.log_density.where(probing, state.probe)
    gain, walks = (proposed.log_density - probe)[..., None], ~move.is_jump[..., None]
    proposal, experience = _adapt_step(proposal, gain, walks, state.experience)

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
    return Progress(points, proposal, state, step + 1, accepted)


def _step_alone(
    target: Target, here: Points, proposal: Proposal, state: Adaptation, step: int
) -> Progress:
    """Steps until the chain moves, for as long as one probe lasts and no refit is due."""
    num_steps, probe = state.history.shape[2], None
    last = min(step + _PROBE_LIFETIME, num_steps)
    last = next((at for at in range(step + 1, last) if _is_refit(at, num_steps)), last)
    if is_stuck := bool(_is_stuck(state, step)):
        probe = target.estimate_at(here.theta[0])
        if probe > -math.inf:
            here = here._replace(log_likelihood=torch.full_like(here.log_prior, probe))

    move = propose(here.z.expand(1, last - step, -1), proposal)
    stretch, log_density = try_in_turn(target, here, move.z, move.log_correction)
    accepted, steps = stretch.accepted[0], log_density.shape[1]
    move, experience = Move(*(field[:, :steps] for field in move)), state.experience
    if not move.is_jump.all():
        probe = target.estimate_at(here.theta[0]) if probe is None else probe
        gain = log_density - here.log_prior - probe
        proposal, experience = _adapt_step(proposal, gain[None], ~move.is_jump[None], experience)

    state.history[:, :, step : step + steps] = stretch.points.z
    state = state._replace(
        steps_still=(state.steps_still * (not is_stuck) + steps) * ~accepted[:, -1:],
        tally=state.tally + _tally(move, accepted),
        experience=experience,
    )
    return Progress(stretch.end, proposal, state, step + steps, accepted[:, -1:])


def _is_stuck(state: Adaptation, step: int) -> Tensor:
    return (state.steps_still >= _PATIENCE) & (step < _REFRESH_SHARE * state.history.shape[2])


def _best_log_step(size: int) -> float:
    return math.log(_BEST_STEP / math.sqrt(size))


def _adapt_step(
    proposal: Proposal, gain: Tensor, walks: Tensor, experience: Tensor
) -> tuple[Proposal, Tensor]:
    """`gain` and `walks` are `(groups, chains, steps)`."""
    # On a steep slope gains and losses cancel; the bonus lengthens the step there.
    signal = ((gain + _BEST_FALL) / _CLIP).clamp(-1, 1).nan_to_num(0.0) + (gain > 2 * _CLIP)
    chains = walks.shape[1]
    rate = 0.5 / (1 + experience / 16) * min(1.0, chains / 4) ** 0.5
    log_step = proposal.log_step + rate * (signal * walks).sum((1, 2)) / chains
    # While every walk is far too long, the rate stays high.
    experience = experience + (walks & (signal > -1)).any(1).sum(1)
    return proposal._replace(log_step=log_step), experience.clamp(max=_MAX_EXPERIENCE)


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
