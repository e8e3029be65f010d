"""An `Emulator` at a site, under Pyro's own algorithms."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from tests.integrations.problems import NOISE, X_O, assert_moments, exact_posterior
from torch_enkiabc import Emulator
from torch_enkiabc_pyro import SimulatorLikelihood, sample_model

pytestmark = pytest.mark.filterwarnings("error::torch_enkiabc_pyro.NoisyLikelihoodWarning")


@pytest.fixture(scope="module")
def emulator(simulations):
    return Emulator.fit(*simulations)


def one_site(emulator, x=None):
    theta = pyro.sample("theta", dist.Normal(torch.zeros(2), 1).to_event(1))
    return pyro.sample("x", SimulatorLikelihood(emulator, theta), obs=x)


def test_nuts_gives_the_exact_posterior_of_a_hierarchy(emulator):
    x = torch.tensor([[1.0, -0.5], [0.2, 0.1], [0.9, -1.1]])

    def model():
        mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 0.7).to_event(1))
        with pyro.plate("groups", len(x)):
            theta = pyro.sample("theta", dist.Normal(mean, 0.7).to_event(1))
            pyro.sample("x", SimulatorLikelihood(emulator, theta), obs=x)

    mcmc = MCMC(NUTS(model), 200, 60, disable_progbar=True)
    mcmc.run()
    variance = 0.7**2 + NOISE**2
    precision = 1 / 0.7**2 + len(x) / variance
    assert_moments(mcmc.get_samples()["mean"], x.sum(0) / variance / precision, precision**-0.5)


def test_svi_sample_model_and_predictive(emulator):
    exact, guide = exact_posterior(X_O), AutoNormal(one_site)
    with pyro.get_param_store().scope():
        elbo = Trace_ELBO(32, max_plate_nesting=0, vectorize_particles=True)
        svi = SVI(one_site, guide, pyro.optim.Adam({"lr": 0.03}), elbo)
        for _ in range(200):
            svi.step(emulator, X_O)
        drawn = Predictive(one_site, guide=guide, num_samples=300, parallel=True)(emulator)
    assert_moments(drawn["x"].reshape(-1, 2), exact.mean, (exact.variance + NOISE**2).sqrt())

    run = sample_model(lambda: one_site(emulator, X_O), num_samples=400, seed=0, progress=False)
    assert_moments(run.get_samples()["theta"], exact.mean, exact.stddev, ess=200)


def test_a_diverging_theta_has_no_likelihood(emulator):
    theta = torch.tensor([[0.0, 0.0], [torch.inf, 0.0]], requires_grad=True)
    value = SimulatorLikelihood(emulator, theta).log_prob(X_O)
    assert value.dtype == torch.float32 and value[1] == -torch.inf
    (gradient,) = torch.autograd.grad(value[0], theta)
    assert torch.allclose(gradient[0], X_O / NOISE**2, atol=0.5)
