import math
import warnings

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from torch_enkiabc import SyntheticLikelihood, sample_posterior
from torch_enkiabc.estimators._copula import _normal_quantile

METHODS = ["gaussian", "unbiased", "semiparametric"]
MIXING = np.array([[1.0, 0.0, 0.0], [0.8, 0.6, 0.0], [0.3, -0.5, 2.0]])
DATA = np.array([0.4, -0.2, 1.0])
VARIANTS = [
    *({"method": method} for method in METHODS),
    {"shrinkage": 0.4},
    {"method": "semiparametric", "shrinkage": 0.4},
]


def correlated(theta):
    return theta + torch.randn(len(theta), 3, dtype=theta.dtype) @ theta.new_tensor(MIXING.T)


def draw(num_members=60, seed=0):
    return np.random.default_rng(seed).normal(size=(num_members, 3)) @ MIXING.T


def score(members, data, **options):
    estimator = SyntheticLikelihood(correlated, **options)
    return estimator.log_likelihood_from_ensemble(members, data).item()


def warton(covariance, shrinkage):
    return (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))


@pytest.mark.parametrize(("num_members", "shrinkage"), [(60, 0), (60, 0.3), (60, 1), (2, 0.5)])
def test_gaussian_matches_scipy(num_members, shrinkage):
    members = draw(num_members)
    fitted = stats.multivariate_normal(members.mean(0), warton(np.cov(members.T), shrinkage))
    assert score(members, DATA, shrinkage=shrinkage) == pytest.approx(fitted.logpdf(DATA))


def test_unbiased_is_unbiased_where_gaussian_is_not():
    truth = stats.multivariate_normal(cov=MIXING @ MIXING.T).logpdf([0, 0, 0])
    errors = {}
    for method in ("unbiased", "gaussian"):
        estimator = SyntheticLikelihood(correlated, method=method, num_simulations=8)
        ratios = (estimator(torch.zeros(20_000, 1), [0, 0, 0], seed=0) - truth).exp()
        errors[method] = (ratios.mean() - 1).abs() / ratios.std() * math.sqrt(len(ratios))
    assert errors["unbiased"] < 3.5 < 10 < errors["gaussian"]


@pytest.mark.parametrize("shrinkage", [0, 0.5])
@pytest.mark.parametrize("decimals", [0, 10])
def test_semiparametric_matches_a_copula_built_from_scipy(shrinkage, decimals):
    members = np.exp(draw() / 2).round(decimals)  # whole numbers give ties
    data = np.exp(DATA / 2)
    sd = members.std(0, ddof=1)
    robust = stats.iqr(members, 0) / 1.34
    widths = 0.9 * np.where(robust > 0, np.minimum(sd, robust), sd) * 60**-0.2
    kernels = [stats.gaussian_kde(*pair) for pair in zip(members.T, widths / sd, strict=True)]
    pairs = list(zip(kernels, data, strict=True))
    scores = stats.norm.ppf([kernel.integrate_box_1d(-np.inf, x) for kernel, x in pairs])
    correlation = np.corrcoef(stats.norm.ppf(stats.rankdata(members, axis=0) / 61).T)
    expected = (
        stats.multivariate_normal(cov=warton(correlation, shrinkage)).logpdf(scores)
        - stats.norm.logpdf(scores).sum()
        + sum(kernel.logpdf(x)[0] for kernel, x in pairs)
    )
    value = score(members, data, method="semiparametric", shrinkage=shrinkage)
    assert value == pytest.approx(expected)


def test_semiparametric_follows_skewed_summaries():
    members, data = np.exp(draw(20_000) / 2), np.exp(DATA / 2)
    truth = stats.multivariate_normal(cov=MIXING @ MIXING.T).logpdf(DATA) - np.log(data / 2).sum()
    assert score(members, data, method="semiparametric") == pytest.approx(truth, abs=0.1)
    assert abs(score(members, data) - truth) > 0.5


def test_whitened_semiparametric_density_integrates_to_one():
    members, grid = draw(30)[:, :2], np.linspace(-5, 5, 61)
    points = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 1, 2)
    estimator = SyntheticLikelihood(
        correlated, method="semiparametric", shrinkage=0.8, whitening=[[1.0, 1.0], [-3.0, 2.0]]
    )
    density = estimator.log_likelihood_from_ensemble(members - points, [0.0, 0.0]).exp()
    mass = integrate.trapezoid(integrate.trapezoid(density.reshape(61, 61), grid), grid)
    assert mass == pytest.approx(1, abs=2e-3)


def test_semiparametric_tails_are_finite_and_symmetric():
    members = draw()
    high = score(members, DATA + 300, method="semiparametric")
    assert -math.inf < high < -1e5
    assert score(-members, -DATA - 300, method="semiparametric") == pytest.approx(high)


