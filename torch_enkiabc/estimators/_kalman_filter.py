"""The ensemble Kalman filter."""

import math
from typing import Any

import torch
from torch import Tensor

from .._runtime._checks import as_tensor, choice, count
from ..kalman._step import SHIFTERS, assimilate
from ..simulation._state_space import StateSpaceModel
from ._filter import Filter, Step, draw_members, log_gaussian_constant


class EnsembleKalmanFilter(Filter):
    """The estimate ∏ₜ N(yₜ | μ̂ₜ, Ĉₜ + ε² diag(scale²)), with a Kalman shift after each factor.

    μ̂ₜ and Ĉₜ are the mean and covariance of what the members predict for the observation yₜ.
    Members are moved and not weighted, so the variance stays small as ε shrinks. The estimate is
    biased unless the model is linear and Gaussian and M is large.

    The model's `constrain` makes the shifted states valid. A failed member adds log(valid / M)
    for that step, and a copy of a valid member takes its place.

    Args:
        state_space: The model. `x_o` is `(times, *observation)`, with NaN for a missing value.
        epsilon: The SD of the observation noise.
        scale: Multiplies ε. It broadcasts to `(times, *observation)`; None means 1.
        shifter: `"stochastic"`, `"square_root"` or `"adjustment"`, as in `IEnKIABC`.
        num_simulations: M, the number of members for each θ and trial.

    Example:
        >>> from torch_enkiabc.models import lotka_volterra
        >>> task = lotka_volterra()
        >>> estimator = EnsembleKalmanFilter(task.state_space, epsilon=0.1)
        >>> -126 < estimator.log_likelihood(task.theta_true, task.x_o, seed=0).item() < -119
        True
    """

    def __init__(
        self,
        state_space: StateSpaceModel,
        *,
        epsilon: float,
        scale: Any = None,
        shifter: str = "stochastic",
        num_simulations: int = 100,
    ) -> None:
        super().__init__(state_space, epsilon, scale, count(num_simulations, "num_simulations", 2))
        self.shifter = choice(shifter, "shifter", SHIFTERS)

    def _update(self, step: Step) -> tuple[Tensor, Tensor]:
        forecast, residuals, seen, valid = step
        if not forecast.is_floating_point():
            raise TypeError(
                f"EnsembleKalmanFilter shifts states by fractions, but they are {forecast.dtype}. "
                "Keep them in floating point, and round them in the model's constrain method."
            )
        states = forecast.reshape(*forecast.shape[:2], -1).double()
        if valid is not None:
            states = states.where(valid[..., None], 0.0)
        # A missing value's residual is zero in every member. It moves nothing, and its factor in
        # the density is a constant, which is taken out again.
        zeros = torch.zeros_like(residuals[:, 0])
        shifted, log_density = assimilate(states, residuals, zeros, zeros + 1, self.shifter, valid)
        log_density = log_density - log_gaussian_constant(~seen)
        overflowed = ~shifted.isfinite().flatten(1).all(1)
        log_density = log_density.masked_fill(overflowed, -math.inf)
        shifted = states.where(overflowed[:, None, None], shifted)
        shifted = shifted.reshape(forecast.shape).to(forecast.dtype)
        if valid is not None:
            log_density = log_density + valid.double().mean(1).log()
            survivors = draw_members(valid.double())
            shifted = shifted[survivors]
            forecast = states[survivors].reshape(forecast.shape).to(forecast.dtype)
        return self._constrain(shifted, forecast), log_density

    def _constrain(self, shifted: Tensor, forecast: Tensor) -> Tensor:
        rows = shifted.flatten(0, 1)
        result = self.state_space.constrain(rows, forecast.flatten(0, 1))
        result = as_tensor(result, "The result of state_space.constrain", rows.device)
        if result.shape != rows.shape:
            raise ValueError(
                f"state_space.constrain must keep the states' shape {tuple(rows.shape)}, but it "
                f"returned {tuple(result.shape)}."
            )
        return result.reshape(shifted.shape)

    def describe_options(self) -> dict[str, Any]:
        return super().describe_options() | {"shifter": self.shifter}
