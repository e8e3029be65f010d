import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.lotka_volterra import kalman_log_likelihood, particle_log_likelihood
from torch_enkiabc import EnsembleKalmanFilter, ParticleFilter, ReactionNetwork, StateSpaceModel
from torch_enkiabc._numerics._weights import resample
from torch_enkiabc.models import lotka_volterra

NAN = math.nan
SHIFTERS = ["stochastic", "square_root", "adjustment"]
FILTERS = {"particle": ParticleFilter} | {
    shifter: partial(EnsembleKalmanFilter, shifter=shifter) for shifter in SHIFTERS
}
every_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
both_kinds = pytest.mark.parametrize("make", [ParticleFilter, EnsembleKalmanFilter])

TIMES = [0.0, 0.4, 0.5, 1.7, 2.0, 3.1]
SENSORS = np.array([[1.0, 0.0, 0.0], [0.5, 0.0, 1.0]])
DATA = np.array([[0.3, -0.6], [0.9, 0.1], [0.7, 0.8], [1.9, 0.2], [1.1, -0.4], [0.2, 0.6]])
GAPPY = np.array([[0.3, NAN], [NAN, NAN], [0.7, 0.8], [NAN, 0.2], [1.1, -0.4], [NAN, NAN]])


def dynamics(gap):
    return np.array([[1, gap, 0], [0, math.exp(-gap), 0], [0, 0, math.exp(-gap / 2)]])


class Tracking(StateSpaceModel):
    """Linear and Gaussian, with three states and two sensors. θ is the noise's SD."""

    def initial(self, theta):
        return torch.randn(len(theta), 3, dtype=theta.dtype)

    def transition(self, theta, state, start, end):
        noise = theta * (end - start) ** 0.5 * torch.randn_like(state)
        return state @ state.new_tensor(dynamics(end - start)).T + noise

    def observe(self, theta, state):
        return state @ state.new_tensor(SENSORS).T


def kalman_filter(sd, data, noise_sd, start_time=0.0):
    mean, covariance, total = np.zeros(3), np.eye(3), 0.0
    noise = np.broadcast_to(np.square(noise_sd), data.shape)
    for gap, row, variances in zip(np.diff([start_time, *TIMES]), data, noise, strict=True):
        step, seen = dynamics(gap), ~np.isnan(row)
        mean, covariance = step @ mean, step @ covariance @ step.T + sd**2 * gap * np.eye(3)
        if seen.any():
            sensors = SENSORS[seen]
            spread = sensors @ covariance @ sensors.T + np.diag(variances[seen])
            total += stats.multivariate_normal.logpdf(row[seen], sensors @ mean, spread)
            gain = covariance @ sensors.T @ np.linalg.inv(spread)
            mean = mean + gain @ (row[seen] - sensors @ mean)
            covariance = covariance - gain @ spread @ gain.T
    return total


def assert_mean_is(estimates, exact, slack=0.0):
    """Compare on the likelihood's own scale, over the first dimension."""
    ratios = (estimates - torch.as_tensor(exact)).exp()
    error = ratios.std(0) / len(ratios) ** 0.5
    assert (error < 0.05).all()
    assert ((ratios.mean(0) - 1).abs() < 4 * error + slack).all()


@every_filter
@pytest.mark.parametrize(
    ("data", "scale", "start_time"),
    [(DATA, 1.0, 0.0), (GAPPY, [1.0, 2.0], -0.5), (DATA, np.linspace(1, 2, 6)[:, None], 0.0)],
    ids=["complete", "missing", "scale by time"],
)
def test_matches_the_exact_kalman_filter(make, data, scale, start_time):
    model = Tracking(TIMES, start_time=start_time)
    estimator = make(model, epsilon=0.5, scale=scale, num_simulations=1000)
    sds = [0.3, 1.2]
    estimates = estimator(torch.tensor(sds)[:, None].expand(24, 2, 1), data, seed=0)
    exact = [kalman_filter(sd, data, 0.5 * np.array(scale), start_time) for sd in sds]
    assert_mean_is(estimates, exact, slack=0.01)


