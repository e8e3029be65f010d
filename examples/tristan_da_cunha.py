"""A common-cold outbreak on Tristan da Cunha, from the prior to a checked posterior.

The black-box posterior is compared with a particle filter's, which needs the model's inner state.
`torch_enkiabc.models.sir` describes the model and credits the data.
"""

import argparse
from pathlib import Path

from torch_enkiabc import ParticleFilter, infer, sample_posterior
from torch_enkiabc.models import sir
from torch_enkiabc.plots import plot_calibration, plot_pairs, plot_predictive

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--max-simulations", type=int, default=10_000, help="for infer")
parser.add_argument("--num-samples", type=int, default=2000, help="for each of the filter's chains")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plots")
arguments = parser.parse_args()

task = sir()
problem, options = (task.prior, task.x_o), {"names": task.names, "seed": 0}
run = infer(task.simulator, *problem, max_simulations=arguments.max_simulations, **options)
print(run, flush=True)

# A tolerance below one half admits only the exact counts.
estimator = ParticleFilter(task.state_space, epsilon=0.4, num_simulations=1500)
reference = sample_posterior(
    estimator, *problem, num_samples=arguments.num_samples, initial_theta=run, **options
)
print(f"\nThe particle filter\n{reference.summary()}")

labels = {"times": range(1, 22), "names": ["infected", "recovered"]}
figures = {
    "pairs": plot_pairs({"infer": run, "particle filter": reference}),
    "coverage": plot_calibration(run),
    "predictive": plot_predictive(run, task.simulator, seed=0, **labels),
}
arguments.output.mkdir(parents=True, exist_ok=True)
for name, figure in figures.items():
    figure.savefig(arguments.output / f"tristan_{name}.png", dpi=90)
print(f"Saved the plots in {arguments.output}")
