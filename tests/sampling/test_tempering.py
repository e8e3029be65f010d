"""Tempered SMC, and start-up from the prior, against exact answers."""

import math

import pytest
import torch
from torch.distributions import Normal, Uniform

from tests.sampling.exact import Exact, assert_moments, gaussian
from torch_enkiabc import sample_posterior

SMC = {"method": "smc", "num_samples": 500, "num_chains": 16, "seed": 0, "progress": False}


def assert_evidence(run, exact):
    assert run.log_evidence_se < 0.1
    assert run.log_evidence == pytest.approx(exact, abs=4 * run.log_evidence_se)


@pytest.mark.parametrize("noise", [0.0, 1.5])
def test_gaussian_posterior_and_evidence(noise):
    sd, x_o = torch.tensor([0.01, 0.1, 1.0]), torch.tensor([1.0, -2.0, 0.5])
    run = sample_posterior(gaussian(sd, noise), Normal(torch.zeros(3), 1.0), x_o, **SMC)
    assert run.samples.shape == (16, 500, 3)
    assert_moments(run, x_o / (1 + sd**2), sd / (1 + sd**2).sqrt())
    assert_evidence(run, Normal(0, (1 + sd**2).sqrt()).log_prob(x_o).sum().item())


def test_modes_of_different_width_keep_their_weights():
    def log_likelihood(theta, x_o):
        narrow = math.log(0.3) + Normal(-3.0, 0.05).log_prob(theta).sum(1)
        return narrow.logaddexp(math.log(0.7) + Normal(2.0, 0.3).log_prob(theta).sum(1))

    prior = Uniform(torch.full((2,), -5.0), 5.0)
    run = sample_posterior(Exact(log_likelihood, 0.5), prior, [0.0], **SMC)
    shares = (run.samples[..., 0] < 0).double().mean(1)
    assert shares.std() < 0.05
    assert shares.mean() == pytest.approx(0.3, abs=4 * shares.std().item() / math.sqrt(16))
    assert_evidence(run, math.log(1 / 100))


def test_likelihood_that_is_zero_under_most_of_the_prior():
    window = Exact(lambda theta, x: ((theta[:, 0] - 0.5).abs() < 0.005).double().log())
    run = sample_posterior(window, Uniform(0.0, 1.0), [0.0], **SMC)
    assert_moments(run, 0.5, 0.01 / math.sqrt(12))
    assert_evidence(run, math.log(0.01))


def test_chains_find_a_narrow_posterior_under_a_wide_prior():
    x_o = torch.tensor([700.0, -20.0, 3.0])
    prior = Uniform(torch.full((3,), -1e3, dtype=torch.float64), 1e3)
    options = {"num_samples": 400, "warmup_steps": 150, "seed": 0, "progress": False}
    assert_moments(sample_posterior(gaussian(0.01, 0.7), prior, x_o, **options), x_o, 0.01)


def broad_mode_and_spike(spike_log_mass):
    """A unit-mass broad mode at (2, 2, 2), and a spike at -3 on a hill that holds little mass."""

    def log_likelihood(theta, x_o):
        broad = Normal(2.0, 0.3).log_prob(theta).sum(-1)
        spike = Normal(-3.0, 0.03).log_prob(theta).sum(-1) + spike_log_mass
        hill = -10 - 25 * (theta + 3).norm(dim=-1)
        return torch.stack([broad, spike, hill]).logsumexp(0)

    return Exact(log_likelihood, noise=0.5)


@pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize(("spike_log_mass", "centre", "sd"), [(20, -3, 0.03), (-6, 2, 0.3)])
def test_start_up_settles_in_the_mode_with_the_mass(spike_log_mass, centre, sd, seed):
    # The lighter spike is still the highest point, and so tests that finds are weighed.
    prior = Uniform(torch.full((3,), -6.0), torch.full((3,), 6.0))
    options = {"num_samples": 100, "warmup_steps": 100, "seed": seed, "progress": False}
    run = sample_posterior(broad_mode_and_spike(spike_log_mass), prior, [0.0], **options)
    assert (run.samples.mean(1) - centre).abs().max() < 3 * sd
