import math
import warnings
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

from torch_enkiabc import ObservationWarning, check_observation
from torch_enkiabc._runtime._random import seeded

PRIOR = Normal(torch.zeros(1), 1.0)
pytestmark = pytest.mark.filterwarnings("error")


def noisy(theta):
    return theta + torch.randn(len(theta), 3)


def awkward(theta):
    """Heavy tails, rare counts, a constant, an exact relation, and failures."""
    x = noisy(theta)
    heavy = torch.empty(len(x), 4).cauchy_()
    counts = torch.poisson(torch.full((len(x), 3), 0.05))
    x = torch.cat([x, x.sum(1, True), heavy, counts, torch.full_like(theta, 0.1)], 1)
    return x.masked_fill(theta > 1, math.nan)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ObservationWarning):
        return check_observation(*arguments, **options)


@pytest.mark.parametrize("num_trials", [1, 4])
def test_false_alarms_keep_to_their_rate(num_trials):
    repeats, rate = 150, 0.1
    with seeded(0):
        theta = PRIOR.sample((2 * repeats,))
        data = awkward(theta[theta[:, 0] <= 1][:repeats].repeat_interleave(num_trials, 0))
        data[1::4, 0] = math.nan
        checks = [
            quietly(awkward, x_o, prior=PRIOR, false_alarm_rate=rate)
            for x_o in data.split(num_trials)
        ]
    assert all(bool(check.outside) == (check.p_value <= rate) for check in checks)
    alarms = sum(bool(check.outside) for check in checks)
    # Not so cautious that it never fires, either.
    assert repeats * rate / 4 < alarms <= stats.binom.ppf(0.995, repeats, rate)


def test_it_warns_at_the_call_and_names_the_worst_summary_first():
    with pytest.warns(ObservationWarning, match="from the prior.*c is -30.*a is 9") as record:
        check = check_observation(noisy, [9, 0, -30], prior=PRIOR, names=["a", "b", "c"], seed=0)
    assert check.outside == ("c", "a")
    assert record[0].filename == __file__
    assert str(check) == str(record[0].message)


def test_heavy_tails_elsewhere_hide_nothing():
    x_o = [0, 0, 0, 0, 1, -1, 1, 2, 0, 0, 0, 0.1]
    assert check_observation(awkward, x_o, prior=PRIOR, seed=0).p_value > 0.5
    assert quietly(awkward, [*x_o[:-1], 0.2], prior=PRIOR, seed=0).outside == ("summary[11]",)
    assert quietly(awkward, [9, *x_o[1:]], prior=PRIOR, seed=0).outside == ("summary[0]",)


def test_a_broken_relation_is_found_though_each_value_is_common():
    def twins(theta):
        return theta + torch.randn(len(theta), 3) * torch.tensor([0.01, 0.01, 1])

    check = quietly(twins, [0.5, -0.5, 0], prior=PRIOR, seed=0)
    assert {"summary[0]", "summary[1]"} <= set(check.outside)
    assert "does not fit the other summaries" in check.explanation


def test_a_run_is_a_sharper_test_than_the_prior():
    wide, x_o = Normal(torch.zeros(1), 100.0), [50.0, 50.0, 50.0]
    run = SimpleNamespace(samples=torch.linspace(-1, 1, 40).reshape(4, 10, 1))
    assert not check_observation(noisy, x_o, prior=wide, seed=0).outside
    assert len(quietly(noisy, x_o, theta=run, seed=0).outside) == 3


def test_one_bad_cell_among_trials_of_tables_with_gaps():
    x_o = torch.zeros(5, 4, 2)
    x_o[0, 0], x_o[1], x_o[3, 2, 1], x_o[3, 0, 0] = math.nan, math.nan, 12, math.nan
    check = quietly(lambda t: torch.randn(len(t), 4, 2), x_o, theta=[0], names=["u", "v"], seed=0)
    assert check.outside == ("v[2]",)


def test_the_summary_sees_the_gaps_in_the_simulations_too():
    def total(x):
        return x.nansum(1)

    assert not check_observation(noisy, [50, 50, math.nan], theta=[50], summary=total).outside


@given(st.floats(-13, 9), st.integers(0, 100))
def test_units_do_not_matter(exponent, seed):
    def p_value(unit):
        x_o = unit * torch.tensor([2.0, 0.5, -1.0]).double()
        return quietly(lambda t: unit * noisy(t).double(), x_o, theta=[0.0], seed=seed).p_value

    assert p_value(10**exponent) == p_value(1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either prior or theta"),
        ({"prior": PRIOR, "theta": [0]}, "either prior or theta"),
        ({"theta": [0], "false_alarm_rate": 0}, "false_alarm_rate"),
        ({"theta": [0], "names": ["a", "b"]}, "names holds 2"),
        ({"theta": [math.nan]}, "theta is empty, or holds NaN"),
        ({"theta": [0], "summary": lambda x: x.where(x == 0, math.nan)}, "Only 0 of"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        check_observation(noisy, [0, 0, 0], **options)
