"""Figure 2: the SD of each log-likelihood estimate on the Lotka–Volterra model, at the true θ."""

from functools import partial

from _shared import (
    lotka_volterra_estimators,
    new_figure,
    parse_options,
    print_table,
    save,
    show_curves,
    timed,
)
from torch import Tensor

from torch_enkiabc import LikelihoodEstimator
from torch_enkiabc.models import lotka_volterra

TOLERANCES = (100.0, 10.0, 1.0, 0.1, 0.01)
TARGETS = (1, 2, 5, 10, 20, 50, 100, 200)
SIGNIFICANCE = 0.1


def main() -> None:
    options = parse_options(__doc__, repeats=(20, 200), cap=(10_000, 10_000))
    task = lotka_volterra(max_population=options.cap, device=options.device)
    theta = task.theta_true.expand(options.repeats, -1)
    task.simulator(theta)  # loads the compiled simulator, which must not be timed

    def repeat(estimator: LikelihoodEstimator) -> tuple[Tensor, float]:
        return timed(partial(estimator, theta, task.x_o, seed=0))

    runs: dict[str, list[tuple[Tensor, float]]] = {}
    for epsilon in TOLERANCES:
        for name, estimator in lotka_volterra_estimators(task, epsilon, SIGNIFICANCE).items():
            runs.setdefault(name, []).append(repeat(estimator))
    by_targets: dict[str, list[Tensor]] = {"sIEnKI-ABC": [], "sIEnKI-ABCpath": []}
    for num_targets in TARGETS:
        estimators = lotka_volterra_estimators(task, 0.1, SIGNIFICANCE, num_targets)
        for name, row in by_targets.items():
            row.append(repeat(estimators[name])[0])

    figure = new_figure(1, 2, (4.8, 4.2))
    by_tolerance = {name: [values for values, _ in row] for name, row in runs.items()}
    panels = [
        ("2a. M = 100, T = 100", "ε", TOLERANCES, by_tolerance),
        ("2b. M = 100, ε = 0.1", "T", TARGETS, by_targets),
    ]
    for axis, (title, label, positions, rows) in zip(figure.axes, panels, strict=True):
        sds = {name: [values.std().item() for values in row] for name, row in rows.items()}
        means = {name: [values.mean().item() for values in row] for name, row in rows.items()}
        show_curves(axis, title, (label, "SD of the log-likelihood"), positions, sds)
        print_table(f"{title}: mean against {label}", positions, means)
    costs = {name: [1e3 * s / options.repeats for _, s in row] for name, row in runs.items()}
    print_table("Processor milliseconds for each estimate, against ε", TOLERANCES, costs)
    save(figure, options.output / "paper_lotka_volterra.png")


if __name__ == "__main__":
    main()
