"""Each check fails where it should, and its remedy works."""

import pytest
import torch
from torch.distributions import Normal, Uniform

from tests.inferring.problems import PRIOR, assert_posterior, run_infer, simulator
from torch_enkiabc import ConvergenceWarning, check_calibration, infer

WIDE = Normal(0.0, 2.0)
EIGHT = torch.tensor([0.4, 1.9, 1.2, -0.3, 0.8, 1.5, 1.0, 0.2])


def eight_values(theta):
    return theta + torch.randn(len(theta), 8)


def test_an_outlier_draws_a_warning_that_names_robust():
    x_o = EIGHT.index_fill(0, torch.tensor(5), 25.0)
    with pytest.warns(ConvergenceWarning, match=r"in summary\[5\].*robust=True"):
        infer(eight_values, WIDE, x_o, max_simulations=1000, seed=0, progress=False)


@pytest.mark.parametrize("model", [eight_values, lambda t: t + torch.randn_like(t)])
def test_robust_keeps_the_posterior_of_the_other_values(model):
    x_o = EIGHT.index_fill(0, torch.tensor(5), 25.0)
    run = run_infer(model, WIDE, x_o, robust=True, may_warn=True, max_simulations=2000)
    assert_posterior(run, (x_o.sum() - 25) / 7.25, 7.25**-0.5)
    (problem,) = run.problems
    assert "5" in problem


def test_robust_costs_a_correct_model_nothing():
    run = run_infer(eight_values, WIDE, EIGHT, robust=True)
    assert_posterior(run, EIGHT.sum() / 8.25, 8.25**-0.5)


def test_simulations_far_from_the_data_warn_and_the_simulator_mends_it():
    torch.manual_seed(0)
    theta = -3 + 0.3 * torch.randn(500, 2)
    stored = theta, simulator(theta)
    (*_, problem) = run_infer(None, simulations=stored, may_warn=True).problems
    assert "Pass the simulator" in problem
    assert_posterior(run_infer(simulator, PRIOR, simulations=stored))


def test_a_starved_run_warns_and_more_simulations_mend_it():
    x_o = 1 + torch.randn(100, 1, generator=torch.Generator().manual_seed(0))
    problem = lambda theta: theta + torch.randn_like(theta), WIDE, x_o
    starved = run_infer(*problem, max_simulations=150, may_warn=True)
    assert "simulations=run.simulations" in starved.problems[0]
    run = run_infer(*problem, simulations=starved.simulations, max_simulations=10_000)
    assert_posterior(run, x_o.sum() / 100.25, 100.25**-0.5)


def test_calibration_passes_a_right_fit_and_fails_a_wrong_one():
    run = run_infer(prior=Uniform(-4 * torch.ones(2), 4.0))
    torch.manual_seed(1)
    theta = run.samples[0]
    right = check_calibration(run, (theta, simulator(theta)))
    assert right.problems == check_calibration(run).problems == ()
    assert right.coverage(0.9).tolist() == pytest.approx([0.9, 0.9], abs=0.06)
    assert check_calibration(run, (theta, simulator(theta) + 0.5)).problems
    assert check_calibration(run, (theta, simulator(simulator(simulator(theta))))).problems
