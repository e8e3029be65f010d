import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torch_enkiabc import ABC


def normal(theta):
    return theta + torch.randn_like(theta)


def assert_mean_is(log_estimates, log_truth):
    ratios = (log_estimates - log_truth).exp()
    error = ratios.std() / math.sqrt(len(ratios))
    assert error < 0.03
    assert abs(ratios.mean() - 1) < 4 * error


def test_gaussian_kernel_is_unbiased():
    estimator = ABC(normal, epsilon=0.5, scale=[1.0, 2.0], num_simulations=20)
    estimates = estimator.log_likelihood(torch.zeros(2000, 2), [0.5, -1.0], seed=0)
    assert_mean_is(estimates, stats.norm.logpdf([0.5, -1.0], 0, np.sqrt([1.25, 2.0])).sum())


@pytest.mark.parametrize("size", [1, 2, 3])
def test_uniform_kernel_is_the_chance_of_the_ball_over_its_volume(size):
    estimator = ABC(normal, epsilon=0.4, scale=2.0, kernel="uniform")
    estimates = estimator.log_likelihood(torch.zeros(2000, size), [0.5] * size, seed=0)
    volume = [2, math.pi, 4 * math.pi / 3][size - 1] * 0.8**size
    assert_mean_is(estimates, math.log(stats.ncx2.cdf(0.64, size, 0.25 * size) / volume))


def test_distant_data_keep_their_digits_or_give_zero():
    members = torch.tensor([[0.0], [1.0]])
    value = ABC(normal, epsilon=1e-3).log_likelihood_from_ensemble(members, [101.0])
    assert value.item() == pytest.approx(stats.norm.logpdf(101, 1, 1e-3) - math.log(2), rel=1e-14)
    uniform = ABC(normal, epsilon=1e-3, kernel="uniform")
    assert uniform.log_likelihood_from_ensemble(members, [101.0]) == -math.inf


@pytest.mark.parametrize("kernel", ["gaussian", "uniform"])
def test_a_failure_counts_as_a_distant_simulation(kernel):
    estimator = ABC(normal, epsilon=1.0, kernel=kernel)
    members = torch.tensor([[0.2], [math.nan], [math.inf], [-0.5]])
    distant = members.nan_to_num(1e6, 1e6)
    both = estimator.log_likelihood_from_ensemble(torch.stack([members, distant]), [0.0])
    assert both[0].item() == pytest.approx(both[1].item())
    assert estimator.log_likelihood_from_ensemble(members[1:3], [0.0]) == -math.inf


@pytest.mark.parametrize("kernel", ["gaussian", "uniform"])
def test_missing_values_are_left_out(kernel):
    members = torch.randn(50, 3, generator=torch.Generator().manual_seed(0))
    full = ABC(normal, epsilon=1.0, scale=[1.0, 5.0, 2.0], kernel=kernel)
    part = ABC(normal, epsilon=1.0, scale=[1.0, 2.0], kernel=kernel)
    value = full.log_likelihood_from_ensemble(members, [0.1, math.nan, 0.3])
    assert value.isfinite()
    assert value == part.log_likelihood_from_ensemble(members[:, ::2], [0.1, 0.3])


def test_trials_multiply_and_pairs_keep_their_data():
    data = torch.tensor([[[0.0], [1.0]], [[-1.0], [math.nan]]]).repeat(1000, 1, 1)
    estimator = ABC(normal, epsilon=1.0, num_simulations=10)
    estimate = estimator.estimate(torch.zeros(2000, 1), data, seed=0, paired=True)
    truth = stats.norm(0, math.sqrt(2))
    assert_mean_is(estimate.log_likelihood[::2], truth.logpdf([0, 1]).sum())
    assert_mean_is(estimate.log_likelihood[1::2], truth.logpdf(-1))


@given(st.integers(1, 20), st.integers(1, 4), st.floats(0.1, 10), st.integers(0, 99))
def test_gaussian_kernel_matches_scipy(num_members, size, epsilon, seed):
    rng = np.random.default_rng(seed)
    members, scale = rng.normal(size=(num_members, size)), rng.uniform(1, 3, size)
    value = ABC(normal, epsilon=epsilon, scale=scale).log_likelihood_from_ensemble(
        members, np.zeros(size)
    )
    kernel = stats.norm.pdf(members, 0, epsilon * scale).prod(1)
    assert value.item() == pytest.approx(math.log(kernel.mean()))


@pytest.mark.parametrize(
    "options", [{"epsilon": 0}, {"kernel": "box"}, {"scale": -1.0}, {"num_simulations": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ABC(normal, **{"epsilon": 1.0} | options)