@pytest.mark.parametrize("shifter", SHIFTERS)
def test_kalman_filter_stays_accurate_at_a_tiny_epsilon(shifter):
    estimator = FILTERS[shifter](Tracking(TIMES), epsilon=1e-6, num_simulations=2000)
    estimates = estimator(torch.ones(24, 1).double(), DATA, seed=0)
    assert_mean_is(estimates, kalman_filter(1.0, DATA, 1e-6), slack=0.01)


def test_particle_filter_is_unbiased_with_few_particles():
    estimator = ParticleFilter(Tracking(TIMES), epsilon=1.0, num_simulations=4)
    assert_mean_is(estimator(torch.ones(30_000, 1), GAPPY, seed=0), kalman_filter(1.0, GAPPY, 1.0))


def test_box_kernel_gives_the_probability_of_counts():
    network = ReactionNetwork(["A ->"], {"A": 20}, [0.5, 1, 3])
    estimator = ParticleFilter(network, epsilon=0.5, kernel="box")
    exact = stats.binom.logpmf([15, 4], [20, 15], np.exp(-0.5 * np.array([0.5, 2.5]))).sum()
    assert_mean_is(estimator(torch.full((300, 1), 0.5), [15, NAN, 4], seed=0), exact)
    assert estimator([0.5], [15, 16, 4], seed=0) == -math.inf


@every_filter
def test_trials_add_and_paired_data_stay_with_their_theta(make):
    estimator = make(Tracking(TIMES), epsilon=0.7, num_simulations=1000)
    both, exact = np.stack([DATA, GAPPY]), partial(kalman_filter, noise_sd=0.7)
    trials = estimator.estimate(torch.ones(16, 1), both, seed=0)
    assert_mean_is(trials.log_likelihood, exact(1.0, DATA) + exact(1.0, GAPPY), slack=0.01)
    assert (trials.num_simulations == 2000).all()
    assert (trials.num_targets == 6 + 5).all()

    theta = torch.tensor([[0.3], [1.2]]).expand(16, 2, 1)
    paired = estimator.estimate(theta, np.tile(both, (16, 1, 1, 1)), seed=0, paired=True)
    assert_mean_is(paired.log_likelihood, [exact(0.3, DATA), exact(1.2, GAPPY)], slack=0.01)


class Fragile(Tracking):
    """Each step fails with the probability in θ's second column."""

    def transition(self, theta, state, start, end):
        assert state.isfinite().all()
        state = super().transition(theta[:, :1], state, start, end)
        return state.where(torch.rand(len(state), 1) >= theta[:, 1:], NAN)


@every_filter
def test_failures_count_as_likelihood_zero(make):
    estimator = make(Fragile(TIMES), epsilon=0.7, num_simulations=1000)
    theta = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 0.1]]).expand(16, 3, 2)
    result = estimator.estimate(theta, GAPPY, seed=0)
    exact = kalman_filter(1.0, GAPPY, 0.7)
    # The data end after four steps, so a failure in the fifth costs nothing.
    assert_mean_is(result.log_likelihood[:, ::2], [exact, exact + 4 * math.log(0.9)], slack=0.01)
    assert (result.log_likelihood[:, 1] == -math.inf).all()
    assert result.num_failures.double().mean(0).tolist() == pytest.approx([0, 1000, 400], abs=20)
    assert estimator([1.0, 1.0], GAPPY, seed=0) == -math.inf


@every_filter
def test_an_overflow_spoils_only_its_own_theta(make):
    theta = torch.tensor([[1e200], [1.0]], dtype=torch.float64)
    hopeless, fine = make(Tracking(TIMES), epsilon=0.7, num_simulations=1000)(theta, DATA, seed=0)
    assert hopeless < -1000
    assert fine == pytest.approx(kalman_filter(1.0, DATA, 0.7), abs=0.6)


class NumpyWalk(StateSpaceModel):
    """A scalar state, in NumPy, with noise in `observe`. It overwrites its arguments."""

    def initial(self, theta):
        return np.zeros(len(theta))

    def transition(self, theta, state, start, end):
        state += theta[:, 0] * torch.from_numpy(np.random.normal(size=len(state)))
        theta.zero_()
        return state

    def observe(self, theta, state):
        return state.add_(torch.randn_like(state))


