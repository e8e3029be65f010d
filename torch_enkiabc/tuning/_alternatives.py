"""Where the Gaussian does not fit: ABC if it is affordable, or else the semiparametric density."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checking._pilot import Match, Pilot, successes
from ..estimators._abc import ABC
from ..estimators._ensemble import EnsembleEstimator
from ..estimators._synthetic import SyntheticLikelihood
from ._estimator_choice import (
    FIRST_REPEATS,
    HIGHEST_SD,
    MOST_MEMBERS,
    Candidate,
    Choice,
    choose_size,
)
from ._kernel_width import KernelWidth, Resolution, robust_spread
from ._search import Scorer
from ._shape import Departure, fit_kernel, gaussian_score, suits_copula

_MOST_CONTINUOUS = 4  # ABC's cost grows exponentially with them
_MOST_SUMMARIES = 16
_MOST_COPULA_SUMMARIES = 100
_FINE_GRID = 20  # steps in one SD, beyond which a count is as good as continuous
_FEWEST_ABC_MEMBERS = 100
_FEWEST_COPULA_MEMBERS = 500  # its kernels then add 7% to a variance
_SEARCH_MEMBERS = 200


class Alternative(NamedTuple):
    """An estimator whose noise was measured at `theta`, and found low enough."""

    choice: Choice
    estimator: EnsembleEstimator
    sd: float
    theta: Tensor


class Shape(NamedTuple):
    """Simulations at one θ, for the summaries that the data have."""

    members: Tensor  # (n, d), flattened; zero in the other summaries
    event: torch.Size
    departure: Departure
    width: KernelWidth  # the Gaussian's
    resolution: Resolution


def find_alternative(
    pilot: Pilot,
    shape: Shape,
    theta: Tensor,
    move: Callable[[Scorer], Tensor] | None,
    gaussian: Candidate,
) -> Alternative | None:
    """None if the Gaussian fits, or if nothing better is affordable."""
    if not (shape.departure.is_clear or shape.departure.coarse.any()):
        return None
    for_gaussian = FIRST_REPEATS * gaussian.fewest_members * len(pilot.trials)
    pilot.reserve += for_gaussian
    found = _try_abc(pilot, shape, theta, move) or _try_copula(pilot, shape, theta)
    pilot.reserve -= for_gaussian
    return found


def _try_abc(
    pilot: Pilot, shape: Shape, theta: Tensor, move: Callable[[Scorer], Tensor] | None
) -> Alternative | None:
    """ABC assumes nothing, so it wins if a kernel that blurs little is quiet enough.

    `move` searches again with another score: the Gaussian's best θ may not reach the data at all.
    """
    members, step = shape.members, shape.resolution.step
    spread = robust_spread(members)
    exact = (step > 0) & (spread < _FINE_GRID * step)
    smooth = ~exact & (spread > 0)
    too_many = smooth.sum() > _MOST_CONTINUOUS or (spread > 0).sum() > _MOST_SUMMARIES
    if too_many or not (shape.departure.is_clear or not smooth.any()):
        return None
    # Multiples of the Gaussian's widths, which may have been narrowed to suit a whole prior.
    best = shape.width.epsilon * shape.width.scale
    if smooth.any():
        values = members[:, smooth]
        alone = [
            fit_kernel(v[:, None], s[None])[0]
            for v, s in zip(values.T, spread[smooth], strict=True)
        ]
        unit = spread[smooth] * values.new_tensor(alone)
        multiple, score = fit_kernel(values, unit)
        if score < gaussian_score(values) - 0.1 * values.shape[1]:  # it blurs a narrow direction
            return None
        best = best.masked_scatter(smooth, multiple * unit * shape.width.narrowing[smooth])
    if move is not None and shape.departure.is_clear:
        soft = (0.3 * step).where(exact, best)
        theta = move(Scorer(partial(_score_by_kernel, widths=soft), _SEARCH_MEMBERS))

    size = int(min(MOST_MEMBERS, pilot.spare / 4))
    if size < _FEWEST_ABC_MEMBERS:
        return None
    matches = pilot.matches(pilot.simulate(theta.expand(size, -1)))
    # What predicts best from 1,000 points is too blurred for a posterior. At a hard edge the
    # posterior narrows as 1 / trials, and the kernel must follow.
    narrowest = min(0.5, 10 / len(pilot.trials))
    for share in sorted({narrowest, math.sqrt(0.5 * narrowest), 0.5, 0.7}):
        widths = (share * best).where(smooth, best)
        needed = _members_needed(matches, widths, step * exact)
        if needed <= min(MOST_MEMBERS, pilot.spare / (FIRST_REPEATS * len(pilot.trials))):
            break
    else:
        return None
    epsilon = float(f"{(widths / spread)[smooth].median():.1e}") if smooth.any() else 1.0
    options: dict[str, Any] = {"epsilon": epsilon, "scale": (widths / epsilon).view(shape.event)}
    call, reason = "ABC()", "the simulations are not Gaussian, and a narrow kernel is affordable"
    if exact.any():
        options["step"], call = (step * exact).view(shape.event), "ABC(step=...)"
    if not smooth.any():
        reason = "the summaries are discrete, and exact matches give their probability"
    build = partial(ABC, pilot.simulator, summary=pilot.summary, **options)
    return _measure(pilot, Candidate(build, max(_FEWEST_ABC_MEMBERS, needed), call), reason, theta)


def _try_copula(pilot: Pilot, shape: Shape, theta: Tensor) -> Alternative | None:
    """It has no kernel to cover a constant or a grid, so every summary must be continuous."""
    present, departure = pilot.present, shape.departure
    members = shape.members[:, present]
    spread = robust_spread(members)
    size = max(_FEWEST_COPULA_MEMBERS, 10 * (members.shape[1] + 4))
    if (
        not departure.columns.any()
        or departure.coarse.any()
        or not (spread > 0).all()
        or members.shape[1] > _MOST_COPULA_SUMMARIES
        or pilot.spare < FIRST_REPEATS * size * len(pilot.trials)
        or not suits_copula(members, spread, departure.columns[present])
    ):
        return None
    build = partial(
        SyntheticLikelihood, pilot.simulator, summary=pilot.summary, method="semiparametric"
    )
    candidate = Candidate(build, size, "SyntheticLikelihood(method='semiparametric')")
    reason = "the simulations are not Gaussian, but kernel marginals and a Gaussian copula fit"
    return _measure(pilot, candidate, reason, theta)


def _measure(pilot: Pilot, candidate: Candidate, reason: str, theta: Tensor) -> Alternative | None:
    estimator, sd = choose_size(pilot, candidate, theta)
    if not sd <= HIGHEST_SD:
        return None
    return Alternative(Choice(candidate, None, reason), estimator, sd, theta)


def _members_needed(matches: list[Match], widths: Tensor, step: Tensor) -> float:
    """For a log-likelihood SD near 1, and several simulations near even the rarest trial."""
    variances = []
    for members, observed, columns in matches:
        valid, own = successes(members), step[columns]
        for trial in observed:
            gaps = (valid - trial).abs()
            squares = (gaps / widths[columns]).square().where(own == 0, 0.0).sum(1)
            weights = (-0.5 * squares).exp() * ((gaps < own / 2) | (own == 0)).all(1)
            effective = float(weights.sum().square() / weights.square().sum())
            if not effective >= 3:
                return math.inf
            variances.append(len(members) / effective - 1)
    return max(sum(variances), 6 * max(variances))


def _score_by_kernel(match: Match, num_members: int, widths: Tensor) -> Tensor:
    """ABC's log-likelihood, with Student's tails so that a search can climb it from afar."""
    unit = widths[match.columns]
    members = (match.members / unit).unflatten(0, (-1, num_members))
    total = members.new_zeros(len(members))
    for trial, repeats in zip(
        *(match.observed / unit).unique(dim=0, return_counts=True), strict=True
    ):
        squares = (members - trial).square().sum(2).nan_to_num(math.inf, math.inf)
        total += repeats * (-(4 + len(unit)) / 2 * (squares / 4).log1p()).logsumexp(1)
    return total
