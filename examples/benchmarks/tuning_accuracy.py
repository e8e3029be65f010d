"""How close does `tune` come to exact posteriors, and how often does its search succeed?

Both posteriors are importance sums over the same θs. The tuned one weighs them by the mean
likelihood estimate, which is what a pseudo-marginal chain targets.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Normal, Poisson, Uniform

from torch_enkiabc import tune
from torch_enkiabc.models import lotka_volterra, sir


class Problem(NamedTuple):
    simulator: Callable[[Tensor], Tensor]
    prior: Distribution
    x_o: Tensor
    points: Tensor  # (n, parameters), evenly spread in the prior's own coordinates
    log_posterior: Tensor  # (n,), exact
    log_prior: Tensor
    repeats: int


def independent(law, prior, theta, reach, shape, device) -> Problem:
    """Data of some shape (trials, values), all drawn independently from `law(θ)`."""

    def simulator(theta):
        return law(theta.expand(-1, shape[1])).sample()

    x_o = simulator(torch.full((shape[0], 1), theta, device=device))
    points = torch.linspace(theta - reach, theta + reach, 41, device=device)[:, None]
    log_prior = prior.log_prob(points)[:, 0]
    exact = law(points[..., None]).log_prob(x_o).sum((1, 2))
    return Problem(simulator, prior, x_o, points, exact + log_prior, log_prior, 40)


def autoregression(device) -> Problem:
    def simulator(theta):
        series = theta.new_empty(len(theta), 150).normal_()
        for step in range(1, 150):
            series[:, step] += theta[:, 0] * series[:, step - 1]
        return series

    x_o = simulator(torch.full((1, 1), 0.6, device=device))[0]
    points = torch.linspace(0.2, 0.95, 31, device=device)[:, None]
    exact = Normal(points * x_o[:-1], 1).log_prob(x_o[1:]).sum(1)
    return Problem(simulator, Uniform(-x_o.new_ones(1), 1), x_o, points, exact, 0 * exact, 10)


def epidemic(device) -> Problem:
    task = sir(device=device)
    low, high = task.x_o.new_tensor([[0.006, 0.14, 36], [0.05, 0.5, 65]]).log()
    unit = torch.quasirandom.SobolEngine(3, scramble=True).draw(4096).to(low)
    points = (low + unit * (high - low)).exp()
    exact = epidemic_log_likelihood(points.double(), task.x_o.long())
    kept = exact > exact.max() - 9
    points, exact = points[kept], exact[kept]
    return Problem(task.simulator, task.prior, task.x_o, points, exact, 0 * exact, 1)


def epidemic_log_likelihood(theta: Tensor, x_o: Tensor) -> Tensor:
    """Exact: cases and recoveries only rise, so a day's paths stay in a small box of states."""
    infection, recovery, size = theta.T[..., None, None]
    days = list(zip(x_o.sum(1).tolist(), x_o[:, 1].tolist(), strict=True))
    terms = []
    for susceptible, weight in [(size.floor(), 1 - size.frac()), (size.floor() + 1, size.frac())]:
        total = weight.log().flatten()
        for before, after in pairwise(days):
            cases, recovered = (
                torch.arange(start, end + 1, device=theta.device)
                for start, end in zip(before, after, strict=True)
            )
            infected = (cases[:, None] - recovered).clamp(min=0)
            exposed = (susceptible + 1 - cases[:, None]).clamp(min=0)
            total += cross_box(infection * exposed * infected, recovery * infected).log()
        terms.append(total)
    return torch.logaddexp(*terms)


def cross_box(down: Tensor, right: Tensor) -> Tensor:
    """The chance of being in the far corner after unit time, by uniformisation."""
    rate = (down + right).amax((1, 2), True)
    term = torch.zeros_like(down)
    term[:, :1, :1] = (-rate).exp()
    total = term[:, -1, -1].clone()
    for jumps in range(1, 80):
        moved = term * (rate - down - right)
        moved[:, 1:] += (term * down)[:, :-1]
        moved[:, :, 1:] += (term * right)[:, :, :-1]
        term = moved / jumps
        total += term[:, -1, -1]
    return total


