"""The IEnKI loop, in whitened units, with each problem leaving the batch when it finishes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime._checks import as_tensor, choice, count, fraction
from ._density import unbiased_log_density
from ._moments import to_ensemble_space
from ._normality import MIN_SPREAD, henze_zirkler
from ._schedules import MAX_ADAPTIVE_TARGETS, adaptive_temperature, geometric_temperature
from ._step import SHIFTERS, Forecast, make_forecast, shift


@dataclass(frozen=True)
class Settings:
    shifter: str
    method: str
    num_targets: int
    schedule: str | tuple[float, ...]  # a name, or temperatures that end with 1
    ess_fraction: float
    skip_significance: float | None

    @property
    def has_closed_form(self) -> bool:
        """Under the identity map, exact updates of the moments make the direct sum telescope."""
        return self.method == "direct" and self.shifter != "stochastic"

    def require_members(self, num_members: int, num_values: int, name: str) -> None:
        if self.method == "unbiased" and num_members <= num_values + 3:
            raise ValueError(
                f"method='unbiased' needs more than d + 3 = {num_values + 3} members for "
                f"{num_values} values, and has {num_members}. Raise {name}, or use "
                "method='direct'."
            )


def check_settings(
    shifter: str,
    method: str,
    num_targets: int,
    schedule: str | tuple[float, ...],
    ess_fraction: float,
    skip_significance: float | None,
) -> Settings:
    options = shifter, method, num_targets, schedule, ess_fraction, skip_significance
    try:
        return _remembered_settings(*options)  # every estimate asks
    except TypeError:  # an option cannot be hashed, and may still be good
        return _read_settings(*options)


def _read_settings(
    shifter: str,
    method: str,
    num_targets: int,
    schedule: str | tuple[float, ...],
    ess_fraction: float,
    skip_significance: float | None,
) -> Settings:
    if isinstance(schedule, str):
        choice(schedule, "schedule", ("geometric", "adaptive"))
    if skip_significance is not None:
        skip_significance = fraction(skip_significance, "skip_significance")
    return Settings(
        choice(shifter, "shifter", SHIFTERS),
        choice(method, "method", ("direct", "unbiased", "path")),
        count(num_targets, "num_targets"),
        schedule,
        fraction(ess_fraction, "ess_fraction"),
        # A long last step would ruin the trapezoidal rule.
        None if method == "path" else skip_significance,
    )


_remembered_settings = lru_cache(maxsize=32, typed=True)(_read_settings)


def schedule_values(schedule: Any) -> list[float]:
    values = as_tensor(schedule, "schedule")
    if values.ndim != 1 or len(values) == 0:
        raise ValueError("schedule must be 'geometric', 'adaptive' or a flat sequence of numbers.")
    return values.tolist()


class Population(NamedTuple):
    """The problems that are still running."""

    rows: Tensor  # (n,), their places in the batch
    states: Tensor  # (n, M, p)
    residuals: Tensor  # (n, M, d); under the identity map, the same object as `states`
    valid: Tensor | None  # (n, M)
    ratio: Tensor  # (n,), κ / ε of the first ensemble
    temperature: Tensor  # (n,)
    log_evidence: Tensor  # (n,), without the noise's normalising constant

    @classmethod
    def start(
        cls, states: Tensor, residuals: Tensor, valid: Tensor | None, ratio: Tensor
    ) -> "Population":
        rows = torch.ones_like(ratio, dtype=torch.int64).cumsum(0) - 1
        zeros = torch.zeros_like(ratio)
        return cls(rows, states, residuals, valid, ratio, zeros, zeros)

    def select(self, mask: Tensor) -> "Population":
        index = mask.nonzero()[:, 0]
        states = self.states[index]
        return Population(
            self.rows[index],
            states,
            states if self.residuals is self.states else self.residuals[index],
            None if self.valid is None else self.valid[index],
            self.ratio[index],
            self.temperature[index],
            self.log_evidence[index],
        )


def temper(
    population: Population,
    settings: Settings,
    predict: Callable[[Population], Population] | None = None,
    watch: Callable[[Population], None] | None = None,
) -> tuple[Tensor, Tensor]:
    """Move every problem to temperature 1. Returns the log evidence and the targets visited.

    `predict` renews the residuals after a shift; None is the identity map. `watch` sees the
    population after each shift.
    """
    log_evidence = torch.zeros_like(population.log_evidence)
    num_targets = torch.zeros_like(population.rows)
    significance, step = settings.skip_significance, 0
    while len(population.rows):
        step += 1
        temperature = _next_temperature(population, settings, step)
        if significance is not None and (temperature < 1).any():
            p_values = _test_normality(population)
            temperature = temperature.masked_fill(p_values > significance, 1.0)
            if p_values.isnan().all():  # too few members for the rank, now and later
                significance = None
        finished = temperature >= 1
        num_finished = int(finished.sum())

        width = temperature - population.temperature
        forecast = make_forecast(
            to_ensemble_space(population.residuals), population.valid, 1 / width
        )
        population = population._replace(
            temperature=temperature,
            log_evidence=population.log_evidence + _step_evidence(forecast, settings.method),
        )
        if num_finished < len(finished) or settings.method == "path" or watch is not None:
            population = _move(population, forecast, settings, predict)
            if watch is not None:
                watch(population)

        if num_finished:
            log_evidence[population.rows] = population.log_evidence
            num_targets[population.rows] = step
            population = population.select(~finished)
    return log_evidence, num_targets


def _next_temperature(population: Population, settings: Settings, step: int) -> Tensor:
    if isinstance(settings.schedule, tuple):
        return torch.full_like(population.temperature, settings.schedule[step - 1])
    if settings.schedule == "geometric":
        ratio = population.ratio
        if settings.method == "path":
            # One step is too coarse for the integral. As κ falls to ε, the steps become equal.
            ratio = ratio.clamp(min=1 + 1e-9)
        return geometric_temperature(ratio, step / settings.num_targets)
    if step == MAX_ADAPTIVE_TARGETS:
        return torch.ones_like(population.temperature)
    return adaptive_temperature(
        population.residuals, population.valid, population.temperature, settings.ess_fraction
    )


def _test_normality(population: Population) -> Tensor:
    if population.states is population.residuals:
        return henze_zirkler(population.states, population.valid, MIN_SPREAD)
    # One step suffices only if states and predictions are jointly Gaussian.
    joint = torch.cat([population.states, to_ensemble_space(population.residuals)], 2)
    return henze_zirkler(joint, population.valid)


def _step_evidence(forecast: Forecast, method: str) -> Tensor:
    """This step's term. For path sampling, the half of it that is known before the shift."""
    if method == "path":
        return _mean_log_kernel(forecast.residuals, forecast.valid) / (2 * forecast.variance)
    if method == "direct":
        return forecast.log_evidence
    d = forecast.residuals.shape[2]
    origin = torch.zeros_like(forecast.residuals[:, 0])
    log_density = unbiased_log_density(forecast.perturbed(), origin, forecast.valid)
    unbiased = log_density + 0.5 * d * (2 * math.pi * forecast.variance).log()
    return unbiased.where(forecast.fit.num_valid.flatten() > d + 3, forecast.log_evidence)


def _move(
    population: Population,
    forecast: Forecast,
    settings: Settings,
    predict: Callable[[Population], Population] | None,
) -> Population:
    states = shift(population.states, forecast, settings.shifter)
    population = population._replace(states=states, residuals=states)
    if predict is not None:
        population = predict(population)
    if settings.method != "path":
        return population
    term = _mean_log_kernel(population.residuals, population.valid) / (2 * forecast.variance)
    return population._replace(log_evidence=population.log_evidence + term)


def _mean_log_kernel(residuals: Tensor, valid: Tensor | None) -> Tensor:
    log_kernel = -0.5 * residuals.square().sum(2)
    if valid is None:
        return log_kernel.mean(1)
    return log_kernel.where(valid, 0.0).sum(1) / valid.sum(1).clamp(min=1)
