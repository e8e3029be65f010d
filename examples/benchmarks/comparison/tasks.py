"""The built-in problems. Each function takes an observation's number, 1 to 3, and a device."""

import math
from functools import partial

import torch
from sbi.utils import BoxUniform
from torch import nn
from torch.distributions import Independent, LogNormal, MultivariateNormal

from torch_enkiabc import (
    ABC,
    EnsembleKalmanFilter,
    IEnKIABC,
    LocalKalmanABC,
    SyntheticLikelihood,
    models,
)

from . import references, simulators
from .ours import PseudoMarginal
from .problem import Problem
from .sbibm_files import read_design_matrix, read_observation, read_reference

_LV_NOISE = 10.0


def _from_sbibm(name, observation, device, simulator, prior, methods) -> Problem:
    x_o = read_observation(name, observation).to(device)
    return Problem(simulator, prior, x_o, partial(read_reference, name, observation), methods)


def _box(half_width: float, size: int, device: str) -> BoxUniform:
    high = torch.full((size,), half_width, device=device)
    return BoxUniform(-high, high)


def _gaussian_methods(simulator, epsilon: float, size: int = 100) -> dict[str, PseudoMarginal]:
    ienki = IEnKIABC(simulator, epsilon=epsilon, num_simulations=size, shifter="square_root")
    synthetic = SyntheticLikelihood(simulator, method="unbiased", num_simulations=size)
    return {"IEnKIABC": PseudoMarginal(ienki), "SyntheticLikelihood": PseudoMarginal(synthetic)}


def gaussian_linear(observation: int, device: str) -> Problem:
    simulator = simulators.gaussian_linear
    prior = MultivariateNormal(torch.zeros(10, device=device), 0.1 * torch.eye(10, device=device))
    methods = _gaussian_methods(simulator, epsilon=0.001)
    return _from_sbibm("gaussian_linear", observation, device, simulator, prior, methods)


def bernoulli_glm(observation: int, device: str) -> Problem:
    simulator = partial(simulators.bernoulli_glm, design=read_design_matrix().to(device))
    precision = simulators.glm_prior_precision().to(device)
    prior = MultivariateNormal(precision.new_zeros(10), precision_matrix=precision)
    methods = _gaussian_methods(simulator, epsilon=0.5)  # half a spike
    return _from_sbibm("bernoulli_glm", observation, device, simulator, prior, methods)


def slcp(observation: int, device: str) -> Problem:
    def simulator(theta):
        return simulators.slcp(theta).flatten(1)

    ienki = IEnKIABC(simulator, epsilon=0.001, shifter="square_root")
    methods = {"IEnKIABC": PseudoMarginal(ienki, method="smc")}
    return _from_sbibm("slcp", observation, device, simulator, _box(3.0, 5, device), methods)


def two_moons(observation: int, device: str) -> Problem:
    simulator = simulators.two_moons
    ienki = IEnKIABC(simulator, epsilon=0.001, shifter="square_root")
    methods = {
        "IEnKIABC": PseudoMarginal(ienki, method="smc"),
        "ABC": PseudoMarginal(ABC(simulator, epsilon=0.005), method="smc"),
    }
    return _from_sbibm("two_moons", observation, device, simulator, _box(1.0, 2, device), methods)


def gaussian_linear_uniform(observation: int, device: str) -> Problem:
    model = simulators.gaussian_linear, _box(1.0, 10, device), {}
    return _from_sbibm("gaussian_linear_uniform", observation, device, *model)


def bernoulli_glm_raw(observation: int, device: str) -> Problem:
    simulator = partial(simulators.bernoulli_spikes, design=read_design_matrix())
    prior = bernoulli_glm(observation, device).prior
    return _from_sbibm("bernoulli_glm_raw", observation, device, simulator, prior, {})


def gaussian_mixture(observation: int, device: str) -> Problem:
    model = simulators.gaussian_mixture, _box(10.0, 2, device), {}
    return _from_sbibm("gaussian_mixture", observation, device, *model)


def slcp_distractors(observation: int, device: str) -> Problem:
    model = simulators.slcp_with_distractors(), _box(3.0, 5, device), {}
    return _from_sbibm("slcp_distractors", observation, device, *model)


def _log_normal(medians: list[float], sds: list[float], device: str) -> Independent:
    medians, sds = torch.tensor([medians, sds], device=device)
    return Independent(LogNormal(medians.log(), sds), 1)


def sir(observation: int, device: str) -> Problem:
    prior = _log_normal([0.4, 0.125], [0.5, 0.2], device)
    return _from_sbibm("sir", observation, device, simulators.sir, prior, {})


def lotka_volterra_ode(observation: int, device: str) -> Problem:
    prior = _log_normal([math.exp(-0.125), math.exp(-3)] * 2, [0.5] * 4, device)
    return _from_sbibm(
        "lotka_volterra", observation, device, simulators.lotka_volterra_ode, prior, {}
    )


def _series_embedding() -> nn.Module:
    """Averages of local features, which suit a stationary series."""
    return nn.Sequential(
        nn.Unflatten(1, (1, -1)),
        nn.Conv1d(1, 16, kernel_size=5),
        nn.ReLU(),
        nn.Conv1d(16, 16, kernel_size=3),
        nn.ReLU(),
        nn.AdaptiveAvgPool1d(1),
        nn.Flatten(),
    )


def ma2(observation: int, device: str) -> Problem:
    task = models.ma2(seed=observation, device=device)
    reference = partial(references.from_exact_likelihood, task)
    methods = _gaussian_methods(task.simulator, epsilon=0.001, size=500)
    return Problem(task.simulator, task.prior, task.x_o, reference, methods, _series_embedding)


def lotka_volterra(observation: int, device: str) -> Problem:
    """There is one data set. sbi's methods, and the scores, see log θ and compressed counts."""
    task = models.lotka_volterra(device=device)

    def compress(counts):
        return (counts / _LV_NOISE).asinh()

    def simulator(log_theta):
        counts = task.simulator(log_theta.exp()).float()
        return compress(counts + _LV_NOISE * torch.randn_like(counts))

    task.simulator(task.theta_true[None])  # compile before any clock starts
    prior = BoxUniform(task.prior.low.log().float(), task.prior.high.log().float())
    reference = partial(references.from_particle_filter, task, _LV_NOISE)
    estimators = [
        IEnKIABC(task.simulator, epsilon=_LV_NOISE, shifter="square_root"),
        LocalKalmanABC(task.simulator, epsilon=_LV_NOISE, stationary=True, transform="log1p"),
        EnsembleKalmanFilter(task.state_space, epsilon=_LV_NOISE),
    ]
    methods = {
        type(estimator).__name__: PseudoMarginal(
            estimator, num_chains=10, prior=task.prior, x_o=task.x_o, to_problem=torch.log
        )
        for estimator in estimators
    }
    return Problem(simulator, prior, compress(task.x_o), reference, methods)


SBIBM = (
    *(gaussian_linear, gaussian_linear_uniform, bernoulli_glm, bernoulli_glm_raw),
    *(gaussian_mixture, two_moons, slcp, slcp_distractors, sir, lotka_volterra_ode),
)
TASKS = {task.__name__: task for task in (*SBIBM, ma2, lotka_volterra)}
