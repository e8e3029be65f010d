"""sbi's methods, with the flows that the sbibm paper chose for each."""

import time
from functools import partial

import torch
from sbi.inference import NLE, NPE, SMCABC
from sbi.inference.posteriors.posterior_parameters import MCMCPosteriorParameters
from sbi.neural_nets import likelihood_nn, posterior_nn

from .problem import NUM_DRAWS, Outcome, Problem

NUM_ROUNDS = 3


class _NoTracker:
    """Keeps sbi from writing TensorBoard logs, which would count as training time."""

    log_dir = None

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *args, **kwargs: None


def _slice_sampler() -> MCMCPosteriorParameters:
    # A flow costs little more for 100 chains than for sbi's default of 20. sbi counts warm-up
    # in thinned steps, so this is 51 sweeps, after the 50 in which it tunes the slices.
    return MCMCPosteriorParameters(
        num_chains=100,
        thin=3,
        warmup_steps=17,
        init_strategy_parameters={"num_candidate_samples": 1000},
    )


def _neural(problem: Problem, budget: int, *, likelihood: bool, num_rounds: int) -> Outcome:
    x_o = problem.x_o.float().reshape(1, -1)
    shared = {"device": str(x_o.device), "tracker": _NoTracker(), "show_progress_bars": False}
    if likelihood:
        flow = likelihood_nn("maf", hidden_features=max(50, 2 * x_o.numel()))
        trainer = NLE(problem.prior, flow, **shared)
    else:
        flow = posterior_nn("nsf", embedding_net=problem.embedding())
        trainer = NPE(problem.prior, flow, **shared)

    size, training_seconds, posterior = budget // num_rounds, 0.0, None
    for _ in range(num_rounds):
        if posterior is None:
            theta = problem.prior.sample((size,))
        else:
            theta = posterior.sample((size,), show_progress_bars=False)
        x = problem.simulator(theta).float().flatten(1)
        trainer.append_simulations(theta, x, **({} if likelihood else {"proposal": posterior}))
        start = time.process_time()
        # sbi's batches of 200 would spend a large budget on Python's overhead.
        trainer.train(training_batch_size=min(max(200, budget // 50), 1000))
        training_seconds += time.process_time() - start
        options = {"posterior_parameters": _slice_sampler()} if likelihood else {}
        posterior = trainer.build_posterior(**options).set_default_x(x_o)
    draws = posterior.sample((NUM_DRAWS,), show_progress_bars=False)
    return Outcome(draws, size * num_rounds, training_seconds)


def smc_abc(problem: Problem, budget: int) -> Outcome:
    """Population ABC on standardised data, smoothed by a kernel density estimate."""
    pilot = problem.simulator(problem.prior.sample((200,))).float().flatten(1)
    spread = pilot.std(0).clamp(min=1e-6)
    used = len(pilot)

    def standardised(theta):
        nonlocal used
        used += len(theta)
        return problem.simulator(theta).float().flatten(1) / spread

    remaining = budget - used
    num_particles = 1000 if budget >= 100_000 else 100
    method = SMCABC(
        standardised, problem.prior, simulation_batch_size=1000, show_progress_bars=False
    )
    density = method(
        problem.x_o.float().reshape(1, -1) / spread,
        num_particles=num_particles,
        num_initial_pop=min(5 * num_particles, remaining),
        num_simulations=remaining,
        epsilon_decay=0.2,
        distance_based_decay=True,
        kernel_variance_scale=0.5,
        kde=True,
        kde_sample_weights=True,
        kde_kwargs={
            "bandwidth": "cv",
            "num_cv_partitions": 5,
            "num_cv_repetitions": 2,
            "transform": torch.distributions.biject_to(problem.prior.support).inv,
        },
    )
    return Outcome(density.sample(NUM_DRAWS), used)


RIVALS = {
    "NLE": partial(_neural, likelihood=True, num_rounds=1),
    "NPE": partial(_neural, likelihood=False, num_rounds=1),
    "SNL": partial(_neural, likelihood=True, num_rounds=NUM_ROUNDS),
    "SNPE": partial(_neural, likelihood=False, num_rounds=NUM_ROUNDS),
    "SMC-ABC": smc_abc,
}
