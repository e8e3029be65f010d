"""Timeouts as data, and point masses beside a density, against likelihoods on a grid."""

import math

import pytest
import torch
from torch.distributions import Bernoulli, Normal, Poisson
from torch.special import log_ndtr

from tests.inferring.problems import assert_posterior, on_grid, run_infer
from torch_enkiabc import PosteriorRun
from torch_enkiabc.emulation.families._hurdle import Hurdle

PRIOR = Normal(0.0, 1.0)


def reaction_time(mu, code=math.nan):
    time = (mu + 0.5 * torch.randn_like(mu)).exp()
    return time.where(time < 1, code)


def censored(x_o):
    """Of each trial. Whatever is not a time before the deadline is a timeout."""
    is_timely = (x_o[:, 0] > 0) & (x_o[:, 0] < 1)
    times = x_o[:, 0].where(is_timely, 1.0).log()
    return lambda mu: (Normal(mu, 0.5).log_prob(times) - times).where(is_timely, log_ndtr(2 * mu))


def observe(model, truth, size):
    torch.manual_seed(1)
    return model(torch.full((size, 1), truth))


def assert_exact(run, log_likelihood):
    """With 40 trials, a fit to 2,000 simulations is about 0.15 SD off."""
    assert_posterior(run, *on_grid(PRIOR, log_likelihood, -3, 3)[:2], shift=0.45)


TIMES = observe(reaction_time, 0.1, 30)


@pytest.fixture(scope="module")
def timed_out():
    return run_infer(reaction_time, PRIOR, TIMES, max_simulations=2000, may_warn=True)


def test_timeouts_are_data_if_the_simulator_has_them_too(timed_out):
    assert_exact(timed_out, censored(TIMES))
    assert "14 of the 30 trials failed, and count as data" in " ".join(str(timed_out).split())
    # No family has a time that is cut off, so fits are about 0.2 SD off, and many seeds warn.
    assert all("does not hold still" in problem for problem in timed_out.problems)


def test_a_saved_runs_estimator_scores_each_timeout(timed_out, tmp_path):
    timed_out.save(tmp_path / "run.npz")
    estimator, mu = PosteriorRun.load(tmp_path / "run.npz").estimator, torch.tensor([[-0.1], [0.2]])
    assert torch.allclose(estimator(mu, TIMES), timed_out.estimator(mu, TIMES))
    assert torch.allclose(
        estimator.log_prob([math.nan], mu).float(), log_ndtr(2 * mu[:, 0]), atol=0.08
    )


@pytest.mark.parametrize("choice", ["data", None])
def test_an_infinite_trial_is_a_timeout(timed_out, choice):
    options = {"simulations": timed_out.simulations, "failed_trials": choice, "may_warn": True}
    assert_exact(run_infer(None, PRIOR, TIMES.nan_to_num(math.inf), **options), censored(TIMES))


def test_missing_drops_them():
    options = {"max_simulations": 2000, "may_warn": True}
    run = run_infer(reaction_time, PRIOR, TIMES, failed_trials="missing", **options)
    assert_exact(run, censored(TIMES[TIMES.isfinite()][:, None]))
    assert "left out as missing" in " ".join(str(run).split())


def test_a_group_whose_trials_all_timed_out():
    x_o = torch.cat([TIMES[:10], torch.full((10, 1), math.nan)])
    options = {"groups": [0] * 10 + [1] * 10, "group_prior": {"mu": PRIOR}, "may_warn": True}
    draws = run_infer(reaction_time, {}, x_o, num_rounds=3, **options)["mu"][..., 1]
    mean, sd, _ = on_grid(PRIOR, censored(x_o[10:]), -3, 5)
    assert abs(draws.mean() - mean) < 0.3 * sd and abs(draws.std() / sd - 1) < 0.2


def crashing(theta):
    """The second parameter does nothing, unless it is above 0.5."""
    return (theta[:, :1] + torch.randn(len(theta), 1)).where(theta[:, 1:] < 0.5, math.nan)


