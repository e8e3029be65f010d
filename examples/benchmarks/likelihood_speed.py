"""Time IEnKI-ABC likelihoods against plain NumPy and SciPy loops.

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
from scipy.stats import multivariate_normal

from torch_enkiabc import IEnKIABC
from torch_enkiabc.models import lotka_volterra, ma2

BATCH = 64
EPSILON = 0.1
rng = np.random.default_rng(0)


def log_normal(gap, factor):
    distance = gap @ cho_solve(factor, gap, check_finite=False)
    return -0.5 * (len(gap) * np.log(2 * np.pi) + distance) - np.log(np.diag(factor[0])).sum()


def by_cholesky(members, x_o):
    covariance = np.cov(members, rowvar=False) + EPSILON**2 * np.eye(len(x_o))
    return log_normal(x_o - members.mean(0), cho_factor(covariance, check_finite=False))


def by_scipy_stats(members, x_o):
    covariance = np.cov(members, rowvar=False) + EPSILON**2 * np.eye(len(x_o))
    return multivariate_normal.logpdf(x_o, members.mean(0), covariance)


def numpy_ma2(theta):
    noise = rng.standard_normal((500, 52))
    return noise[:, 2:] + theta[0] * noise[:, 1:-1] + theta[1] * noise[:, :-2]


def torch_ma2(theta):
    noise = torch.randn(len(theta), 52, device=theta.device)
    return noise[:, 2:] + theta[:, :1] * noise[:, 1:-1] + theta[:, 1:] * noise[:, :-2]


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


def take_turns(contenders, options):
    """Median seconds for a call of each function, and all its results."""
    clock = time.process_time if options.cpu_time else time.perf_counter
    seconds, results = ({name: [] for name in contenders} for _ in range(2))
    for _ in range(options.turns):
        for name, contender in contenders.items():
            # The previous contender's threads spin for a while, and would take this one's cores.
            warm_until = time.perf_counter() + 0.15
            while time.perf_counter() < warm_until:
                contender()
            start, values = clock(), []
            while clock() - start < 0.1:
                values.append(contender())
            seconds[name].append((clock() - start) / len(values))
            results[name] += values
    return {name: statistics.median(turns) for name, turns in seconds.items()}, results


def compare(title, ours, rivals, options):
    contenders = {"IEnKIABC": lambda: ours().cpu().numpy(), **rivals}
    seconds, results = take_turns(contenders, options)
    print(title)
    for name, values in results.items():
        mean = f"{np.mean(values):.2f} ± {np.std(values) / np.sqrt(np.size(values)):.2f}"
        ratio = f"ratio {seconds[name] / seconds['IEnKIABC']:.2f}" if name in rivals else ""
        print(f"  {name:<18}{1e3 * seconds[name]:9.3f} ms   mean {mean:<18}{ratio}")
    return seconds["IEnKIABC"]


def one_estimate(options):
    estimator = IEnKIABC(lambda t: t + torch.randn_like(t), epsilon=EPSILON, shifter="square_root")
    estimator, theta, row = (
        estimator.to(options.device),
        torch.zeros(8).to(options.device),
        np.zeros(8),
    )
    compare(
        "One likelihood, M = 100, d = 8, closed form, simulation included",
        lambda: estimator.log_likelihood(theta, theta),
        {
            "scipy.stats": lambda: by_scipy_stats(row + rng.standard_normal((100, 8)), row),
            "Cholesky by hand": lambda: by_cholesky(row + rng.standard_normal((100, 8)), row),
        },
        options,
    )


def closed_form(options):
    task = ma2(device=options.device)
    estimator = IEnKIABC(torch_ma2, epsilon=EPSILON, num_simulations=500, shifter="square_root")
    theta = task.theta_true.expand(BATCH, -1)
    rows, x_o = theta.double().cpu().numpy(), task.x_o.double().cpu().numpy()
    seconds = compare(
        f"{BATCH} MA(2) likelihoods, M = 500, d = 50, closed form, plain simulators included",
        lambda: estimator.log_likelihood(theta, task.x_o),
        {"NumPy loop": lambda: [by_cholesky(numpy_ma2(row), x_o) for row in rows]},
        options,
    )
    parts = theta.repeat_interleave(500, 0).chunk(4)
    alone = take_turns({"": lambda: [torch_ma2(part)[0, 0].item() for part in parts]}, options)[0][
        ""
    ]
    print(f"  the torch simulator alone takes {alone / seconds:.0%} of IEnKIABC's time")


def stochastic_shifter(options):
    task = lotka_volterra(device=options.device)
    estimator = IEnKIABC(task.simulator, epsilon=EPSILON, skip_significance=None)
    ensembles = task.simulator(task.theta_true.expand(BATCH * 100, -1)).unflatten(0, (BATCH, 100))
    arrays, x_o = ensembles.flatten(2).double().cpu().numpy(), task.x_o.flatten().cpu().numpy()
    compare(
        f"{BATCH} Lotka–Volterra ensembles, M = 100, d = 32, stochastic shifter, T = 100",
        lambda: estimator.log_likelihood_from_ensemble(ensembles, task.x_o),
        {"NumPy loop": lambda: [numpy_stochastic(members, x_o, 100) for members in arrays]},
        options,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--turns", type=int, default=9)
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    print(f"{arguments.device}, {torch.get_num_threads()} threads")
    for benchmark in (one_estimate, closed_form, stochastic_shifter):
        benchmark(arguments)


if __name__ == "__main__":
    main()
