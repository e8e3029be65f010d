"""A likelihood estimator in the two forms that sbi evaluates: a potential and a density."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from sbi.inference.potentials.base_potential import BasePotential, unpaired_batch_error
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from torch import Tensor, nn

from torch_enkiabc import LikelihoodEstimator
from torch_enkiabc.extend import Guard, Observation, Prior, arrange_theta, as_estimator, as_tensor

from ._prior import as_distribution, flatten

GUARD = Guard(
    remedy=(
        "Use PseudoMarginalInference(prior, simulator).build_posterior() and its sample() or "
        "map(), or ImportanceSamplingPosterior(..., method='importance'). For a likelihood "
        "that all of sbi's samplers can use, fit EmulatorInference(prior)."
    ),
    refused={
        "sbi.inference.posteriors.mcmc_posterior.sample": "sbi's MCMC (slice, HMC or NUTS)",
        "sbi.samplers.mcmc.slice_numpy.": "Slice sampling",
        "sbi.samplers.mcmc.pymc_wrapper.": "PyMC's sampler",
        "pyro.infer.mcmc.hmc.": "HMC or NUTS",
        "pyro.infer.mcmc.nuts.": "HMC or NUTS",
        "sbi.inference.posteriors.vi_posterior.train": "Variational inference",
        "sbi.samplers.vi.vi_divergence_optimizers.": "Variational inference",
        "sbi.samplers.rejection.rejection.rejection_sample": "Rejection sampling",
        "sbi.utils.sbiutils.gradient_ascent": "sbi's map(), a gradient ascent,",
    },
    biased={
        "sbi.samplers.importance.sir.": (
            "Sampling-importance-resampling is biased towards its proposal, and more so with a "
            "noisy likelihood, unless oversampling_factor is far above its default."
        )
    },
    safe=("sbi.samplers.importance.importance_sampling.",),
)


class SimulatorPotential(BasePotential):
    """The sbi potential log p(θ) + log p̂(x_o | θ), where p̂ is a fresh estimate at every call.

    It is right for weighted importance sampling. sbi's slice, gradient, rejection and variational
    samplers raise a `ValueError`, and any other caller gets a `NoisyLikelihoodWarning`. No
    simulation is run outside the prior's support.

    Args:
        estimator: Any `LikelihoodEstimator`.
        prior: Anything that `sample_posterior` takes as a prior.

    Example:
        >>> from sbi.inference import ImportanceSamplingPosterior
        >>> from sbi.utils import BoxUniform
        >>> from torch_enkiabc import IEnKIABC
        >>> prior = BoxUniform(-torch.ones(2), torch.ones(2))
        >>> estimator = IEnKIABC(lambda theta: theta + torch.randn_like(theta), epsilon=0.1)
        >>> potential = SimulatorPotential(estimator, prior)
        >>> posterior = ImportanceSamplingPosterior(potential, prior, method="importance")
        >>> theta, log_weights = posterior.sample((50,), x=torch.zeros(2))
        >>> log_weights.shape
        torch.Size([50])
    """

    prior: Any

    def __init__(self, estimator: LikelihoodEstimator, prior: Any) -> None:
        self.estimator = as_estimator(estimator)
        prior = as_distribution(prior)
        self._flat_prior = flatten(prior)
        if self.flat_prior.names[0] != "theta[0]":  # the simulator may want them by name
            self.estimator = self._prepared(None)[0]
        device = self.flat_prior.device if estimator.device.type == "cpu" else estimator.device
        super().__init__(prior, device=str(device))

    @property
    def flat_prior(self) -> Prior:
        """The prior, as the samplers take it."""
        return self._flat_prior

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        """The potential `(*batch,)` at θ `(*batch, parameters)`, in the prior's dtype."""
        GUARD.check_caller()
        value = self.evaluate(theta).to(self.flat_prior.dtype)
        if track_gradients is False or not isinstance(theta, Tensor):
            return value
        return GUARD.forbid_gradient(value, theta)

    def gradient(self, *args: Any, **kwargs: Any) -> Tensor:
        GUARD.refuse("A gradient method")

    def to(self, device: str | torch.device) -> Self:
        """Move the estimator, the prior and the data."""
        self.prior = copy.deepcopy(self.prior)  # sbi moves it in place, and others may share it
        super().to(device)
        self.estimator.to(self.device)
        self._flat_prior = flatten(self.prior)
        return self

    def _prepared(self, x_o: Any) -> tuple[LikelihoodEstimator, Any]:
        return self.estimator.prepare(x_o, self.flat_prior.sample, self.flat_prior.names, seconds=0)

    def _prepare_x_o(self, x_o: Any) -> Tensor | None:
        """Unlike sbi's, this keeps float64 data as they are, and NaN for missing values."""
        if x_o is None:
            return None
        if hasattr(x_o, "keys"):  # a dict or a table
            estimator, x_o = self._prepared(x_o)
            if getattr(getattr(estimator, "simulator", None), "varying_length", False):
                raise TypeError(
                    "sbi keeps x as one tensor, which named output of varying length is not. "
                    "Summarise inside the simulator, or use torch_enkiabc.sample_posterior."
                )
        x = as_tensor(x_o, "x", torch.device(self.device))
        Observation.of(x)
        return torch.atleast_2d(x).clone()

    def evaluate(self, theta: Any) -> Tensor:
        """The potential in float64, without a warning, for callers that allow for its noise."""
        prior, x = self.flat_prior, self.x_o
        theta = arrange_theta(theta, prior.names)
        theta = torch.atleast_2d(as_tensor(theta, "theta", prior.device)).to(prior.dtype)
        if theta.shape[-1] != prior.size:
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but the prior has {prior.size} "
                f"parameters. Pass (*batch, {prior.size})."
            )
        rows = theta.reshape(-1, prior.size)
        paired = not self.x_is_iid and len(x) > 1
        if paired and len(x) != len(rows):
            raise unpaired_batch_error(len(rows), len(x))
        log_prior, rows = prior.log_prob(rows).to(x.device), rows.to(x.device)
        inside = log_prior > -math.inf
        value = torch.full_like(log_prior, -math.inf)
        if inside.any():
            estimate = self.estimator.estimate(
                rows[inside], x[inside] if paired else x, paired=paired
            )
            value[inside] = log_prior[inside] + estimate.log_likelihood
        return value.reshape(theta.shape[:-1])


