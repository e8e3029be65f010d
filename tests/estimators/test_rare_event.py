import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from torch_enkiabc import ABC, RareEventABC


def shift(theta, u):
    return theta + u


def assert_mean_is(log_estimates, log_truth, max_error=0.05):
    ratios = (log_estimates - log_truth).exp()
    error = ratios.std() / math.sqrt(len(ratios))
    assert error < max_error
    assert abs(ratios.mean() - 1) < 4 * error


@pytest.mark.parametrize("options", [{}, {"max_targets": 2}, {"num_simulations": 4}])
def test_unbiased_even_with_few_particles(options):
    estimator = RareEventABC(
        shift, **{"epsilon": 0.2, "num_inputs": 1, "num_simulations": 8} | options
    )
    estimates = estimator.log_likelihood(torch.zeros(8000, 1), [1.5], seed=0)
    assert_mean_is(estimates, stats.norm.logpdf(1.5, 0, math.sqrt(1.04)), max_error=0.025)


def test_reaches_a_tolerance_that_plain_abc_cannot():
    mixing = torch.randn(6, 4, generator=torch.Generator().manual_seed(0)).double()
    theta, data = torch.zeros(200, 1).double(), [1.0, -1.0, 0.5, 2.0]
    scale = np.array([1.0, 2.0, 1.0, 0.5])
    covariance = (mixing.T @ mixing).numpy() + np.diag(0.01 * scale) ** 2
    truth = stats.multivariate_normal(cov=covariance).logpdf(data)
    rare = RareEventABC(lambda t, u: t + u @ mixing, epsilon=0.01, scale=scale, num_inputs=6)
    estimate = rare.estimate(theta, data, seed=0)
    assert estimate.log_likelihood.std() < 0.8
    assert_mean_is(estimate.log_likelihood, truth, max_error=0.1)
    plain = ABC(
        lambda t: t + torch.randn(len(t), 6).double() @ mixing,
        epsilon=0.01,
        scale=scale,
        num_simulations=estimate.num_simulations.max(),
    )
    assert plain(theta[:10], data, seed=0).std() > 50


def test_bimodal_inputs_through_a_summary():
    estimator = RareEventABC(shift, summary=torch.square, epsilon=0.05, num_inputs=1)
    grid = np.linspace(-4, 4, 20_001)
    truth = integrate.trapezoid(stats.norm.pdf(4, grid**2, 0.05) * stats.norm.pdf(grid, 0.3), grid)
    assert_mean_is(estimator(torch.full((200, 1), 0.3), [2.0], seed=0), math.log(truth))


def test_failures_have_kernel_value_zero_and_are_counted():
    calls = []

    def half_fail(theta, u):
        outputs = (theta + u[:, :1]).where(u[:, 1:] > 0, math.nan)
        calls.append((len(u), outputs.isnan().sum().item()))
        return outputs

    estimator = RareEventABC(half_fail, epsilon=0.1, num_inputs=2, num_simulations=20)
    estimate = estimator.estimate(torch.zeros(800, 1), [1.0], seed=0)
    assert_mean_is(estimate.log_likelihood, stats.norm.logpdf(1, 0, 1.01**0.5) - math.log(2))
    assert [estimate.num_simulations.sum(), estimate.num_failures.sum()] == np.sum(
        calls, 0
    ).tolist()


def test_hopeless_theta_is_bounded_and_spares_its_batch():
    def transform(theta, u):
        return (theta + u.tanh()).where(theta > -5, math.inf)

    estimator = RareEventABC(transform, epsilon=0.01, num_inputs=1, max_targets=12)
    estimate = estimator.estimate([[0.0], [-9.0], [1e4], [1e200]], [0.0], seed=0)
    assert estimate.log_likelihood[0].item() == pytest.approx(stats.norm.logpdf(0), abs=0.7)
    assert estimate.log_likelihood[1] == estimate.log_likelihood[3] == -math.inf
    assert estimate.log_likelihood[2] < -1e10
    assert estimate.num_targets[1:].tolist() == [1, 12, 1]


def test_trials_pairs_and_missing_values():
    data = np.array([[[0.0, 1.0], [math.nan, -1.0]], [[2.0, math.nan], [math.nan, math.nan]]])
    theta = torch.tensor([[0.0], [1.0]]).repeat(200, 1)
    estimator = RareEventABC(shift, epsilon=0.3, num_inputs=2, num_simulations=40)
    estimates = estimator.estimate(theta, np.tile(data, (200, 1, 1)), seed=0, paired=True)
    truth = stats.norm(0, math.sqrt(1.09))
    assert_mean_is(estimates.log_likelihood[::2], truth.logpdf([0, 1, -1]).sum())
    assert_mean_is(estimates.log_likelihood[1::2], truth.logpdf(1))


def test_a_transform_that_reseeds_or_overwrites_its_arguments_changes_nothing():
    def untidy(theta, u):
        torch.manual_seed(0)
        theta += u
        u.zero_()
        return theta

    tidy, other = (
        RareEventABC(transform, epsilon=0.1, num_inputs=1)([[0.0], [1.0]], [1.0], seed=0)
        for transform in (shift, untidy)
    )
    assert torch.equal(tidy, other)


@settings(max_examples=10)
@given(st.floats(-3, 3), st.floats(-4, 1))
def test_close_to_the_closed_form_at_any_tolerance(data, log_epsilon):
    epsilon = 10**log_epsilon
    estimator = RareEventABC(shift, epsilon=epsilon, num_inputs=1, num_simulations=1000)
    truth = stats.norm.logpdf(data, 0, math.hypot(1, epsilon))
    assert estimator([0.0], [data], seed=0).item() == pytest.approx(truth, abs=0.4)


@pytest.mark.parametrize(
    "options",
    [{"epsilon": -1}, {"num_inputs": 0}, {"num_moves": 0}, {"ess_fraction": 1}, {"max_targets": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RareEventABC(shift, **{"epsilon": 1.0, "num_inputs": 1} | options)


def test_bad_transforms_are_explained():
    with pytest.raises(TypeError, match=r"\(theta, u\)"):
        RareEventABC(lambda theta: theta, epsilon=1.0, num_inputs=1)
    with pytest.raises(ValueError, match="must be batched"):
        RareEventABC(lambda theta, u: theta[0] + u[0], epsilon=1.0, num_inputs=1)([0.0], [0.0])
