"""Priors that report their true support, so that samplers can map it to the real line."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    Transform,
    Uniform,
    biject_to,
    constraints,
    transform_to,
)
from torch.distributions.transforms import IndependentTransform
from torch.nn.functional import softplus


def box_uniform(low: Tensor, high: Tensor) -> Distribution:
    """Without validation, the log density is −inf outside the box instead of an error."""
    return Independent(Uniform(low, high, validate_args=False), 1, validate_args=False)


class LogUniform(Distribution):
    """Independent parameters, each uniform in its logarithm between `low` and `high`."""

    arg_constraints = {}  # noqa: RUF012
    has_rsample = True

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        self._log_range = high.log() - low.log()
        super().__init__(low.shape[:-1], low.shape[-1:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_LogInterval(self.low, self.high), 1)

    @property
    def mean(self) -> Tensor:
        return (self.high - self.low) / self._log_range

    @property
    def variance(self) -> Tensor:
        return self.mean * (self.high + self.low) / 2 - self.mean**2

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "LogUniform":
        return LogUniform(self.low.expand(*batch_shape, -1), self.high.expand(*batch_shape, -1))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniform = self.low.new_empty(self._extended_shape(torch.Size(sample_shape))).uniform_()
        return (self.low * (uniform * self._log_range).exp()).clamp(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        density = -(value * self._log_range).log().sum(-1)
        return density.where(self.support.check(value), -math.inf)

    def __repr__(self) -> str:
        return f"LogUniform(low={self.low}, high={self.high})"


class _LogInterval(constraints.interval):
    """An interval that samplers cross on the logarithmic scale."""


@biject_to.register(_LogInterval)
@transform_to.register(_LogInterval)
def _onto_log_interval(interval: _LogInterval) -> Transform:
    return _LogSigmoidScale(interval)


class _LogSigmoidScale(Transform):
    """low × (high / low) ^ sigmoid(z), kept inside the interval despite rounding."""

    domain = constraints.real
    bijective = True
    sign = 1

    def __init__(self, interval: _LogInterval) -> None:
        super().__init__()
        self.codomain = interval
        self._low, self._high = interval.lower_bound, interval.upper_bound
        self._log_range = self._high.log() - self._low.log()

    def _call(self, x: Tensor) -> Tensor:
        return (self._low * (x.sigmoid() * self._log_range).exp()).clamp(self._low, self._high)

    def _inverse(self, y: Tensor) -> Tensor:
        return ((y / self._low).log() / self._log_range).logit(torch.finfo(y.dtype).eps)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return (y * self._log_range).log() + _log_sigmoid_slope(x)


class _Triangle(constraints.Constraint):
    """|θ₁| ≤ 1 + θ₂ ≤ 2."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value[..., 0].abs() <= 1 + value[..., 1]) & (value[..., 1] <= 1)


class InvertibleMA2(Distribution):
    """Uniform on the triangle with corners (−2, 1), (2, 1) and (0, −1)."""

    arg_constraints = {}  # noqa: RUF012
    has_rsample = True
    support = _Triangle()

    def __init__(self, template: Tensor) -> None:
        """`template` `(*batch, 2)` gives the shape, dtype and device."""
        self._template = template
        super().__init__(template.shape[:-1], template.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._pair(0.0, 1 / 3)

    @property
    def variance(self) -> Tensor:
        return self._pair(2 / 3, 2 / 9)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "InvertibleMA2":
        return InvertibleMA2(self._template.expand(*batch_shape, 2))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        across, up = self._template.new_empty(shape).uniform_().unbind(-1)
        return _in_triangle(across, up.sqrt())

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.full_like(value[..., 0], -math.log(4)).where(
            self.support.check(value), -math.inf
        )

    def _pair(self, first: float, second: float) -> Tensor:
        ones = torch.ones_like(self._template[..., 0])
        return torch.stack([first * ones, second * ones], -1)


@biject_to.register(_Triangle)
@transform_to.register(_Triangle)
def _onto_triangle(triangle: _Triangle) -> Transform:
    # sbi wraps any other class once more, and would then sum the Jacobian over its chains.
    return IndependentTransform(_TriangleTransform(), 0)


class _TriangleTransform(Transform):
    domain = constraints.real_vector
    codomain = _Triangle()
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return _in_triangle(*x.sigmoid().unbind(-1))

    def _inverse(self, y: Tensor) -> Tensor:
        precision = torch.finfo(y.dtype)
        half_width = (1 + y[..., 1]).clamp(min=precision.tiny)
        fractions = torch.stack([y[..., 0] / half_width + 1, half_width], -1) / 2
        return fractions.logit(precision.eps)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return math.log(8) - softplus(-x[..., 1]) + _log_sigmoid_slope(x).sum(-1)


def _in_triangle(across: Tensor, up: Tensor) -> Tensor:
    """The point at these fractions of the triangle's width and height."""
    second = 2 * up - 1
    return torch.stack([(2 * across - 1) * (1 + second), second], -1)


def _log_sigmoid_slope(x: Tensor) -> Tensor:
    return -softplus(x) - softplus(-x)