def test_a_crash_elsewhere_does_not_make_gaps_into_data():
    x_o = observe(lambda mu: mu + torch.randn_like(mu), 0.3, 20)
    x_o[:4] = math.nan
    run = run_infer(crashing, Normal(torch.zeros(2), 1.0), x_o, may_warn=True)
    assert "left out as missing" in " ".join(str(run).split())
    assert run.samples[..., 1].mean() == pytest.approx(-0.51, abs=0.2)  # a normal cut at 0.5


def test_failures_that_the_simulator_never_has_draw_a_warning():
    x_o = torch.tensor([0.3, math.nan, 1.2, math.nan, 0.1])
    options = {"failed_trials": "data", "max_simulations": 200, "may_warn": True}
    run = run_infer(lambda mu: mu + torch.randn_like(mu), PRIOR, x_o, **options)
    assert any("2 of 5 trials failed, but" in each for each in run.problems)


def choice_and_time(mu, code):
    choice = Bernoulli(logits=2 * mu).sample()
    return torch.cat([reaction_time(mu + 0.3 * choice, code), choice], 1)


@pytest.mark.parametrize("code", [math.nan, -999.0])
def test_a_timeout_beside_its_choice(code):
    x_o = observe(lambda mu: choice_and_time(mu, code), -0.2, 40)

    def log_likelihood(mu):
        return censored(x_o)(mu + 0.3 * x_o[:, 1]) + Bernoulli(logits=2 * mu).log_prob(
            x_o[:, 1].double()
        )

    run = run_infer(
        lambda mu: choice_and_time(mu, code), PRIOR, x_o, max_simulations=2000, may_warn=True
    )
    assert_exact(run, log_likelihood)


@pytest.mark.parametrize("code", [-999.0, 0.0, 0.5])
def test_a_timeout_may_be_any_number(timed_out, code):
    theta, x = timed_out.simulations
    stored = theta, x.nan_to_num(code)
    run = run_infer(None, PRIOR, TIMES.nan_to_num(code), simulations=stored, may_warn=True)
    assert_exact(run, censored(TIMES))
    drawn = run.estimator.sample(torch.zeros(2000, 1), seed=0)
    assert (drawn == code).double().mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "rest",
    [lambda mu: Normal(mu, 1.0), lambda mu: Poisson(6 * (mu / 4).exp())],
    ids=["inside", "counts"],
)
def test_an_excess_of_zeros(rest):
    def model(mu):
        return rest(mu).sample() * Bernoulli(logits=1 - mu).sample()

    def log_likelihood(mu):
        share, density = (1 - mu).sigmoid(), rest(mu).log_prob(x_o[:, 0].double()).exp()
        at_zero = 1 - share + share * density * isinstance(rest(mu), Poisson)
        return at_zero.where(x_o[:, 0] == 0, share * density).log()

    x_o = observe(model, 0.3, 30)
    run = run_infer(model, PRIOR, x_o, max_simulations=2000, num_rounds=3, may_warn=True)
    assert_exact(run, log_likelihood)


@pytest.mark.parametrize(
    ("x_o", "options", "message"),
    [
        (TIMES, {"failed_trials": "drop"}, "failed_trials"),
        (TIMES.nan_to_num(math.inf), {"failed_trials": "missing"}, "infinite"),
        (TIMES[:, 0].nan_to_num(math.inf), {}, 'failed_trials="data"'),
    ],
)
def test_bad_arguments_are_refused(x_o, options, message):
    with pytest.raises(ValueError, match=message):
        run_infer(reaction_time, PRIOR, x_o, **options)


def test_an_infinite_value_within_a_single_trial_is_refused():
    with pytest.raises(ValueError, match="infinite"):
        run_infer(
            lambda mu: mu[..., None] + torch.randn(len(mu), 2, 2), PRIOR, [[0, 1], [2, math.inf]]
        )


def test_failures_and_point_masses_stay_on_the_device(second_device):
    def model(mu):
        return reaction_time(mu, -999.0).where(torch.rand_like(mu) < 0.8, math.nan)

    prior, x_o = Normal(torch.zeros((), device=second_device), 1.0), [0.5, -999.0, math.nan, 0.8]
    options = {"max_simulations": 200, "num_rounds": 1, "families": [Hurdle()], "may_warn": True}
    run = run_infer(model, prior, x_o, **options)
    assert run.samples.device == prior.loc.device and "count as data" in " ".join(str(run).split())
