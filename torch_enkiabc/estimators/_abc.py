"""Plain approximate Bayesian computation: the mean of a kernel over the simulations."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from .._runtime._checks import as_tensor, choice, positive_number
from ..simulation._summaries import Ensembles
from ._ensemble import EnsembleEstimator, Score, marginalise
from ._tolerance import as_scale, bandwidth, for_each_summary


class ABC(EnsembleEstimator):
    """The standard ABC estimate, (1/M) Σ_j K(s_obs | s_j), computed in log space.

    It is unbiased for the ABC likelihood whatever the simulator, but its variance grows
    exponentially with the number of summaries. Both kernels integrate to one, so estimates and
    evidences can be compared across tolerances and estimators.

    Args:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`.
        epsilon: The tolerance ε.
        scale: A standard deviation for each summary, the same for all θ. None means 1.
        summary: Maps `(n, *event)` to `(n, ...)`, for the simulations and `x_o` alike.
        kernel: `"gaussian"` is N(s_obs | s, ε² diag(scale²)). `"uniform"` is constant where
            ‖(s_obs − s) / scale‖ < ε, and zero elsewhere.
        step: The spacing of each discrete summary's values, such as 1 for counts, and 0 for a
            continuous summary. Discrete ones must match the data exactly, in place of the kernel,
            so the estimate is of their probability, as an evidence needs.
        num_simulations: M, for each θ and trial.

    Example:
        >>> import torch
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> abc = ABC(simulator, epsilon=0.5, num_simulations=100_000)
        >>> round(abc.log_likelihood([0.0], [0.0], seed=0).item(), 1)  # log N(0 | 0, 1.25)
        -1.0
    """

    scale: Tensor
    step: Any = None  # nested lists of floats

    def __init__(
        self,
        simulator: Callable[..., Any],
        *,
        epsilon: float,
        scale: Any = None,
        summary: Callable[[Tensor], Any] | None = None,
        kernel: str = "gaussian",
        step: Any = None,
        num_simulations: int = 100,
    ) -> None:
        super().__init__(simulator, num_simulations=num_simulations, summary=summary)
        self.epsilon = positive_number(epsilon, "epsilon")
        self.kernel = choice(kernel, "kernel", _LOG_KERNELS)
        self.register_buffer("scale", as_scale(scale))
        if step is not None:
            steps = as_tensor(step, "step").double()
            if not (steps.isfinite() & (steps >= 0)).all():
                raise ValueError("step must be positive for a discrete summary, and otherwise 0.")
            self.step = steps.tolist()

    def score_ensembles(self, ensembles: Ensembles) -> Score:
        observed = ensembles.observed
        widths = bandwidth(self.epsilon, self.scale, observed.shape[1:], observed.device)
        steps = None
        if self.step is not None:
            steps = for_each_summary(widths.new_tensor(self.step), widths.shape, "step").flatten()
        return marginalise(partial(self._mean_kernel, widths.flatten(), steps), ensembles)

    def _mean_kernel(
        self, widths: Tensor, steps: Tensor | None, ensembles: Ensembles, columns: Tensor | slice
    ) -> Score:
        members, observed, valid = ensembles[:3]
        widths, differs = widths[columns], None
        if steps is not None:
            steps = steps[columns]
            differs = (((members - observed[:, None]).abs() >= steps / 2) & (steps > 0)).any(-1)
            smooth = steps == 0
            members, observed, widths = members[..., smooth], observed[:, smooth], widths[smooth]
        distances = (members - observed[:, None]).div_(widths).square_().sum(-1)
        log_kernel = _LOG_KERNELS[self.kernel](distances, len(widths))
        if differs is not None:
            log_kernel = log_kernel.masked_fill(differs, -math.inf)
        if valid is None:
            log_mean = log_kernel.logsumexp(1) - math.log(members.shape[1])
        else:
            log_sum = log_kernel.masked_fill(~valid, -math.inf).logsumexp(1)
            log_mean = log_sum - valid.sum(1).clamp(min=1).double().log()
        return Score(log_mean - widths.log().sum())

    def working_floats(self, num_members: int, data_size: int) -> int:
        return 4 * num_members * data_size

    def describe_options(self) -> dict[str, Any]:
        own = {"epsilon": self.epsilon, "scale": self.scale.tolist(), "kernel": self.kernel}
        if self.step is not None:
            own["step"] = self.step
        return own | super().describe_options()


def _log_gaussian(squared_distances: Tensor, size: int) -> Tensor:
    return -0.5 * (squared_distances + size * math.log(2 * math.pi))


def _log_uniform(squared_distances: Tensor, size: int) -> Tensor:
    log_ball_volume = size / 2 * math.log(math.pi) - math.lgamma(size / 2 + 1)
    return (squared_distances < 1).double().log() - log_ball_volume


_LOG_KERNELS = {"gaussian": _log_gaussian, "uniform": _log_uniform}
