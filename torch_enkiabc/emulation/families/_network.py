"""A small network that learns what the regression leaves: the shape of each output's noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from ._grid import Interval
from ._protocol import Training
from ._regression import Regression, RegressionFit, is_gaussian, residuals_of

_MOST_OUTPUTS = 24
_FEWEST_ROWS = 1000
_TRUNK, _BRANCH, _PARTS = 48, 24, 6
_BATCH = 256
_STEPS_PER_LOOK = 50
_MOST_STEPS = 8000


class Layers(NamedTuple):
    """A trunk on θ, and a branch for each output, which also sees the outputs before it."""

    first: Tensor
    first_bias: Tensor
    second: Tensor
    second_bias: Tensor
    from_trunk: Tensor  # (d, trunk, branch)
    from_outputs: Tensor  # (d, 2d, branch)
    branch_bias: Tensor
    third: Tensor  # (d, branch, branch)
    third_bias: Tensor
    last: Tensor  # (d, branch, 3 × parts)
    last_bias: Tensor

    def __call__(self, white: Tensor, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights, locations and log scales `(..., d, parts)`."""
        d = len(self.last)
        trunk = silu(white @ self.first + self.first_bias)
        trunk = trunk + silu(trunk @ self.second + self.second_bias)
        branches = trunk @ self.from_trunk.transpose(0, 1).flatten(1)
        if d > 1:
            earlier = torch.ones_like(self.last[:, 0, :1]).expand(d, d).tril(-1).repeat(1, 2)
            seen = (self.from_outputs * earlier[..., None]).transpose(0, 1).flatten(1)
            branches = branches + context.contiguous() @ seen
        hidden = silu(branches.reshape(-1, d, _BRANCH).transpose(0, 1) + self.branch_bias)
        hidden = hidden + silu(self.third_bias.baddbmm(hidden, self.third))
        heads = self.last_bias.baddbmm(hidden, self.last).transpose(0, 1)
        logits, locations, log_scales = heads.reshape(*branches.shape[:-1], d, 3, -1).unbind(-2)
        return logits.log_softmax(-1), locations, log_scales.clamp(-6, 4)

    def log_prob(self, white: Tensor, context: Tensor, standard: Interval) -> Tensor:
        log_weights, locations, log_scales = self(white, context)
        parts = standard.map(lambda values: values[..., None]).standardise(locations, log_scales)
        return (log_weights + parts.log_normal()).logsumexp(-1).sum(-1)


