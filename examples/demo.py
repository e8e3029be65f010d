"""Predator and prey: a posterior from 2,000 paths, and the paper's chain from there.

`infer` starts from the prior, which spans eight e-folds in each rate. The IEnKI-ABC chain then
simulates afresh at every step. It allows an error of 20 animals in each count, so its posterior is
a little wider. examples/paper/lotka_volterra_mcmc.py has the paper's own settings.
"""

import argparse
from pathlib import Path

from torch_enkiabc import IEnKIABC, infer, sample_posterior
from torch_enkiabc.models import lotka_volterra
from torch_enkiabc.plots import plot_pairs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--max-simulations", type=int, default=2000, help="for infer")
parser.add_argument("--min-ess", type=int, default=200, help="for the chains")
parser.add_argument("--output", type=Path, default=Path("output/demo.png"))
arguments = parser.parse_args()

task = lotka_volterra()
problem, options = (task.prior, task.x_o), {"names": task.names, "seed": 0}

print("Emulation, from the prior", flush=True)
run = infer(task.simulator, *problem, max_simulations=arguments.max_simulations, **options)
print(run.summary(truth=task.theta_true))

print("\nIEnKI-ABC, from that posterior", flush=True)
estimator = IEnKIABC(task.simulator, epsilon=20, num_simulations=100, shifter="square_root")
chains = sample_posterior(
    estimator, *problem, initial_theta=run, num_samples=100, min_ess=arguments.min_ess, **options
)
print(chains.summary(truth=task.theta_true))

arguments.output.parent.mkdir(parents=True, exist_ok=True)
figure = plot_pairs({"infer": run, "IEnKI-ABC": chains}, truth=task.theta_true)
figure.savefig(arguments.output, dpi=110)
print(f"\nSaved the posterior plot to {arguments.output}")
