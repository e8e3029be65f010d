"""A flat model as the prior, estimator and data that the sampler takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_enkiabc import Estimate, LikelihoodEstimator
from torch_enkiabc.extend import Observation, seeded_everywhere

from ._model import FlatModel


class ModelPrior(Distribution):
    """The joint prior of the latent sites, over the unconstrained vector."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(self, model: FlatModel) -> None:
        self._model = model
        super().__init__(event_shape=model.template.shape, validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._model.draw(math.prod(sample_shape)).reshape(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        log_prior = self._model.evaluate(value.reshape(-1, value.shape[-1])).log_prior
        return _zero_for_undefined(log_prior).reshape(value.shape[:-1])


class ModelLikelihood(LikelihoodEstimator):
    """The product of all observed sites. Independent unbiased factors keep it unbiased.

    Ordinary observed sites belong here and not in the prior, whose draws must follow its density
    for tempering and the evidence to be right. The data come from the model, not from `x_o`.
    """

    def __init__(self, model: FlatModel) -> None:
        sizes = (estimator.num_simulations for estimator in model.estimators.values())
        super().__init__(num_simulations=max(sizes))
        self._model = model
        self.to(model.template.device)

    @property
    def data(self) -> Tensor:
        """The data of all simulator sites, flattened. As `x_o`, they identify a checkpoint."""
        requests = self._model.evaluate(self._model.template[None]).requests.values()
        parts = [request.observed[request.active].double().flatten() for request in requests]
        return torch.cat(parts)

    def estimate_rows(self, theta: Tensor, observation: Observation) -> Estimate:
        evaluation = self._model.evaluate(theta)
        log_likelihood = _zero_for_undefined(evaluation.log_likelihood)
        for request in evaluation.requests.values():
            overflowed = (request.active & ~request.theta.isfinite().all(-1)).any(-1)
            log_likelihood = log_likelihood.masked_fill(overflowed, -math.inf)
        totals = [log_likelihood, *theta.new_zeros((3, len(theta)), dtype=torch.int64)]
        for name, request in evaluation.requests.items():
            wanted = request.active & totals[0].isfinite()[:, None]
            if not wanted.any():
                continue
            part = self._model.estimators[name].estimate(
                request.theta[wanted], request.observed[wanted], paired=True
            )
            rows = wanted.nonzero()[:, 0]
            totals = [
                total.index_add(0, rows, getattr(part, field.name))
                for total, field in zip(totals, fields(Estimate), strict=True)
            ]
        return Estimate(*totals)

    def working_floats(self, num_members: int, data_size: int) -> int:
        return 8 * data_size  # each site's estimator keeps its own simulations within the budget

    def describe_options(self) -> dict[str, Any]:
        return {
            name: estimator.describe_options() for name, estimator in self._model.estimators.items()
        }

    def restore_tuning(self, options: dict[str, Any]) -> LikelihoodEstimator:
        sites = self._model.estimators
        sites |= {
            name: sites[name].restore_tuning(options[name]) for name in sites.keys() & options
        }
        return self

    def prepare(
        self,
        x_o: Any,
        sample: Callable[[int], Tensor],
        names: Sequence[str] | None,
        *,
        batched: bool = False,
        seconds: float = math.inf,
    ) -> tuple[LikelihoodEstimator, Any]:
        if seconds <= 0:  # the sites' data are tensors, so only the simulators are to be tried
            return self, x_o
        with seeded_everywhere(0):
            for estimator, rows, data in self._active_sites(sample(1)[0]):
                if rows[0].isfinite().all():
                    estimator.prepare(data, partial(_repeat, rows[0]), None, seconds=seconds)
        return self, x_o

    def find_problems(self, theta: Tensor, observation: Observation) -> tuple[str, ...]:
        return tuple(
            problem
            for estimator, rows, data in self._active_sites(theta[len(theta) // 2])
            for row, own in zip(rows, data, strict=True)
            for problem in estimator.find_problems(row[None], Observation(own[None]))
        )

    def cost_of_estimate(self, theta: Tensor, observation: Observation) -> int:
        return sum(
            len(rows) * estimator.cost_of_estimate(rows[:1], Observation(data[:1]))
            for estimator, rows, data in self._active_sites(theta[0])
        )

    def check_randomness(self, theta: Tensor) -> None:
        for estimator, rows, _ in self._active_sites(theta):
            estimator.check_randomness(rows[0])

    def _active_sites(self, theta: Tensor) -> list[tuple[LikelihoodEstimator, Tensor, Tensor]]:
        """Each simulator site's estimator, θ and data, at one point."""
        return [
            (self._model.estimators[name], rows[active], observed[active].double())
            for name, (rows, observed, active) in self._model.evaluate(theta[None]).requests.items()
            if active.any()
        ]


def _repeat(row: Tensor, size: int) -> Tensor:
    return row.expand(size, -1)


def _zero_for_undefined(log_density: Tensor) -> Tensor:
    return log_density.double().nan_to_num(-math.inf, -math.inf, -math.inf)
