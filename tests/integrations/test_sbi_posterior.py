"""The posterior's own methods, against exact posteriors."""

import copy
import math

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.utils import BoxUniform, MultipleIndependent
from torch.distributions import Gamma, Independent, Normal

from tests.integrations.problems import (
    NOISE,
    PRIOR,
    X_O,
    NoisyGaussian,
    assert_follows,
    assert_moments,
    exact_posterior,
    kalman,
)
from torch_enkiabc import ConvergenceWarning, Simulator
from torch_enkiabc.extend import find_mode
from torch_enkiabc_sbi import NoisyLikelihoodWarning, PseudoMarginalPosterior

QUIET = {"show_progress_bars": False}
converges = pytest.mark.filterwarnings("error::torch_enkiabc.ConvergenceWarning")


def posterior_of(estimator, prior=PRIOR, **settings):
    return PseudoMarginalPosterior(
        estimator, prior, **{"num_chains": 16, "warmup_steps": 60, **settings}
    )


@converges
def test_draws_are_exact_and_nearly_independent_under_noise():
    posterior = posterior_of(NoisyGaussian(1.2), num_chains=64).set_default_x(X_O)
    draws = posterior.sample((40, 100), **QUIET)
    assert isinstance(posterior, NeuralPosterior)
    assert draws.shape == (40, 100, 2) and draws.dtype == torch.float32
    assert_follows(draws.flatten(0, 1), exact_posterior(X_O))
    run = posterior.last_run
    assert run.ess.min() >= 4000 and run.acceptance_rate.mean() < 0.5
    assert run.log_likelihood_sd == pytest.approx(1.2, abs=0.3)
    assert len(draws.flatten(0, 1).unique(dim=0)) > 3500
    # Any slice is a fair sample, not the output of one chain.
    chains = (run.samples[None] == draws[0, :20, None, None]).all(-1).any(-1).int().argmax(1)
    assert len(chains.unique()) > 10


@converges
def test_iid_trials_with_a_missing_value():
    trials = torch.tensor([[1.0, -0.5], [0.6, math.nan], [1.4, 0.1]])
    draws = posterior_of(kalman()).sample((600,), x=trials, **QUIET)
    precision = 1 + torch.tensor([3, 2]) / NOISE**2
    assert_moments(draws, trials.nansum(0) / NOISE**2 / precision, precision**-0.5)


@converges
def test_a_batch_of_observations_shares_each_call():
    estimator, x = NoisyGaussian(0.5), 2 * torch.randn(3, 2, 2)
    posterior = posterior_of(estimator)
    draws = posterior.sample_batched((500,), x, **QUIET)
    assert draws.shape == (500, 3, 2) and len(posterior.last_runs) == 3
    assert_follows(draws, exact_posterior(x))
    assert min(estimator.batch_sizes[-20:]) >= 3 * 4  # every chain of every observation
    with pytest.raises(AttributeError, match="last_runs"):
        posterior.last_run  # noqa: B018


@converges
def test_separate_modes_get_their_weights_or_a_warning():
    estimator = kalman(
        lambda theta: theta.abs() + 0.05 * torch.randn_like(theta), num_simulations=20
    )
    posterior = posterior_of(estimator, Normal(0.3, 1.0), num_chains=4).set_default_x([2.0])
    draws = posterior.sample((2000,), **QUIET)
    assert float((draws > 0).double().mean()) == pytest.approx(1 / (1 + math.exp(-1.2)), abs=0.06)
    assert posterior.last_run.method == "smc"
    with pytest.warns(ConvergenceWarning, match="smc"):
        posterior.sample((100,), method="mcmc", **QUIET)


def test_one_warning_covers_a_batch_of_stuck_chains():
    posterior = posterior_of(NoisyGaussian(10.0), num_chains=2, thin=60)
    with pytest.warns(ConvergenceWarning, match="2 of 2 observations.*num_simulations") as caught:
        posterior.sample_batched((2,), torch.zeros(2, 2), **QUIET)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
