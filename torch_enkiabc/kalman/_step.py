"""One ensemble Kalman step: its evidence, and the three ways to shift the members.

Predictions are whitened residuals: the observation is the origin, and the noise is N(0, γI).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics._noise import normal_like
from ._moments import Moments, Root, covariance_root, identity_like, moments, to_ensemble_space
from ._problems import log_normaliser, whiten


class Forecast(NamedTuple):
    """A Gaussian fitted to the residuals, with this step's noise added."""

    residuals: Tensor  # (n, M, d)
    valid: Tensor | None  # (n, M)
    fit: Moments
    variance: Tensor  # (n,), γ
    root: Root
    innovation: Tensor  # (n, 1, d), L⁻¹ μ̂

    @property
    def log_evidence(self) -> Tensor:
        """log N(0 | μ̂, Ĉ + γI) − log N(0 | 0, γI)."""
        scale = 0.5 * self.residuals.shape[2] * self.variance.log() - self.root.log_determinant
        return scale - 0.5 * self.innovation.square().sum((1, 2))

    @property
    def noise_sd(self) -> Tensor:
        return self.variance.sqrt()[:, None, None]

    def perturbed(self) -> Tensor:
        return torch.addcmul(self.residuals, normal_like(self.residuals), self.noise_sd)


def make_forecast(residuals: Tensor, valid: Tensor | None, variance: Tensor) -> Forecast:
    fit = moments(residuals, valid)
    root = covariance_root(fit, variance)
    return Forecast(residuals, valid, fit, variance, root, fit.mean @ root.inverse.mT)


def shift(states: Tensor, forecast: Forecast, shifter: str) -> Tensor:
    """Move states `(n, M, p)`. When they are the forecast's own residuals, the map is identity."""
    lower, inverse = forecast.root
    if states is forecast.residuals:
        anomalies = forecast.fit.anomalies
        # Ĉ = L Lᵀ − γI. The mask keeps rounding from moving a constant summary.
        varies = (anomalies != 0).any(1, keepdim=True)
        cross = (lower.mT - forecast.variance[:, None, None] * inverse) * varies
    else:
        anomalies = moments(states, forecast.valid).anomalies
        cross = (inverse @ forecast.fit.anomalies.mT) @ anomalies / forecast.fit.dof
    moved = SHIFTERS[shifter](states, anomalies, cross, forecast)
    return moved if forecast.valid is None else moved.where(forecast.valid[..., None], states)


# Each shifter gets the states, their anomalies and L⁻¹ Ĉ^{hx}. The gain is never formed: applying
# its two factors in turn keeps the digits that a diverged member would cost.


def _stochastic(states: Tensor, anomalies: Tensor, cross: Tensor, forecast: Forecast) -> Tensor:
    return torch.baddbmm(states, forecast.perturbed() @ forecast.root.inverse.mT, cross, alpha=-1)


def _square_root(states: Tensor, anomalies: Tensor, cross: Tensor, forecast: Forecast) -> Tensor:
    lower = forecast.root.lower
    widened = lower + forecast.noise_sd * identity_like(lower)
    spread = torch.linalg.solve_triangular(
        widened.mT, forecast.fit.anomalies, upper=True, left=False
    )
    return torch.baddbmm(states, spread + forecast.innovation, cross, alpha=-1)


def _adjustment(states: Tensor, anomalies: Tensor, cross: Tensor, forecast: Forecast) -> Tensor:
    """Anomalies become V (I + Vᵀ Z_h Z_hᵀ V / γ)^(-1/2) Vᵀ Z_x, where V spans those of Z_x."""
    # Columns of one size let the rank be judged whatever the units.
    unit = _finite(anomalies / anomalies.abs().amax(1, keepdim=True))
    span, sizes, _ = torch.linalg.svd(unit, full_matrices=False)
    precision = max(unit.shape[1:]) * torch.finfo(unit.dtype).eps
    span = span * (sizes > precision * sizes[:, :1])[:, None]
    signal = span.mT @ forecast.fit.anomalies / (forecast.noise_sd * forecast.fit.dof.sqrt())
    rotation, strengths, _ = torch.linalg.svd(_finite(signal), full_matrices=False)
    directions = span @ rotation
    shrinkage = (1 + strengths.square()).rsqrt() - 1
    change = (directions * shrinkage[:, None]) @ (directions.mT @ anomalies)
    return states - forecast.innovation @ cross + change


def _finite(matrices: Tensor) -> Tensor:
    """An SVD raises on NaN, and one overflowed problem must not stop its batch."""
    return matrices.nan_to_num(0.0, 0.0, 0.0)


SHIFTERS: dict[str, Callable[[Tensor, Tensor, Tensor, Forecast], Tensor]] = {
    "stochastic": _stochastic,
    "square_root": _square_root,
    "adjustment": _adjustment,
}


def assimilate(
    states: Tensor,
    predicted: Tensor,
    observed: Tensor,
    noise_sd: Tensor,
    shifter: str = "stochastic",
    valid: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """One Kalman step, in the caller's units. All values are finite and in float64.

    Args:
        states: `(n, M, p)`.
        predicted: What each member predicts for the observation, `(n, M, d)`.
        observed: `(n, d)`.
        noise_sd: Positive, `(d,)` or `(n, d)`.
        shifter: A key of `SHIFTERS`.
        valid: `(n, M)`, False for members that are left out and do not move.

    Returns:
        The shifted states, and log N(observed | μ̂, Ĉ + diag(noise_sd²)) with shape `(n,)`.
    """
    residuals = to_ensemble_space(whiten(predicted, observed, noise_sd))
    forecast = make_forecast(residuals, valid, residuals.new_ones(len(residuals)))
    return shift(states, forecast, shifter), forecast.log_evidence + log_normaliser(noise_sd)
