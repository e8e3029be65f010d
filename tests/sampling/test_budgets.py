"""Budgets hold to the row, are planned for, and lose nothing."""

import math
import re
import time

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

from tests.sampling.exact import Exact, assert_moments, gaussian
from torch_enkiabc import (
    ConvergenceWarning,
    IEnKIABC,
    ParticleFilter,
    RareEventABC,
    Simulator,
    sample_posterior,
    sample_posteriors,
    tune,
)
from torch_enkiabc.extend import Ledger
from torch_enkiabc.models import lotka_volterra

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
QUIET = {"seed": 0, "progress": False}
SHRINKAGE, SD = 4 / 4.25, (1 / 4 + 4) ** -0.5


class Counted:
    def __init__(self, fail_at=None, error=None):
        self.rows, self.calls, self.fail_at, self.error = 0, 0, fail_at, error

    def __call__(self, theta):
        self.rows += len(theta) if theta.ndim == 2 else 1
        self.calls += 1
        if self.calls == self.fail_at:
            raise self.error
        return theta + 0.5 * torch.randn_like(theta)


def kalman(model, size=60):
    return IEnKIABC(model, epsilon=0.05, shifter="square_root", num_simulations=size)


def prior(size):
    return Normal(torch.zeros(size), 2.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_budget_gives_a_usable_posterior(seed):
    model, x_o = Counted(), torch.tensor([1.0, -0.5, 0.2])
    options = QUIET | {"seed": seed, "max_simulations": 200_000}
    run = sample_posterior(kalman(model), prior(3), x_o, **options)
    assert 195_000 < run.num_simulations == model.rows <= 200_000
    assert_moments(run, SHRINKAGE * x_o, SD)


@pytest.mark.parametrize(
    "options", [{}, {"initial_theta": [0, 0]}, {"method": "smc", "num_samples": 50}]
)
@pytest.mark.parametrize("num_trials", [1, 7])
def test_a_hopeless_budget_is_refused_with_one_that_works(options, num_trials, tmp_path):
    model, x_o = Counted(), torch.ones(num_trials, 2)
    options = options | QUIET | {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(ValueError, match=r"max_simulations.*at least") as refusal:
        sample_posterior(kalman(model, 20), prior(2), x_o, max_simulations=3000, **options)
    assert model.rows == 1 and isinstance(refusal.value, RuntimeError)
    needed = int(re.search(r"at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    model = Counted()
    run = sample_posterior(kalman(model, 20), prior(2), x_o, max_simulations=needed, **options)
    assert run.num_simulations == model.rows <= needed
    assert run.samples.shape[1] >= 30


@given(budget=st.integers(1, 4000), size=st.integers(1, 3), batched=st.booleans())
def test_no_budget_is_passed(budget, size, batched):
    model = Counted()
    estimator = kalman(Simulator(model, batched=batched, block_size=50), 3)
    try:
        run = sample_posterior(estimator, prior(size), [1] * size, max_simulations=budget, **QUIET)
        assert run.num_simulations == model.rows
    except ValueError as refusal:
        assert "too small" in str(refusal)
    assert model.rows <= budget


def test_hurried_smc_says_so():
    options = QUIET | {"method": "smc", "num_samples": 50, "max_simulations": 2600}
    with pytest.warns(ConvergenceWarning, match="cut the tempering short"):
        sample_posterior(gaussian(1e-4), prior(3), [0, 0, 0], **options)


def test_estimators_that_steer_their_simulations_are_counted():
    task, rows = lotka_volterra(), []

    def transform(theta, u):
        rows.append(len(theta))
        return theta + u

    with Ledger(max_simulations=5000) as ledger:
        ParticleFilter(task.state_space, epsilon=10, num_simulations=30)(task.theta_true, task.x_o)
        assert ledger.num_simulations == 30
        with pytest.raises(RuntimeError, match="max_simulations"):
            RareEventABC(transform, epsilon=1e-9, num_inputs=1)([0.0], [3.0])
    assert ledger.num_simulations == 30 + sum(rows) <= 5000


def test_a_simulator_inside_a_simulator_counts_once():
    with Ledger() as ledger:
        Simulator(Simulator(Counted()))(torch.zeros(40, 2))
    assert ledger.num_simulations == 40


class Clock:
    """Stands in for time, which then passes only in the simulator: 1 ms for each row."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        monkeypatch.setattr(time, "monotonic", lambda: self.now)

    def slow(self, theta):
        self.now += 0.001 * (len(theta) if theta.ndim == 2 else 1)
        return theta + 0.5 * torch.randn_like(theta)


@pytest.mark.parametrize("batched", [True, False])
def test_max_seconds_holds_to_about_one_estimate(batched, monkeypatch):
    clock = Clock(monkeypatch)
    estimator = kalman(Simulator(clock.slow, batched=batched), 200)
    with pytest.raises(RuntimeError, match="max_seconds"):
        sample_posterior(estimator, prior(2), [1, -0.5], max_seconds=3, **QUIET)
    assert 2.8 < clock.now < 3.35


def test_calls_that_are_shorter_than_a_batch_still_add_up(monkeypatch, tmp_path):
    clock, run = Clock(monkeypatch), None
    options = QUIET | {"checkpoint": tmp_path / "run.npz", "method": "smc", "num_samples": 50}
    for _ in range(200):
        try:  # one batch takes 4 s
            run = sample_posterior(kalman(clock.slow, 20), prior(1), [1], max_seconds=3, **options)
            break
        except RuntimeError:
            continue
    exact = Normal(0.0, 4.25**0.5).log_prob(torch.tensor(1.0))
    assert run.log_evidence == pytest.approx(float(exact), abs=0.3)
    assert run.samples.mean() == pytest.approx(SHRINKAGE, abs=0.2)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_carries_the_draws(error):
    model = Counted(fail_at=400, error=error)
    options = QUIET | {"num_samples": 10**6, "warmup_steps": 100, "initial_theta": [1.0]}
    with pytest.raises(error) as caught:
        sample_posterior(kalman(model), prior(1), [1.0], **options)
    assert_moments(caught.value.run, SHRINKAGE, SD)
    assert caught.value.run.num_simulations == model.rows
    assert "error.run" in caught.value.__notes__[-1]


@pytest.mark.parametrize("uses_theta", [False, True])
def test_a_script_with_an_unseeded_tune_resumes(uses_theta, tmp_path):
    def job(num_samples, x_o=1.0):
        tuning = tune(Counted(), prior(1), [x_o])
        options = {"num_samples": num_samples, "warmup_steps": 100, "progress": False}
        options |= {"checkpoint": tmp_path / "run.npz"}
        start = tuning.theta if uses_theta else None
        return sample_posterior(tuning.estimator, prior(1), [x_o], initial_theta=start, **options)

    torch.manual_seed(0)
    first, second = job(100), job(400)
    assert torch.equal(second.samples[:, :100], first.samples)
    assert_moments(second, SHRINKAGE, SD)
    with pytest.raises(ValueError, match="x_o differs"):
        job(400, x_o=2.0)


@pytest.mark.parametrize("num_trials", [1, 5])
def test_tune_keeps_to_its_budget(num_trials):
    model, x_o = Counted(), torch.tensor([1.0, -0.5]).expand(num_trials, 2)
    with pytest.raises(ValueError, match="at least") as refusal:
        tune(model, prior(2), x_o, max_simulations=500, seed=0)
    assert model.rows <= 50
    needed = int(re.search(r"at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    for budget in (needed, 2 * needed, 5 * needed):
        model = Counted()
        tuning = tune(model, prior(2), x_o, max_simulations=budget, seed=0)
        assert tuning.num_simulations == model.rows <= budget
        assert (tuning.theta - x_o[0]).abs().max() < 3 * SD
        assert tuning.scale.tolist() == pytest.approx([0.5, 0.5], rel=0.25)
        assert tuning.log_likelihood_sd < 1.5


def test_chains_run_until_a_wanted_ess(tmp_path):
    options = QUIET | {"num_samples": 50, "warmup_steps": 100, "initial_theta": [0.0]}
    run = sample_posterior(gaussian(0.5, noise=1.0), prior(1), [1.0], min_ess=800, **options)
    assert 800 <= run.ess < 2000
    assert_moments(run, SHRINKAGE, SD)


def test_auto_changes_to_smc_only_where_chains_disagree(tmp_path):
    mirrored = Exact(lambda theta, x: -((theta.abs() - x) ** 2).sum(1) / 2e-4)
    options = QUIET | {"method": "auto", "warmup_steps": 100, "checkpoint": tmp_path / "run.npz"}
    one, two = sample_posteriors(mirrored, Normal(0.3, 1.0), [[0.0], [2.0]], **options)
    assert (one.method, two.method) == ("mcmc", "smc")
    assert (two.samples > 0).double().mean() == pytest.approx(1 / (1 + math.exp(-1.2)), abs=0.05)
    assert one.num_simulations + two.num_simulations == sum(map(len, mirrored.batches))
    again = sample_posteriors(mirrored, Normal(0.3, 1.0), [[0.0], [2.0]], **options)
    assert torch.equal(again[1].samples, two.samples)


def test_the_data_are_summarised_once():
    sizes = []

    def summary(x):
        sizes.append(len(x))
        return x

    estimator = IEnKIABC(Counted(), epsilon=0.1, summary=summary, num_simulations=20)
    sample_posterior(estimator, prior(1), [1.0], num_samples=20, warmup_steps=20, **QUIET)
    assert [size for size in sizes if size % 20] == [1] and len(sizes) > 50
