"""A hierarchical Pyro model whose likelihood is a simulator.

Five ponds each hold a population that grows by random births, at a rate of its own. The rates
share a prior whose centre and spread are inferred too.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Predictive

from torch_enkiabc import IEnKIABC
from torch_enkiabc_pyro import SimulatorLikelihood, sample_model

NUM_PONDS = 5


def grow(rate):
    """From rates `(n, 1)` to the log population `(n, 4)` after each of four seasons."""
    population, counts = torch.full_like(rate, 30.0), []
    for _ in range(4):
        population = population + torch.poisson(rate.clamp(max=100.0) * population)
        counts.append(population.log())
    return torch.cat(counts, 1)


ESTIMATOR = IEnKIABC(grow, epsilon=0.005, shifter="square_root")


def model(counts=None):
    centre = pyro.sample("centre", dist.Normal(-1.0, 1.0))
    spread = pyro.sample("spread", dist.LogNormal(-1.0, 0.5))
    with pyro.plate("ponds", NUM_PONDS):
        rate = pyro.sample("rate", dist.LogNormal(centre, spread))
        pyro.sample("counts", SimulatorLikelihood(ESTIMATOR, rate[..., None]), obs=counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000, help="from each chain")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.manual_seed(options.seed)
    rates = torch.tensor([0.25, 0.35, 0.4, 0.55, 0.7])
    counts = grow(rates[:, None])
    result = sample_model(model, counts, num_samples=options.samples, seed=options.seed)
    print(result.summary())

    draws = {name: values[::20] for name, values in result.get_samples().items()}
    predicted = Predictive(model, draws)()["counts"][..., -1].exp()
    low, high = predicted.quantile(torch.tensor([0.05, 0.95]), 0)
    print("\npond  true rate  last count  90% prediction")
    for pond, last in enumerate(counts[:, -1].exp()):
        print(f"{pond:>4}{rates[pond]:>11.2f}{last:>12.0f}  {low[pond]:.0f} to {high[pond]:.0f}")


if __name__ == "__main__":
    main()
