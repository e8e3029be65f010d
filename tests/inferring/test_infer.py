"""The call itself: its result, its arguments and its refusals."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal

from tests.inferring.problems import (
    LOG_EVIDENCE,
    PRIOR,
    X_O,
    Counting,
    assert_posterior,
    run_infer,
    simulator,
)
from torch_enkiabc import EmulatedRun, PosteriorRun, Simulator, infer


@pytest.fixture(scope="module")
def counted():
    model = Counting()
    return model, run_infer(model, num_samples=2000)


def test_posterior_and_evidence_match_the_closed_form(counted):
    run = counted[1]
    assert_posterior(run, log_evidence=LOG_EVIDENCE)
    assert run.samples.shape == (4, 500, 2)
    assert run.ess.min() > 1200
    assert len(run.samples.flatten(0, 1).unique(dim=0)) > 1980


def test_every_simulation_is_counted_and_kept(counted):
    model, run = counted
    theta, x = run.simulations
    assert model.rows == run.num_simulations == len(theta) == len(x) == 1000
    assert (x - theta).std() == pytest.approx(0.5, abs=0.03)


def test_a_run_says_what_it_fitted_and_cost(counted):
    text = " ".join(str(counted[1]).split())
    for part in ("a Gaussian regression", "1,000 simulations", "passed its checks"):
        assert part in text


def test_a_saved_run_opens_whole_and_fits_the_same_emulator(counted, tmp_path):
    run = counted[1]
    run.save(tmp_path / "run.npz")
    loaded = PosteriorRun.load(tmp_path / "run.npz")
    assert isinstance(loaded, EmulatedRun)
    assert str(loaded) == str(run)
    assert loaded.checks == run.checks
    assert torch.equal(loaded.simulations[1], run.simulations[1])
    theta = run.samples[0, :20]
    torch.testing.assert_close(loaded.estimator(theta, X_O), run.estimator(theta, X_O))


def test_a_seed_fixes_the_result_and_spares_the_global_generators(capsys):
    before = torch.get_rng_state()
    first = run_infer(max_simulations=200, num_samples=7, may_warn=True)
    assert torch.equal(before, torch.get_rng_state())
    again = infer(simulator, PRIOR, X_O, max_simulations=200, num_samples=7, seed=0)
    assert first.samples.shape == (1, 7, 2)
    assert torch.equal(first.samples, again.samples)
    assert "Simulating" in capsys.readouterr().err


def test_the_simulator_keeps_torchs_threads_and_the_result_does_not_depend_on_them(counted):
    seen = set()

    def watching(theta):
        seen.add(torch.get_num_threads())
        return simulator(theta)

    torch.set_num_threads(2)
    try:
        run = run_infer(watching, num_samples=2000)
        assert seen == {torch.get_num_threads()} == {2}
    finally:
        torch.set_num_threads(1)
    assert torch.equal(run.samples, counted[1].samples)


def test_stored_simulations_serve_other_data_with_no_simulator(counted):
    other = torch.tensor([0.6, 0.0])
    run = run_infer(None, x_o=other, simulations=counted[1].simulations)
    assert run.num_simulations == 0
    assert_posterior(run, other * 4 / 4.25)


def test_a_larger_budget_adds_to_stored_simulations(counted):
    model, (theta, _) = Counting(), counted[1].simulations
    run = run_infer(model, simulations=counted[1].simulations, max_simulations=300)
    assert model.rows == run.num_simulations == 300
    assert torch.equal(run.simulations[0][:1000], theta)
    assert len(run.simulations[0]) == 1300
    assert_posterior(run)


def test_a_run_stays_on_the_priors_device(second_device):
    prior = Normal(torch.zeros(2, device=second_device), torch.tensor(2.0, device=second_device))
    run = run_infer(prior=prior, x_o=X_O.to(second_device), max_simulations=500, num_samples=400)
    assert run.samples.device == run.simulations[1].device == second_device
    assert_posterior(run, shift=0.4)


def by_keyword(a, b):
    return np.random.normal([a, b], 0.5)


def as_table(theta):
    return pd.DataFrame(simulator(theta).numpy(), columns=["prey", "predator"])


def as_dict(theta):
    return dict(zip(["prey", "predator"], simulator(theta).T, strict=True))


def sharing_noise(theta):
    return np.random.normal(theta, 0.1) + np.sqrt(0.24) * np.random.randn(2)


@pytest.mark.filterwarnings("ignore:.*shares")
@pytest.mark.parametrize(
    ("model", "prior", "x_o"),
    [
        (
            Simulator(by_keyword, numpy=True, batched=False),
            {"b": stats.norm(0, 2), "a": stats.norm(0, 2)},
            [-0.5, 1.0],
        ),
        (as_table, PRIOR, pd.DataFrame({"predator": [-0.5], "prey": [1.0]})),
        (as_dict, PRIOR, {"predator": -0.5, "prey": 1.0}),
        (sharing_noise, PRIOR, X_O),
        (lambda theta: theta + 0.5 * torch.randn(2), PRIOR, X_O),
    ],
    ids=["keywords", "table", "dict", "partly shared noise", "shared noise"],
)
def test_models_as_users_write_them(model, prior, x_o):
    assert_posterior(run_infer(model, prior, x_o))


def test_output_of_varying_length_works_with_a_summary():
    events = Simulator(
        lambda rate, rng: rng.random(rng.poisson(rate[0])), numpy=True, batched=False
    )
    run = run_infer(
        events,
        Gamma(2.0, 0.2),
        np.linspace(0.05, 0.95, 12),
        summary=lambda x: torch.full((len(x), 1), x.shape[1]),
    )
    assert_posterior(run, 14 / 1.2, 14**0.5 / 1.2)


def test_nan_as_padding_is_refused():
    def padded(rate):
        return torch.rand(len(rate), 60).where(torch.arange(60) < torch.poisson(rate), torch.nan)

    x_o = torch.linspace(0.05, 0.95, 60).where(torch.arange(60) < 12, torch.nan)
    with pytest.raises(ValueError, match="padding"):
        run_infer(padded, Gamma(2.0, 0.2), x_o, summary=lambda x: x.isfinite().sum(1, True))


def test_exceptions_can_count_as_failures_and_are_reported():
    def fragile(theta):
        if theta[0] < -3:
            raise ArithmeticError("diverged")
        return simulator(theta)

    run = run_infer(Simulator(fragile, batched=False, on_error="fail"), may_warn=True)
    assert_posterior(run)
    assert "ArithmeticError" in str(run)


PAIRS = torch.randn(200, 2, generator=torch.Generator().manual_seed(0)).repeat(2, 1, 1).unbind()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_simulations": 20}, ValueError, r"max_simulations.* \d+"),
        ({"max_simulations": 200, "prior": Normal(torch.zeros(30), 1.0)}, ValueError, "210"),
        ({"model": None}, (TypeError, ValueError), "simulations"),
        ({"x_o": None}, TypeError, "x_o"),
        ({"x_o": [1.0, 2.0, 3.0]}, ValueError, "x_o"),
        ({"x_o": [1.0, float("inf")]}, ValueError, "x_o"),
        ({"x_o": pd.DataFrame({"sex": ["F", "M"], "y": [1, 2]})}, TypeError, r"\['sex'\].*Select"),
        ({"prior": {"a": (0, 1)}}, TypeError, "Uniform"),
        ({"model": lambda a, b, dose: a}, TypeError, "conditions="),
        ({"conditions": {"sex": ["F"]}}, TypeError, "sex.*Code categories as numbers"),
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"robust": "yes"}, (TypeError, ValueError), "robust"),
        ({"simulations": (PAIRS[0], PAIRS[1][:50])}, ValueError, "simulations"),
        ({"simulations": (PAIRS[0][:, :1], PAIRS[1])}, ValueError, "simulations"),
        ({"simulations": (PAIRS[0], PAIRS[1].repeat(1, 3))}, ValueError, "simulations|x_o"),
        ({"model": None, "simulations": (PAIRS[0][:9], PAIRS[1][:9])}, ValueError, "at least 40"),
        ({"conditions": [1.0, float("nan")]}, ValueError, "conditions"),
    ],
)
def test_bad_input_is_refused_before_the_budget_is_spent(options, error, message):
    model = Counting()
    with pytest.raises(error, match=message):
        run_infer(**{"model": model, **options})
    assert model.rows < 50


def test_a_simulator_that_always_fails_is_named():
    with pytest.raises(ValueError, match="No simulation succeeded"):
        run_infer(lambda theta: theta * torch.nan, max_simulations=200)
