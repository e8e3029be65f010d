"""Find a θ whose simulations resemble the data, with no tolerance and no scale to go by.

A rough search, with one simulation for each θ, leaves the parts of the prior that explode or die.
Distances favour too little noise, so a second search climbs a proper score of small ensembles.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..checking._pilot import Match, Pilot
from ..simulation._prior import Prior
from ._kernel_width import Resolution

_ROUGH_ROUNDS = 6
_BLOCK = 12  # as many summaries as a small ensemble can estimate the covariance of
_MAX_GENERATIONS = 60
_PATIENCE = 3
_FINALISTS = 4
_REMATCHES = 5


class Scorer(NamedTuple):
    """A log-likelihood for each of several θ, from so many consecutive simulations of each."""

    score: Callable[[Match, int], Tensor]
    num_members: int


class Found(NamedTuple):
    theta: Tensor  # (parameters,)
    points: Tensor  # unconstrained: that θ, the other good ones, and some from further afield


def locate(
    pilot: Pilot,
    prior: Prior,
    theta: Tensor,
    simulations: Tensor,
    resolution: Resolution,
    robust: bool,
) -> Found:
    """A θ near the posterior's mode, starting from prior simulations."""
    start = prior.unconstrain(theta)
    inside = prior.locate(start)[1].isfinite()  # rounding can put a draw on the prior's edge
    start = start[inside]
    near = _approach(pilot, prior, start, simulations[inside])
    # Some draws from the prior too, in case the distance misled the rough search.
    points = torch.cat([near, start[: len(near) // 2]])
    score = partial(_score_each if robust else _score, resolution=resolution)
    best = _climb(
        pilot, prior, points, Scorer(score, 4 * min(_BLOCK, max(5, len(resolution.step))))
    )
    return Found(prior.constrain(best[0]), torch.cat([best, near[:20]]))


def relocate(pilot: Pilot, prior: Prior, found: Found, scorer: Scorer) -> Tensor:
    """Go on from an earlier search, with another score."""
    return prior.constrain(_climb(pilot, prior, found.points, scorer)[0])


def _approach(pilot: Pilot, prior: Prior, points: Tensor, simulations: Tensor) -> Tensor:
    """Breed from the points whose simulations fall nearest the data. Returns the last of them."""
    floor = prior.locate(points)[1].min()  # distances alone would lead out of the prior's bulk
    for remaining in reversed(range(_ROUGH_ROUNDS + 1)):
        distance = _distance(pilot.matches(simulations))
        kept = distance.argsort()[: min(pilot.batch // 10, int(distance.isfinite().sum()))]
        points, simulations = points[kept], simulations[kept]
        if not remaining or len(points) < 2 or pilot.spare < pilot.batch:
            break
        offspring = _breed(points, pilot.batch, step=0.5)
        theta, log_density = prior.locate(offspring)
        if (plausible := log_density >= floor).any():
            points = torch.cat([points, offspring[plausible]])
            simulations = torch.cat([simulations, pilot.simulate(theta[plausible])])
    return points


def _distance(matches: list[Match]) -> Tensor:
    """Errors relative to each summary's typical error, damped so that no explosion dominates."""
    distances = []
    for members, observed, _ in matches:
        errors = (members - observed.median(0).values).abs()
        typical = errors.where(errors > 0, math.nan).nanmedian(0).values.nan_to_num(1.0)
        distances.append(len(observed) * (errors / typical).log1p().sum(1))
    return torch.stack(distances).sum(0).nan_to_num(math.inf, math.inf)


def _breed(parents: Tensor, size: int, step: float, centred: int = 0) -> Tensor:
    """Steps of many lengths, shaped like the parents; the first `centred` leave from their mean."""
    mean = parents.mean(0)
    origins = parents[torch.randint(len(parents), (size,), device=parents.device)]
    origins[:centred] = mean
    anomalies = (parents - mean) / math.sqrt(len(parents))
    steps = parents.new_empty(size, len(parents)).normal_() @ anomalies
    steps += 0.05 * anomalies.norm(dim=0) * torch.randn_like(steps)
    return origins + step * parents.new_empty(size, 1).uniform_(-1.5, 1.2).exp() * steps


def _climb(pilot: Pilot, prior: Prior, points: Tensor, scorer: Scorer) -> Tensor:
    """An elitist evolution strategy on the log prior plus the score. The winner comes first."""
    num_members = scorer.num_members
    num_parents = max(12, 3 * prior.size)

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        """The scores, and where a Kalman step would move the better points."""
        theta, scores = prior.locate(points)
        if not (possible := scores.isfinite()).any():
            return scores, points[:0]
        matches = pilot.matches(pilot.simulate(theta[possible].repeat_interleave(num_members, 0)))
        scores[possible] += sum(scorer.score(match, num_members) for match in matches)
        fullest = max(matches, key=lambda match: match.observed.numel())
        better = scores[possible].argsort(descending=True)[: 2 * num_parents]
        members = fullest.members.unflatten(0, (-1, num_members))[better]
        return scores, _kalman_step(points[possible][better], members, fullest.observed)

    def affordable_points() -> float:
        return pilot.spare / num_members - _REMATCHES * (_FINALISTS + 1)

    if affordable_points() < 2 * num_parents:
        return points[:num_parents]  # the best of the search before
    points = points[: int(min(len(points), max(num_parents, affordable_points() / 3)))]
    scores, moved = evaluate(points)
    history = []
    for _ in range(_MAX_GENERATIONS):
        best = scores.argsort(descending=True)[:num_parents]
        points, scores = points[best], scores[best]
        history.append(float(scores.median()))
        if len(history) > _PATIENCE and not history[-1] - history[-1 - _PATIENCE] > 1.0:
            break
        if affordable_points() < 3 * num_parents:
            break
        bred = _breed(points, 2 * num_parents, step=1.0, centred=num_parents // 2)
        offspring = torch.cat([bred, moved[:num_parents]])
        new_scores, moved = evaluate(offspring)
        points, scores = torch.cat([points, offspring]), torch.cat([scores, new_scores])

    # The leaders were partly lucky, so they compete afresh, with the centre of the best.
    best = scores.argsort(descending=True)[:num_parents]
    finalists = torch.cat([points[best[:_FINALISTS]], points[best].mean(0, keepdim=True)])
    rematch = evaluate(finalists.repeat(_REMATCHES, 1))[0].reshape(_REMATCHES, -1).median(0).values
    return torch.cat([finalists[rematch.argmax()][None], points[best]])


def _kalman_step(points: Tensor, members: Tensor, observed: Tensor) -> Tensor:
    """Move points along their regression on the summaries: blind steps are slow in many dimensions.

    `members` is `(points, M, d)`, and `observed` is `(trials, d)`.
    """
    mean = members.nanmean(1, keepdim=True)
    # With this much noise, a member stands for the mean of all the trials.
    members = mean + (members - mean) / math.sqrt(len(observed))
    valid = members[..., 0].isfinite()
    inputs, outputs = members[valid], points[:, None].expand(-1, members.shape[1], -1)[valid]
    if len(inputs) <= 2 * inputs.shape[1]:
        return points[:0]
    weights = inputs.std(0).reciprocal().nan_to_num(0.0, 0.0)
    standard = (inputs - inputs.mean(0)) * weights
    gram = standard.T @ standard
    gram.diagonal().add_(1e-10 * len(inputs))
    slopes = torch.linalg.solve_ex(gram, standard.T @ (outputs - outputs.mean(0))).result
    moved = points + (observed.mean(0) - members[:, 0]) * weights @ slopes
    return moved[moved.isfinite().all(1)]


def _score_each(match: Match, num_members: int, resolution: Resolution) -> Tensor:
    """Student's density for each value on its own, so that no outlier drags the others."""
    members = match.members.unflatten(0, (-1, num_members))
    mean = members.nanmean(1, keepdim=True)
    variance = (members - mean).square().nanmean(1, keepdim=True)
    needs_floor = (variance <= (1e-12 * mean).square()) | (resolution.step[match.columns] > 0)
    variance = variance + needs_floor * resolution.fallback[match.columns].square()
    fit = -2.5 * ((match.observed - mean).square() / (4 * variance)).log1p() - variance.log() / 2
    log_success = members[..., 0].isfinite().double().mean(1).log()
    score = fit.sum((1, 2)) + len(match.observed) * log_success
    return score.nan_to_num(-math.inf, -math.inf, -math.inf)


def _score(match: Match, num_members: int, resolution: Resolution) -> Tensor:
    """The log density of the trials, under a Gaussian for each block of summaries."""
    members = match.members.unflatten(0, (-1, num_members))
    valid = members[..., :1].isfinite()
    count = valid.sum(1, keepdim=True).double()
    mean = members.nanmean(1, keepdim=True)
    anomalies = (members - mean).where(valid, 0.0) / (count - 1).clamp(min=1).sqrt()
    variance = anomalies.square().sum(1, keepdim=True)
    floor = resolution.fallback[match.columns].square()
    is_quiet = variance <= (1e-12 * mean).square()
    # With few survivors the covariance is singular, so lean on its diagonal.
    ridge = variance * (1e-6 + (1 - count / num_members) ** 4)
    noise = ridge + floor * (is_quiet | (resolution.step[match.columns] > 0))
    unit = (variance + noise).sqrt()

    score = len(match.observed) * ((count / num_members).log() - unit.log().sum(2, True))[:, 0, 0]
    parts = (anomalies / unit, (match.observed - mean) / unit, noise / unit.square())
    for spread, errors, diagonal in zip(*(part.split(_BLOCK, 2) for part in parts), strict=True):
        root = torch.linalg.cholesky_ex(spread.mT @ spread + diagonal[:, 0].diag_embed()).L
        whitened = torch.linalg.solve_triangular(root, errors.mT, upper=False)
        # Student's tails, as the moments are estimates. They also keep far points comparable.
        size = root.shape[-1]
        fit = (whitened.square().sum(1) / (num_members - size)).log1p().sum(1)
        log_root = root.diagonal(dim1=1, dim2=2).log().sum(1)
        score -= num_members / 2 * fit + len(match.observed) * log_root
    return score.nan_to_num(-math.inf, -math.inf, -math.inf)
