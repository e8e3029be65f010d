"""Four models of the sbibm suite, batched over θ `(n, parameters)`."""

import math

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
