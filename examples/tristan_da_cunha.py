"""A common-cold outbreak on Tristan da Cunha, from the prior to a predictive check.

The black-box posterior is compared with a particle filter's, which needs the model's inner state.
`torch_enkiabc.models.sir` describes the model and credits the data.
"""

import argparse
from pathlib import Path

from torch_enkiabc import (
    IEnKIABC,
    LocalKalmanABC,
    ParticleFilter,
    check_observation,
    sample_posterior,
    tune,
)
from torch_enkiabc.models import sir
from torch_enkiabc.plots import plot_ensemble, plot_pairs, plot_predictive, plot_trace

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--num-samples", type=int, default=4000, help="for each chain")
parser.add_argument("--warmup-steps", type=int, default=300)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plots")
arguments = parser.parse_args()

task = sir()
days, columns = range(1, 22), ["infected", "recovered"]
print(check_observation(task.simulator, task.x_o, prior=task.prior, names=columns, seed=0))

tuning = tune(task.simulator, task.prior, task.x_o, seed=0)
print(f"\n{tuning}")

estimators = {
    "tuned": tuning.estimator,
    # Small counts are far from Gaussian. Allowing an error of one person smooths them.
    "local, ε = 1": LocalKalmanABC(task.simulator, epsilon=1, stationary=True, num_simulations=200),
    "particle filter": ParticleFilter(task.state_space, epsilon=0.4, num_simulations=1500),
}
runs = {}
for label, estimator in estimators.items():
    runs[label] = sample_posterior(
        estimator,
        task.prior,
        task.x_o,
        num_samples=arguments.num_samples,
        warmup_steps=arguments.warmup_steps,
        initial_theta=tuning.theta,
        names=task.names,
        seed=0,
    )
    print(f"\n{label}\n{runs[label].summary()}", flush=True)

print("\nAgainst the particle filter: shift of the mean in its SDs, and ratio of SDs")
reference = runs["particle filter"].samples.flatten(0, 1)
for label in list(runs)[:-1]:
    draws = runs[label].samples.flatten(0, 1)
    shifts = (draws.mean(0) - reference.mean(0)) / reference.std(0)
    ratios = draws.std(0) / reference.std(0)
    for name, shift, ratio in zip(task.names, shifts, ratios, strict=True):
        print(f"{label:<14}{name:<21}{shift:+.2f}  {ratio:.2f}")

run = runs["local, ε = 1"]
print(f"\n{check_observation(task.simulator, task.x_o, theta=run, names=columns, seed=0)}")
figures = {
    "pairs": plot_pairs(runs),
    "trace": plot_trace(run),
    "predictive": plot_predictive(run, task.simulator, task.x_o, times=days, names=columns, seed=0),
    "ensemble": plot_ensemble(
        IEnKIABC(task.simulator, epsilon=1),
        tuning.theta,
        task.x_o,
        times=days,
        names=columns,
        seed=0,
    ),
}
arguments.output.mkdir(parents=True, exist_ok=True)
for name, figure in figures.items():
    figure.savefig(arguments.output / f"tristan_{name}.png", dpi=90)
print(f"Saved the plots in {arguments.output}")
