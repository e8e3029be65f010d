"""NPE, NLE and IEnKI-ABC from one script, overlaid on the exact posterior.

The simulator is a decay curve with an unknown amplitude and rate, seen through Gaussian noise.
The three methods differ only in the line that builds `inference`.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sbi.inference import NLE, NPE
from sbi.utils import BoxUniform
from sbi.utils.metrics import c2st
from sbi.utils.tracking import TensorBoardTracker
from torch.utils.tensorboard import SummaryWriter

from torch_enkiabc.plots import plot_pairs
from torch_enkiabc_sbi import PseudoMarginalInference

TIMES = torch.linspace(0.0, 3.0, 6)
NOISE = 0.15
PRIOR = BoxUniform(torch.tensor([0.0, 0.0]), torch.tensor([5.0, 3.0]))
TRUTH = torch.tensor([1.5, 0.9])


def curve(theta):
    return theta[:, :1] * torch.exp(-theta[:, 1:] * TIMES)


def simulator(theta):
    return curve(theta) + NOISE * torch.randn(len(theta), len(TIMES))


def exact_draws(x_o, num_draws):
    """Prior draws, resampled by the likelihood that the three methods are not told."""
    theta = PRIOR.sample((2_000_000,))
    weights = (-0.5 * ((curve(theta) - x_o) / NOISE).square().sum(1)).softmax(0)
    return theta[weights.multinomial(num_draws, replacement=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=2000, help="for training")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--epochs", type=int, default=1000, help="at most")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    tracker = TensorBoardTracker(SummaryWriter(options.output / "sbi-logs"))

    torch.manual_seed(options.seed)
    x_o = simulator(TRUTH[None])
    theta = PRIOR.sample((options.simulations,))
    x = simulator(theta)
    draws = {"exact": exact_draws(x_o, options.samples)}
    methods = {
        "NPE": NPE(PRIOR, tracker=tracker, show_progress_bars=False),
        "NLE": NLE(PRIOR, tracker=tracker, show_progress_bars=False),
        "IEnKI-ABC": PseudoMarginalInference(PRIOR, simulator),
    }
    rows = []
    for name, inference in methods.items():
        started = time.process_time()
        inference.append_simulations(theta, x).train(max_num_epochs=options.epochs)
        posterior = inference.build_posterior().set_default_x(x_o)
        draws[name] = posterior.sample((options.samples,), show_progress_bars=False)
        seconds, cost = time.process_time() - started, len(x)
        if isinstance(inference, PseudoMarginalInference):
            cost += inference.tuning.num_simulations + posterior.last_run.num_simulations
        rows.append(
            f"{name:<10}{c2st(draws[name], draws['exact']):>6.2f}{cost:>13,}{seconds:>13.1f}"
        )

    print(f"\n{'':<10}{'C2ST':>6}{'simulations':>13}{'CPU seconds':>13}", *rows, sep="\n")
    print("C2ST is 0.5 for draws that a classifier cannot tell from exact ones.")
    figure = plot_pairs(draws, truth=TRUTH, names=["amplitude", "rate"])
    figure.savefig(options.output / "sbi_comparison.png", dpi=110)
    plt.close(figure)
    print(f"Wrote {options.output / 'sbi_comparison.png'}")


if __name__ == "__main__":
    main()
