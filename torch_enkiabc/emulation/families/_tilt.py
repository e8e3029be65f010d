"""An exponential family, p(x | θ) = h(x) exp(θᵀWx − A(θ)), for outputs that are sufficient.

Sums of binary events and of counts are often far from Gaussian, and yet of this form. W is fitted
by pairing each x with its own θ among the others, which needs no h. The simulations then stand in
for h, with weights that undo the θ they came from (Vardi, 1985), and give A.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics._gaussian import stable_cholesky
from ._protocol import Training, pairing_scores
from ._regression import Regression, RegressionFit, is_gaussian

_FEWEST_OUTPUTS, _MOST_OUTPUTS = 4, 24  # mixtures and networks serve fewer
_MOST_ROWS = 4000
_STEADY = 0.05  # the SD of a log scale over θ
_ROWS_FOR_SLOPES, _ROWS_PER_SLOPE = 1500, 2
_NUM_STEPS, _NUM_BALANCINGS = 30, 30
_LEAST_RATE = 0.2
_ROWS_AT_ONCE = 256


class TiltFit(NamedTuple):
    base: RegressionFit
    input_mean: Tensor
    output_mean: Tensor
    slopes: Tensor  # (q, d): W
    best_input: Tensor  # (d, q): the regression of θ on x
    support: Tensor  # (n, d): the simulations, centred
    log_weights: Tensor  # (n,)

    @property
    def width(self) -> int:
        return 2000

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """h comes from the regression at the θ that suits x, where a Gaussian is at its best."""
        centred = outputs - self.output_mean
        anchor = centred @ self.best_input + self.input_mean
        log_base = self.base.log_prob(anchor, outputs) - self.log_tilt(anchor, centred)
        return log_base + self.log_tilt(inputs, centred)

    def sample(self, inputs: Tensor) -> Tensor:
        parts = self._natural(inputs).split(_ROWS_AT_ONCE)
        chosen = [self._log_terms(part).softmax(1).multinomial(1)[:, 0] for part in parts]
        return self.base.warp.grid.snap(self.support[torch.cat(chosen)] + self.output_mean)

    def _natural(self, inputs: Tensor) -> Tensor:
        return (inputs - self.input_mean) @ self.slopes

    def _log_terms(self, natural: Tensor) -> Tensor:
        return self.log_weights.float().addmm(natural.float(), self.support.float().T)

    def log_tilt(self, inputs: Tensor, centred: Tensor) -> Tensor:
        natural = self._natural(inputs)
        parts = natural.reshape(-1, natural.shape[-1]).split(_ROWS_AT_ONCE)
        normaliser = torch.cat([_log_sum(self._log_terms(part), 1) for part in parts])
        return (natural * centred).sum(-1) - normaliser.view(natural.shape[:-1])


@dataclass(frozen=True)
class Tilt:
    name = "an exponential family"
    is_thread_safe = True

    def cost(self, training: Training) -> float:
        return 0.8

    def fit(self, training: Training) -> TiltFit | None:
        inputs, outputs = training.inputs[:_MOST_ROWS], training.outputs[:_MOST_ROWS]
        (n, d), size = outputs.shape, inputs.shape[1]
        is_suited = _FEWEST_OUTPUTS <= d <= _MOST_OUTPUTS and n >= _ROWS_PER_SLOPE * d * size
        if not (training.thorough and is_suited):
            return None
        few = Training(inputs[:_ROWS_FOR_SLOPES], outputs[:_ROWS_FOR_SLOPES], training.grid, False)
        # It gives h alone. The race scores h too, so it must be as thorough as the rivals are.
        base = Regression().fit(training if n > _ROWS_FOR_SLOPES else few)
        log_scale = base.margins.log_scale(base.dictionary(inputs))
        is_plain = log_scale.std(0).max() < _STEADY and (base.warp.power == 1).all()
        if is_plain and is_gaussian(few, base):
            return None  # the regression is this family then, and has less noise
        theta, x = inputs - inputs.mean(0), outputs - outputs.mean(0)
        forward, backward = _regress(theta, x), _regress(x, theta)
        # In these units the objective curves about equally in every direction.
        left, right = _whitening(theta - x @ backward), _whitening(x - theta @ forward)
        start = torch.linalg.solve(left, forward @ right)
        white = (theta @ left).float(), (x @ right).float()
        first = slice(_ROWS_FOR_SLOPES)
        slopes = _fit_slopes(white[0][first], white[1][first], start.float())
        if slopes is None:
            return None
        natural = white[0] @ slopes
        normalisers = _balance(natural, white[1], (natural * white[1]).sum(1) / 2, 60)[0]
        log_weights = -_log_sum(natural @ white[1].T - normalisers[:, None], 0).double()
        if not (log_weights.isfinite().all() and slopes.isfinite().all()):
            return None
        means, slopes = (inputs.mean(0), outputs.mean(0)), left @ slopes.double() @ right.T
        fit = TiltFit(base, *means, slopes, backward, x, log_weights)
        return None if _loses_information(fit, few) else fit


def _loses_information(fit: TiltFit, training: Training) -> bool:
    """Whether the regression is clearly better at pairing each x with its own θ.

    Where the outputs are not sufficient, h may yet give this family the better density.
    """
    theta, x = training.inputs, training.outputs
    each = pairing_scores(fit.log_tilt, theta, x - fit.output_mean)
    each -= pairing_scores(fit.base.log_prob, theta, x)
    return bool(each.mean() < -2 * each.std() / len(each) ** 0.5)


def _regress(given: Tensor, target: Tensor) -> Tensor:
    unit = given.std(0).clamp(min=1e-150)
    return torch.linalg.pinv(given / unit) @ target / unit[:, None]


def _whitening(residuals: Tensor) -> Tensor:
    return torch.linalg.inv(stable_cholesky(residuals.T @ residuals / len(residuals))).T


def _log_sum(values: Tensor, dim: int) -> Tensor:
    """The floor keeps exp off its slow path for tiny results."""
    peak = values.detach().amax(dim, True)
    return (values - peak).clamp(min=-60).exp().sum(dim).log() + peak.squeeze(dim)


def _balance(
    natural: Tensor, x: Tensor, normalisers: Tensor, num_steps: int
) -> tuple[Tensor, Tensor]:
    """A at each θ, and the chance of each x there. Each fixes the other, so they alternate."""
    kernel = (-normalisers[:, None]).addmm(natural, x.T)
    kernel = kernel.sub_(kernel.amax(0)).clamp_(min=-40).exp_()
    rows = torch.ones_like(normalisers)
    for _ in range(num_steps):
        columns = 1 / (rows @ kernel)
        rows = 1 / (kernel @ columns)
    return normalisers - rows.log(), kernel.mul_(columns).mul_(rows[:, None])


def _fit_slopes(theta: Tensor, x: Tensor, start: Tensor) -> Tensor | None:
    """Until the fit gives θxᵀ the mean that the pairs have, by a Gaussian's Newton steps.

    None if they do not get there, as where θ is spread so widely that each x gives its own away.
    """
    n, slopes, rate, last = len(x), start, 1.0, math.inf
    normalisers = (theta @ slopes * x).sum(1) / 2
    for _ in range(_NUM_STEPS):
        normalisers, shares = _balance(theta @ slopes, x, normalisers, _NUM_BALANCINGS)
        means = shares @ x
        gradient = theta.T @ (x - means) / n
        step = gradient + start @ gradient.T @ start
        if (size := float((step * gradient).sum())) < 0.01 * step.numel() / n:
            return slopes
        rate, last = rate / (1 + (size > last)), size
        if rate < _LEAST_RATE:
            break
        slopes = slopes + rate * step
        normalisers = normalisers + rate * (theta @ step * means).sum(1) / 2
    return None
