"""A Kalman filter for time series whose forecasts are fitted to black-box simulations."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions.transforms import Transform

from .._runtime._checks import count, positive_number
from ..simulation._summaries import Ensembles
from ._ensemble import EnsembleEstimator, Score
from ._local_kalman._likelihood import local_log_likelihood
from ._local_kalman._paths import prepare
from ._local_kalman._warp import Warp
from ._tolerance import as_scale, bandwidth


class LocalKalmanABC(EnsembleEstimator):
    """The ABC likelihood of a time series, one row at a time, from black-box paths.

    This estimator is the project's own extension, and is not in Everitt's paper. It estimates
    the same likelihood as `IEnKIABC`, as a product of Kalman steps,

        Π_t N(y_t | f_t(m), J P Jᵀ + Q_t + ε² diag(scale²)),

    where m and P are the filtered mean and covariance of the rows before t. The forecast f_t,
    its Jacobian J and the noise Q_t come from a weighted quadratic regression on the simulated
    transitions that start near the data. The simulator is never restarted.

    It assumes that a row is roughly Gaussian given the `order` rows before it, and is biased
    where that fails. `compare_estimators` tests the assumption for your simulator.

    Args:
        simulator: Maps θ `(n, parameters)` to `(n, time, variables)` or `(n, time)`.
        epsilon: The tolerance ε.
        num_simulations: M, for each θ and trial.
        scale: The kernel's scale, broadcast to `(time, variables)`. None means 1.
        summary: Maps raw simulations, and `x_o` alike, to such series.
        order: How many earlier rows a forecast uses. Raise it if some state is hidden.
        stationary: Whether to pool the transitions of all time steps. That removes most of the
            noise, but is right only for equal steps and dynamics that do not change with time.
        transform: The scale of the fits: None, `"log1p"` for counts, or an elementwise torch
            transform from the data to that scale. The kernel and the density stay on the
            data's own scale.
        neighbours: The transitions in each fit: a count, or a float in (0, 1] for a share of
            them. By default it grows with the transitions and the predictors.

    Example:
        >>> from torch_enkiabc.models import lotka_volterra
        >>> task = lotka_volterra()
        >>> estimator = LocalKalmanABC(
        ...     task.simulator, epsilon=10.0, stationary=True, transform="log1p"
        ... )
        >>> estimate = estimator.log_likelihood(task.theta_true, task.x_o, seed=0)
        >>> bool(abs(estimate + 136.2) < 1.5)  # a large particle filter gives −136.2
        True
    """

    scale: Tensor

    def __init__(
        self,
        simulator: Callable[..., Any],
        *,
        epsilon: float,
        num_simulations: int = 100,
        scale: Any = None,
        summary: Callable[[Tensor], Any] | None = None,
        order: int = 1,
        stationary: bool = False,
        transform: str | Transform | None = None,
        neighbours: int | float | None = None,
    ) -> None:
        num_simulations = count(num_simulations, "num_simulations", minimum=2)
        super().__init__(simulator, num_simulations=num_simulations, summary=summary)
        if not isinstance(stationary, bool):
            raise TypeError(f"stationary must be True or False, not {stationary!r}.")
        self.epsilon = positive_number(epsilon, "epsilon")
        self.register_buffer("scale", as_scale(scale))
        self.order = count(order, "order")
        self.stationary = stationary
        self.neighbours = _as_neighbours(neighbours)
        self._warp = Warp(transform)

    def score_ensembles(self, ensembles: Ensembles) -> Score:
        members, observed, valid, defined = ensembles
        if observed.ndim > 3:
            raise ValueError(
                "LocalKalmanABC needs simulations of shape (time,) or (time, variables), not "
                f"{tuple(observed.shape[1:])}. Pass summary=lambda x: x.flatten(2)."
            )
        widths = bandwidth(self.epsilon, self.scale, observed.shape[1:], observed.device)
        if observed.ndim == 2:
            members, observed, widths = members[..., None], observed[..., None], widths[:, None]
            defined = None if defined is None else defined[..., None]
        paths, data = prepare(
            members, observed, widths, valid, defined, self._warp, self.stationary
        )
        log_likelihood = local_log_likelihood(
            paths, data, self._warp, self.order, self.stationary, self.neighbours
        )
        steps = torch.full_like(log_likelihood, observed.shape[1], dtype=torch.int64)
        return Score(log_likelihood, steps)

    def working_floats(self, num_members: int, data_size: int) -> int:
        return 30 * self.order * num_members * data_size

    def describe_options(self) -> dict[str, Any]:
        transform = self._warp.transform
        return super().describe_options() | {
            "epsilon": self.epsilon,
            "scale": self.scale.tolist(),
            "order": self.order,
            "stationary": self.stationary,
            "transform": repr(transform) if self._warp.is_custom else transform,
            "neighbours": self.neighbours,
        }


def _as_neighbours(neighbours: Any) -> int | float | None:
    if neighbours is None:
        return None
    if positive_number(neighbours, "neighbours") <= 1 and not isinstance(
        neighbours, numbers.Integral
    ):
        return float(neighbours)
    return count(neighbours, "neighbours", minimum=2)
