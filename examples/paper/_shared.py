"""What the paper's scripts share: options, stored results, estimators and the figures' style."""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_enkiabc import (
    ABC,
    EnsembleKalmanFilter,
    IEnKIABC,
    LikelihoodEstimator,
    ParticleFilter,
    SyntheticLikelihood,
)
from torch_enkiabc.models import Task

SHIFTERS = {"s": "stochastic", "r": "square_root", "a": "adjustment"}

# Okabe and Ito's colours. A method keeps its look in every figure.
STYLES: dict[str, dict[str, Any]] = {
    "ABC": {"color": "#222222", "marker": "x"},
    "SL": {"color": "#E69F00", "marker": "s", "markersize": 7, "fillstyle": "none"},
    "PF": {"color": "#CC79A7", "marker": "v"},
    "sEnKF": {"color": "#009E73", "marker": "o"},
    "rEnKF": {"color": "#009E73", "marker": "^", "linestyle": "--"},
    "aEnKF": {"color": "#009E73", "marker": "+", "linestyle": ":"},
    "sIEnKI-ABC": {"color": "#0072B2", "marker": "o"},
    "sIEnKI-ABCskip": {"color": "#0072B2", "marker": "d", "linestyle": "--"},
    "sIEnKI-ABCpath": {"color": "#56B4E9", "marker": "o"},
    "rIEnKI-ABC": {"color": "#D55E00", "marker": "^", "linestyle": ":"},
    "rIEnKI-ABCpath": {"color": "#D55E00", "marker": "^", "linestyle": "--"},
    "aIEnKI-ABC": {"color": "#CC79A7", "marker": "+", "markersize": 9, "linestyle": "none"},
}


def parse_options(description: str | None, **sizes: tuple[int, int]) -> argparse.Namespace:
    """Read the command line. Each of `sizes` is an option, with its quick and full default."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--full", action="store_true", help="the full size, not the quick one")
    for name, (quick, full) in sizes.items():
        parser.add_argument(f"--{name}", type=_positive, help=f"quick: {quick:,}; full: {full:,}")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--output", type=Path, default="output/paper", help="a directory")
    options = parser.parse_args()
    for name, defaults in sizes.items():
        setattr(options, name, getattr(options, name) or defaults[options.full])
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def timed(compute: Callable[[], Tensor]) -> tuple[Tensor, float]:
    """The result, on the CPU, and the processor's seconds."""
    start = time.process_time()
    result = compute().cpu()
    return result, time.process_time() - start


@dataclass(frozen=True)
class WithNoise:
    """A simulator whose output is measured with Gaussian noise, as the paper's SL needs."""

    simulator: Callable[[Tensor], Tensor]
    sd: float

    def __call__(self, theta: Tensor) -> Tensor:
        output = self.simulator(theta).double()
        return output + self.sd * torch.randn_like(output)


def lotka_volterra_estimators(
    task: Task, epsilon: float, significance: float, num_targets: int = 100
) -> dict[str, LikelihoodEstimator]:
    """The paper's estimators under its own labels, each with M = 100."""

    def ienki_abc(**options: Any) -> IEnKIABC:
        return IEnKIABC(task.simulator, epsilon=epsilon, num_targets=num_targets, **options)

    filters = {
        f"{letter}EnKF": EnsembleKalmanFilter(task.state_space, epsilon=epsilon, shifter=shifter)
        for letter, shifter in SHIFTERS.items()
    }
    return {
        "ABC": ABC(task.simulator, epsilon=epsilon),
        "SL": SyntheticLikelihood(WithNoise(task.simulator, epsilon)),
        "PF": ParticleFilter(task.state_space, epsilon=epsilon),
        **filters,
        "sIEnKI-ABC": ienki_abc(skip_significance=None),
        "sIEnKI-ABCpath": ienki_abc(method="path"),
        "sIEnKI-ABCskip": ienki_abc(skip_significance=significance),
        "rIEnKI-ABC": ienki_abc(shifter="square_root"),
    }


def print_table(title: str, columns: Sequence[Any], rows: Mapping[str, Sequence[Any]]) -> None:
    """Print Markdown, with numbers to four significant digits."""

    def cell(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    lines += [[label, *values] for label, values in rows.items()]
    print(f"\n{title}\n")
    print("\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines), flush=True)


def new_figure(rows: int, columns: int, panel: tuple[float, float] = (4.6, 3.5)) -> Figure:
    size = (columns * panel[0], rows * panel[1])
    figure, _ = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure


def show_curves(
    axis: Axes,
    title: str,
    labels: tuple[str, str],
    positions: Sequence[float],
    curves: Mapping[str, Sequence[float]],
) -> None:
    """Print the curves as a table, and draw them on logarithmic axes."""
    print_table(f"{title}: {labels[1]} against {labels[0]}", positions, curves)
    for name, values in curves.items():
        axis.loglog(positions, values, label=name, **{"markersize": 4} | STYLES.get(name, {}))
    axis.set(xlabel=labels[0], ylabel=labels[1])
    axis.set_title(title, loc="left", fontsize=10)
    axis.legend(frameon=False, fontsize=8, ncols=1 + (len(curves) > 5))


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=90)
    pyplot.close(figure)
    print(f"\nWrote {path}")
