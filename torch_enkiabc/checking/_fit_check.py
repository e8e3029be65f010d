"""What an emulated posterior measures of itself. docs/checks.md gives the reasons and limits."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..emulation._fits import Choice, Likelihood
from ..emulation._inference import Fitted
from ..emulation._model import Model, fit_success
from ..emulation._race import RULES, fit_all, gain
from ..emulation._reach import Reach, measure_reach
from ..emulation._split import Split
from ..emulation.families._protocol import Fit
from ._calibration import rank_among

_MOST_DRAWS = 1000
_MOST_CASES = 250
_SCRATCH_FLOATS = 2**20
_RANKING_WORK = 2e7
_FEW_ROWS = 2000
_UNSEEN_IN_EVIDENCE = 2.0  # all the refits share the misfit of the families' shapes
_IN_DOUBT = (0.1, 0.4), (0.14, 0.26)  # drifts that call for another split, after one and after two

# How another fit would move each parameter's mean, in SDs, and its log SD.
Change = Callable[[Fit], tuple[Tensor, Tensor]]


class Measures(NamedTuple):
    reach: Reach
    ranks: Tensor  # (held-out simulations, parameters)
    misfit: float  # in posterior SDs: the shift that the held-out scores imply, less its error
    overconfidence: float  # the ratio of the SD that they imply to the fit's own, less its error
    drift: float  # in posterior SDs: how far the mean moves under a refit to half
    stretch: float  # the same for the logarithm of the SD
    dissent: float  # how far the mean moves under another family that fits as well
    outside: float  # the share of draws beyond the simulations
    support: float  # about how many simulations lie within the posterior
    evidence_error: float = 0.0  # in nats: from the log evidence's moves under those other fits


def measure(fitted: Fitted, theta: Tensor, power: float) -> Measures:
    """`theta` `(n, parameters)` are draws under `likelihood^power`."""
    likelihood = fitted.likelihood
    theta = theta[torch.rand_like(theta[:, 0]).argsort()[:_MOST_DRAWS]]
    term = likelihood.terms[0]
    inputs = likelihood.inputs(theta, term)[:, 0]
    outside = float((term.model.region.depth(inputs) < 0).double().mean())
    change, reach = _Change(likelihood, theta, power), measure_reach(likelihood, theta)
    measures = measure_fit(fitted, theta.shape[1], change, reach, outside)
    squares = [move**2 for move in change.moves_of_evidence] or [0.0]
    return measures._replace(
        drift=math.hypot(measures.drift, _refit_failures(fitted, theta, change)),
        evidence_error=_UNSEEN_IN_EVIDENCE * math.sqrt(sum(squares) / len(squares)),
    )


def measure_fit(
    fitted: Fitted, size: int, change: Change, reach: Reach, outside: float
) -> Measures:
    """For a fit whose first `size` inputs are parameters."""
    likelihood, (split, race), term = fitted.likelihood, fitted.choice, fitted.likelihood.terms[0]
    ranks, scores, moves = split.inputs[:0, :size], (0.0, 1.0), (0.0, 0.0, 0.0)
    if race.winner is not None:
        unseen = term.model._replace(fit=race.winner.fit, inert=None, success=None)
        ranks = _rank_held_out(split, unseen)[:, :size]
        scores = _test_scores(split, unseen, likelihood.num_trials, size)
        equals = [each.fit for each in race.finalists if gain(each, race.winner)[0] > 0]
        dissent = max((float(change(fit)[0].abs().max()) for fit in equals), default=0.0)
        moves = *_refit_to_halves(fitted.choice, term.model, change), dissent
    return Measures(reach, ranks, *scores, *moves, outside, float(len(split.near)))


def _rank_held_out(split: Split, model: Model) -> Tensor:
    pairs = _RANKING_WORK / (model.cost(1) - 150)
    cases = split.held_out[: int(min(_MOST_CASES, max(40, math.sqrt(pairs / 3))))]
    pool = split.near[: int(min(1000, max(len(cases), pairs / len(cases))))]
    inputs, size = (
        split.inputs[pool],
        max(1, _SCRATCH_FLOATS // (model.cost(1) * len(pool))),
    )
    rows = [model.log_prob(inputs, split.outputs[part, None]) for part in cases.split(4 * size)]
    return rank_among(torch.cat(rows), inputs, torch.arange(len(cases), device=cases.device))


def _test_scores(split: Split, model: Model, num_trials: int, size: int) -> tuple[float, float]:
    """Under a right fit, ∇ log q has mean zero and the same spread as on the fit's own output."""
    inputs, real = split.inputs[split.held_out], split.outputs[split.held_out]
    repeated = inputs.repeat(-(-1000 // len(inputs)), 1)
    own = _scores(model, repeated, model.sample(repeated))[:, :size]
    real = _scores(model, inputs, real)[:, :size]
    reach = 3 * own.abs().quantile(0.99, 0)  # no one simulation decides it
    own, real = own.clamp(-reach, reach), real.clamp(-reach, reach)
    spread = torch.atleast_2d(split.inputs[split.near, :size].T.cov())
    information = num_trials * own.T @ own / len(own)
    covariance = spread @ torch.linalg.inv(information @ spread + torch.eye(size).to(spread))
    sd = covariance.diagonal().clamp(min=1e-300).sqrt()
    own, real = (each @ covariance / sd * math.sqrt(num_trials) for each in (own, real))
    errors = math.sqrt(4 + 2 * math.log(size))
    shift = math.sqrt(num_trials) * (real.mean(0).abs() - errors * real.std(0) / len(real) ** 0.5)
    extra = real.square().mean(0) - own.square().mean(0)
    variance = real.square().var(0).maximum(own.square().var(0))
    extra = extra - errors * (variance / len(real) + own.square().var(0) / len(own)).sqrt()
    return float(shift.max().clamp(min=0)), float((1 + extra.max().clamp(min=0)).sqrt())


def _scores(model: Model, inputs: Tensor, outputs: Tensor) -> Tensor:
    size, scores = max(1, _SCRATCH_FLOATS // (4 * model.cost(1))), []
    for part, own in zip(inputs.split(size), outputs.split(size), strict=True):
        with torch.enable_grad():
            part = part.clone().requires_grad_()
            scores += torch.autograd.grad(model.log_prob(part, own).sum(), part)
    return torch.cat(scores).nan_to_num(0.0, 0.0, 0.0)


class _Change:
    """How another fit would move the posterior, by weighting its draws.

    Only the first pattern is refitted. The others' fits come from the same simulations and err
    alike, so it stands for them too.
    """

    def __init__(self, likelihood: Likelihood, theta: Tensor, power: float) -> None:
        self._likelihood = replace(likelihood, terms=likelihood.terms[:1])
        self._theta, self._power = likelihood.coordinates.joined(theta), power
        self._before = self._likelihood(self._theta, trusting=True)
        sizes = [float(term.counts.sum()) * term.values.shape[1] for term in likelihood.terms]
        self._weight = sum(sizes) / sizes[0]
        self.moves_of_evidence: list[float] = []

    def __call__(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """For each parameter, the move of its mean in SDs, and that of its log SD."""
        (term,), theta = self._likelihood.terms, self._theta
        terms = [term._replace(model=term.model._replace(fit=fit))]
        change = replace(self._likelihood, terms=terms)(theta, trusting=True) - self._before
        change = (self._weight * change).nan_to_num(-1e30, -1e30, -1e30)
        self.moves_of_evidence.append(float(change.logsumexp(0)) - math.log(len(change)))
        return self.under(change)

    def under(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a change in each draw's log-likelihood."""
        theta = self._theta
        weights = (self._power * change).softmax(0)
        mean, sd = weights @ theta, theta.std(0)
        stretch = ((weights @ (theta - mean) ** 2).sqrt() / sd).clamp(min=0.1).log()
        return ((mean - theta.mean(0)) / sd).where(sd > 0, 0.0), stretch.where(sd > 0, 0.0)


def _refit_failures(fitted: Fitted, theta: Tensor, change: _Change) -> float:
    """The drift that comes from the fitted chance of a failure, which every trial shares."""
    likelihood, split, failures = fitted.likelihood, fitted.choice.split, fitted.fits.failures
    model = likelihood.terms[0].model
    if model.success is None or (failures is not None and failures.is_one(fitted.patterns[0])):
        return 0.0

    def log_chance(fit: Fit) -> Tensor:
        total = torch.zeros_like(theta[:, 0], dtype=torch.float64)
        for pattern, term in zip(fitted.patterns, likelihood.terms, strict=True):
            outcome = total.new_full((1,), float(failures is None or not failures.is_one(pattern)))
            total += (fit.log_prob(likelihood.inputs(theta, term), outcome) * term.counts).sum(1)
        return total

    before, moves = log_chance(model.success), []
    for _ in range(2):
        for half in torch.rand_like(split.depth).argsort().chunk(2):
            own = split._replace(
                inputs=split.inputs[half], depth=split.depth[half], is_valid=split.is_valid[half]
            )
            is_fitted = own.depth >= split.depth[model.rows].min()
            if (
                fit := fit_success(own, is_fitted, True)[0] if is_fitted.any() else None
            ) is not None:
                moves.append(change.under(log_chance(fit) - before)[0])
    return float(torch.stack(moves).square().mean(0).sqrt().max()) if moves else 0.0


def _refit_to_halves(choice: Choice, model: Model, change: Change) -> tuple[float, float]:
    """A fit to half is about as far from the whole fit as that is from the truth.

    A slow one is √2 times as far, since the noise of its search or training is not shared.
    """
    split, winner = choice.split, choice.race.winner
    assert winner is not None
    moves: list[tuple[Tensor, Tensor]] = []
    is_small = len(model.rows) <= _FEW_ROWS
    is_slow = winner.cost >= RULES.slow
    num_splits, excess = (2 - winner.is_dear, 2**0.5) if is_slow else (3, 1.0)
    for count in range(1, num_splits + 1):
        rows = model.rows[torch.rand_like(split.depth[model.rows]).argsort()]
        halves = [split.training(half, thorough=True) for half in rows.chunk(2)]
        # A half may be too few for the winner. The cheapest family that takes it then stands in.
        for entry in [winner, *sorted(choice.race.entries, key=lambda each: each.cost)]:
            # A start from the fit to all rows would hand each half what the other knows.
            fits = fit_all(
                [(entry.family, replace(half, previous=entry.previous)) for half in halves]
            )
            if all(fit is not None for fit in fits):
                break
        moves += [change(winner.fit if fit is None else fit) for fit in fits]
        drift, stretch = (
            float(torch.stack(each).square().mean(0).sqrt().max()) / excess
            for each in zip(*moves, strict=True)
        )
        low, high = _IN_DOUBT[count > 1]
        if not low < drift < high:
            break
    # A small regression shrinks its terms much, and its halves share that error.
    return drift * (1.25 if is_small and not is_slow else 1), stretch
