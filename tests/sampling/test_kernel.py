"""The kernel under Pyro's own MCMC."""

import math

import pytest
import torch
from pyro.infer import MCMC
from torch.distributions import Normal, Uniform

from tests.sampling.exact import gaussian
from torch_enkiabc import ConvergenceWarning, IEnKIABC, PseudoMarginalKernel
from torch_enkiabc.models import gaussian as gaussian_task
from torch_enkiabc.sampling._diagnostics import effective_sample_size


def run(kernel, num_samples=20, warmup_steps=20, **options):
    mcmc = MCMC(kernel, num_samples, warmup_steps, disable_progbar=True, **options)
    mcmc.run()
    return mcmc


def test_batched_chains_recover_the_posterior():
    kernel = PseudoMarginalKernel(gaussian(noise=1.0), Normal(0, 1), [2.0], num_chains=16, seed=0)
    mcmc = run(kernel, 300, 100)
    draws = mcmc.get_samples()["theta"].transpose(0, 1)
    assert draws.shape == (16, 300, 1)
    ess = effective_sample_size(draws.numpy()).item()
    assert ess > 500
    assert draws.mean() == pytest.approx(1.0, abs=4 * math.sqrt(0.5 / ess))
    assert draws.std() == pytest.approx(math.sqrt(0.5), rel=4 / math.sqrt(ess))
    moved = (draws.diff(dim=1) != 0).double().mean().item()
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"] == pytest.approx(moved, abs=0.005)


def test_initial_params_are_on_the_priors_scale():
    estimator = gaussian()
    kernel = PseudoMarginalKernel(estimator, Uniform(10.0, 11.0), [10.5], seed=0)
    draws = run(kernel, initial_params={"theta": torch.tensor([10.25])}).get_samples()["theta"]
    assert estimator.batches[0].item() == pytest.approx(10.25)
    assert draws.shape == (20, 1) and ((draws > 10) & (draws < 11)).all()


def test_pyros_seed_governs_an_unseeded_kernel():
    kernel = PseudoMarginalKernel(gaussian(), Normal(0, 1), [0.0], initial_theta=[0.0])
    draws = []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        draws.append(run(kernel).get_samples()["theta"])
    assert torch.equal(draws[0], draws[1]) and not torch.equal(draws[0], draws[2])


@pytest.mark.filterwarnings("ignore:num_chains=")
@pytest.mark.parametrize("cores", [1, 3], ids=["in sequence", "forked"])
def test_pyros_own_chains_differ_under_one_seed(cores, monkeypatch):
    monkeypatch.setattr("pyro.infer.mcmc.api.mp.cpu_count", lambda: cores)
    task = gaussian_task()
    estimator = IEnKIABC(task.simulator, epsilon=0.1, shifter="square_root")
    kernel = PseudoMarginalKernel(estimator, Normal(0, 1), task.x_o, initial_theta=[0.0], seed=0)
    first, second = run(kernel, num_chains=2).get_samples(group_by_chain=True)["theta"]
    assert not torch.equal(first, second)


def test_stuck_chain_warns():
    kernel = PseudoMarginalKernel(gaussian(noise=1e3), Normal(0, 1), [0], initial_theta=[0], seed=0)
    with pytest.warns(ConvergenceWarning, match="stuck.*num_simulations"):
        run(kernel, 600, 100)
