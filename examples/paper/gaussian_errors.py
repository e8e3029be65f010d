"""Figures 1 and 4: errors on s ~ N(θ, 1), where the ABC likelihood N(0 | 0, 1 + ε²) is known.

Errors are those of the log-likelihood. Every estimator gets the same simulations. Bias, SD and
RMSE go to gaussian_errors.csv; with `--full`, for the paper's whole grid of ε, M and T.
"""

import csv
import math
from functools import partial
from itertools import product
from typing import NamedTuple

import torch
from _shared import SHIFTERS, new_figure, parse_options, save, show_curves, timed
from torch import Tensor

from torch_enkiabc import ABC, IEnKIABC, SyntheticLikelihood, ienki
from torch_enkiabc.models import gaussian

TOLERANCES = (0.1, 0.01, 0.001, 0.0001)
SIZES = (10, 50, 100, 200)
TARGETS = (1, 2, 5, 10, 20)
PATH_TARGETS = (5, 10, 20, 50, 100, 200)
DIRECT = ("ABC", "SL", "sIEnKI-ABC", "rIEnKI-ABC")
PATH = ("sIEnKI-ABCpath", "rIEnKI-ABCpath")


class Setting(NamedTuple):
    method: str
    epsilon: float = 0.01
    size: int = 200
    targets: int = 5


class Error(NamedTuple):
    bias: float
    sd: float
    rmse: float
    seconds: float  # for each estimate


def estimates(setting: Setting, ensembles: Tensor) -> Tensor:
    """One log-likelihood for each of the ensembles `(repeats, M, 1)`."""
    method, epsilon, _, targets = setting
    simulator, x_o = gaussian().simulator, ensembles.new_zeros(1)
    if method == "ABC":
        return ABC(simulator, epsilon=epsilon).log_likelihood_from_ensemble(ensembles, x_o)
    if method == "SL":  # its model is N(θ, 1 + ε²)
        widened = ensembles * math.hypot(1, epsilon)
        return SyntheticLikelihood(simulator).log_likelihood_from_ensemble(widened, x_o)
    options = {"shifter": SHIFTERS[method[0]], "num_targets": targets, "skip_significance": None}
    if method[0] != "s" and method not in PATH:
        # IEnKIABC would use its closed form here. Taking the steps tests that T has no effect.
        return ienki(ensembles, torch.clone, x_o, epsilon**2, **options).log_evidence
    kind = "path" if method in PATH else "direct"
    estimator = IEnKIABC(simulator, epsilon=epsilon, method=kind, **options)
    return estimator.log_likelihood_from_ensemble(ensembles, x_o)


def measure(setting: Setting, repeats: int, device: torch.device) -> Error:
    task = gaussian(device=device)
    torch.manual_seed(0)
    ensembles = task.simulator(task.theta_true.double().expand(repeats * setting.size, 1))
    values, seconds = timed(partial(estimates, setting, ensembles.view(repeats, -1, 1)))
    errors = values - task.log_likelihood(task.theta_true, task.x_o, setting.epsilon).item()
    figures = errors.mean(), errors.std(), errors.square().mean().sqrt()
    return Error(*(figure.item() for figure in figures), seconds / repeats)


def main() -> None:
    options = parse_options(__doc__, repeats=(100, 1000))
    errors: dict[Setting, Error] = {}

    def error(setting: Setting) -> Error:
        if setting not in errors:
            errors[setting] = measure(setting, options.repeats, options.device)
        return errors[setting]

    def panel(axis, title, label, field, values, methods, **fixed):
        curves = {
            method: [error(Setting(method, **fixed, **{field: value})).rmse for value in values]
            for method in methods
        }
        show_curves(axis, title, (label, "RMSE"), values, curves)

    figure = new_figure(1, 2)
    panel(figure.axes[0], "1a. M = 200, T = 5", "ε", "epsilon", TOLERANCES, DIRECT)
    shifted = [f"{letter}IEnKI-ABC" for letter in SHIFTERS]
    panel(figure.axes[1], "1b. M = 200, ε = 0.01", "T", "targets", TARGETS, shifted)
    save(figure, options.output / "paper_gaussian.png")

    figure = new_figure(2, 2)
    by_size, by_tolerance, by_targets, by_cost = figure.axes
    panel(by_size, "4a. ε = 0.01, T = 5", "M", "size", SIZES, DIRECT)
    panel(by_tolerance, "4b. M = 200, T = 200", "ε", "epsilon", TOLERANCES, PATH, targets=200)
    panel(by_targets, "4c. M = 200, ε = 0.01", "T", "targets", PATH_TARGETS, PATH)
    on_path = {name: [error(Setting(name, targets=t)) for t in PATH_TARGETS] for name in PATH}
    costs = {name: [each.rmse**2 * each.seconds for each in row] for name, row in on_path.items()}
    show_curves(by_cost, "4d. M = 200, ε = 0.01", ("T", "MSE × seconds"), PATH_TARGETS, costs)
    save(figure, options.output / "paper_gaussian_appendix.png")

    if options.full:
        for method in (*DIRECT, *PATH):
            targets = PATH_TARGETS if method in PATH else (5, 10, 20) if "EnKI" in method else (5,)
            for values in product(TOLERANCES, SIZES, targets):
                error(Setting(method, *values))
    with (options.output / "gaussian_errors.csv").open("w", newline="") as file:
        rows = [setting + result for setting, result in sorted(errors.items())]
        csv.writer(file).writerows([Setting._fields + Error._fields, *rows])


if __name__ == "__main__":
    main()