class NetworkFit(NamedTuple):
    base: RegressionFit
    layers: Layers

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        return self.layers.log_prob(*_prepare(self.base, inputs, outputs))

    def residuals(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """A discrete value gets a random place in its interval."""
        white, context, standard = _prepare(self.base, inputs, outputs)
        log_weights, locations, log_scales = self.layers(white, context)
        parts = standard.map(lambda values: values[..., None]).standardise(locations, log_scales)
        low, high = (
            (log_weights.exp() * torch.special.ndtr(end)).sum(-1)
            for end in (parts.lower, parts.lower if parts.upper is None else parts.upper)
        )
        return torch.special.ndtri(low.lerp(high, torch.rand_like(low)).clamp(1e-15, 1 - 1e-15))

    def sample(self, inputs: Tensor) -> Tensor:
        def noise(residuals: Tensor, outputs: Tensor) -> Tensor:
            context = _context(self.base, residuals, outputs)
            log_weights, locations, log_scales = self.layers(_white(self.base, inputs), context)
            chosen = (log_weights - torch.empty_like(log_weights).exponential_().log()).argmax(
                -1, True
            )
            return (locations + log_scales.exp() * torch.randn_like(locations)).gather(-1, chosen)[
                ..., 0
            ]

        return self.base.sample(inputs, noise)


@dataclass(frozen=True)
class Network:
    """With `is_eager`, it is fitted even while the fit only steers."""

    is_eager: bool = False
    name = "a regression corrected by a small network"
    is_thread_safe = True

    def cost(self, training: Training) -> float:
        return 30.0

    def fit(self, training: Training) -> NetworkFit | None:
        n, d = training.outputs.shape
        if not (training.thorough or self.is_eager) or d > _MOST_OUTPUTS or n < _FEWEST_ROWS:
            return None
        base = Regression().fit(training)
        if is_gaussian(training, base) and (training.grid.is_continuous or d > 4):
            return None
        white, context, standard = _prepare(base, training.inputs, training.outputs)
        standard = standard._replace(log_unit=torch.zeros_like(standard.lower)).map(Tensor.float)
        with torch.enable_grad():
            layers = _train(white.float(), context.float(), standard, training.generator("network"))
        return NetworkFit(base, Layers(*(weights.double() for weights in layers)))


def _white(base: RegressionFit, inputs: Tensor) -> Tensor:
    return ((inputs - base.dictionary.mean) * base.dictionary.precision).clamp(-6, 6)


def _context(base: RegressionFit, residuals: Tensor, outputs: Tensor) -> Tensor:
    values = base.warp.forward(outputs).clamp(-6, 6)
    return torch.cat(torch.broadcast_tensors(residuals, values), -1)


def _prepare(
    base: RegressionFit, inputs: Tensor, outputs: Tensor
) -> tuple[Tensor, Tensor, Interval]:
    alone, given = base.standardise(inputs, outputs)
    return _white(base, inputs), _context(base, residuals_of(alone), outputs), given


def _initial_layers(white: Tensor, d: int, generator: torch.Generator) -> Layers:
    """Its mixtures start near the standard normal, and so at the regression."""

    def weights(*shape: int) -> Tensor:
        return (
            torch.randn(shape, generator=generator, device="cpu").to(white)
            / max(shape[-2], 1) ** 0.5
        )

    locations = torch.linspace(-1.1, 1.1, _PARTS - 1)
    log_scales = torch.full_like(locations, math.log(0.68))
    one = torch.ones(1)  # the last part is wide and light, for the tails
    heads = [-locations.square() / 3, -3.5 * one, locations, 0 * one, log_scales, 0.8 * one]
    return Layers(
        weights(white.shape[1], _TRUNK),
        weights(1, _TRUNK)[0],
        weights(_TRUNK, _TRUNK),
        white.new_zeros(_TRUNK),
        weights(d, _TRUNK, _BRANCH),
        weights(d, 2 * d, _BRANCH),
        white.new_zeros(d, 1, _BRANCH),
        weights(d, _BRANCH, _BRANCH),
        white.new_zeros(d, 1, _BRANCH),
        white.new_zeros(d, _BRANCH, 3 * _PARTS),
        torch.cat(heads).to(white).repeat(d, 1, 1),
    )


def _train(
    white: Tensor, context: Tensor, standard: Interval, generator: torch.Generator
) -> Layers:
    """Adam, until the running average of the weights stops improving on rows that are set aside."""
    n, start = len(white), _initial_layers(white, standard.lower.shape[1], generator)
    sizes, num_aside = [weights.numel() for weights in start], min(n // 7, 3000)
    flat = torch.cat([weights.flatten() for weights in start]).requires_grad_()

    def unflatten(vector: Tensor) -> Layers:
        return Layers(
            *(part.view_as(like) for part, like in zip(vector.split(sizes), start, strict=True))
        )

    def loss(vector: Tensor, rows: Tensor | slice) -> Tensor:
        own = standard.map(lambda values: values[rows])
        return -unflatten(vector).log_prob(white[rows], context[rows], own).mean()

    average, momentum, power = flat.detach().clone(), torch.zeros_like(flat), torch.zeros_like(flat)
    best, least, best_step = average.clone(), math.inf, 0
    num_steps = min(_MOST_STEPS, 600 + n // 4)
    for step in range(1, num_steps + 1):
        rows = torch.randint(num_aside, n, (_BATCH,), generator=generator, device="cpu")
        (gradient,) = torch.autograd.grad(loss(flat, rows), flat)
        with torch.no_grad():
            gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
            gradient /= (gradient.norm() / 5).clamp(min=1)
            momentum.lerp_(gradient, 0.1)
            power.lerp_(gradient.square(), 0.01)
            rate = 8e-3 * min(1.0, step / 30, 2 * (1.02 - step / num_steps))
            flat -= rate * (momentum / (power / (1 - 0.99**step) + 1e-12).sqrt() + 0.02 * flat)
            average.lerp_(flat, max(0.01, min(1.0, 8 / step)))
            if step % _STEPS_PER_LOOK == 0:
                if (value := float(loss(average, slice(num_aside)))) < least:
                    best_step = step if value < least - 1e-3 else best_step
                    best, least = average.clone(), value
                if step - best_step >= max(150, num_steps // 6):
                    break
    return unflatten(best)