class SimulatorDensity(ConditionalDensityEstimator):
    """A likelihood estimator in the place of a trained NLE network, q(x | θ).

    `log_prob` is a fresh estimate at every call, and is guarded as `SimulatorPotential` is.
    `sample` runs the simulator.

    Args:
        estimator: Any `LikelihoodEstimator`.
        input_shape: The shape of one simulation.
        condition_shape: `(parameters,)`.

    Example:
        >>> from torch_enkiabc import IEnKIABC
        >>> estimator = IEnKIABC(lambda theta: theta + torch.randn_like(theta), epsilon=0.1)
        >>> density = SimulatorDensity(estimator, input_shape=(2,), condition_shape=(2,))
        >>> density.sample((5,), condition=torch.zeros(3, 2)).shape
        torch.Size([5, 3, 2])
    """

    def __init__(
        self,
        estimator: LikelihoodEstimator,
        input_shape: Sequence[int],
        condition_shape: Sequence[int],
    ) -> None:
        super().__init__(
            as_estimator(estimator), torch.Size(input_shape), torch.Size(condition_shape)
        )
        if len(self.condition_shape) != 1:
            raise ValueError(f"condition_shape must be (parameters,), not {condition_shape}.")
        self.estimator = estimator
        # sbi reads a network's device from its first parameter.
        self._anchor = nn.Parameter(torch.zeros((), device=estimator.device), requires_grad=False)

    def log_prob(self, input: Tensor, condition: Tensor, **kwargs: Any) -> Tensor:
        """`(samples, batch)`, for x `(samples, batch, *event)` and θ `(batch, parameters)`."""
        GUARD.check_caller()
        x, theta, _ = self._broadcast_and_align(input, condition)
        estimate = self.estimator.estimate(theta, x, paired=True).log_likelihood
        return GUARD.forbid_gradient(estimate.to(condition.dtype), condition)

    def sample(self, sample_shape: Sequence[int], condition: Tensor, **kwargs: Any) -> Tensor:
        """Simulations `(*sample_shape, batch, *event)` for θ `(batch, parameters)`."""
        self._check_condition_shape(condition)
        theta = torch.atleast_2d(condition)
        theta = theta.expand(*sample_shape, *theta.shape)
        return self.estimator.draw_output(theta).reshape(*theta.shape[:-1], *self.input_shape)

    def loss(self, input: Tensor, condition: Tensor, **kwargs: Any) -> Tensor:
        raise TypeError(
            "A SimulatorDensity has no weights to train. Use PseudoMarginalInference(prior, "
            "simulator, estimator) in place of sbi's trainer."
        )