@pytest.mark.parametrize("z", [-0.5, -8.0, -37.0, -38.0, -1e3, -1e6])
def test_normal_quantile_in_the_far_tail(z):
    log_p = torch.tensor(float(mpmath.log(mpmath.ncdf(z))), dtype=torch.float64)
    assert _normal_quantile(log_p).item() == pytest.approx(z, rel=1e-12)


@given(st.sampled_from(VARIANTS), st.sampled_from([1e6, 1e-6, -1e12]), st.integers(0, 99))
def test_rescaling_changes_only_the_jacobian(options, factor, seed):
    members, units = draw(seed=seed), np.array([1, factor, 1])
    rescaled = score(members * units, DATA * units, **options) + math.log(abs(factor))
    assert rescaled == pytest.approx(score(members, DATA, **options), abs=1e-9)


@pytest.mark.parametrize("method", ["gaussian", "semiparametric"])
@pytest.mark.parametrize("data", [DATA, [0.4, -0.2, math.nan]])
def test_rescaling_changes_only_the_jacobian_under_whitening(method, data):
    values, theta = [], torch.zeros(1, dtype=torch.float64)
    for factor in (1.0, 1e6):
        options = {"method": method, "summary": theta.new_tensor([1, factor, 1]).mul}
        matrix = SyntheticLikelihood(correlated, **options).whitening_matrix(theta, seed=0)
        values.append(
            score(draw(), data, shrinkage=0.9, whitening=matrix, **options) + math.log(factor)
        )
    assert values[0] == pytest.approx(values[1], abs=1e-8)


@pytest.mark.parametrize("method", ["gaussian", "semiparametric"])
@pytest.mark.parametrize("present", [[0, 1, 2], [0, 1]])
def test_whitening_removes_the_bias_of_shrinkage(method, present):
    data = np.full(3, math.nan)
    data[present] = np.array([0.8, -0.6, 1.0])[present]
    covariance = (MIXING @ MIXING.T)[present][:, present]
    truth = stats.multivariate_normal(cov=covariance).logpdf(data[present])
    matrix = SyntheticLikelihood(correlated, method=method).whitening_matrix([0.0], seed=0)
    members, options = draw(20_000), {"method": method, "shrinkage": 1}
    assert score(members, data, whitening=matrix, **options) == pytest.approx(truth, abs=0.2)
    assert abs(score(members, data, **options) - truth) > 1


@pytest.mark.parametrize("options", VARIANTS)
def test_failures_and_missing_values(options):
    members = draw()
    broken = np.concatenate([np.full((20, 3), math.nan), members])
    expected = score(members, DATA, **options) + math.log(0.75)
    assert score(broken, DATA, **options) == pytest.approx(expected)
    assert score(broken[:21], DATA, **options) == score(broken[:20], DATA, **options) == -math.inf
    expected = score(members[:, ::2], DATA[::2], **options)
    assert score(members, [0.4, math.nan, 1.0], **options) == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_trials_add_and_pairs_keep_their_data(method):
    data = np.array([[DATA, -DATA], [DATA + 0.5, DATA * math.nan]])
    estimator = SyntheticLikelihood(correlated, method=method, num_simulations=20_000)
    estimate = estimator.estimate([[0.0], [0.5]], data, seed=0, paired=True)
    one = stats.multivariate_normal(cov=MIXING @ MIXING.T).logpdf(DATA)
    assert estimate.log_likelihood.tolist() == pytest.approx([2 * one, one], abs=0.15)


def with_column(make):
    return lambda x: torch.cat([x, make(x)[:, None]], 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("options", "column", "message"),
    [
        *((each, lambda x: 0 * x[:, 0] + 0.1, "summary 3 is constant") for each in VARIANTS),
        ({}, lambda x: 0.3 * x[:, 0] - x[:, 2] + 7, "summary 3 is determined by summaries 0, 2 "),
        ({"method": "unbiased"}, lambda x: x.mean(1), "by summaries 0, 1, 2 "),
        ({"method": "semiparametric"}, lambda x: x[:, 1].exp(), "3 is determined by summary 1 "),
    ],
)
def test_redundant_summaries_are_named(options, column, message, dtype):
    estimator = SyntheticLikelihood(correlated, summary=with_column(column), **options)
    with pytest.raises(ValueError, match=message):
        estimator.log_likelihood(torch.zeros(20, 1, dtype=dtype), DATA, seed=0)