class TestShortRuns:
    @pytest.mark.parametrize(
        ("prior", "dtype"),
        [
            (BoxUniform(-torch.ones(2), torch.ones(2)), torch.float32),
            (Independent(Normal(torch.zeros(2).double(), 1.0), 1), torch.float64),
            (Normal(torch.zeros(2), 1.0), torch.float32),
            (MultipleIndependent([Gamma(torch.ones(1), 1.0), Normal(torch.ones(1), 1.0)]), None),
            ({"a": scipy.stats.expon(), "b": Normal(0.0, 1.0)}, torch.float64),
        ],
    )
    def test_priors(self, prior, dtype):
        posterior = posterior_of(NoisyGaussian(), prior, warmup_steps=0, thin=1)
        draws = posterior.to("cpu").sample((20,), x=X_O.numpy(), **QUIET)
        assert draws.shape == posterior.prior.sample((20,)).shape == (20, 2)
        assert draws.dtype == (dtype or torch.float32)
        assert posterior.prior.log_prob(draws).isfinite().tolist() == [True] * 20

    @pytest.mark.parametrize("shape", [(), (0,), (1,), (3, 2)])
    def test_shapes(self, shape):
        posterior = posterior_of(NoisyGaussian(), warmup_steps=0, thin=2)
        assert posterior.sample(shape, x=X_O, **QUIET).shape == (*shape, 2)
        assert posterior.sample_batched(shape, X_O, **QUIET).shape == (*shape, 1, 2)

    def test_seeds(self):
        posterior = posterior_of(kalman(num_simulations=10), warmup_steps=0, thin=2)

        def draw(**options):
            return posterior.sample((10,), x=X_O, **options, **QUIET)

        state = torch.get_rng_state()
        assert draw(seed=1).equal(draw(seed=1)) and torch.get_rng_state().equal(state)
        first, second = draw(), draw()
        torch.set_rng_state(state)
        assert draw().equal(first) and not first.equal(second)

    def test_to_another_device(self, second_device):
        prior = copy.deepcopy(PRIOR)
        posterior = posterior_of(kalman(num_simulations=10), prior, warmup_steps=0, thin=1)
        posterior.set_default_x(X_O).to(second_device)
        assert posterior.estimator.device.type == second_device.type
        assert posterior.default_x.device.type == second_device.type
        assert posterior.sample((4,), **QUIET).device.type == second_device.type


def test_log_prob_is_unnormalised_and_says_that_it_is_noisy():
    posterior = posterior_of(NoisyGaussian(0.5)).set_default_x(X_O)
    theta = torch.tensor([[0.0, 0.0], [1.0, 0.3]])
    with pytest.warns(NoisyLikelihoodWarning, match="noisy"):
        values = posterior.log_prob(theta.expand(4000, 2, 2))
    exact = PRIOR.log_prob(theta) + Normal(theta, NOISE).log_prob(X_O).sum(1)
    assert torch.allclose(values.logsumexp(0) - math.log(4000), exact, atol=0.04)
    assert torch.allclose(values.std(0), torch.tensor(0.5), atol=0.03)


@converges
def test_data_keep_their_double_precision():
    estimator = kalman(lambda theta: 1e9 + theta.double() + torch.randn_like(theta))
    posterior = posterior_of(estimator, Normal(0.0, 3.0))
    draws = posterior.sample((200,), x=[1e9 + 3], **QUIET)
    assert_moments(draws, 2.7, 0.9**0.5)


def test_map_sees_through_noise():
    posterior = posterior_of(NoisyGaussian(1.0)).set_default_x(X_O)
    exact = exact_posterior(X_O)
    mode = posterior.map(num_iter=10, num_init_samples=200)
    assert mode.shape == (1, 2) and mode.dtype == torch.float32
    assert ((mode - exact.mean).abs() < 0.25 * exact.stddev).all()
    assert posterior.map() is mode


def with_noise(log_density):
    return lambda theta: log_density(theta).sum(1) + torch.randn(len(theta))


@given(exponent=st.integers(-13, 9), seed=st.integers(0, 100))
def test_mode_of_a_skewed_density_at_any_scale(exponent, seed):
    torch.manual_seed(seed)
    density = Gamma(torch.full((2,), 3.0).double(), 10.0**-exponent, validate_args=False)
    log_density = with_noise(lambda theta: density.log_prob(theta).nan_to_num(-math.inf))
    error = (find_mode(log_density, density.sample((500,))) - density.mode) / density.stddev
    assert error.abs().max() < 0.3  # the mean is 0.58 away


def test_mode_is_the_highest_peak_and_not_the_heaviest():
    peaks = Normal(torch.tensor([-3.0, 3.0]), torch.tensor([0.1, 1.0]))
    shares = torch.tensor([0.3, 0.7])
    draws = peaks.sample((500,)).gather(1, shares.multinomial(500, True)[:, None])
    log_density = with_noise(lambda t: (peaks.log_prob(t) + shares.log()).logsumexp(1, True))
    assert float(find_mode(log_density, draws)) == pytest.approx(-3.0, abs=0.05)


def test_a_copy_keeps_the_simulator():
    posterior = posterior_of(kalman(Simulator(torch.randn_like)))
    for clone in (copy.copy(posterior), copy.deepcopy(posterior)):
        assert clone.estimator.simulator is posterior.estimator.simulator
        assert clone.set_default_x(X_O).default_x is not None and posterior.default_x is None


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x": None}, ValueError, "set_default_x"),
        ({"x": torch.zeros(3)}, ValueError, "one simulation has shape"),
        ({"x": [1.0, math.inf]}, ValueError, "infinite"),
        ({"sample_shape": 10}, TypeError, "tuple"),
        ({"thin": 0}, ValueError, "thin"),
        ({"method": "slice_np"}, ValueError, "noisy"),
        ({"method": "gibbs"}, ValueError, "'auto', 'mcmc', 'smc'"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        posterior_of(kalman()).sample(**{"x": X_O, **options})
