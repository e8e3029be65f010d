"""Time batched IEnKI-ABC likelihoods against plain NumPy and SciPy loops.

    python examples/benchmarks/likelihood_speed.py

The contenders take turns, so that a busy machine slows them alike, and each time is the median over
the turns. The mean log-likelihoods are printed to show that both compute the same thing.
"""

import argparse
import statistics
import time

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve

from torch_enkiabc import IEnKIABC
from torch_enkiabc.models import lotka_volterra, ma2

BATCH = 64
EPSILON = 0.1
rng = np.random.default_rng(0)


def log_normal(gap, factor):
    distance = gap @ cho_solve(factor, gap, check_finite=False)
    return -0.5 * (len(gap) * np.log(2 * np.pi) + distance) - np.log(np.diag(factor[0])).sum()


def numpy_ma2(theta, x_o, num_members):
    noise = rng.standard_normal((num_members, len(x_o) + 2))
    series = noise[:, 2:] + theta[0] * noise[:, 1:-1] + theta[1] * noise[:, :-2]
    covariance = np.cov(series, rowvar=False) + EPSILON**2 * np.eye(len(x_o))
    return log_normal(x_o - series.mean(0), cho_factor(covariance, check_finite=False))


def numpy_stochastic(members, x_o, num_targets):
    """The paper's algorithm, with the geometric schedule and the direct estimator."""
    d, growth = len(x_o), 2 * np.log(members.std(0, ddof=1).mean() / EPSILON)
    temperatures = np.expm1(growth * np.linspace(0, 1, num_targets + 1)) / np.expm1(growth)
    total, identity = 0.0, np.eye(d)
    for gamma in 1 / np.diff(temperatures):
        mean = members.mean(0)
        anomalies = members - mean
        covariance = anomalies.T @ anomalies / (len(members) - 1)
        factor = cho_factor(covariance + gamma * EPSILON**2 * identity, check_finite=False)
        total += log_normal(x_o - mean, factor)
        total += d / 2 * (np.log(gamma) + (1 - 1 / gamma) * np.log(2 * np.pi * EPSILON**2))
        perturbed = members + np.sqrt(gamma) * EPSILON * rng.standard_normal(members.shape)
        members = members + (x_o - perturbed) @ cho_solve(factor, covariance, check_finite=False)
    return total


def take_turns(contenders, num_turns, num_calls):
    """Median seconds for a call of each function, and its last result."""
    seconds, results = [[] for _ in contenders], [None] * len(contenders)
    for _ in range(num_turns):
        for index, contender in enumerate(contenders):
            # The previous contender's threads spin for a while, and would take this one's cores.
            warm_until = time.perf_counter() + 0.3
            while time.perf_counter() < warm_until:
                contender()
            start = time.perf_counter()
            for _ in range(num_calls):
                results[index] = contender()
            seconds[index].append((time.perf_counter() - start) / num_calls)
    return [statistics.median(turns) for turns in seconds], results


def compare(title, ours, loop, num_turns, num_calls):
    (fast, slow), results = take_turns([lambda: ours().cpu().numpy(), loop], num_turns, num_calls)
    print(title)
    for name, seconds, values in zip(
        ("IEnKIABC", "NumPy loop"), (fast, slow), results, strict=True
    ):
        error = np.std(values) / np.sqrt(len(values))
        print(f"  {name:<11}{1e3 * seconds:8.1f} ms   mean {np.mean(values):.1f} ± {error:.1f}")
    print(f"  ratio {slow / fast:.1f}")


def closed_form(device, num_turns):
    task = ma2(device=device)
    estimator = IEnKIABC(
        task.simulator, epsilon=EPSILON, num_simulations=500, shifter="square_root"
    )
    theta = task.theta_true.expand(BATCH, -1)
    rows, x_o = theta.double().cpu().numpy(), task.x_o.double().cpu().numpy()
    compare(
        f"{BATCH} MA(2) likelihoods, M = 500, d = 50, closed form, simulation included",
        lambda: estimator.log_likelihood(theta, task.x_o),
        lambda: [numpy_ma2(row, x_o, 500) for row in rows],
        num_turns,
        num_calls=5,
    )


def stochastic_shifter(device, num_turns):
    task = lotka_volterra(device=device)
    estimator = IEnKIABC(task.simulator, epsilon=EPSILON, skip_significance=None)
    ensembles = task.simulator(task.theta_true.expand(BATCH * 100, -1)).unflatten(0, (BATCH, 100))
    arrays, x_o = ensembles.flatten(2).double().cpu().numpy(), task.x_o.flatten().cpu().numpy()
    compare(
        f"{BATCH} Lotka–Volterra ensembles, M = 100, d = 32, stochastic shifter, T = 100",
        lambda: estimator.log_likelihood_from_ensemble(ensembles, task.x_o),
        lambda: [numpy_stochastic(members, x_o, 100) for members in arrays],
        num_turns,
        num_calls=1,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    print(f"{arguments.device}, {torch.get_num_threads()} threads")
    for benchmark in (closed_form, stochastic_shifter):
        benchmark(arguments.device, arguments.turns)


if __name__ == "__main__":
    main()
