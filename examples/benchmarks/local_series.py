"""Time series with one parameter and an exact ABC likelihood, for `local_accuracy.py`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal, Poisson


@dataclass
class Chain:
    """A scalar Markov chain. Its likelihood comes from the forward recursion on a grid."""

    step: Callable[[Tensor, Tensor], Distribution]  # (θ, state) -> the next state's law
    start: float
    grid: Tensor
    length: int

    def __call__(self, theta: Tensor) -> Tensor:
        rows = [torch.full_like(theta[:, 0], self.start)]
        for _ in range(self.length):
            rows.append(self.step(theta[:, 0], rows[-1]).sample())
        return torch.stack(rows[1:], 1)

    def log_likelihood(self, theta: Tensor, x_o: Tensor, epsilon: float) -> Tensor:
        grid = self.grid.to(x_o)
        cell = grid[1] - grid[0]
        moves = self.step(theta, grid[:, None]).log_prob(grid).exp() * cell
        forecast = self.step(theta, grid.new_tensor(self.start)).log_prob(grid).exp() * cell
        kernels = Normal(grid, epsilon, validate_args=False).log_prob(x_o[:, None]).exp()
        total = x_o.new_zeros(())
        for kernel in kernels.nan_to_num(1.0):
            joint = forecast * kernel
            total += joint.sum().log()
            forecast = joint / joint.sum() @ moves
        return total


@dataclass
class Linear:
    """A series that is an affine function of standard normal shocks, and so jointly Gaussian."""

    path: Callable[[Tensor, Tensor], Tensor]  # (θ (n,), shocks (n, *shape)) -> series
    shape: tuple[int, ...]

    def __call__(self, theta: Tensor) -> Tensor:
        return self.path(theta[:, 0], theta.new_empty(len(theta), *self.shape).normal_())

    def log_likelihood(self, theta: Tensor, x_o: Tensor, epsilon: float) -> Tensor:
        size = math.prod(self.shape)
        units = torch.eye(size + 1, size, dtype=x_o.dtype, device=x_o.device)
        paths = self.path(theta.expand(size + 1), units.view(-1, *self.shape)).flatten(1)
        loadings = paths[:-1] - paths[-1]
        covariance = loadings.T @ loadings
        covariance.diagonal().add_(epsilon**2)
        return MultivariateNormal(paths[-1], covariance).log_prob(x_o.flatten())


def _recur(step: Callable[[int, Tensor], Tensor], shocks: Tensor) -> Tensor:
    rows = [shocks[:, 0]]
    for time in range(1, shocks.shape[1]):
        rows.append(step(time, rows[-1]) + shocks[:, time])
    return torch.stack(rows, 1)


def _normal(mean: Tensor, sd: float) -> Distribution:
    return Normal(mean, sd, validate_args=False)


def autoregression(length: int) -> Chain:
    """x' = θ x + N(0, 1)."""
    return Chain(lambda a, x: _normal(a * x, 1.0), 0.0, torch.linspace(-9, 9, 301), length)


def ricker(length: int = 50) -> Chain:
    """The log of a Ricker population: x' = x + θ − exp(x) + N(0, 0.3²)."""
    return Chain(
        lambda r, x: _normal(x + r - x.exp(), 0.3), 0.0, torch.linspace(-12, 4, 401), length
    )


def double_well(length: int = 50) -> Chain:
    """x' = θ tanh(x) + N(0, 0.6²), which hops between two levels."""
    return Chain(lambda a, x: _normal(a * x.tanh(), 0.6), 0.0, torch.linspace(-6, 6, 241), length)


def branching(length: int = 30) -> Chain:
    """x' ~ Poisson(θ x / (1 + x / 100)) from 10. It often dies out, and zero is absorbing."""
    return Chain(
        lambda r, x: Poisson(r * x / (1 + x / 100), validate_args=False),
        10.0,
        torch.arange(150.0),
        length,
    )


def hidden_state(length: int = 50) -> Linear:
    """An autoregression with coefficient θ, seen through N(0, 1.5²) noise: not Markov."""
    return Linear(
        lambda a, shocks: _recur(lambda _, x: a * x, shocks[..., 0]) + 1.5 * shocks[..., 1],
        (length, 2),
    )


def switching(length: int = 50) -> Linear:
    """An autoregression whose coefficient changes from θ to −θ / 2 half way."""
    return Linear(
        lambda a, shocks: _recur(lambda t, x: (a if t < length / 2 else -a / 2) * x, shocks),
        (length,),
    )


def ring(num_variables: int, length: int = 20) -> Linear:
    """Variables on a ring: x'_i = θ x_i + 0.2 x_{i−1} + N(0, 1)."""
    return Linear(
        lambda a, shocks: _recur(lambda _, x: a[:, None] * x + 0.2 * x.roll(1, 1), shocks),
        (length, num_variables),
    )
