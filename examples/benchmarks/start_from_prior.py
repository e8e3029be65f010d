"""How often `sample_posterior` finds the Lotka–Volterra posterior with no starting value.

The prior spans e⁻⁶ to e² in each rate. A seed succeeds if every chain's mean is within 15% of
the true θ; the posterior's SD is about 3%, and the nearest false mode is over 100% away.
"""

import argparse
import warnings

from torch_enkiabc import ConvergenceWarning, IEnKIABC, LocalKalmanABC, sample_posterior
from torch_enkiabc.models import lotka_volterra

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--estimator", choices=["paper", "local"], default="paper")
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--device", default="cpu")
arguments = parser.parse_args()

task = lotka_volterra(device=arguments.device)
estimator = (
    IEnKIABC(task.simulator, epsilon=0.1)
    if arguments.estimator == "paper"
    else LocalKalmanABC(task.simulator, epsilon=0.1, stationary=True, transform="log1p")
)
warnings.simplefilter("ignore", ConvergenceWarning)  # these runs only locate the posterior

successes = 0
for seed in range(arguments.seeds):
    run = sample_posterior(
        estimator, task.prior, task.x_o, num_samples=50, warmup_steps=50, seed=seed, progress=False
    )
    error = (run.samples.mean(1) / task.theta_true - 1).abs().max().item()
    successes += error < 0.15
    print(
        f"seed {seed}: worst chain off by {error:.1%}, {run.num_simulations:,} simulations, "
        f"{run.seconds:.0f} s",
        flush=True,
    )
print(f"Found the posterior on {successes} of {arguments.seeds} seeds")
