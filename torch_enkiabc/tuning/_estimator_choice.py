"""Choose an estimator and the size of its ensemble, by measuring both at one θ."""

import math
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checking._pilot import Pilot
from ..estimators._comparison import NUM_ENSEMBLES, Comparison, compare_estimators
from ..estimators._ensemble import EnsembleEstimator
from ..estimators._ienki import IEnKIABC
from ..estimators._local import LocalKalmanABC
from ..simulation._observation import Observation

MOST_MEMBERS = 5000
HIGHEST_SD = 1.5
DEAR_ESTIMATE = 50_000  # simulations
_ACCEPTED_SD = 1.35  # a measured SD has an error of 11%
_TARGET_SD = 1.15
FIRST_REPEATS = 10
_REPEATS = 40
_NEGLIGIBLE_GAP = 0.25  # nats
_TIED_GAP = 2.0
_DECISIVE_GAP = 10.0
_SHORTEST_SERIES = 8
_MOST_GAUSSIAN_SUMMARIES = 300
_MOST_AFFORDABLE_SUMMARIES = 100  # a Gaussian needs about d² / 3 members
_FEWEST_LOCAL_MEMBERS = 100
_GAUSSIAN = "one Gaussian"
_ROBUST = "robust"


class Candidate(NamedTuple):
    build: partial[Any]  # takes num_simulations
    fewest_members: float
    call: str  # as a user would write it, less the settings that all share


class Choice(NamedTuple):
    candidate: Candidate
    comparison: Comparison | None
    reason: str

    @property
    def is_gaussian(self) -> bool:
        return self.candidate.build.func is IEnKIABC


def is_series(members: Tensor) -> bool:
    """Whether summaries `(n, *event)` have the shape of one."""
    return members.ndim <= 3 and members.shape[1] >= _SHORTEST_SERIES


def fewest_members(members: Tensor) -> int:
    """In the cheapest estimator that suits summaries like these."""
    return _FEWEST_LOCAL_MEMBERS if is_series(members) else _gaussian_members(members[0].numel())


def _gaussian_members(size: int) -> int:
    """Estimated moments change the posterior's precision by up to (d + 1) / M."""
    return min(MOST_MEMBERS, _round_up(10 * (size + 4)))


def list_candidates(
    pilot: Pilot, members: Tensor, success_rate: float, epsilon: float, scale: Tensor, robust: float
) -> dict[str, Candidate]:
    """The estimators that suit summaries like `members`, `(n, *event)`."""
    shared: dict[str, Any] = {"epsilon": epsilon, "scale": scale, "summary": pilot.summary}
    size = members[0].numel()

    def allow_for_failures(num_members: int) -> int:
        return min(MOST_MEMBERS, _round_up(num_members / success_rate))

    if robust:
        build = partial(IEnKIABC, pilot.simulator, shifter="square_root", robust=robust, **shared)
        call = f"IEnKIABC(shifter='square_root', {robust=})"
        return {_ROBUST: Candidate(build, allow_for_failures(_gaussian_members(size)), call)}
    candidates = {}
    if size <= _MOST_GAUSSIAN_SUMMARIES or not is_series(members):
        candidates[_GAUSSIAN] = Candidate(
            partial(IEnKIABC, pilot.simulator, shifter="square_root", **shared),
            allow_for_failures(_gaussian_members(size)),
            "IEnKIABC(shifter='square_root')",
        )
    if is_series(members):
        is_signed = (members < 0).any() or any((trial < 0).any() for trial in pilot.observed)
        transforms = [None] if is_signed else [None, "log1p"]
        for order, stationary, transform in product([1, 2], [True, False], transforms):
            options: dict[str, Any] = {
                "order": order,
                "stationary": stationary,
                "transform": transform,
            }
            words = ["local", f"order {order}", stationary and "stationary", transform]
            candidates[", ".join(word for word in words if isinstance(word, str))] = Candidate(
                partial(LocalKalmanABC, pilot.simulator, **options, **shared),
                allow_for_failures(_FEWEST_LOCAL_MEMBERS),
                f"LocalKalmanABC({order=}, {stationary=}, {transform=})",
            )
    return candidates


