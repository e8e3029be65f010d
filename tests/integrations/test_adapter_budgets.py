"""The adapters keep to budgets, and lose nothing, as `sample_posterior` does."""

import pyro
import pytest
import torch
from pyro.infer import MCMC

from tests.integrations.problems import PRIOR, X_O, assert_moments, exact_posterior, kalman
from tests.sampling.test_budgets import Counted
from torch_enkiabc import PseudoMarginalKernel, tune
from torch_enkiabc_pyro import SimulatorLikelihood, sample_model
from torch_enkiabc_sbi import PseudoMarginalInference

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
QUIET = {"show_progress_bars": False}
EXACT = exact_posterior(X_O)


def test_sbi_counts_every_row_and_resumes_after_an_unseeded_train(tmp_path):
    def job(budget):
        model, theta = Counted(), PRIOR.sample((500,))
        inference = PseudoMarginalInference(PRIOR, model, **QUIET)
        inference.append_simulations(theta, Counted()(theta)).train(max_simulations=8000)
        assert model.rows == inference.tuning.num_simulations <= 8000
        posterior, model.rows = inference.build_posterior(num_chains=4), 0
        options = {"max_simulations": budget, "checkpoint": tmp_path / "run.npz"}
        return posterior.sample((5000,), X_O, **options, **QUIET), posterior.last_run, model.rows

    _, first, rows = job(100_000)
    assert first.num_simulations == rows <= 100_000
    draws, second, _ = job(200_000)
    assert torch.equal(second.samples[:, : first.samples.shape[1]], first.samples)
    assert_moments(draws, EXACT.mean, EXACT.stddev, second.ess.min())


def model_of(estimator):
    def model():
        theta = pyro.sample("theta", pyro.distributions.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("x", SimulatorLikelihood(estimator, theta), obs=X_O)

    return model


def test_pyro_counts_every_row_and_resumes_after_an_unseeded_tune(tmp_path):
    def job(budget):
        simulator = Counted()
        estimator, simulator.rows = tune(simulator, PRIOR, X_O).estimator, 0
        options = {"max_simulations": budget, "checkpoint": tmp_path / "run.npz"}
        return sample_model(model_of(estimator), progress=False, **options).run, simulator.rows

    first, rows = job(80_000)
    assert first.num_simulations == rows <= 80_000
    assert torch.equal(job(90_000)[0].samples[:, : first.samples.shape[1]], first.samples)


def by_sbi(estimator):
    inference = PseudoMarginalInference(PRIOR, estimator=estimator)
    inference.build_posterior(num_chains=4, warmup_steps=30).sample((10**5,), X_O, **QUIET)


def by_pyro(estimator):
    sample_model(model_of(estimator), num_samples=10**5, warmup_steps=30, progress=False)


def by_kernel(estimator):
    MCMC(PseudoMarginalKernel(estimator, PRIOR, X_O), 10**5, 30, disable_progbar=True).run()


@pytest.mark.parametrize("sample", [by_sbi, by_pyro, by_kernel])
def test_an_interrupt_carries_the_draws(sample):
    with pytest.raises(KeyboardInterrupt) as caught:
        sample(kalman(Counted(fail_at=300, error=KeyboardInterrupt), num_simulations=30))
    means = [row["mean"] for row in caught.value.run.summary().values()]
    assert means == pytest.approx(EXACT.mean.tolist(), abs=0.3)
