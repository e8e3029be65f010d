"""Means that polynomials follow badly, such as a growth curve with its times as conditions.

A tiny network learns each output's mean by Gauss–Newton steps, which end far closer to the optimum
than gradient descent does. Another family then takes those means as further inputs.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._mixtures import Mixture
from ._protocol import Family, Training, width_of
from ._regression import Regression


class Settings(NamedTuple):
    most_outputs: int = 3
    fewest_rows: int = 1000
    hidden: tuple[int, int] = (10, 7)
    first_rows: int = 3000  # on which the network finds its shape
    num_steps: tuple[int, int] = (40, 10)  # on those, and then on all
    decay: float = 3.0  # the prior precision of a weight


SETTINGS = Settings()


class Means(NamedTuple):
    centre: Tensor
    precision: Tensor
    weights: Tensor  # (d, weights)

    def extend(self, inputs: Tensor) -> Tensor:
        standard = (inputs - self.centre) * self.precision
        means = [_forward(own, standard)[0] for own in self.weights]
        return torch.cat([inputs, torch.stack(means, -1)], -1)


class CurveFit(NamedTuple):
    means: Means
    rest: Any  # a `Fit`

    @property
    def width(self) -> int:
        return width_of(self.rest, len(self.means.weights))

    def residuals(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        return self.rest.residuals(self.means.extend(inputs), outputs)

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        return self.rest.log_prob(self.means.extend(inputs), outputs)

    def sample(self, inputs: Tensor) -> Tensor:
        return self.rest.sample(self.means.extend(inputs))


@dataclass(frozen=True)
class Curve:
    rest: Family = field(default_factory=Regression)
    is_thread_safe = True

    @property
    def name(self) -> str:
        return f"{self.rest.name} around a learnt curve"

    def cost(self, training: Training) -> float:
        return 8.0 + (self.rest != Regression())

    def variants(self, training: Training) -> list["Curve"]:
        return [Curve(Mixture(2))] if self == Curve() else []

    def fit(self, training: Training) -> CurveFit | None:
        n, d = training.outputs.shape
        if d > SETTINGS.most_outputs or n < SETTINGS.fewest_rows:
            return None
        if Regression().fit(training).dictionary.max_degree < 3:
            return None  # a low polynomial is enough
        if Means not in training.memo:
            means = _fit_means(training)
            extended = replace(
                training, inputs=means.extend(training.inputs), memo={}, previous=None
            )
            training.memo[Means] = means, extended
        means, extended = training.memo[Means]
        rest = self.rest.fit(extended)
        return None if rest is None else CurveFit(means, rest)


def _fit_means(training: Training) -> Means:
    inputs, base = training.inputs, Regression().fit(training)
    centre, precision = base.dictionary.mean, base.dictionary.precision
    standard, values = ((inputs - centre) * precision).float(), base.warp.forward(training.outputs)
    generator = training.generator("curve")
    weights = [_train(standard, own, generator) for own in values.float().T]
    return Means(centre, precision, torch.stack(weights).double())


def _shapes(size: int) -> list[tuple[int, int]]:
    """Of the layers. The last row of each is its bias, and the third also reads the inputs."""
    wide, narrow = SETTINGS.hidden
    return [(size + 1, wide), (wide + 1, narrow), (narrow + size + 1, 1)]


def _layers(weights: Tensor, size: int) -> list[Tensor]:
    shapes = _shapes(size)
    parts = weights.split([rows * columns for rows, columns in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def _forward(weights: Tensor, standard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    first, second, last = _layers(weights, standard.shape[-1])
    inner = (standard @ first[:-1] + first[-1]).tanh()
    outer = (inner @ second[:-1] + second[-1]).tanh()
    return torch.cat([outer, standard], -1) @ last[:-1, 0] + last[-1, 0], inner, outer


def _jacobian(
    weights: Tensor, standard: Tensor, inner: Tensor, outer: Tensor, unit: Tensor
) -> Tensor:
    _, second, last = _layers(weights, standard.shape[1])
    by_outer = (1 - outer.square()) * last[: outer.shape[1], 0] * unit[:, None]
    by_inner = (1 - inner.square()) * (by_outer @ second[:-1].T)
    ones = torch.ones_like(unit[:, None])
    pairs = ([standard], by_inner), ([inner], by_outer), ([outer, standard], unit[:, None])
    return torch.cat(
        [(torch.cat([*given, ones], 1)[..., None] * by[:, None]).flatten(1) for given, by in pairs],
        1,
    )


def _train(standard: Tensor, values: Tensor, generator: torch.Generator) -> Tensor:
    size = standard.shape[1]
    count = sum(rows * columns for rows, columns in _shapes(size))
    weights = torch.randn(count, generator=generator, device="cpu").to(values)
    for layer, gain in zip(_layers(weights, size), (0.7, 0.7, 0.1), strict=True):
        layer *= gain / len(layer) ** 0.5
    damping = 100.0
    for rows, num_steps in zip((SETTINGS.first_rows, None), SETTINGS.num_steps, strict=True):
        weights, damping = _descend(weights, standard[:rows], values[:rows], damping, num_steps)
    return weights


def _descend(
    weights: Tensor, standard: Tensor, values: Tensor, damping: float, num_steps: int
) -> tuple[Tensor, float]:
    """Levenberg–Marquardt. Rows are weighted by a rough fit of their noise, and wild ones less."""
    tame = standard.clamp(-3, 3)
    terms = torch.cat([torch.ones_like(tame[:, :1]), tame, tame.square()], 1)
    projection, identity = torch.linalg.pinv(terms, rtol=1e-4), torch.eye(len(weights)).to(values)
    means, inner, outer = _forward(weights, standard)
    for _ in range(num_steps):
        errors = values - means
        unit = (
            -terms @ (projection @ (errors.abs() + 0.1 * errors.abs().median() + 1e-7).log())
        ).exp()
        unit = unit / (errors * unit).square().clamp(max=30).mean().sqrt()
        unit = unit * (3 / (errors * unit).abs()).clamp(max=1).sqrt()
        jacobian = _jacobian(weights, standard, inner, outer, unit)
        gram, pull = jacobian.T @ jacobian, (errors * unit) @ jacobian - SETTINGS.decay * weights
        loss = (errors * unit).square().sum() + SETTINGS.decay * weights.square().sum()
        for _ in range(8):
            root, failed = torch.linalg.cholesky_ex(gram + (SETTINGS.decay + damping) * identity)
            trial = weights + torch.cholesky_solve(pull[:, None], root)[:, 0]
            new = _forward(trial, standard)
            gain = (
                loss
                - ((values - new[0]) * unit).square().sum()
                - SETTINGS.decay * trial.square().sum()
            )
            if not failed and gain > 0:
                weights, (means, inner, outer), damping = trial, new, max(damping / 3, 0.1)
                break
            damping *= 4
        else:
            break
    return weights, damping