def choose_estimator(
    pilot: Pilot, candidates: dict[str, Candidate], theta: Tensor, success_rate: float
) -> Choice:
    """The Gaussian assumes nothing about order in time, so it stays unless clearly beaten."""
    if _ROBUST in candidates:
        return Choice(candidates[_ROBUST], None, "a Gaussian's variances can inflate")
    if len(candidates) == 1:
        return Choice(candidates[_GAUSSIAN], None, "the summaries are not a series")
    num_held_out = math.ceil(100 / success_rate)
    largest = max(candidate.fewest_members for candidate in candidates.values())
    for_size = FIRST_REPEATS * largest * len(pilot.trials)
    if NUM_ENSEMBLES * largest + num_held_out + for_size > pilot.spare:
        plainest = candidates.get("local, order 2") or candidates[_GAUSSIAN]
        if _GAUSSIAN in candidates and for_size <= pilot.spare:
            plainest = candidates[_GAUSSIAN]
        return Choice(plainest, None, "max_simulations left too few to compare it with others")
    comparison = compare_estimators(
        {name: build(num_simulations=size) for name, (build, size, _) in candidates.items()},
        theta,
        x_o=pilot.trials[0],
        num_held_out=num_held_out,
    )
    best = _best_local(comparison)
    if _GAUSSIAN not in candidates:
        reason = "it predicts best, and the series is too long to try one Gaussian"
        return Choice(candidates[best], comparison, reason)

    # More members would make up what the Gaussian loses by estimating its moments.
    size = int(pilot.observed[0].isfinite().sum())
    num_valid = success_rate * candidates[_GAUSSIAN].fewest_members
    is_affordable = size <= _MOST_AFFORDABLE_SUMMARIES
    allowance = size * (size + 3) / (4 * max(1, num_valid - size)) if is_affordable else 0.0
    gap = comparison.score[best] - comparison.score[_GAUSSIAN]
    # Rare disasters make a gap's error as large as the gap, so a wide gap counts by itself.
    if gap - allowance <= min(2 * comparison.difference_error[_GAUSSIAN], _DECISIVE_GAP):
        reason = "no local estimator predicts held-out simulations clearly better"
        return Choice(candidates[_GAUSSIAN], comparison, reason)
    reason = f"it predicts held-out simulations {gap:.3g} nats better than one Gaussian"
    return Choice(candidates[best], comparison, reason)


def _best_local(comparison: Comparison) -> str:
    """Chance should not decide between near equals, so the first and plainest of them wins."""
    score = {name: value for name, value in comparison.score.items() if name != _GAUSSIAN}
    top = max(score.values())
    best = next(
        name
        for name in score
        if score[name] >= top - min(2 * comparison.difference_error[name], _TIED_GAP)
    )
    # A second lag that is idle at this θ may still carry information about θ.
    longer = best.replace("order 1", "order 2")
    return longer if score[best] - score[longer] < _NEGLIGIBLE_GAP else best


def choose_size(
    pilot: Pilot, candidate: Candidate, theta: Tensor
) -> tuple[EnsembleEstimator, float]:
    """Grow the ensemble until the log-likelihood is quiet enough. Returns its measured SD too."""

    data = Observation(pilot.trials[None])

    def largest(repeats: int) -> float:
        """The ensemble that the budget can measure so often."""
        return pilot.spare / (repeats * len(pilot.trials))

    def measure(size: float) -> tuple[EnsembleEstimator, float]:
        estimator = candidate.build(num_simulations=min(MOST_MEMBERS, _round_up(size)))
        estimator.to(theta.device)
        values, sd = [], math.nan
        for wanted in (FIRST_REPEATS, _REPEATS - FIRST_REPEATS):
            if (repeats := int(min(wanted, largest(1) / estimator.num_simulations))) < 2:
                break
            estimate = estimator.estimate(theta.expand(repeats, -1), data)
            values.append(estimate.log_likelihood)
            pilot.report()
            sd = float(torch.cat(values).std().nan_to_num(math.inf, math.inf))
            is_dear = estimator.num_simulations * len(pilot.trials) > DEAR_ESTIMATE
            if sd > 2 * _TARGET_SD or is_dear:  # save the other simulations
                break
        return estimator, sd

    estimator, sd = measure(candidate.fewest_members)
    too_few = estimator.num_simulations
    while sd > _ACCEPTED_SD and estimator.num_simulations < MOST_MEMBERS:
        too_few = estimator.num_simulations
        size = min(too_few * min(sd / _TARGET_SD, 2.0) ** 2, largest(FIRST_REPEATS))
        if size < 1.1 * too_few:
            break
        estimator, sd = measure(size)
    # The variance falls as 1 / M in the end but faster at first, so a step can overshoot.
    if sd < 0.8 * _TARGET_SD and estimator.num_simulations > 2 * too_few:
        smaller, its_sd = measure(math.sqrt(too_few * estimator.num_simulations))
        if its_sd <= _ACCEPTED_SD:
            return smaller, its_sd
    return estimator, sd


def _round_up(value: float) -> int:
    """To two significant figures."""
    unit = 10 ** max(0, math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit
