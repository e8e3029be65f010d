import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats
from torch.distributions import biject_to

from torch_enkiabc import models

MODELS = [getattr(models, name) for name in models.__all__ if name != "Task"]
every_model = pytest.mark.parametrize("make", MODELS)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def double_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def simulate(task, theta, n):
    return task.simulator(torch.tensor(theta, dtype=torch.float64).expand(n, -1)).numpy()


@every_model
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_simulators_follow_theta_and_the_global_seed(make, dtype):
    state = torch.get_rng_state()
    task = make()
    assert torch.equal(state, torch.get_rng_state())
    theta = task.prior.sample((50,)).to(dtype)
    assert theta.shape == (50, len(task.names))
    runs = []
    for simulator in [task.simulator, pickle.loads(pickle.dumps(task)).simulator]:
        torch.manual_seed(1)
        runs.append(simulator(theta))
    assert runs[0].shape == (50, *task.x_o.shape)
    assert runs[0].dtype == dtype
    assert torch.equal(*runs)
    assert not torch.equal(runs[0], task.simulator(theta))
    assert task.summary is None or task.summary(runs[0]).isfinite().all()
    with pytest.raises(ValueError, match="theta must"):
        task.simulator(torch.ones(2, 7))


@every_model
def test_tasks_use_the_default_dtype(make, request):
    single = make()
    request.getfixturevalue("double_by_default")
    double = make()
    assert double.x_o.dtype == double.prior.sample().dtype == torch.float64
    assert torch.equal(double.x_o.float(), single.x_o)


@every_model
def test_tasks_stay_on_their_device(make, second_device):
    task = make(device=second_device)
    theta = task.prior.sample((3,))
    transform = biject_to(task.prior.support)
    results = [task.x_o, theta, task.prior.log_prob(theta), transform(transform.inv(theta))]
    # Small rates keep the emulated device's slow event loop short.
    results.append(task.simulator(theta * 1e-6))
    if task.summary:
        results.append(task.summary(task.x_o[None]))
        torch.testing.assert_close(results[-1].cpu(), task.summary(task.x_o[None].cpu()))
    if task.log_likelihood:
        results.append(task.log_likelihood(theta, task.x_o))
    assert {result.device.type for result in results} == {second_device.type}


@every_model
def test_priors_agree_with_their_own_draws(make, double_by_default):
    prior = make().prior
    draws = prior.sample((50_000,))
    assert prior.support.check(draws).all()
    assert ((draws.mean(0) - prior.mean).abs() < 4 * prior.stddev / len(draws) ** 0.5).all()
    torch.testing.assert_close(draws.std(0), prior.stddev, rtol=0.03, atol=0)
    assert prior.expand((3,)).sample((2,)).shape == (2, 3, *prior.event_shape)

    # The density, moved to the real line, integrates to one and has the same mean.
    transform = biject_to(prior.support)
    proposal = torch.distributions.StudentT(5.0, 0.0, 1.5)
    z = proposal.sample(draws.shape)
    log_density = prior.log_prob(transform(z)) + transform.log_abs_det_jacobian(z, transform(z))
    weights = (log_density - proposal.log_prob(z).sum(1)).exp()
    assert weights.mean() == pytest.approx(1, abs=0.015)
    assert ((weights @ transform(z) / weights.sum() - prior.mean).abs() < 0.03 * prior.stddev).all()
    torch.testing.assert_close(transform(transform.inv(draws)), draws)


@pytest.mark.parametrize("make", [models.lotka_volterra, models.ma2, models.sir])
@given(z=st.lists(st.floats(-200, 200), min_size=3, max_size=3))
def test_the_whole_real_line_maps_into_the_prior(make, z):
    prior = make().prior
    transform = biject_to(prior.support)
    theta = transform(torch.tensor(z[: prior.event_shape[0]]))
    assert prior.log_prob(theta).isfinite()
    assert transform.inv(theta).isfinite().all()


@pytest.mark.parametrize(
    ("make", "outside"),
    [
        (models.lotka_volterra, [[7.5, 1, 1], [1, 0.002, 1], [1, 1, -1]]),
        (models.ma2, [[0, 1.1], [1, -0.1], [-1, -0.1]]),
        (models.ricker, [[2, 0.3, 10]]),
    ],
)
def test_priors_report_their_true_support(make, outside):
    prior, outside = make().prior, torch.tensor(outside)
    assert not prior.support.check(outside).any()
    assert (prior.log_prob(outside) == -math.inf).all()


@every_model
def test_priors_work_with_sbi(make):
    utils = pytest.importorskip("sbi.utils")
    task = make()
    prior, size, _ = utils.process_prior(task.prior)
    assert size == len(task.names)
    theta = utils.mcmc_transform(prior).inv(5 * torch.randn(100, size))
    assert utils.within_support(prior, theta).all()


@every_model
def test_sbi_gets_each_chain_its_own_jacobian(make):
    utils = pytest.importorskip("sbi.utils")
    torch.manual_seed(0)
    prior = make().prior
    constrain = utils.mcmc_transform(prior).inv
    points = constrain.inv(prior.sample((5,)))
    jacobians = torch.stack([torch.autograd.functional.jacobian(constrain, z) for z in points])
    torch.testing.assert_close(
        constrain.log_abs_det_jacobian(points, constrain(points)),
        jacobians.slogdet().logabsdet,
        atol=1e-4,
        rtol=0,
    )


