"""LocalKalmanABC on Lotka–Volterra, beside the paper's estimator and the filters.

python examples/benchmarks/local_lotka_volterra.py likelihood|cost|posterior [--device cpu]
"""

import argparse
import math
import time

import torch

from torch_enkiabc import (
    EnsembleKalmanFilter,
    IEnKIABC,
    LocalKalmanABC,
    ParticleFilter,
    sample_posterior,
)
from torch_enkiabc.models import lotka_volterra

NUM_CHAINS = 16


def local(task, epsilon, stationary=True):
    return LocalKalmanABC(task.simulator, epsilon=epsilon, stationary=stationary, transform="log1p")


def likelihood(task, arguments):
    """The mean and SD of 400 estimates at the true θ."""
    exact = ParticleFilter(task.state_space, epsilon=10.0, num_simulations=20_000)
    truth = exact.log_likelihood(task.theta_true.expand(10, 3), task.x_o, seed=0)
    print(f"ε = 10, 20,000 particles: {truth.mean():.2f} ± {truth.std() / math.sqrt(10):.2f}")
    for epsilon in (10.0, 0.1):
        for name, estimator in {
            "local, pooled": local(task, epsilon),
            "local, not pooled": local(task, epsilon, stationary=False),
            "IEnKI-ABC": IEnKIABC(task.simulator, epsilon=epsilon),
            "EnKF": EnsembleKalmanFilter(task.state_space, epsilon=epsilon),
        }.items():
            values = estimator.log_likelihood(task.theta_true.expand(400, 3), task.x_o, seed=1)
            print(f"ε = {epsilon:<4g} {name:18} mean {values.mean():.2f}, SD {values.std():.2f}")


def cost(task, arguments):
    """Seconds for the arithmetic and for the simulations, in turns, for several batch sizes."""
    estimator = local(task, 0.1)
    synchronize = torch.get_device_module(task.x_o.device).synchronize
    for batch in (1, 4, 16, 64):
        rows, seconds = task.theta_true.expand(100 * batch, 3), []
        for _ in range(1 + max(10, 200 // batch)):
            started = time.perf_counter()
            ensemble = task.simulator(rows).unflatten(0, (batch, 100))
            synchronize()
            simulated = time.perf_counter()
            estimator.log_likelihood_from_ensemble(ensemble, task.x_o)
            synchronize()
            seconds.append([simulated - started, time.perf_counter() - simulated])
        simulations, arithmetic = torch.tensor(seconds[1:]).median(0).values * 1000 / batch
        print(
            f"{batch:2} θ a call: simulations {simulations:.2f} ms, arithmetic {arithmetic:.2f} ms "
            f"for each θ, ratio {arithmetic / simulations:.2f}"
        )


def posterior(task, arguments):
    """Posterior moments and multivariate ESS, beside a filter that can restart the simulator."""
    runs = [
        ("local", local(task, 10.0), "mixture"),
        ("particle filter", ParticleFilter(task.state_space, epsilon=10.0), "mixture"),
        ("local", local(task, 0.1), "mixture"),
        ("local", local(task, 0.1), "random_walk"),
        ("EnKF", EnsembleKalmanFilter(task.state_space, epsilon=0.1), "mixture"),
    ]
    for name, estimator, proposal in runs:
        run = sample_posterior(
            estimator,
            task.prior,
            task.x_o,
            num_samples=arguments.steps // NUM_CHAINS,
            num_chains=NUM_CHAINS,
            warmup_steps=400,
            initial_theta=task.theta_true,
            proposal=proposal,
            seed=0,
            progress=False,
        )
        draws = run.samples.flatten(0, 1)
        moments = (f"{m:.4g} ± {s:.3g}" for m, s in zip(draws.mean(0), draws.std(0), strict=True))
        print(
            f"ε = {estimator.epsilon:g}, {name}, {proposal}: {', '.join(moments)}; "
            f"accepted {run.acceptance_rate.mean():.0%}; multivariate ESS "
            f"{run.multivariate_ess:,.0f} in {len(draws):,} steps, "
            f"{run.multivariate_ess * 1e6 / len(draws):,.0f} for 10⁶",
            flush=True,
        )


def main():
    parts = {part.__name__: part for part in (likelihood, cost, posterior)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--steps", type=int, default=40_000, help="kept steps, over all chains")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    parts[arguments.part](lotka_volterra(device=arguments.device), arguments)


if __name__ == "__main__":
    main()
