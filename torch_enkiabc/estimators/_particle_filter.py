"""The bootstrap particle filter."""

import math
from typing import Any

from torch import Tensor

from .._runtime._checks import choice
from ..simulation._state_space import StateSpaceModel
from ._base import zero_for_undefined
from ._filter import Filter, Step, draw_members, log_gaussian_constant


class ParticleFilter(Filter):
    """The bootstrap filter's estimate, ∏ₜ (1/M) Σⱼ K(yₜ | hⱼₜ), with systematic resampling.

    hⱼₜ is what particle j predicts for the observation yₜ. The estimate is unbiased for any M, so
    a chain that uses it is exact. Its variance grows quickly once the kernel K is narrow against
    the spread of one step. A failed particle has weight zero, and if all weights are zero the
    log-likelihood is `-inf`.

    Args:
        state_space: The model. `x_o` is `(times, *observation)`, with NaN for a missing value.
        epsilon: The kernel's width ε, which acts as the observation noise.
        scale: Multiplies ε. It broadcasts to `(times, *observation)`; None means 1.
        kernel: `"gaussian"` has SD ε × scale. `"box"` is constant where every value is less
            than ε × scale from the data. For counts, ε = 0.5 then gives their exact probability.
        num_simulations: M, the number of particles for each θ and trial.

    Example:
        >>> from torch_enkiabc.models import lotka_volterra
        >>> task = lotka_volterra()
        >>> estimator = ParticleFilter(task.state_space, epsilon=10, num_simulations=2000)
        >>> -138 < estimator.log_likelihood(task.theta_true, task.x_o, seed=0).item() < -135
        True
    """

    def __init__(
        self,
        state_space: StateSpaceModel,
        *,
        epsilon: float,
        scale: Any = None,
        kernel: str = "gaussian",
        num_simulations: int = 100,
    ) -> None:
        super().__init__(state_space, epsilon, scale, num_simulations)
        self.kernel = choice(kernel, "kernel", _LOG_KERNELS)

    def _update(self, step: Step) -> tuple[Tensor, Tensor]:
        log_weights, log_constant = _LOG_KERNELS[self.kernel](step.residuals, step.seen)
        if step.valid is not None:
            log_weights = log_weights.where(step.valid, -math.inf)
        largest = log_weights.amax(1)
        weights = (log_weights - largest[:, None]).exp()
        log_mean = zero_for_undefined(weights.mean(1).log() + largest)
        return step.states[draw_members(weights)], log_mean + log_constant

    def describe_options(self) -> dict[str, Any]:
        return super().describe_options() | {"kernel": self.kernel}


def _log_gaussian(residuals: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    return -0.5 * residuals.square().sum(2), log_gaussian_constant(seen)


def _log_box(residuals: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    return (residuals.abs() < 1).all(2).double().log(), -math.log(2) * seen.sum(1).double()


_LOG_KERNELS = {"gaussian": _log_gaussian, "box": _log_box}
