"""Infer a Ricker population's growth rate and noise from a black-box simulator.

The series is far from Gaussian as a whole, but each step is close to Gaussian given the last.
`compare_estimators` finds that out, and its winner gives the posterior.
"""

import torch
from torch.distributions import Independent, Uniform

from torch_enkiabc import IEnKIABC, LocalKalmanABC, compare_estimators, sample_posterior


def simulator(theta):
    """The log population over 30 years."""
    growth, noise = theta.unbind(1)
    years = [torch.zeros_like(growth)]
    for _ in range(30):
        years.append(years[-1] + growth - years[-1].exp() + noise * torch.randn_like(noise))
    return torch.stack(years[1:], 1)


torch.manual_seed(0)
truth = torch.tensor([2.5, 0.3])
x_o = simulator(truth[None])[0]
prior = Independent(Uniform(torch.tensor([1.5, 0.1]), torch.tensor([3.5, 0.8])), 1)
guess = torch.tensor([2.4, 0.35])

candidates = {
    "one Gaussian": IEnKIABC(simulator, epsilon=0.05, shifter="square_root"),
    "local": LocalKalmanABC(simulator, epsilon=0.05),
    "local, pooled": LocalKalmanABC(simulator, epsilon=0.05, stationary=True),
}
comparison = compare_estimators(candidates, guess, x_o=x_o, seed=0)
print(comparison, end="\n\n")

run = sample_posterior(
    comparison.best,
    prior,
    x_o,
    num_samples=600,
    warmup_steps=200,
    initial_theta=guess,
    names=["growth", "noise"],
    seed=0,
)
print(run.summary(truth=truth))
