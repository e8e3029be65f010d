import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Dirichlet, LogNormal, MultivariateNormal, Normal, Uniform

from torch_enkiabc import invert_parameters

DESIGN = torch.tensor([[1.0, 0.5], [0.0, 2.0], [-1.0, 1.0]], dtype=torch.float64)
NOISE = torch.tensor([[0.3, 0.0, 0.0], [0.2, 0.1, 0.0], [0.0, -0.3, 0.5]], dtype=torch.float64)
PRIOR = MultivariateNormal(
    torch.tensor([1.0, -1.0]).double(), torch.tensor([[4.0, 1.0], [1.0, 2.0]]).double()
)
DATA = torch.tensor([[2.0, 1.0, -1.0], [2.5, 1.2, -1.5], [1.9, 0.8, -2.0]], dtype=torch.float64)
SIZE = 4000


def linear(theta):
    return theta @ DESIGN.T + torch.randn(len(theta), 3, dtype=theta.dtype) @ NOISE.T


def noisy(theta):
    return theta + torch.randn_like(theta)


def exact_posterior(trials, covariance=NOISE @ NOISE.T):
    precision = PRIOR.precision_matrix
    information = precision @ PRIOR.mean
    for trial in trials:
        seen = ~trial.isnan()
        weighted = DESIGN[seen].T @ covariance[seen][:, seen].inverse()
        precision = precision + weighted @ DESIGN[seen]
        information = information + weighted @ trial[seen]
    return MultivariateNormal(precision.inverse() @ information, precision_matrix=precision)


def assert_matches(samples, posterior):
    """The error of a stochastic Kalman ensemble is up to twice that of independent draws."""
    white = (samples - posterior.mean) @ posterior.scale_tril.inverse().T
    assert white.mean(0).abs().max() < 8 / math.sqrt(len(white))
    assert (white.T.cov() - torch.eye(white.shape[1])).abs().max() < 8 / math.sqrt(len(white))


def invert(simulator, prior, x_o, **options):
    return invert_parameters(
        simulator, prior, x_o, **{"num_simulations": SIZE, "seed": 0} | options
    )


@pytest.mark.parametrize("options", [{}, {"ess_fraction": 0.9}, {"max_targets": 1}])
def test_linear_gaussian_posterior(options):
    sizes = []
    result = invert(lambda t: sizes.append(len(t)) or linear(t), PRIOR, DATA[0], **options)
    assert_matches(result.samples, exact_posterior(DATA[:1]))
    assert result.temperatures[-1] == 1
    assert (len(result.temperatures) == 1) == ("max_targets" in options)
    assert sizes.count(SIZE) == len(result.temperatures)
    assert result.num_simulations == sum(sizes)


def test_trials_with_a_missing_summary():
    data = DATA.clone()
    data[:, 1] = math.nan
    assert_matches(invert(linear, PRIOR, data).samples, exact_posterior(data))


def test_scattered_gaps_and_a_kernel_around_a_deterministic_model():
    data, scale = DATA.clone(), torch.tensor([1.0, 2.0, 3.0]).double()
    data[0, 1] = data[2, 0] = math.nan
    result = invert(lambda theta: theta @ DESIGN.T, PRIOR, data, epsilon=0.1, scale=scale)
    assert_matches(result.samples, exact_posterior(data, (0.1 * scale).square().diag()))


def test_units_constants_and_repeats_do_not_matter():
    def summary(x):
        return torch.cat([x * x.new_tensor([1e6, 1, 1e-6]), 0 * x[:, :1], x.sum(1, True)], 1)

    result = invert(linear, PRIOR, DATA[0], summary=summary)
    assert_matches(result.samples, exact_posterior(DATA[:1]))


def test_works_in_unconstrained_space():
    samples = invert(lambda theta: noisy(theta.log()), LogNormal(0.0, 1.0), [2.0]).samples
    assert stats.kstest(samples.log()[:, 0], stats.norm(1, 0.5**0.5).cdf).statistic < 0.04
    shares = invert(lambda p: p + 0.01 * noisy(0 * p), Dirichlet(torch.ones(3)), [0.2, 0.3, 0.5])
    assert torch.allclose(shares.samples.sum(1), torch.ones(SIZE))
    # The map to the simplex is not linear, so the mean is only good to about a posterior SD.
    assert shares.samples.mean(0).tolist() == pytest.approx([0.2, 0.3, 0.5], abs=0.02)


def test_the_chance_of_failure_counts_once():
    def fragile(theta):  # succeeds with a chance that is a Gaussian likelihood of variance 4
        survives = torch.rand_like(theta) < (-theta.square() / 8).exp()
        return noisy(theta).where(survives, math.nan)

    result = invert(fragile, Normal(0.0, 1.0), [2.0], ess_fraction=0.9)
    assert len(result.temperatures) > 2
    assert result.num_failures > 0
    posterior = MultivariateNormal(torch.tensor([2 / 2.25]), torch.tensor([[1 / 2.25]]))
    assert_matches(result.samples, posterior)
    assert result.samples.shape == (SIZE, 1)


@settings(max_examples=10)
@given(st.floats(-50, 50), st.integers(0, 99))
def test_samples_stay_in_the_support_and_repeat_with_the_seed(data, seed):
    state = torch.get_rng_state()
    first, second = (
        invert(noisy, Uniform(0.0, 1.0), [data], num_simulations=50, seed=seed, max_targets=5)
        for _ in range(2)
    )
    assert torch.equal(first.samples, second.samples)
    assert torch.equal(state, torch.get_rng_state())
    assert ((first.samples >= 0) & (first.samples <= 1)).all()


def test_on_any_device(device):
    prior = Normal(torch.zeros(1).to(device), torch.ones(1).to(device))
    samples = invert(noisy, prior, [2.0]).samples
    assert samples.device == prior.loc.device
    assert_matches(samples.cpu(), MultivariateNormal(torch.ones(1), torch.eye(1) / 2))


@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        (lambda theta: theta @ DESIGN.T, {}, "Pass epsilon"),
        (lambda theta: torch.zeros(len(theta), 3), {}, "same summaries"),
        (lambda theta: linear(theta) * math.nan, {}, "0 of 4000 members"),
        (linear, {"num_simulations": 6}, "Raise num_simulations"),
        (linear, {"scale": 2.0}, "Pass epsilon too"),
        (linear, {"ess_fraction": 1.0}, "ess_fraction"),
        (noisy, {}, "x_o has shape"),
    ],
)
def test_bad_input_is_explained(simulator, options, message):
    with pytest.raises(ValueError, match=message):
        invert(simulator, PRIOR, DATA[0], **options)


def test_a_small_ensemble_warns():
    with pytest.warns(UserWarning, match="too narrow"):
        invert(linear, PRIOR, DATA[0], num_simulations=12)
