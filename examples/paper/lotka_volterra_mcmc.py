"""Figure 3 and Table 1: posteriors and multiESS on the Lotka–Volterra model.

The sampler is the paper's: a Gaussian random walk from the true θ, whose covariance is fixed after
a pilot of `--warmup` steps in each chain. `--steps` counts the later steps of all chains together,
for each estimator and ε; IEnKI-ABC, which mixes slowly, gets `--factor` times as many. A second
call resumes or extends the chains in the output directory.
"""

import argparse
import math
import sys
import warnings

import torch
from _shared import STYLES, lotka_volterra_estimators, new_figure, parse_options, print_table, save
from torch import Tensor

from torch_enkiabc import ConvergenceWarning, PosteriorRun, sample_posterior
from torch_enkiabc.models import Task, lotka_volterra

TOLERANCES = (10.0, 0.1)
METHODS = ("ABC", "SL", "PF", "sEnKF", "sIEnKI-ABCskip")
SIGNIFICANCE = 0.01
# The paper reports no multiESS below this, where it cannot be estimated.
MIN_ESS = 50


def run_all(task: Task, epsilon: float, options: argparse.Namespace) -> dict[str, PosteriorRun]:
    estimators = lotka_volterra_estimators(task, epsilon, SIGNIFICANCE)
    runs = {}
    for name in METHODS:
        print(f"ε = {epsilon:g}, {name}", flush=True)
        steps = options.steps * (options.factor if "IEnKI" in name else 1)
        # Chains that stick are a result here, and the table shows them.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            runs[name] = sample_posterior(
                estimators[name],
                task.prior,
                task.x_o,
                num_samples=math.ceil(steps / options.chains),
                warmup_steps=options.warmup,
                num_chains=options.chains,
                initial_theta=task.theta_true,
                proposal="random_walk",
                names=task.names,
                seed=0,
                progress=sys.stderr.isatty(),
                checkpoint=options.output
                / f"{name}_{epsilon:g}_{options.chains}_{options.warmup}.npz",
            )
    return runs


def table_row(run: PosteriorRun) -> list[object]:
    draws, ess = run.samples.flatten(0, 1).cpu(), run.multivariate_ess
    sizes = [round(ess), round(ess * 1e6 / len(draws))] if ess >= MIN_ESS else [f"<{MIN_ESS}", ""]
    moments = [f"{values.mean():.4g} ± {values.std():.2g}" for values in draws.T]
    return [*sizes, f"{run.acceptance_rate.mean():.1%}", f"{run.r_hat.max():.2f}", *moments]


def density(values: Tensor, grid: Tensor, ess: float) -> Tensor:
    """A Gaussian kernel estimate, whose width follows the effective size."""
    points, repeats = values.unique(return_counts=True)
    width = 1.06 * values.std() * ess**-0.2
    kernel = torch.distributions.Normal(0, width).log_prob
    return torch.stack([(kernel(x - points).exp() * repeats).sum() for x in grid]) / len(values)


def main() -> None:
    options = parse_options(
        __doc__, steps=(3200, 1_000_000), warmup=(100, 400), chains=(8, 8), factor=(1, 1)
    )
    task = lotka_volterra(device=options.device)
    figure = new_figure(2, 3, (3.1, 2.7))
    for row, epsilon in enumerate(TOLERANCES):
        runs = run_all(task, epsilon, options)
        columns = ["multiESS", "per 10⁶ steps", "accepted", "R-hat", *task.names]
        rows = {name: table_row(run) for name, run in runs.items()}
        print_table(f"Table 1, ε = {epsilon:g}, {options.steps:,} steps", columns, rows)
        mixed = {name: run for name, run in runs.items() if run.multivariate_ess >= MIN_ESS}
        for index, axis in enumerate(figure.axes[3 * row : 3 * row + 3]):
            truth = task.theta_true[index].item()
            grid = torch.linspace(0.78 * truth, 1.15 * truth, 200, dtype=torch.float64)
            for name, run in mixed.items():
                curve = density(run.samples[..., index].flatten().cpu(), grid, run.multivariate_ess)
                axis.plot(grid, curve, label=name, **STYLES[name] | {"marker": ""})
            axis.axvline(truth, color="#777777", linewidth=0.8)
            axis.set(xlabel=task.names[index], yticks=[])
            axis.locator_params("x", nbins=4)
        first = figure.axes[3 * row]
        first.set_ylabel(f"density, ε = {epsilon:g}")
        if stuck := [name for name in runs if name not in mixed]:
            first.set_title(f"Too few effective draws: {', '.join(stuck)}", loc="left", fontsize=9)
        if mixed:
            first.legend(frameon=False, fontsize=7, loc="upper left")
    save(figure, options.output / "paper_posteriors.png")


if __name__ == "__main__":
    main()
