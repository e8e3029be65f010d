"""The models of the sbibm suite, batched over θ `(n, parameters)`."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


def gaussian_linear(theta: Tensor) -> Tensor:
    """x ~ N(θ, 0.1 I)."""
    return torch.randn_like(theta).mul_(math.sqrt(0.1)).add_(theta)


def bernoulli_glm(theta: Tensor, design: Tensor) -> Tensor:
    """The sufficient statistics Xᵀy of spikes y ~ Bernoulli(sigmoid(Xθ))."""
    design = design.to(theta)
    probability = (theta @ design.T).sigmoid_()
    return torch.rand_like(probability).lt_(probability) @ design


def glm_prior_precision() -> Tensor:
    """A variance of 2 for the offset, and a penalty on the filter's second differences."""
    difference = torch.eye(9) - torch.ones(8).diag(-1)
    penalty = difference @ difference + (torch.arange(9) / 9).sqrt().diag()
    return torch.block_diag(torch.tensor([[0.5]]), penalty.T @ penalty)


def slcp(theta: Tensor) -> Tensor:
    """Four points `(n, 4, 2)` with mean (θ₁, θ₂), SDs θ₃² and θ₄², and correlation tanh θ₅."""
    common, own, floor_a, floor_b = torch.randn(4, len(theta), 4, device=theta.device)
    mean_a, mean_b, root_a, root_b, angle = theta.T[..., None]
    a = mean_a + root_a**2 * common + 1e-3 * floor_a
    b = mean_b + root_b**2 * (angle.tanh() * common + own / angle.cosh()) + 1e-3 * floor_b
    return torch.stack([a, b], dim=-1)


def two_moons(theta: Tensor) -> Tensor:
    """A half circle of radius 0.1 ± 0.01, whose centre folds θ along θ₁ + θ₂ = 0."""
    first, second = theta.T / math.sqrt(2)
    angle = math.pi * (torch.rand_like(first) - 0.5)
    radius = 0.1 + 0.01 * torch.randn_like(first)
    across = radius * angle.cos() + 0.25 - (first + second).abs()
    return torch.stack([across, radius * angle.sin() + second - first], dim=-1)


def gaussian_mixture(theta: Tensor) -> Tensor:
    """x ~ N(θ, I) or N(θ, 0.01 I), with equal chances."""
    sd = torch.where(torch.rand_like(theta[:, :1]) < 0.5, 1.0, 0.1)
    return theta + sd * torch.randn_like(theta)


def bernoulli_spikes(theta: Tensor, design: Tensor) -> Tensor:
    """The spikes themselves."""
    return torch.bernoulli((theta @ design.to(theta).T).sigmoid())


def slcp_with_distractors() -> Callable[[Tensor], Tensor]:
    """Adds 92 values from a mixture of 20 Student t's, and shuffles them as the suite does."""
    state = np.random.RandomState(42)
    means = torch.tensor(np.array([15 * state.normal(size=92) for _ in range(20)]))
    roots = 3 * torch.tensor(
        np.array(
            [
                np.tril(state.normal(size=(92, 92))) + np.diag(np.exp(state.normal(size=92)))
                for _ in range(20)
            ]
        )
    )
    order = torch.tensor(state.permutation(100))

    def simulator(theta: Tensor) -> Tensor:
        part = torch.randint(20, (len(theta),))
        noise = (
            torch.randn(len(theta), 92).double() / torch.empty(len(theta), 1).exponential_().sqrt()
        )
        for index in range(20):
            noise[part == index] = means[index] + noise[part == index] @ roots[index].T
        return torch.cat([slcp(theta).flatten(1), noise.to(theta)], 1)[:, order]

    return simulator


def solve(slope: Callable[..., np.ndarray], start: np.ndarray, gap: float, count: int, steps: int):
    """The states `(count, variables, n)` at equal gaps from time 0, by Runge–Kutta."""
    state, h, states = start, gap / steps, [start]
    with np.errstate(all="ignore"):
        for step in range(1, (count - 1) * steps + 1):
            a = slope(state)
            b = slope(state + h / 2 * a)
            c = slope(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c))
            if step % steps == 0:
                states.append(state)
    return torch.tensor(np.array(states))


def sir(theta: Tensor) -> Tensor:
    """Of 1,000 people tested every 17 days, the infected, in a population of a million."""
    contact, recovery = theta.double().cpu().numpy().T

    def slope(logs):
        susceptible, infected = np.exp(logs)
        return np.array([-contact * infected, contact * susceptible - recovery])

    start = np.log([[1 - 1e-6], [1e-6]]).repeat(len(theta), 1)
    share = solve(slope, start, 17.0, 10, 34)[:, 1].T.exp().clamp(max=1)
    return torch.binomial(torch.full_like(share, 1000), share).to(theta)


def lotka_volterra_ode(theta: Tensor) -> Tensor:
    """Ten counts of prey and then ten of predators, with log-normal noise."""
    birth, predation, death, growth = theta.double().cpu().numpy().T

    def slope(logs):
        prey, predators = np.exp(logs)
        return np.array([birth - predation * predators, growth * prey - death])

    logs = solve(slope, np.log([[30.0], [1.0]]).repeat(len(theta), 1), 2.1, 10, 42)
    logs = logs.permute(2, 1, 0).flatten(1).clamp(math.log(1e-10), math.log(1e4))
    return (logs + 0.1 * torch.randn_like(logs)).exp().to(theta)