def moments(points: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    weights, points = log_weights.double().softmax(0), points.double()
    mean = weights @ points
    return mean, (weights @ (points - mean).square()).sqrt()


def report_accuracy(name: str, build: Callable[[], Problem], seeds: range) -> None:
    shifts, ratios, tunings = [], [], []
    for seed in seeds:
        torch.manual_seed(seed)
        problem = build()
        tunings.append(tune(problem.simulator, problem.prior, problem.x_o, seed=seed))
        points = problem.points
        estimates = tunings[-1].estimator(points.expand(problem.repeats, -1, -1), problem.x_o)
        mean, sd = moments(points, problem.log_posterior)
        tuned_mean, tuned_sd = moments(points, estimates.logsumexp(0) + problem.log_prior)
        shifts += ((tuned_mean - mean) / sd).abs().tolist()
        ratios += (tuned_sd / sd).tolist()
    sizes = [tuning.ensemble_size for tuning in tunings]
    print(
        f"{name:<24}{'/'.join(sorted({type(t.estimator).__name__ for t in tunings})):<16}"
        f"M {min(sizes)}-{max(sizes)}, largest shift {max(shifts):.2f} SD, "
        f"SD ratio {min(ratios):.2f}-{max(ratios):.2f}, "
        f"{statistics.median(t.num_simulations for t in tunings):,.0f} simulations, "
        f"{sum(bool(t.problems) for t in tunings)} warned",
        flush=True,
    )
    if points.shape[1] > 1:
        print(f"{'':<24}exact mean {mean.tolist()}, SD {sd.tolist()}")


def report_search(seeds: range, device: str) -> None:
    task = lotka_volterra(device=device)
    # The ensemble Kalman filter's posterior.
    mean, sd = task.theta_true.new_tensor([[0.99, 0.00496, 0.588], [0.029, 0.000132, 0.0166]])
    for seed in seeds:
        started = time.process_time()
        tuning = tune(task.simulator, task.prior, task.x_o, seed=seed)
        print(
            f"Lotka-Volterra, seed {seed}: {((tuning.theta - mean) / sd).abs().max():.1f} SD away, "
            f"{type(tuning.estimator).__name__}, M {tuning.ensemble_size}, noise "
            f"{tuning.log_likelihood_sd:.2f}, {tuning.num_simulations:,} simulations, "
            f"{time.process_time() - started:.1f} CPU s, {len(tuning.problems)} warnings",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seeds", type=int, default=5, help="twice as many for Lotka-Volterra")
    parser.add_argument("--only", default="", help="run the problems whose names hold this")
    arguments = parser.parse_args()
    device, seeds = arguments.device, range(arguments.seeds)
    wide = Normal(torch.zeros(1, device=device), 10.0)
    laws = {
        "precise mean": (lambda t: Normal(t, 0.01), 3.0, 0.07, (1, 1)),
        "mean of 20 values": (lambda t: Normal(t, 1.0), 3.0, 1.5, (1, 20)),
        "noise level, 20 trials": (lambda t: Normal(0.0, t.exp()), -3.0, 1.1, (20, 1)),
        "Poisson(3), 20 trials": (lambda t: Poisson(t.exp().clamp(max=1e9)), 1.1, 0.9, (20, 1)),
        "Bernoulli, 30 trials": (lambda t: Bernoulli(logits=t), 0.0, 2.5, (30, 1)),
    }
    problems: dict[str, Callable[[], Problem]] = {
        name: lambda law=law, rest=rest: independent(law, wide, *rest, device)
        for name, (law, *rest) in laws.items()
    }
    problems["AR(1), 150 steps"] = lambda: autoregression(device)
    problems["epidemic"] = lambda: epidemic(device)
    warnings.simplefilter("ignore")  # they are counted instead
    for name, build in problems.items():
        if arguments.only in name:
            report_accuracy(name, build, seeds)
    if arguments.only in "Lotka-Volterra":
        report_search(range(2 * arguments.seeds), device)


if __name__ == "__main__":
    main()