def test_names_follow_the_events_shape_past_missing_values():
    members = np.random.default_rng(0).normal(size=(30, 3, 2))
    members[:, 1] = 5.0
    data = [[math.nan, 0.0], [5.0, 5.0], [0.0, 0.0]]
    with pytest.raises(ValueError, match=r"summaries \(1, 0\), \(1, 1\) are constant"):
        score(members, data)


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("last", [0.0, 1.0])
def test_one_singular_theta_warns_once_and_spares_the_rest(options, last):
    def dies_out(theta):
        return correlated(theta) * torch.cat([theta.new_ones(len(theta), 2), theta < 5], 1)

    estimator, data = SyntheticLikelihood(dies_out, **options), [0.4, -0.2, last]
    assert estimator([0.0], data, seed=0).isfinite()
    with pytest.warns(UserWarning, match="summary 2 is constant"):
        assert estimator([9.0], data, seed=0) == -math.inf
    with warnings.catch_warnings(action="error"):
        assert estimator([[9.0], [0.0]], data, seed=0).isfinite().tolist() == [False, True]
    with pytest.warns(UserWarning, match="summary 2 is constant"):
        fresh = SyntheticLikelihood(dies_out, **options)([[9.0], [0.0]], data, seed=0)
    assert fresh.isfinite().tolist() == [False, True]


def test_a_harmless_warning_does_not_hide_a_harmful_one():
    estimator = SyntheticLikelihood(correlated)
    estimator.log_likelihood_from_ensemble(draw(), DATA)
    for last, message in [(5.0, "The data differ"), (DATA[2], "biases the posterior")]:
        with pytest.warns(UserWarning, match=message):
            estimator.log_likelihood_from_ensemble(draw() * [1, 1, 0] + [0, 0, last], DATA)


def test_a_chain_passes_singular_theta_and_finds_the_posterior():
    def flat_when_far(theta):
        return theta + torch.randn_like(theta) * (theta.abs() < 3.5)

    estimator = SyntheticLikelihood(flat_when_far, method="unbiased", num_simulations=20)
    prior = torch.distributions.Normal(0.0, 2.0)
    with pytest.warns(UserWarning, match="summary 0 is constant"):
        run = sample_posterior(
            estimator, prior, [0.5], num_samples=400, warmup_steps=100, seed=0, progress=False
        )
    error = math.sqrt(0.8 / run.ess.item())
    assert run.samples.mean().item() == pytest.approx(0.4, abs=4 * error)
    assert run.samples.std().item() == pytest.approx(math.sqrt(0.8), abs=4 * error)


def test_a_singular_first_theta_that_misses_the_data_is_no_error():
    with pytest.warns(UserWarning, match="summary 2 is constant"):
        assert score(draw() * [1, 1, 0], DATA) == -math.inf


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_diverged_member_is_not_called_singular(dtype):
    members = draw().astype(dtype)
    members[7] = [1e8, 2e8, -3e8]
    with mpmath.workdps(60):
        exact = mpmath.matrix(members.tolist())
        mean = mpmath.ones(1, 60) * exact / 60
        anomalies, gap = exact - mpmath.ones(60, 1) * mean, mpmath.matrix([DATA.tolist()]) - mean
        covariance = anomalies.T * anomalies / 59
        log_determinant = mpmath.log(mpmath.det(2 * mpmath.pi * covariance))
        expected = -(log_determinant + (gap * covariance**-1 * gap.T)[0]) / 2
    assert score(members, DATA) == pytest.approx(float(expected), abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "robust"}, "method"),
        ({"shrinkage": 1.5}, "shrinkage"),
        ({"shrinkage": 0.5, "method": "unbiased"}, "shrinkage"),
        ({"whitening": True}, "whitening_matrix"),
        ({"whitening": np.ones((3, 3))}, "invertible"),
        ({"whitening": np.eye(2)}, "3 summaries"),
        ({"num_simulations": 3}, "at least 4 simulations"),
        ({"num_simulations": 6, "method": "unbiased"}, "at least 7 simulations"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        SyntheticLikelihood(correlated, **options).log_likelihood([0.0], DATA)


def test_whitening_matrix_explains_what_it_cannot_do():
    repeated = SyntheticLikelihood(correlated, summary=with_column(lambda x: x[:, 0]))
    with pytest.raises(ValueError, match="summary 3 is determined by summary 0"):
        repeated.whitening_matrix([0.0])
    with pytest.raises(ValueError, match="Raise num_simulations"):
        repeated.whitening_matrix([0.0], num_simulations=4)
    with pytest.raises(ValueError, match="one theta"):
        repeated.whitening_matrix([[0.0], [1.0]])
    with pytest.raises(ValueError, match="Every simulation failed"):
        SyntheticLikelihood(lambda theta: theta * math.nan).whitening_matrix([0.0])
