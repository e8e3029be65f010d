"""Chains against exact posteriors."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, Gamma, MultivariateNormal, Normal, Uniform

from tests.global_state import unchanged_global_state
from tests.sampling.exact import Exact, assert_moments, gaussian
from torch_enkiabc import ConvergenceWarning, IEnKIABC, sample_posterior, sample_posteriors
from torch_enkiabc.extend import Ledger, Observation, as_prior
from torch_enkiabc.sampling._sampler import Sampler
from torch_enkiabc.sampling._target import Target
from torch_enkiabc.sampling.startup._starts import make_setup

QUICK = {"num_samples": 200, "warmup_steps": 150, "num_chains": 16, "seed": 0, "progress": False}
TINY = {"num_samples": 20, "warmup_steps": 30, "seed": 0, "progress": False}
short_run = pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")


def warmed_up(estimator, prior, x_o, warmup_steps, proposal, start, num_chains=4):
    with Ledger() as ledger:
        target = Target(estimator, as_prior(prior), Observation.of(x_o), ledger)
        setup = make_setup(target, num_chains, warmup_steps, proposal, start)
        sampler = Sampler(setup, "mcmc", 0, target.prior.names, 1)
        list(sampler.work())
    return sampler


def sample(estimator, prior, x_o, **options):
    return sample_posterior(estimator, prior, x_o, **QUICK | options)


@short_run
@pytest.mark.parametrize("proposal", ["mixture", "random_walk"])
def test_correlated_gaussian_with_noise(proposal):
    covariance = torch.tensor([[1.0, 9.0], [9.0, 100.0]], dtype=torch.float64)
    prior = MultivariateNormal(torch.zeros(2, dtype=torch.float64), covariance)
    x_o, sd = torch.tensor([1.0, -3.0]).double(), torch.tensor([0.5, 4.0]).double()
    posterior = (covariance.inverse() + torch.diag(sd**-2)).inverse()
    options = {"proposal": proposal, "initial_theta": [0, 0], "num_chains": 64}
    run = sample(gaussian(sd, noise=1.0), prior, x_o, **options)
    assert_moments(run, posterior @ (x_o / sd**2), posterior.diagonal().sqrt())
    assert run.log_likelihood_sd == pytest.approx(1.0, abs=4 / math.sqrt(2 * 64))


def test_bounded_prior_with_noise_that_depends_on_theta():
    """Refreshing the current estimate would pull this chain towards the quiet end."""
    estimator = gaussian(0.5, noise=lambda theta: 0.2 + 1.3 * theta[:, 0])
    run = sample(estimator, Uniform(0.0, 1.0), [0.9], num_chains=64, num_samples=400)
    exact = stats.truncnorm(-0.9 / 0.5, 0.1 / 0.5, 0.9, 0.5)
    assert_moments(run, exact.mean(), exact.std())
    seen = torch.cat(estimator.batches)
    assert seen.min() >= 0 and seen.max() <= 1


def test_positive_and_simplex_parameters():
    counts = torch.tensor([3.0, 0.0, 7.0])
    estimator = Exact(lambda t, x: 5 * t[:, 0].log() - 2 * t[:, 0] + (x * t[:, 1:].log()).sum(1))
    prior = {"rate": Gamma(2.0, 1.0), "share": Dirichlet(torch.ones(3))}
    run = sample(estimator, prior, counts, num_samples=400)
    exact = Gamma(torch.tensor([7.0]), 3.0), Dirichlet(1 + counts)
    assert_moments(run, torch.cat([d.mean for d in exact]), torch.cat([d.stddev for d in exact]))
    assert run.names == ("rate", "share[0]", "share[1]", "share[2]")
    assert run.multivariate_ess > 300


@pytest.mark.parametrize("initial_theta", [None, [2e-13, 2e9]])
def test_parameters_of_very_different_size(initial_theta):
    unit = torch.tensor([1e-13, 1e9])
    run = sample(gaussian(unit / 10), Normal(unit, unit), 2 * unit, initial_theta=initial_theta)
    assert_moments(run, unit * 201 / 101, unit / math.sqrt(101))


def test_simulator_with_iid_trials():
    estimator = IEnKIABC(
        lambda theta: theta + torch.randn_like(theta), epsilon=0.5, shifter="square_root"
    )
    run = sample(estimator, Normal(0.0, 2.0), [[1.0], [2.0], [0.6]], initial_theta=[0.0])
    precision = 1 / 4 + 3 / 1.25
    assert_moments(run, 3.6 / 1.25 / precision, precision**-0.5)


def test_each_observation_in_a_batch_gets_its_own_posterior():
    observations = torch.tensor([[-2.0], [0.0], [3.0]])
    runs = sample_posteriors(gaussian(), Normal(0.0, 1.0), observations, **QUICK)
    for run, x_o in zip(runs, observations, strict=True):
        assert_moments(run, x_o / 2, math.sqrt(0.5))


@pytest.mark.parametrize(("proposal", "fewest_steps_a_call"), [("random_walk", 1), ("mixture", 2)])
def test_after_warm_up_only_new_points_are_simulated(proposal, fewest_steps_a_call):
    estimator = gaussian(noise=1.0)
    sampler = warmed_up(estimator, Normal(0.0, 1.0), [1.0], 100, proposal, None)
    frozen, calls = sampler.first.phase.proposal, len(estimator.batches)
    sampler.length = sampler.first.num_draws + 100
    with sampler.first.setup.target.ledger:
        list(sampler.work())
    (run,) = sampler.runs()
    (size,) = {len(batch) for batch in estimator.batches[calls:]}
    assert size >= 4 * fewest_steps_a_call
    simulated = torch.cat(estimator.batches[calls:])
    assert len(simulated.unique()) == len(simulated) == pytest.approx(400, abs=size)
    stayed = run.samples[..., 0].diff() == 0
    assert stayed.any() and (run.log_likelihood.diff()[stayed] == 0).all()
    assert all(map(torch.equal, frozen, sampler.first.phase.proposal))
    assert run.num_simulations == sum(map(len, estimator.batches))
    assert run.acceptance_rate.mean().item() == pytest.approx(
        1 - stayed.double().mean().item(), abs=0.01
    )


@pytest.mark.parametrize("proposal", ["mixture", "random_walk"])
def test_a_lone_chain_has_the_exact_posterior(proposal):
    estimator = gaussian(0.5, noise=lambda theta: 0.2 + 1.3 * theta[:, 0])
    options = {"num_chains": 1, "num_samples": 10_000, "proposal": proposal, "initial_theta": [0.5]}
    run = sample(estimator, Uniform(0.0, 1.0), [0.9], **options)
    exact = stats.truncnorm(-0.9 / 0.5, 0.1 / 0.5, 0.9, 0.5)
    assert_moments(run, exact.mean(), exact.std())


def test_a_lone_chain_simulates_only_the_steps_that_it_takes():
    estimator = gaussian(noise=1.0)
    sampler = warmed_up(estimator, Normal(0.0, 1.0), [1.0], 100, "random_walk", [0.0], 1)
    drawn, calls = sampler.first.num_draws, len(estimator.batches)
    sampler.length = drawn + 300
    list(sampler.work())
    tried = torch.cat(estimator.batches[calls:])[:, 0]
    assert len(tried) == len(tried.unique()) == sampler.first.num_draws - drawn
    theta, log_likelihood, accepted = (
        column[0, 0, drawn - 1 : drawn + len(tried)] for column in sampler.first.draws
    )
    assert 30 < accepted.sum() < 200
    assert torch.equal(theta[1:, 0], tried.where(accepted[1:], theta[:-1, 0]))
    assert torch.equal(log_likelihood.diff() != 0, accepted[1:])


@pytest.mark.parametrize("num_chains", [1, 4])
@pytest.mark.parametrize("noise", [0.0, 4.0])
def test_step_stays_near_the_best_whatever_the_noise(noise, num_chains):
    sd, zeros = torch.tensor([0.001, 0.1, 0.01]), torch.zeros(3)
    problem = gaussian(sd, noise), Normal(zeros, 1.0), zeros
    sampler = warmed_up(*problem, 2000 // num_chains, "random_walk", zeros, num_chains)
    proposal = sampler.first.phase.proposal
    step = proposal.log_step.exp() * proposal.root[0].norm(dim=1) / sd
    assert ((step / (2.38 / math.sqrt(3))).log().abs() < math.log(2)).all(), step


@short_run
def test_seed_fixes_the_draws_and_leaves_no_trace():
    with unchanged_global_state():
        first, again, other = (
            sample_posterior(gaussian(noise=1.0), stats.norm(), [1.0], **TINY | {"seed": seed})
            for seed in (0, 0, 1)
        )
    assert torch.equal(first.samples, again.samples)
    assert not torch.equal(first.samples, other.samples)
    assert not torch.equal(first.samples[0], first.samples[1])


@short_run
def test_ordinary_input_gives_the_same_draws_as_clean_input():
    def draws(x_o, start):
        prior = Normal(torch.zeros(2), 1.0)
        return sample_posterior(gaussian(), prior, x_o, initial_theta=start, **TINY).samples

    clean = draws(torch.tensor([1.0, 2.0]), torch.tensor([0.0, 1.0]))
    assert clean.dtype == torch.float32
    for x_o, start in [
        ([1, 2], (0, 1)),
        (np.array([2.0, 1.0])[::-1], torch.tensor([[0.0, 1.0]], requires_grad=True)),
        (pd.Series([1, 2]), pd.DataFrame({"a": [0.0] * 4, "b": [1] * 4})),
    ]:
        assert torch.equal(draws(x_o, start), clean)


def test_noisy_chain_is_reported_with_the_remedy():
    with pytest.warns(ConvergenceWarning, match=r"got stuck.*SD of.*raise num_simulations"):
        run = sample(gaussian(noise=30.0), Normal(0.0, 1.0), [0.0], initial_theta=[0], num_chains=4)
    assert run.ess < 20 and run.multivariate_ess < 20
    assert "Warning: Chain" in str(run.summary())


def test_chains_in_separate_modes_are_reported():
    two_modes = Exact(lambda theta, x: -((theta[:, 0].abs() - 1) ** 2) / 2e-6)
    with pytest.warns(ConvergenceWarning, match='R-hat.*method="smc"'):
        sample(two_modes, Normal(0.0, 1.0), [0.0], num_chains=4)
    with pytest.warns(ConvergenceWarning, match="missed a mode"):
        sample(two_modes, Normal(0.0, 1.0), [0.0], num_chains=1, num_samples=500)


@short_run
def test_progress_shows_each_phase(capsys):
    sample_posterior(gaussian(), Normal(0.0, 1.0), [0.0], **TINY)
    assert capsys.readouterr().err == ""
    sample_posterior(gaussian(), Normal(0.0, 1.0), [0.0], **TINY | {"progress": True})
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("Start-up", "Warm-up", "20/20", "acceptance"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"initial_theta": [2.0]}, ValueError, "outside the prior"),
        ({"initial_theta": [math.nan]}, ValueError, "outside the prior"),
        ({"initial_theta": [0.5, 0.5]}, ValueError, r"initial_theta must have shape \(1,\)"),
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"num_samples": 10**13}, ValueError, "GB of memory.*num_samples"),
        ({"num_chains": 2.5}, TypeError, "num_chains"),
        ({"warmup_steps": -1}, ValueError, "warmup_steps"),
        ({"method": "nuts"}, ValueError, "method must be one of"),
        ({"method": "smc", "initial_theta": [0.5]}, ValueError, "starts from the prior"),
        ({"method": "smc", "num_samples": 3}, ValueError, "particles"),
        ({"proposal": "slice"}, ValueError, "proposal"),
        ({"names": ["a", "b"]}, ValueError, "names must be 1"),
        ({"seed": "one"}, TypeError, "seed"),
        ({"max_seconds": 0}, ValueError, "max_seconds"),
        ({"checkpoint": 3}, TypeError, "checkpoint must be a file path"),
        ({"x_o": [math.inf]}, ValueError, "infinite"),
        ({"estimator": lambda theta: theta}, TypeError, "Wrap a simulator"),
    ],
)
def test_wrong_input_is_refused_before_any_simulation(options, error, message):
    estimator = gaussian()
    with pytest.raises(error, match=message):
        sample_posterior(**{"estimator": estimator, "prior": Uniform(0, 1), "x_o": [0]} | options)
    assert not estimator.batches


@pytest.mark.parametrize("options", [{}, {"initial_theta": [0.0]}, {"method": "smc"}])
def test_start_up_explains_a_simulator_that_always_fails(options):
    estimator = IEnKIABC(lambda theta: theta * math.nan, epsilon=1.0, num_simulations=5)
    with pytest.raises(ValueError, match=r"likelihood is zero.*simulations failed"):
        sample_posterior(estimator, Normal(0.0, 1.0), [0.0], progress=False, **options)


@short_run
def test_simulator_that_reseeds_itself_is_reported():
    def simulator(theta):
        torch.manual_seed(0)
        return theta + torch.randn_like(theta)

    estimator = IEnKIABC(simulator, epsilon=1.0)
    with pytest.warns(UserWarning, match="reseeds itself"):
        sample_posterior(estimator, Normal(0.0, 1.0), [0.0], initial_theta=[0.0], **TINY)