@pytest.mark.parametrize("make", [models.g_and_k, models.ricker])
def test_summaries_pass_over_missing_values(make):
    task = make()
    gappy = torch.cat([task.x_o, torch.full((3,), math.nan)])
    torch.testing.assert_close(task.summary(gappy[None]), task.summary(task.x_o[None]))


def test_gaussian():
    task = models.gaussian(2)
    assert (stats.kstest(simulate(task, [1, -2], 5000) - [1, -2], "norm").pvalue > 1e-3).all()
    trials = [[0.5, 1.0], [2.0, -1.0]]
    exact = stats.norm.logpdf(trials, [1, -2], 1.25**0.5).sum()
    assert task.log_likelihood([1, -2], trials, epsilon=0.5) == pytest.approx(exact)


def ma2_covariance(first, second, length):
    lags = [1 + first**2 + second**2, first * (1 + second), second]
    return linalg.toeplitz((lags + [0] * length)[:length])


def test_ma2_simulator_has_the_right_covariance():
    series = simulate(models.ma2(6), [-0.8, 0.5], 100_000)
    np.testing.assert_allclose(np.cov(series.T), ma2_covariance(-0.8, 0.5, 6), atol=0.035)


@given(st.floats(-2, 2), st.floats(-1, 1), st.sampled_from([1, 2, 50]), st.floats(0, 1))
def test_ma2_likelihood_is_the_dense_gaussian(first, second, length, epsilon):
    task = models.ma2(length)
    trials = torch.stack([task.x_o, models.ma2(length, seed=1).x_o])
    covariance = ma2_covariance(first, second, length) + epsilon**2 * np.eye(length)
    exact = stats.multivariate_normal.logpdf(trials, cov=covariance).sum()
    result = task.log_likelihood([[first, second]] * 3, trials, epsilon)
    assert result.tolist() == pytest.approx([exact] * 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.1], [0, 0]), "2 parameters"),
        (([0, 0], [0, 0, 0]), "x_o must"),
        (([0, 0], [0, math.nan]), "x_o must"),
        (([0, 0], [0, 0], -1), "epsilon"),
    ],
)
def test_exact_likelihoods_check_their_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        models.ma2(2).log_likelihood(*arguments)


def test_g_and_k_has_its_quantiles():
    task, levels = models.g_and_k(100_000), np.arange(1, 8) / 8
    z = stats.norm.ppf(levels)
    exact = 3 + (1 + 0.8 * (1 - np.exp(-2 * z)) / (1 + np.exp(-2 * z))) * np.sqrt(1 + z**2) * z
    np.testing.assert_allclose((task.x_o.numpy()[:, None] < exact).mean(0), levels, atol=0.006)

    e = [None, *np.quantile(task.x_o[:100], levels)]
    spread = e[6] - e[2]
    shape = np.array([e[6] + e[2] - 2 * e[4], e[7] - e[5] + e[3] - e[1]]) / spread
    np.testing.assert_allclose(task.summary(task.x_o[None, :100])[0], [e[4], spread, *shape], 1e-5)


def test_ricker_has_its_first_two_means():
    task = models.ricker()
    counts = simulate(task, [2.0, 0.3, 10], 20_000)[:, :2]
    first = stats.lognorm(0.3, scale=math.e)
    second = first.expect(lambda size: size * math.exp(2 - size + 0.3**2 / 2))
    errors = counts.mean(0) - 10 * np.array([first.mean(), second])
    assert (abs(errors) < 4 * stats.sem(counts)).all()
    assert counts[:, 0].var() == pytest.approx(10 * first.mean() + 100 * first.var(), rel=0.05)
    assert np.isnan(simulate(task, [3.8, 0.3, -1], 2)).all()


def test_ricker_summaries():
    task = models.ricker()
    y = task.x_o.double().numpy()
    u = y**0.3
    products = np.correlate(u - u.mean(), u - u.mean(), "full")[49:55] / np.arange(50, 44, -1)
    slopes = np.linalg.lstsq(np.stack([u[:-1], u[:-1] ** 2], 1), u[1:])[0]
    expected = [y.mean(), (y == 0).mean(), *products, *slopes]
    np.testing.assert_allclose(task.summary(task.x_o[None])[0], expected, rtol=1e-5)
    assert task.summary(torch.zeros(1, 50)).tolist() == [[0, 1] + [0] * 8]


def test_lotka_volterra_follows_its_rate_equations_at_first():
    def slope(_, x):
        return [x[0] - 0.005 * x[0] * x[1], 0.005 * x[0] * x[1] - 0.6 * x[1]]

    task = models.lotka_volterra()
    mean = simulate(task, [1, 0.005, 0.6], 2000).mean(0)
    assert mean[0].tolist() == task.x_o[0].tolist() == [50, 100]
    np.testing.assert_allclose(mean[1], integrate.solve_ivp(slope, (0, 2), mean[0]).y[:, -1], 0.02)
    assert simulate(task, [7, 0.003, 7], 10).max() == 10_000
    assert simulate(models.lotka_volterra(max_population=500), [7, 0.003, 7], 10).max() == 500


def test_sir_starts_on_day_one_and_dies_out_at_the_known_rate():
    task = models.sir()
    paths = simulate(task, [0.02, 0.8, 40], 20_000)
    assert (paths[:, 0] == task.x_o[0].numpy()).all()
    assert paths.sum(2).max() <= 41
    assert (paths[:, -1, 1] == 1).mean() == pytest.approx(0.8 / (0.8 + 0.02 * 40), abs=0.014)