@both_kinds
def test_a_careless_model_with_random_observations(make):
    estimator = make(NumpyWalk([1, 2, 3]), epsilon=0.5, num_simulations=500)
    theta, data = torch.full((40, 1), 2.0), [1.0, 3.0, 2.0]
    estimates = estimator(theta, data, seed=0)
    covariance = 4 * np.minimum.outer([1, 2, 3], [1, 2, 3]) + 1.25 * np.eye(3)
    assert_mean_is(estimates, stats.multivariate_normal.logpdf(data, cov=covariance), slack=0.01)
    assert torch.equal(estimates, estimator(theta, data, seed=0))

    paths = estimator.state_space(torch.full((20_000, 1), 2.0))
    np.testing.assert_allclose(paths.T.cov(), covariance - 0.25 * np.eye(3), rtol=0.08)


def test_lotka_volterra_matches_a_particle_filter_in_numpy():
    task = lotka_volterra()
    particle = ParticleFilter(task.state_space, epsilon=10, num_simulations=20_000)
    value = particle(task.theta_true, task.x_o, seed=0).item()
    assert value == pytest.approx(particle_log_likelihood(10), abs=0.35)


@pytest.mark.parametrize("epsilon", [10, 0.1])
def test_lotka_volterra_matches_a_kalman_filter_in_numpy(epsilon):
    task, rng = lotka_volterra(), np.random.default_rng(0)
    expected = np.array([kalman_log_likelihood(epsilon, rng) for _ in range(40)])
    for shifter in SHIFTERS:  # all three keep the same moments
        estimator = FILTERS[shifter](task.state_space, epsilon=epsilon)
        estimates = estimator(task.theta_true.expand(40, 3), task.x_o, seed=0).numpy()
        assert abs(estimates.mean() - expected.mean()) < 4 * expected.std() * math.sqrt(2 / 40)
        assert estimates.std() == pytest.approx(expected.std(), rel=0.45)


@every_filter
def test_a_device_gives_the_cpu_answer(make, second_device):
    network = ReactionNetwork(["A -> B"], {"A": 30, "B": 0}, [0.5, 1], observed="B")
    estimator = make(network, epsilon=2, num_simulations=1000)
    theta = torch.tensor([[0.5], [0.7]])
    result = estimator(theta.to(second_device), [7, 13], seed=0)
    assert result.device.type == second_device.type
    torch.testing.assert_close(result.cpu(), estimator(theta, [7, 13], seed=0), atol=0.2, rtol=0)


@given(st.lists(st.sampled_from([0.0, 1e-300, 0.3, 1.0, 7.0]), min_size=1).filter(any))
def test_resampling_copies_in_proportion_to_weight(weights):
    torch.manual_seed(0)
    weights = torch.tensor(weights, dtype=torch.float64)
    weights /= weights.max()
    copies = resample(weights[None])[0].bincount(minlength=len(weights))
    assert ((copies - len(weights) * weights / weights.sum()).abs() < 1 + 1e-9).all()
    assert (copies[weights == 0] == 0).all()


def broken(**methods):
    return type("Broken", (Tracking,), methods)(TIMES)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (torch.randn_like, {}, TypeError, "must be a StateSpaceModel"),
        (Tracking(TIMES[1:]), {}, ValueError, "x_o has shape"),
        (Tracking(TIMES), {"scale": [1, 2, 3]}, ValueError, "scale has shape"),
        (Tracking(TIMES), {"shifter": "other"}, ValueError, "shifter must be"),
        (Tracking(TIMES), {"num_simulations": 1}, ValueError, "at least 2"),
        (broken(initial=lambda *_: torch.ones(3)), {}, ValueError, "one row for each"),
        (broken(initial=lambda _, t: t.expand(-1, 3).long()), {}, TypeError, "floating point"),
        (broken(constrain=lambda _, x, __: x[:, 0]), {}, ValueError, "keep the states' shape"),
        (broken(transition=lambda _, t, *__: t), {}, ValueError, "keep the state's shape"),
        (broken(transition=lambda *_: 1 / 0), {}, ZeroDivisionError, r"begin \[\[1.5\]\]"),
    ],
)
def test_bad_models_and_options_are_explained(model, options, error, message):
    with pytest.raises(error, match=message):
        EnsembleKalmanFilter(model, epsilon=1, **options)([1.5], DATA)
