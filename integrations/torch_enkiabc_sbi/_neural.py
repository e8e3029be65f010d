"""A network trained by sbi as a likelihood estimator."""

from typing import Any

import torch
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from torch import Tensor

from torch_enkiabc import Estimate, LikelihoodEstimator
from torch_enkiabc.extend import Observation


class NeuralLikelihood(LikelihoodEstimator):
    """The likelihood q(x | θ) that `sbi.inference.NLE` learned. It runs no simulations.

    Args:
        network: What `NLE.train()` returned. It is put in evaluation mode.

    Example:
        >>> from sbi.neural_nets import MDNConfig
        >>> theta, x = torch.randn(20, 2), torch.randn(20, 3)
        >>> network = MDNConfig().build(batch_input=x, batch_condition=theta)
        >>> NeuralLikelihood(network).log_likelihood(theta, x[0]).shape
        torch.Size([20])
    """

    def __init__(self, network: ConditionalDensityEstimator) -> None:
        if not isinstance(network, ConditionalDensityEstimator):
            raise TypeError(
                f"network must be what NLE.train() returned, not {type(network).__name__}."
            )
        super().__init__(num_simulations=1)
        self.network = network.eval()
        self.to(next(network.parameters()).device)

    def estimate_rows(self, theta: Tensor, observation: Observation) -> Estimate:
        if theta.shape[1:] != self.network.condition_shape:
            raise ValueError(
                f"theta has {theta.shape[1]} parameters, but the network is conditioned on shape "
                f"{tuple(self.network.condition_shape)}. It must come from NLE, not from NPE."
            )
        if observation.values.isnan().any():
            raise ValueError(
                "x_o has missing values (NaN), which a neural likelihood cannot marginalise. "
                "Use IEnKIABC, or train the network without those values."
            )
        weight = next(self.network.parameters())
        trials = observation.trials(self.network.input_shape).transpose(0, 1)
        log_prob = self.network.log_prob(trials.to(weight), condition=theta.to(weight))
        none = theta.new_zeros(len(theta), dtype=torch.int64)
        return Estimate(log_prob.double().sum(0).to(theta.device), none, none, none + 1)

    def working_floats(self, num_members: int, data_size: int) -> int:
        return 256 * data_size  # hidden layers, not simulations, take the memory

    def describe_options(self) -> dict[str, Any]:
        return {"network": type(self.network).__name__}
