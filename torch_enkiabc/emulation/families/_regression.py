"""The workhorse: a Gaussian whose means, SDs and correlations are all regressions on θ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._censoring import fill_censored, find_censored
from ._dependence import Dependence, fit_dependence
from ._dictionary import Dictionary, combine, trimmed
from ._grid import Interval
from ._location_scale import DOUBT_OF_SCALE, LocationScale, fit_location_scale
from ._protocol import Training, uniform_like
from ._ridge import SparseRidge, Terms
from ._warp import Warp, choose_warp

_MOST_RESIDUAL = 8.0
# Multiply-adds in one pass over all outputs, and terms at most: when quick, and when thorough.
_WORK = (3e8, 4e9)
_MOST_TERMS = (130, 330)


class RegressionFit(NamedTuple):
    dictionary: Dictionary
    warp: Warp
    margins: LocationScale
    dependence: Dependence | None

    @property
    def width(self) -> int:
        return len(self.warp.mean) * (2 if self.warp.grid.is_continuous else 8)

    def standardise(self, inputs: Tensor, outputs: Tensor) -> tuple[Interval, Interval]:
        """Each output in standard units, given θ alone, and given the outputs before it too."""
        features = self.dictionary(inputs)
        alone = self.warp.intervals(outputs).standardise(*self._margins(features))
        if self.dependence is None:
            return alone, alone
        given = self.dependence(features, self.dictionary.additive(inputs), residuals_of(alone))
        return alone, alone.standardise(*given)

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        return self.standardise(inputs, outputs)[1].log_normal().sum(-1)

    def residuals(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """A discrete value gets a random place in its interval."""
        standard = self.standardise(inputs, outputs)[1]
        if standard.upper is None:
            return residuals_of(standard)
        low, high = torch.special.ndtr(standard.lower), torch.special.ndtr(standard.upper)
        scores = torch.special.ndtri(low.lerp(high, torch.rand_like(low)))
        return scores.clamp(-_MOST_RESIDUAL, _MOST_RESIDUAL)

    def sample(
        self, inputs: Tensor, noise: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> Tensor:
        """`noise` gives standardised values `(n, d)` from the residuals and outputs so far."""
        features, additive = self.dictionary(inputs), self.dictionary.additive(inputs)
        location, log_scale = self._margins(features)
        outputs = self.warp.inverse(location + log_scale.exp() * torch.randn_like(location))
        columns = [] if self.dependence is None else self.dependence.children.tolist()
        for column in columns if noise is None else range(outputs.shape[1]):
            residuals = residuals_of(self.warp.intervals(outputs).standardise(location, log_scale))
            values = torch.randn_like(outputs) if noise is None else noise(residuals, outputs)
            if self.dependence is not None:
                shift, log_stretch = self.dependence(features, additive, residuals)
                values = shift + log_stretch.exp() * values
            outputs[:, column] = self.warp.inverse(location + log_scale.exp() * values)[:, column]
        return outputs

    def _margins(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return combine(features, self.margins.location), self.margins.log_scale(features)


def residuals_of(standard: Interval) -> Tensor:
    """A normal's mean within each interval."""
    return standard.scores()[0].clamp(-_MOST_RESIDUAL, _MOST_RESIDUAL)


@dataclass(frozen=True)
class Regression:
    name = "a Gaussian regression"
    is_thread_safe = True

    def cost(self, training: Training) -> float:
        return min(max(1.0, training.outputs.shape[1] / 25), 7.0)

    def fit(self, training: Training) -> RegressionFit:
        if self not in training.memo:
            training.memo[self] = _fit(training)
        return training.memo[self]


def choose_dictionary(training: Training) -> Dictionary:
    """As many terms as the simulations can pay for."""
    most = min(
        len(training.inputs) / 2, max(_affordable(training), 50), _MOST_TERMS[training.thorough]
    )
    return Dictionary.of(training.inputs, most)


def _affordable(training: Training) -> float:
    """Solving for an output costs about as much as ten more rows for each term."""
    (n, d), thorough = training.outputs.shape, training.thorough
    return (_WORK[thorough] / (d * (n + 10 * _MOST_TERMS[thorough]))) ** 0.5


def _fit(training: Training) -> RegressionFit:
    inputs, outputs, thorough = training.inputs, training.outputs, training.thorough
    (n, d), dictionary = outputs.shape, choose_dictionary(training)
    affordable = _affordable(training)
    terms, num_sweeps = Terms.of(dictionary, inputs), 2 + thorough
    for_scale = terms.leading(dictionary.count_within(min(n / 8, affordable / 2, 100)))
    few, fewer = (dictionary.count_within(min(n / share, 100)) for share in (6, 20))
    warp = choose_warp(training, terms.values[:, :few], terms.values[:, :fewer])
    mean, scale = SparseRidge(terms, d), SparseRidge(for_scale, d, DOUBT_OF_SCALE)
    target, guess = warp.intervals(outputs), warp.forward(outputs)
    if len(censored := find_censored(training.grid, outputs)):
        own, start = target.map(lambda each: each[:, censored]), guess[:, censored]
        shares = uniform_like(start, training.generator("censored"))
        guess[:, censored] = fill_censored(own, start, terms.values[:, :few], shares)
    margins = fit_location_scale(target, guess, mean, scale, num_sweeps)
    alone = target.standardise(mean.fitted, scale.fitted.clamp(*margins.limits))
    margins = margins._replace(location=trimmed(margins.location))
    dependence = fit_dependence(
        alone, residuals_of(alone), dictionary.additive(inputs), terms, for_scale, num_sweeps - 1
    )
    parts = [margins, *([] if dependence is None else [dependence.own])]
    size = max(len(table) for part in parts for table in (part.location, part.scale))
    return RegressionFit(dictionary.leading(size), warp, margins, dependence)


def is_gaussian(training: Training, fit: RegressionFit) -> bool:
    """Whether the regression leaves residuals with no skew, odd tails or curved dependence."""
    if "is Gaussian" not in training.memo:
        standard = fit.standardise(training.inputs, training.outputs)[1]
        values = residuals_of(standard).clamp(-5, 5)
        if standard.upper is not None:  # a uniform draw within each interval's mass
            low, high = torch.special.ndtr(standard.lower), torch.special.ndtr(standard.upper)
            share = uniform_like(low, training.generator("is Gaussian"))
            values = torch.special.ndtri(low.lerp(high, share)).clamp(-5, 5)
        values = (values - values.mean(0)) / values.std(0)
        squares, n = values.square() - 1, len(values)
        curved = (
            (squares.T @ values).square()
            / (2 * n)
            / (1 + 2 * torch.eye(values.shape[1]).to(values))
        )
        tails = (values**4 - 3).sum(0).square() / (24 * n)
        limit = 14 + 4 * torch.tensor(values.shape[1]).log()
        training.memo["is Gaussian"] = bool(curved.max().maximum(tails.max()) < limit)
    return training.memo["is Gaussian"]
