import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kalman.references import normal, skewed
from torch_enkiabc.kalman._schedules import (
    adaptive_temperature,
    geometric_temperature,
    spread_ratio,
)


def temperature_at(ratio, progress):
    return geometric_temperature(torch.tensor([ratio], dtype=torch.float64), progress).item()


def test_geometric_schedule_is_the_papers():
    kappa, epsilon = 40.0, 0.1
    offset = epsilon**2 / (kappa**2 - epsilon**2)
    for t in (0.01, 0.5, 0.99, 1.0):
        printed = math.exp(2 * math.log(kappa / epsilon) * t + math.log(offset)) - offset
        assert temperature_at(kappa / epsilon, t) == pytest.approx(printed)


def test_geometric_schedule_at_its_limits():
    assert temperature_at(1 + 1e-13, 0.25) == pytest.approx(0.25)
    assert [temperature_at(ratio, 0.01) for ratio in (0.0, 0.5, 1.0, 1e200)] == [1.0] * 4


def test_spread_ratio_is_the_mean_sd_of_valid_members():
    members, valid = skewed(1, 30, 4), normal(1, 30) > 0
    assert spread_ratio(members, valid).item() == pytest.approx(members[valid].std(0).mean().item())


@given(st.floats(-2, 12), st.floats(0.1, 0.95), st.integers(0, 99))
def test_adaptive_step_keeps_the_ess_fraction(log_size, fraction, seed):
    residuals, valid = skewed(1, 50, 3, seed) * 10**log_size, normal(1, 50, seed=seed) > -1
    step = adaptive_temperature(residuals, valid, residuals.new_zeros(1), fraction).item()
    weights = (-0.5 * step * residuals[valid].square().sum(1)).softmax(0)
    kept = 1 / weights.square().sum().item() / len(weights)
    assert kept >= fraction if step == 1 else kept == pytest.approx(fraction, abs=1e-4)
