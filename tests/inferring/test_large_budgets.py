"""Beyond the first stage: stopping early, fresh simulations, and chains that start from a run."""

import pytest
import torch
from torch.distributions import Normal, Poisson

from tests.inferring.problems import PRIOR, X_O, Counting, assert_posterior, run_infer, simulator
from torch_enkiabc import SyntheticLikelihood, sample_posterior
from torch_enkiabc.inferring import _stages

WIDE = Normal(0.0, 2.0)
TRIALS = 1 + torch.randn(30, 1, generator=torch.Generator().manual_seed(0))
EXACT = TRIALS.sum() / 30.25, 30.25**-0.5


def one_value(theta):
    return theta + torch.randn_like(theta)


@pytest.fixture
def starved(monkeypatch):
    """Thirty trials need more simulations than this first stage has."""
    monkeypatch.setattr(_stages, "FIRST_STAGE", 330)


def test_a_fit_that_passes_leaves_the_rest_of_the_budget(monkeypatch):
    monkeypatch.setattr(_stages, "FIRST_STAGE", 1000)
    run = run_infer(max_simulations=10**9)
    assert run.num_simulations == 1000
    assert "not spent" in str(run)


def test_a_fit_that_fails_hands_over_to_chains_which_resume(starved, tmp_path):
    options = {"max_simulations": 2 * 10**7, "num_samples": 400, "checkpoint": tmp_path / "run"}
    first, second, third = Counting(one_value, 3_000_000), Counting(one_value), Counting(one_value)
    with pytest.raises(KeyboardInterrupt) as caught:
        run_infer(first, WIDE, TRIALS, **options)
    assert len(caught.value.simulations[0]) == first.rows

    run = run_infer(second, WIDE, TRIALS, **options)
    assert (run.method, run.samples.shape) == ("mcmc", (4, 100, 1))
    assert "afresh" in str(run)
    assert first.rows + second.rows <= run.num_simulations <= 2 * 10**7
    assert_posterior(run, *EXACT)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert torch.equal(run_infer(third, WIDE, TRIALS, **options).samples, run.samples)
    assert third.rows < 10


def test_a_budget_too_small_for_chains_goes_to_emulation(starved):
    model = Counting(one_value)
    run = run_infer(model, WIDE, TRIALS, max_simulations=5000)
    assert run.method == "emulation"
    assert model.rows == run.num_simulations == len(run.simulations[0]) == 5000
    assert_posterior(run, *EXACT)


def test_discrete_parameters_stay_with_emulation(starved):
    run = run_infer(one_value, Poisson(2.0), TRIALS, max_simulations=3000)
    assert run.probabilities("theta[0]")[1] > 0.99


def test_chains_start_from_a_run_and_skip_the_search():
    earlier, estimator = run_infer(), SyntheticLikelihood(simulator, num_simulations=50)
    options = {"num_samples": 300, "seed": 0, "progress": False, "initial_theta": earlier}
    run = sample_posterior(estimator, PRIOR, X_O, **options)
    assert_posterior(run)
    assert run.problems == ()
    assert run.num_simulations < 50 * 4 * (300 + 170)

    swapped = SyntheticLikelihood(lambda theta: simulator(theta.flip(1)), num_simulations=50)
    options |= {"warmup_steps": 0}
    run = sample_posterior(swapped, dict(reversed(PRIOR.items())), X_O, **options)
    assert run.acceptance_rate.mean() > 0.45
    with pytest.raises(ValueError, match="initial_theta is a run with the parameters"):
        sample_posterior(estimator, {"c": WIDE, "d": WIDE}, X_O, **options)
