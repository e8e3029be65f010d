"""The record that every ready problem returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._runtime._checks import as_tensor, number
from .._runtime._random import seeded
from ..simulation._state_space import StateSpaceModel, as_rows

Device: TypeAlias = torch.device | str | None


@dataclass(frozen=True, eq=False)
class Task:
    """An inference problem. Its tensors have torch's default dtype.

    Attributes:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`, in θ's dtype and on its device.
        prior: A distribution over θ `(parameters,)`.
        x_o: The data, `(*event)`.
        theta_true: The θ that generated the data; None for real data.
        names: The name of each parameter.
        state_space: The same model for the filters, where it has that form.
        summary: Customary summaries, from `(n, *event)` to `(n, d)`, where the raw data need them.
        log_likelihood: The exact `log_likelihood(theta, x_o, epsilon=0.0)`, where it is known,
            from θ `(*batch, parameters)` to `(*batch,)` in float64. With `epsilon`, it is the
            likelihood under a Gaussian kernel of that SD.

    Example:
        >>> from torch_enkiabc.models import ma2
        >>> task = ma2()
        >>> task.simulator(task.prior.sample((3,))).shape, task.x_o.shape
        (torch.Size([3, 50]), torch.Size([50]))
    """

    simulator: Callable[[Tensor], Tensor]
    prior: Distribution
    x_o: Tensor
    theta_true: Tensor | None
    names: tuple[str, ...]
    state_space: StateSpaceModel | None = None
    summary: Callable[[Tensor], Tensor] | None = None
    log_likelihood: Callable[..., Tensor] | None = None


def constant(values: Any, device: Device) -> Tensor:
    """`values` in the default dtype, on `device`."""
    tensor = torch.as_tensor(values, dtype=torch.get_default_dtype())
    return tensor if device is None else tensor.to(device)


def synthetic_data(
    simulator: Callable[[Tensor], Tensor], theta: list[float], seed: int, device: Device
) -> Tensor:
    """One simulation, which is the same for every dtype and device."""
    with seeded(seed):
        data = simulator(torch.tensor([theta], dtype=torch.float64, device="cpu"))[0]
    return constant(data, device)


def parameter_rows(theta: Any, size: int) -> Tensor:
    """Check a simulator's argument."""
    return _with_parameters(as_rows(theta), size)


def likelihood_inputs(
    theta: Any, x_o: Any, epsilon: float, num_parameters: int, data_size: int
) -> tuple[Tensor, Tensor, float]:
    """θ, data `(trials, data_size)` and the kernel's variance, for an exact likelihood."""
    theta = theta if isinstance(theta, Tensor) else as_tensor(theta, "theta")
    theta = _with_parameters(torch.atleast_1d(theta).double(), num_parameters)
    data = torch.atleast_2d(as_tensor(x_o, "x_o", theta.device).double())
    if data.shape[1:] != (data_size,) or not data.isfinite().all():
        raise ValueError(
            f"x_o must be finite, with shape ({data_size},) or (trials, {data_size}); it has "
            f"shape {tuple(data.shape)}."
        )
    if not number(epsilon, "epsilon") >= 0:
        raise ValueError(f"epsilon must be 0 or more, not {epsilon!r}.")
    return theta, data, float(epsilon) ** 2


def _with_parameters(theta: Tensor, size: int) -> Tensor:
    if theta.shape[-1] != size:
        raise ValueError(
            f"theta must hold this model's {size} parameters in its last dimension, but it has "
            f"shape {tuple(theta.shape)}."
        )
    return theta
