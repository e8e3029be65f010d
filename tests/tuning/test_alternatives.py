"""Output that is not Gaussian, and data that the model cannot match, against exact answers."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import Beta, Geometric, Normal, Uniform

from torch_enkiabc import (
    ABC,
    ConvergenceWarning,
    IEnKIABC,
    ObservationWarning,
    SyntheticLikelihood,
    sample_posterior,
    tune,
)
from torch_enkiabc._runtime._random import seeded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WIDE = Normal(0.0, 10.0)
UNIFORM_TRIALS = 2 + np.random.default_rng(0).uniform(-1, 1, 20)


def on_grid(estimator, x_o, low, high, repeats=12):
    """The mean, SD and log integral of the likelihood that a chain would target."""
    grid = torch.linspace(low, high, 61).double()
    values = estimator(grid[:, None].expand(repeats, -1, -1), x_o, seed=0).logsumexp(0)
    mean = values.softmax(0) @ grid
    sd = (values.softmax(0) @ (grid - mean).square()).sqrt()
    return (
        float(mean),
        float(sd),
        float(values.logsumexp(0)) + math.log((high - low) / 60 / repeats),
    )


def eight(theta):
    return theta + torch.randn(len(theta), 8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("simulator", "prior", "x_o", "exact"),
    [
        (
            lambda t: t * torch.randn_like(t).sign() + 0.2 * torch.randn_like(t),
            *(Uniform(0.0, 5.0), [2.0], stats.norm(2, 0.2)),
        ),
        (
            lambda t: t + 2 * torch.rand_like(t) - 1,
            *(Uniform(-5.0, 5.0), UNIFORM_TRIALS),
            stats.uniform(UNIFORM_TRIALS.max() - 1, 2 - np.ptp(UNIFORM_TRIALS)),
        ),
        (torch.bernoulli, Beta(1.0, 1.0), [1] * 3 + [0] * 27, stats.beta(4, 28)),
    ],
    ids=["two humps", "hard edges", "rare successes"],
)
def test_abc_takes_over_where_the_gaussian_is_wrong(simulator, prior, x_o, exact, seed):
    tuning = tune(simulator, prior, x_o, seed=seed)
    assert isinstance(tuning.estimator, ABC)
    centre, reach = exact.mean(), 5 * exact.std()
    mean, sd, _ = on_grid(tuning.estimator, x_o, max(1e-3, centre - reach), centre + reach)
    assert mean == pytest.approx(centre, abs=0.2 * exact.std())
    assert sd == pytest.approx(exact.std(), rel=0.15)
    assert float(tuning.theta) == pytest.approx(centre, abs=2.5 * exact.std())


@pytest.mark.parametrize(
    ("simulator", "law"),
    [
        (torch.poisson, stats.poisson),
        (lambda m: Geometric(1 / (1 + m)).sample(), lambda m: stats.geom(1 / (1 + m), loc=-1)),
    ],
)
def test_counts_get_their_evidence(simulator, law):
    x_o = [0, 3, 1, 7, 0, 2, 5, 0, 1, 4]
    estimator = tune(simulator, Uniform(0.001, 10.0), x_o, seed=0).estimator
    grid = np.linspace(0.1, 10, 500)
    exact = math.log(np.trapezoid(law(grid[:, None]).pmf(x_o).prod(1), grid))
    assert on_grid(estimator, x_o, 0.1, 10)[2] == pytest.approx(exact, abs=0.15)


def test_a_count_beside_a_continuous_value_has_probability_times_density():
    def mixed(theta):
        return torch.cat([torch.poisson(theta), theta + torch.randn_like(theta)], 1)

    abc = ABC(mixed, epsilon=0.1, step=[1, 0], num_simulations=400_000)
    exact = stats.poisson(2).logpmf(3) + stats.norm(2, math.hypot(1, 0.1)).logpdf(1.5)
    assert float(abc([2.0], [3, 1.5], seed=0)) == pytest.approx(exact, abs=0.03)


def test_many_skewed_summaries_get_the_semiparametric_likelihood():
    def skewed(theta):
        return theta - torch.empty(len(theta), 7).exponential_().log()

    with seeded(1):
        x_o = skewed(torch.ones(1, 1))[0]
    tuning = tune(skewed, WIDE, x_o, seed=0)
    assert tuning.estimator.method == "semiparametric"
    grid = np.linspace(-1, 3, 400)
    weights = stats.gumbel_r(grid[:, None]).pdf(x_o.numpy()).prod(1)
    centre = np.average(grid, weights=weights)
    exact_sd = math.sqrt(np.average((grid - centre) ** 2, weights=weights))
    mean, sd, _ = on_grid(tuning.estimator, x_o, -1, 3)
    assert mean == pytest.approx(centre, abs=0.25 * exact_sd)
    assert sd == pytest.approx(exact_sd, rel=0.15)


def test_humps_in_too_many_summaries_for_abc_are_reported():
    def signs(theta):
        return theta * torch.randn(len(theta), 6).sign() + 0.2 * torch.randn(len(theta), 6)

    with pytest.warns(UserWarning, match="far from Gaussian"):
        tune(signs, Uniform(0.0, 5.0), [2.0] * 6, theta=[2.0], seed=0)


def test_a_summary_that_the_data_lack_is_not_judged():
    def simulator(theta):
        x = theta + torch.randn(len(theta), 2)
        x[torch.rand(len(theta)) < 0.75, 1] = torch.nan
        return x

    assert isinstance(tune(simulator, WIDE, [1.0, math.nan], seed=0).estimator, IEnKIABC)


def test_the_cost_of_many_trials_is_reported():
    x_o = np.random.default_rng(0).normal(size=(400, 1))
    with pytest.warns(UserWarning, match=r"400 trials.*Use infer"):
        tune(lambda t: t + torch.randn_like(t), WIDE, x_o, theta=[0.0], seed=0)


def test_long_output_asks_for_a_summary_before_the_search():
    rows = []

    def curve(theta):
        rows.append(len(theta))
        return theta + torch.randn(len(theta), 1500)

    with pytest.raises(UserWarning, match="1,500 summaries"):
        tune(curve, WIDE, torch.zeros(1500), seed=0)
    assert sum(rows) < 2000


@pytest.mark.parametrize("x_o", [[0.3, -0.2], [0.5, 12.0], [12.0, 0.5]])
def test_the_robust_likelihood_is_the_integral_over_the_inflations(x_o):
    covariance = np.array([[1.0, 1.6], [1.6, 4.0]])
    ensemble = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200)
    residual, ((a, b), (_, c)) = x_o - ensemble.mean(0), np.cov(ensemble.T)
    gamma = np.linspace(0, 12, 1201)
    first, second = a * (1 + gamma[:, None] ** 2), c * (1 + gamma**2)
    determinant = first * second - b**2
    form = residual[0] ** 2 * second - 2 * b * residual.prod() + residual[1] ** 2 * first
    density = np.exp(-form / determinant / 2) / (2 * np.pi * np.sqrt(determinant))
    prior = stats.expon(scale=0.5).pdf(gamma)
    exact = integrate.simpson(integrate.simpson(density * prior, x=gamma) * prior, x=gamma)
    copies = torch.tensor(ensemble).expand(300, -1, -1)
    for estimator in SyntheticLikelihood(abs, robust=0.5), IEnKIABC(abs, epsilon=1e-3, robust=0.5):
        values = estimator.log_likelihood_from_ensemble(copies, x_o, seed=0)
        assert float(values.exp().mean()) == pytest.approx(exact, rel=0.03)


def test_an_outlier_is_discounted_and_named():
    x_o = torch.tensor([1.2, 0.4, 1.9, 20.0, 0.7, 1.1, 0.2, 1.5])
    with (
        pytest.warns(UserWarning, match="SD is"),
        pytest.warns(ObservationWarning, match="robust="),
    ):
        tune(eight, WIDE, x_o, seed=0)
    tuning = tune(eight, WIDE, x_o, robust=True, seed=0)
    options = {"num_samples": 300, "warmup_steps": 100, "progress": False, "seed": 0}
    with pytest.warns(ConvergenceWarning, match=r"cannot match summary\[3\], which"):
        run = sample_posterior(tuning.estimator, WIDE, x_o, initial_theta=tuning.theta, **options)
    assert float(run.samples.mean()) == pytest.approx(1.0, abs=0.25)  # with the outlier, 3.4
    assert float(run.samples.std()) == pytest.approx(7**-0.5, rel=0.25)


def test_robustness_widens_a_correct_posterior_little(device):
    x_o = torch.tensor([1.2, 0.4, 1.9, 1.0, 0.7, 1.1, 0.2, 1.5]).to(device)
    estimator = SyntheticLikelihood(lambda t: eight(t.cpu()), robust=True, num_simulations=500)
    grid = torch.linspace(-1, 3, 21).double()
    values = estimator(grid[:, None].expand(10, -1, -1).to(device), x_o, seed=0).cpu().logsumexp(0)
    assert 1 < float((values.softmax(0) @ (grid - 1).square()).sqrt()) * 8**0.5 < 1.12


@pytest.mark.parametrize("options", [{"robust": -1}, {"robust": True, "method": "unbiased"}])
@pytest.mark.parametrize("build", [SyntheticLikelihood, lambda f, **o: IEnKIABC(f, epsilon=1, **o)])
def test_bad_robust_options_are_refused(build, options):
    with pytest.raises(ValueError, match="robust"):
        build(abs, **options)
