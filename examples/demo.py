"""The Lotka–Volterra posterior, by the paper's estimator and by the local one.

Both use the paper's settings: ε = 0.1, 100 simulations an estimate, and a start at the true θ.
The paper's estimator is so noisy there that its chains stick, and the run warns of it.
"""

import argparse
from pathlib import Path

from torch_enkiabc import IEnKIABC, LocalKalmanABC, sample_posterior
from torch_enkiabc.models import lotka_volterra
from torch_enkiabc.plots import plot_pairs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--num-samples", type=int, default=15_000, help="for each IEnKI-ABC chain")
parser.add_argument("--warmup-steps", type=int, default=500)
parser.add_argument("--output", type=Path, default=Path("output/demo.png"))
arguments = parser.parse_args()

task = lotka_volterra()
settings = {"epsilon": 0.1, "num_simulations": 100}
# The local estimate is far less noisy, so its chains need fewer steps.
methods = {
    "IEnKI-ABC": (IEnKIABC(task.simulator, **settings), arguments.num_samples),
    "Local Kalman ABC": (
        LocalKalmanABC(task.simulator, stationary=True, transform="log1p", **settings),
        max(1, arguments.num_samples // 10),
    ),
}

runs = {}
for label, (estimator, num_samples) in methods.items():
    print(f"\n{label}", flush=True)
    runs[label] = sample_posterior(
        estimator,
        task.prior,
        task.x_o,
        num_samples=num_samples,
        warmup_steps=arguments.warmup_steps,
        initial_theta=task.theta_true,
        names=task.names,
        seed=0,
    )
    print(runs[label].summary(truth=task.theta_true))

arguments.output.parent.mkdir(parents=True, exist_ok=True)
plot_pairs(runs, truth=task.theta_true).savefig(arguments.output, dpi=110)
print(f"\nSaved the posterior plot to {arguments.output}")
