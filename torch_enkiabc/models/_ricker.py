"""The noisy Ricker map, seen through Poisson counts."""

import torch
from torch import Tensor

from .._numerics._noise import normal_like
from .._runtime._checks import count
from ..simulation._state_space import StateSpaceModel
from ._priors import box_uniform
from ._task import Device, Task, constant, parameter_rows, synthetic_data

_THETA = [3.8, 0.3, 10.0]
_NUM_LAGS = 5


def ricker(length: int = 50, *, seed: int = 0, device: Device = None) -> Task:
    """Nₜ = r Nₜ₋₁ exp(−Nₜ₋₁ + σ eₜ) from N₀ = 1, observed as yₜ ~ Poisson(φ Nₜ).

    eₜ is standard normal. θ = (log r, σ, φ) has a uniform prior on [3, 5] × [0, 0.8] × [4, 20],
    and the data are simulated at (3.8, 0.3, 10), where the map is chaotic.

    The raw counts suit the particle filter, but not the ensemble Kalman filter. Give black-box
    estimators `task.summary`. With u = y^0.3, its 10 values are the mean count, the fraction of
    zeros, the autocovariances of u at lags 0 to 5, and the two coefficients of a regression of
    uₜ₊₁ on uₜ and uₜ².

    Args:
        length: The number of counts.
        seed: Picks the data set.
        device: Where the prior and the data live.

    Example:
        >>> task = ricker()
        >>> task.summary(task.simulator(task.prior.sample((5,)))).shape
        torch.Size([5, 10])
    """
    model = _Ricker(times=range(1, count(length, "length", _NUM_LAGS + 1) + 1))
    return Task(
        simulator=model,
        prior=box_uniform(constant([3, 0, 4], device), constant([5, 0.8, 20], device)),
        x_o=synthetic_data(model, _THETA, seed, device),
        theta_true=constant(_THETA, device),
        names=("log_r", "sigma", "phi"),
        state_space=model,
        summary=_summaries,
    )


class _Ricker(StateSpaceModel):
    """The state is log N, which cannot underflow after a crash."""

    def initial(self, theta: Tensor) -> Tensor:
        return torch.zeros_like(parameter_rows(theta, 3)[:, 0])

    def transition(self, theta: Tensor, state: Tensor, start: float, end: float) -> Tensor:
        for _ in range(round(end - start)):
            state = theta[:, 0] + state - state.exp() + theta[:, 1] * normal_like(state)
        return state

    def observe(self, theta: Tensor, state: Tensor) -> Tensor:
        mean = theta[:, 2] * state.exp()
        defined = (mean >= 0) & (mean < 1e15)  # torch.poisson overflows or raises elsewhere
        return torch.poisson(mean.where(defined, 0.0)).where(defined, torch.nan)


def _summaries(counts: Tensor) -> Tensor:
    """Terms with a missing count are left out."""
    u = counts.double() ** 0.3
    centred = u - u.nanmean(1, keepdim=True)
    autocovariances = [
        (centred[:, lag:] * centred[:, : counts.shape[1] - lag]).nanmean(1)
        for lag in range(_NUM_LAGS + 1)
    ]
    present, following = u[:, :-1].where(~u[:, 1:].isnan(), 0.0).nan_to_num(), u[:, 1:].nan_to_num()
    predictors = torch.stack([present, present.square()], 1)
    gram = predictors @ predictors.mT
    gram.diagonal(dim1=1, dim2=2).add_(1e-8)  # a series of zeros then has coefficients of zero
    coefficients = torch.linalg.solve_ex(gram, predictors @ following[..., None]).result[..., 0]
    zeros = 1 - u.clamp(max=1).nanmean(1)
    columns = [counts.double().nanmean(1), zeros, *autocovariances, *coefficients.unbind(1)]
    return torch.stack(columns, 1).to(counts.dtype)
