"""Bias and noise of LocalKalmanABC on series whose ABC likelihood is known exactly.

python examples/benchmarks/local_accuracy.py [--only ricker] [--device cpu]
"""

import argparse
import math
import time
from dataclasses import dataclass, field

import local_series as series
import torch

from torch_enkiabc import IEnKIABC, LocalKalmanABC


@dataclass
class Case:
    name: str
    model: series.Chain | series.Linear
    theta: float
    epsilon: float
    options: dict = field(default_factory=dict)
    missing: float = 0.0
    num_data_sets: int = 10
    repeats: int = 10


CASES = [
    Case("autoregression", series.autoregression(50), 0.7, 0.1),
    Case("autoregression, 1,000 steps", series.autoregression(1000), 0.7, 0.1, {}, 0.0, 5, 4),
    Case("double well", series.double_well(), 1.5, 0.1),
    Case("double well, wide kernel", series.double_well(), 1.5, 1.0),
    Case("ricker", series.ricker(), 2.6, 0.05),
    Case("ricker, 30% missing", series.ricker(), 2.6, 0.05, missing=0.3),
    Case("branching", series.branching(), 1.05, 1.0, {"transform": "log1p"}),
    Case("ring of 10", series.ring(10), 0.6, 0.1),
    Case("ring of 40", series.ring(40, 10), 0.6, 0.1),
    Case("hidden state", series.hidden_state(), 0.9, 0.1),
    Case("hidden state, order 4", series.hidden_state(), 0.9, 0.1, {"order": 4}),
    Case("switching", series.switching(), 0.8, 0.1),
]


def exact(case, theta, data):
    return torch.stack([case.model.log_likelihood(theta, x_o, case.epsilon) for x_o in data])


def measure(case, device):
    """Each estimator's bias, SD, posterior shift and milliseconds."""
    torch.manual_seed(0)
    theta = torch.tensor(case.theta, dtype=torch.float64, device=device)
    data = case.model(theta.expand(case.num_data_sets, 1))
    data += case.epsilon * torch.randn_like(data)
    data[torch.rand_like(data) < case.missing] = math.nan

    # The exact likelihood's curvature gives a typical posterior SD.
    below, centre, above = (exact(case, theta + step, data) for step in (-0.01, 0.0, 0.01))
    posterior_sd = 0.01 / (2 * centre - below - above).mean().sqrt()
    thetas = torch.stack([theta - 2 * posterior_sd, theta, theta + 2 * posterior_sd])
    truth = torch.stack([exact(case, value, data) for value in thetas])

    batch = (3, case.num_data_sets, case.repeats)
    rows = thetas.view(3, 1, 1, 1).expand(*batch, 1)
    paired = data[None, :, None].expand(*batch, *data.shape[1:])
    shared = {"simulator": case.model, "epsilon": case.epsilon}
    for estimator in (
        LocalKalmanABC(**shared, stationary=True, **case.options),
        LocalKalmanABC(**shared, **case.options),
        IEnKIABC(**shared, shifter="square_root"),
    ):
        estimator.log_likelihood(thetas[:1], data[0])  # compiles
        started = time.process_time()
        errors = estimator.estimate(rows, paired, paired=True).log_likelihood - truth[..., None]
        milliseconds = 1000 * (time.process_time() - started) / errors.numel()
        # A bias that rises by b over one posterior SD moves the posterior's mean by b SDs.
        shift = ((errors[2] - errors[0]).mean(1) / 4).square().mean().sqrt()
        yield errors[1].mean(), errors[1].var(1).mean().sqrt(), shift, milliseconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    print("Each cell: bias in nats, SD in nats, shift of the posterior mean in SDs, CPU ms")
    print(f"{'':28} | {'stationary=True':^31} | {'stationary=False':^31} | {'one Gaussian':^31}")
    for case in CASES:
        if arguments.only in case.name:
            cells = (
                " ".join(f"{float(value):7.2f}" for value in figures)
                for figures in measure(case, arguments.device)
            )
            print(f"{case.name:28}", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
