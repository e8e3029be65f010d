"""A Kalman filter for time series whose forecasts are fitted to black-box simulations."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions.transforms import Transform

from .._checks import count, positive_number
from ._ensemble import EnsembleEstimator, Ensembles, Score
from ._local_kalman._filter import run_filter
from ._local_kalman._neighbours import collect_transitions, count_neighbours, fit_dynamics
from ._local_kalman._paths import Data, Paths, prepare
from ._local_kalman._regression import moments
from ._local_kalman._warp import Warp
from ._tolerance import as_scale, bandwidth

TUNE = {"passes": 1}


class LocalKalmanABC(EnsembleEstimator):
    """The ABC likelihood of a time series, one row at a time, from black-box paths."""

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

    def _score(self, ensembles: Ensembles) -> Score:
        members, observed, valid = ensembles[:3]
        defined = getattr(ensembles, "defined", None)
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
        log_likelihood = self._filter(paths, data)
        steps = torch.full_like(log_likelihood, observed.shape[1], dtype=torch.int64)
        return Score(log_likelihood, steps)

    def _filter(self, paths: Paths, data: Data) -> Tensor:
        length = data.observed.shape[1]
        order = min(self.order, length)
        present = paths.present[:, :order].all(1)
        weights = (present & ~paths.diverged[:, :order].any(1)).double()
        log_start = (weights.sum(1) / present.sum(1)).log()
        opening = paths.values[:, :, :order].flip(2).transpose(1, 2).flatten(1, 2)
        start = moments(opening, weights / weights.sum(1, keepdim=True).clamp(min=1))
        if order == length:
            return log_start + run_filter(*start, None, data, self._warp)[0]

        transitions = collect_transitions(paths, order, self.stationary)
        k = count_neighbours(self.neighbours, transitions.table.shape[-1], opening.shape[1])
        regime = data.regime[:, order - 1 : -1]
        rows = _fill_gaps(data.working, paths.central.mean(-1).mT)
        states = torch.cat([rows[:, order - lag : -lag] for lag in range(1, order + 1)], 2)
        for _ in range(TUNE["passes"]):
            dynamics = fit_dynamics(transitions, states, regime, k)
            log_likelihood, filtered = run_filter(*start, dynamics, data, self._warp)
            states = filtered[:, order - 1 : -1].nan_to_num(0, 0, 0)
        return log_start + dynamics.log_survival + log_likelihood

    def _working_floats(self, num_members: int, data_size: int) -> int:
        return 30 * self.order * num_members * data_size

    def _options(self) -> dict[str, Any]:
        transform = self._warp.transform
        return super()._options() | {
            "epsilon": self.epsilon,
            "scale": self.scale.tolist(),
            "order": self.order,
            "stationary": self.stationary,
            "transform": repr(transform) if self._warp.is_custom else transform,
            "neighbours": self.neighbours,
        }


def _fill_gaps(rows: Tensor, fallback: Tensor) -> Tensor:
    """Replace NaN in `(n, time, variables)` by the last value seen, or else by the fallback."""
    seen = ~rows.isnan()
    times = torch.ones_like(seen).cumsum(1) - 1
    carried = rows.gather(1, (times * seen).cummax(1).values)
    return carried.where(~carried.isnan(), fallback)


def _as_neighbours(neighbours: Any) -> int | float | None:
    if neighbours is None:
        return None
    if positive_number(neighbours, "neighbours") <= 1 and not isinstance(
        neighbours, numbers.Integral
    ):
        return float(neighbours)
    return count(neighbours, "neighbours", minimum=2)
