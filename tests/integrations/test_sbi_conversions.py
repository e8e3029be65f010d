"""Estimators as sbi potentials and densities, and sbi's networks as estimators."""

import math

import pyro
import pytest
import torch
from sbi.inference import (
    NLE,
    ImportanceSamplingPosterior,
    MCMCPosterior,
    RejectionPosterior,
    VIPosterior,
    likelihood_estimator_based_potential,
)
from sbi.utils import BoxUniform
from torch.distributions import Normal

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
from torch_enkiabc_pyro import SimulatorLikelihood, sample_model
from torch_enkiabc_sbi import (
    NeuralLikelihood,
    NoisyLikelihoodWarning,
    PseudoMarginalPosterior,
    SimulatorDensity,
    SimulatorPotential,
)

QUIET = {"show_progress_bars": False}
EXACT = exact_posterior(X_O)


def through_density(estimator, prior):
    return likelihood_estimator_based_potential(SimulatorDensity(estimator, (2,), (2,)), prior)[0]


@pytest.fixture(params=[SimulatorPotential, through_density])
def as_potential(request):
    return request.param


@pytest.fixture(scope="module")
def network(train):
    return train(NLE)[1]


@pytest.mark.filterwarnings("error")
def test_importance_sampling_gives_the_posterior_and_the_evidence(as_potential):
    potential = as_potential(NoisyGaussian(1.0), PRIOR)
    posterior = ImportanceSamplingPosterior(potential, PRIOR, method="importance")
    theta, log_weights = posterior.sample((40_000,), x=X_O)
    weights = log_weights.softmax(0)
    draws = theta[weights.multinomial(20_000, replacement=True)]
    assert_moments(draws, EXACT.mean, EXACT.stddev, ess=0.8 / weights.square().sum())
    evidence = Normal(0.0, math.hypot(1, NOISE)).log_prob(X_O).sum()
    assert abs(log_weights.logsumexp(0) - math.log(40_000) - evidence) < 0.07


def mcmc(method):
    return lambda potential: MCMCPosterior(potential, PRIOR, method=method, num_chains=1).sample(
        (5,), x=X_O, **QUIET
    )


def variational(potential):
    VIPosterior(potential, PRIOR, q="gaussian").set_default_x(X_O).train(show_progress_bar=False)


@pytest.mark.parametrize(
    "run",
    [
        mcmc("slice_np"),
        mcmc("slice_np_vectorized"),
        mcmc("nuts_pyro"),
        mcmc("hmc_pyro"),
        lambda potential: MCMCPosterior(potential, PRIOR).sample_batched((20,), X_O, **QUIET),
        variational,
        lambda potential: RejectionPosterior(potential, PRIOR).sample((5,), x=X_O, **QUIET),
        lambda potential: ImportanceSamplingPosterior(potential, PRIOR).set_default_x(X_O).map(),
    ],
)
def test_unsafe_samplers_are_refused_before_any_simulation(as_potential, run):
    estimator = NoisyGaussian(1.0)
    with pytest.raises(ValueError, match=r"noisy.*PseudoMarginalInference"):
        run(as_potential(estimator, PRIOR))
    assert not estimator.batch_sizes


def test_nles_own_posterior_is_refused():
    posterior = NLE(PRIOR).build_posterior(SimulatorDensity(kalman(), (2,), (2,)))
    with pytest.raises(ValueError, match="noisy"):
        posterior.sample((5,), x=X_O, **QUIET)


def test_resampling_is_warned_about(as_potential):
    posterior = ImportanceSamplingPosterior(as_potential(NoisyGaussian(), PRIOR), PRIOR)
    with pytest.warns(NoisyLikelihoodWarning, match="oversampling_factor"):
        posterior.sample((5,), x=X_O)


def test_an_unknown_caller_is_warned_and_gets_no_gradient(as_potential):
    theta, x = torch.randn(3, 2, requires_grad=True), torch.randn(3, 2)
    potential = as_potential(NoisyGaussian(), PRIOR)
    with pytest.warns(NoisyLikelihoodWarning):
        trials, pairs = potential.bind(x)(theta), potential.bind(x, x_is_iid=False)(theta)
    each = Normal(theta[:, None], NOISE).log_prob(x).sum(-1)
    assert torch.allclose(trials, PRIOR.log_prob(theta) + each.sum(1))
    assert torch.allclose(pairs, PRIOR.log_prob(theta) + each.diagonal())
    with pytest.raises(ValueError, match="gradient method"):
        trials.sum().backward()


@pytest.mark.filterwarnings("ignore::torch_enkiabc_sbi.NoisyLikelihoodWarning")
def test_nothing_is_simulated_outside_the_prior():
    estimator = NoisyGaussian()
    potential = SimulatorPotential(estimator, BoxUniform(torch.zeros(2), torch.ones(2))).bind(X_O)
    assert potential([[0.5, 0.5], [0.5, 2.0]]).isneginf().tolist() == [False, True]
    assert estimator.batch_sizes == [1]
    with pytest.raises(ValueError, match="2 parameters"):
        potential(torch.zeros(3))


def test_density_samples_by_simulating_and_cannot_be_trained():
    density, theta = SimulatorDensity(kalman(), (2,), (2,)), torch.randn(3, 2)
    assert_moments(density.sample((2000,), theta), theta, NOISE, ess=2000)
    with pytest.raises(TypeError, match="PseudoMarginalInference"):
        density.loss(theta, theta)


@pytest.mark.parametrize("trials", [X_O, torch.stack([X_O, -X_O, X_O])])
def test_neural_likelihood_equals_sbis_own_potential(network, trials):
    theta = PRIOR.sample((7,))
    potential = likelihood_estimator_based_potential(network, PRIOR)[0].bind(trials)
    ours = NeuralLikelihood(network).estimate(theta.double(), trials)
    assert torch.allclose(ours.log_likelihood.float() + PRIOR.log_prob(theta), potential(theta))
    assert ours.num_simulations.sum() == 0


def test_neural_likelihood_in_the_sampler(network):
    posterior = PseudoMarginalPosterior(NeuralLikelihood(network), PRIOR, warmup_steps=60)
    assert_follows(posterior.sample((300,), x=X_O, **QUIET), EXACT)


def test_neural_and_kalman_likelihoods_in_one_chain(network):
    neural, simulated = NeuralLikelihood(network), kalman()
    trials = torch.stack([X_O, X_O + 0.5])

    def model():
        theta = pyro.sample("theta", pyro.distributions.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("first", SimulatorLikelihood(neural, theta, event_shape=(2,)), obs=trials[0])
        pyro.sample("second", SimulatorLikelihood(simulated, theta), obs=trials[1])

    result = sample_model(model, num_samples=150, warmup_steps=60, seed=0, progress=False)
    exact = exact_posterior(trials)
    assert_moments(result.get_samples()["theta"], exact.mean, exact.stddev, ess=result.run.ess)


def test_neural_likelihood_explains_bad_input(network):
    with pytest.raises(TypeError, match="NLE"):
        NeuralLikelihood(NLE(PRIOR))
    with pytest.raises(ValueError, match="missing"):
        NeuralLikelihood(network)(X_O, [0.0, math.nan])
    with pytest.raises(ValueError, match="3 parameters"):
        NeuralLikelihood(network)(torch.zeros(3), X_O)
