import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Bernoulli, LogNormal, Normal, Poisson, Uniform

from torch_enkiabc import (
    IEnKIABC,
    LocalKalmanABC,
    ObservationWarning,
    Simulator,
    sample_posterior,
    tune,
)
from torch_enkiabc._runtime._random import seeded
from torch_enkiabc.models import lotka_volterra
from torch_enkiabc.tuning._kernel_width import choose_width, find_resolution

WIDE = Normal(torch.zeros(1), 10.0)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def precise(theta):
    return theta + 0.01 * torch.randn_like(theta)


def difference(theta):
    """Each value is noisy, and θ shows only in their difference."""
    shared = torch.randn_like(theta)
    return torch.cat([shared, shared + theta + 1e-3 * torch.randn_like(theta)], 1)


def simulate(simulator, theta, num_trials=1):
    with seeded(1):
        return simulator(torch.full((num_trials, 1), theta))


def moments(grid, log_density):
    weights = log_density.double().softmax(0)
    mean = weights @ grid.double()
    return float(mean), float((weights @ (grid - mean).square().double()).sqrt())


# The simulator, its exact log-likelihood, θ, the posterior's half-width, and the trials.
EXACT = {
    "precise": (precise, lambda t, x: Normal(t, 0.01).log_prob(x), 3.0, 0.06, 1),
    "difference": (difference, lambda t, x: Normal(t, 1e-3).log_prob(x.diff()), 0.3, 0.006, 1),
    "20 summaries": (
        lambda t: t + torch.randn(len(t), 20),
        lambda t, x: Normal(t, 1).log_prob(x),
        *(3.0, 1.2, 1),
    ),
    "noise level": (
        lambda t: t.exp() * torch.randn_like(t),
        lambda t, x: Normal(0, t.exp()).log_prob(x),
        *(-8.0, 0.9, 20),
    ),
    "counts": (
        lambda t: torch.poisson(t.exp().clamp(max=1e9)),
        lambda t, x: Poisson(t.exp()).log_prob(x),
        *(2.0, 0.6, 10),
    ),
    "yes or no": (
        lambda t: torch.bernoulli(t.sigmoid()),
        lambda t, x: Bernoulli(logits=t).log_prob(x),
        *(0.0, 1.8, 30),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_tuned_posterior_is_the_exact_one(name):
    simulator, log_likelihood, theta, reach, num_trials = EXACT[name]
    x_o = simulate(simulator, theta, num_trials)
    tuning = tune(simulator, WIDE, x_o, seed=0)
    grid = torch.linspace(theta - reach, theta + reach, 31)
    mean, sd = moments(grid, log_likelihood(grid[:, None, None], x_o).sum((1, 2)))
    # A pseudo-marginal chain targets the mean of the likelihood estimate.
    estimates = tuning.estimator(grid[:, None].expand(60, -1, -1), x_o, seed=0)
    tuned_mean, tuned_sd = moments(grid, estimates.logsumexp(0))
    assert tuned_mean == pytest.approx(mean, abs=0.25 * sd)
    assert tuned_sd == pytest.approx(sd, rel=0.1)
    assert float(tuning.theta) == pytest.approx(mean, abs=2 * sd)


def test_from_a_numpy_function_and_scipy_priors_to_the_posterior():
    def measure(theta, rng):
        return rng.normal(theta, [1e-13, 1e7])

    prior = {"tiny": stats.norm(0, 1e-10), "huge": stats.uniform(0, 1e10)}
    x_o = np.array([3e-11, 2e9])
    tuning = tune(Simulator(measure, numpy=True, block_size=10**6), prior, x_o, seed=0)
    assert "tiny = " in str(tuning)
    run = sample_posterior(
        tuning.estimator,
        prior,
        x_o,
        num_samples=300,
        warmup_steps=200,
        initial_theta=tuning.theta,
        progress=False,
        seed=0,
    )
    standard = (run.samples.flatten(0, 1).numpy() - x_o) / [1e-13, 1e7]
    assert standard.mean(0) == pytest.approx([0, 0], abs=0.2)
    assert standard.std(0) == pytest.approx([1, 1], abs=0.15)


def test_the_ensemble_grows_with_the_trials_until_the_noise_is_right():
    x_o = simulate(precise, 1.0, 100)
    x_o[::10] = math.nan
    tuning = tune(precise, WIDE, x_o, theta=[1.0], seed=0)
    sd = float(tuning.estimator(torch.ones(300, 1), x_o, seed=1).std())
    assert tuning.ensemble_size == tuning.estimator.num_simulations > 50
    assert 0.8 < sd < 1.6
    assert tuning.log_likelihood_sd == pytest.approx(sd, rel=0.35)


def test_lotka_volterra_is_found_under_its_full_prior_and_gets_a_local_estimator():
    task = lotka_volterra()
    tuning = tune(task.simulator, task.prior, task.x_o, seed=0)
    # The data were generated at theta_true, and fix each rate to a few percent.
    assert tuning.theta.tolist() == pytest.approx(task.theta_true.tolist(), rel=0.1)
    assert isinstance(tuning.estimator, LocalKalmanABC)
    assert tuning.estimator.stationary
    assert tuning.log_likelihood_sd < 1.5


def test_a_gaussian_series_with_long_memory_keeps_the_gaussian():
    def shared_level(theta):
        return theta + torch.randn_like(theta) + torch.randn(len(theta), 12)

    tuning = tune(shared_level, WIDE, simulate(shared_level, 0.0), theta=[0.0], seed=0)
    assert isinstance(tuning.estimator, IEnKIABC)
    assert len(tuning.comparison.score) > 1


def test_ten_parameters_are_located_to_a_thousandth_of_the_prior():
    x_o = torch.arange(10.0).reshape(2, 5)
    tuning = tune(lambda t: precise(t).view(-1, 2, 5), Normal(torch.zeros(10), 10.0), x_o, seed=0)
    assert (tuning.theta - x_o.flatten()).abs().max() < 0.03
    assert tuning.scale.shape == (2, 5)


def test_failures_do_not_stop_the_search_and_enlarge_the_ensemble():
    def fragile(theta):
        fails = ((theta - 5).abs() > 1) | (torch.rand_like(theta) < 0.5)
        return precise(theta).masked_fill(fails, math.nan)

    tuning = tune(fragile, WIDE, [5.5], seed=0)
    assert float(tuning.theta) == pytest.approx(5.5, abs=0.03)
    assert tuning.ensemble_size >= 90


def test_without_data_the_kernel_suits_the_quiet_part_of_the_prior():
    prior = LogNormal(torch.zeros(1), 2.0)
    tuning = tune(lambda t: t * torch.randn_like(t), prior, seed=0)
    assert tuning.epsilon * tuning.scale < 0.1 * prior.icdf(torch.tensor(0.3))
    assert "none given" in tuning.explanation


def test_every_simulation_is_counted_and_those_at_hand_are_used():
    calls = []

    def counted(theta):
        calls.append(len(theta))
        return theta + torch.randn(len(theta), 8)

    with seeded(0):
        theta = WIDE.sample((1000,))
        pair = theta.numpy(), counted(theta).numpy()
    costs = []
    for simulations in (None, pair):
        calls.clear()
        tuning = tune(counted, WIDE, summary=lambda x: x.mean(1), simulations=simulations, seed=0)
        assert tuning.num_simulations == sum(calls)
        costs.append(sum(calls))
    assert costs[0] - costs[1] == 1000
    calls.clear()
    assert tune(counted, WIDE, torch.zeros(8), seed=0).num_simulations == sum(calls)


def test_a_seed_fixes_the_result_and_spares_the_global_generator():
    state = torch.get_rng_state()
    first, second = (tune(precise, WIDE, [1.0], seed=3) for _ in range(2))
    assert first.explanation == second.explanation != tune(precise, WIDE, [1.0], seed=4).explanation
    assert torch.equal(state, torch.get_rng_state())


def test_it_works_on_the_priors_device(second_device):
    prior = Normal(torch.zeros(1).to(second_device), torch.ones(1).to(second_device))
    tuning = tune(precise, prior, [0.5], seed=0)
    assert tuning.theta.device == tuning.estimator.device == prior.loc.device
    assert float(tuning.theta) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("prior", "x_o", "where"),
    [(Uniform(0.0, 1.0), 1.06, "at theta"), (Normal(0.0, 1.0), 8.0, "from the prior")],
)
def test_data_out_of_reach_are_reported(prior, x_o, where):
    with warnings.catch_warnings(record=True, action="always") as record:
        tuning = tune(precise, prior, [x_o], seed=0)
    assert record[0].category is ObservationWarning
    assert record[0].filename == __file__
    assert where in tuning.problems[0]
    assert f"summary[0] is {x_o:g}" in tuning.problems[0]


def test_a_summary_without_noise_is_reported_but_a_constant_is_not():
    def partly_exact(theta):
        return torch.cat([precise(theta), theta, torch.full_like(theta, 0.1)], 1)

    with warnings.catch_warnings(record=True, action="always") as record:
        tuning = tune(partly_exact, WIDE, [1.0, 1.0, 0.1], seed=0)
    assert ["no noise at theta in summary[1], so" in str(w.message) for w in record] == [True]
    assert float(tuning.theta) == pytest.approx(1, abs=0.03)


def test_a_series_of_small_counts_is_reported():
    def arrivals(theta):
        return torch.poisson(theta.expand(-1, 8)).cumsum(1)

    with pytest.warns(UserWarning, match="one count or none"):
        tune(arrivals, Uniform(0.0, 2.0), [1, 1, 2, 4, 4, 5, 5, 6], theta=[0.8], seed=0)


def test_hopeless_noise_is_reported():
    with warnings.catch_warnings(action="ignore"):
        tuning = tune(precise, WIDE, [1.0], theta=[0.0], seed=0)
    assert "even with 5,000 simulations" in tuning.problems[-1]


@given(st.integers(0, 1000), st.integers(1, 6), st.floats(-13, 9))
def test_the_kernel_adds_at_most_a_percent_in_any_direction(seed, size, exponent):
    with seeded(seed):
        mixing = torch.randn(size, size).double() * torch.logspace(0, exponent, size).double()
        members = torch.randn(500, size).double() @ mixing
    width = choose_width(members, find_resolution(members))
    in_kernel_units = (members - members.mean(0)) / (width.epsilon * width.scale)
    assert 9.9 < torch.linalg.svdvals(in_kernel_units).min() / math.sqrt(499) < 12.5


@pytest.mark.parametrize("step", [1.0, 1 / 50])
def test_a_certain_count_gets_the_probability_one(step):
    with seeded(0):
        resolution = find_resolution(torch.poisson(torch.full((1000, 1), 5.0)).double() * step)
    width = choose_width(torch.zeros(1000, 1).double(), resolution)
    assert Normal(0, width.epsilon * width.scale).log_prob(torch.zeros(1)).exp() * step == (
        pytest.approx(1, rel=1e-4)
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"theta": [0.5, 0.5]}, ValueError, "one vector of the prior's 1"),
        ({"theta": [2.0]}, ValueError, "outside the prior"),
        ({"x_o": torch.zeros(2, 3)}, ValueError, "x_o has shape"),
        ({"x_o": [math.inf]}, ValueError, "infinite"),
        ({"summary": 3}, TypeError, "summary must be"),
        ({"simulations": torch.zeros(2, 5)}, TypeError, "must be a pair"),
        ({"simulations": (torch.zeros(5, 1), torch.zeros(4))}, ValueError, "must have shapes"),
        ({"simulator": lambda t: t * math.nan}, ValueError, "Only 0 of .* from the prior"),
    ],
)
def test_bad_input_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        tune(**{"simulator": precise, "prior": Uniform(0.0, 1.0), "x_o": [0.5], **options})


def test_skew_that_no_estimator_fits_is_named_until_a_logarithm_cures_it():
    def simulator(theta):
        return (theta + 1.5 * torch.randn(len(theta), 6) + 1.5 * torch.randn_like(theta)).exp()

    options = {"x_o": torch.ones(6), "theta": [0.0], "seed": 0}
    with pytest.warns(UserWarning, match=r"skewed at theta in summary\[0\].*evidence"):
        tune(simulator, Normal(torch.zeros(1), 1.0), **options)
    assert not tune(simulator, Normal(torch.zeros(1), 1.0), summary=torch.log, **options).problems
