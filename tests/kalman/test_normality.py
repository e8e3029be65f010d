import math

import numpy as np
import pingouin
import pytest
import torch

from tests.kalman.references import normal, skewed
from torch_enkiabc.kalman._normality import MAX_TESTED, henze_zirkler


def reference(members):
    return pingouin.multivariate_normality(members.numpy()).pval


@pytest.mark.parametrize(("num_members", "d"), [(8, 2), (50, 3), (100, 10), (100, 30), (500, 4)])
def test_p_values_match_pingouin(num_members, d):
    members = torch.cat([normal(3, num_members, d), skewed(3, num_members, d)])
    expected = [reference(ensemble) for ensemble in members]
    np.testing.assert_allclose(henze_zirkler(members), expected, rtol=1e-5)


def test_it_runs_on_the_subspace_that_varies():
    core = skewed(2, 40, 3)
    constant, copy = torch.full_like(core[..., :1], 0.3), core[..., :1] - 2 * core[..., 1:2]
    members = torch.cat([constant, 1e9 * core[..., :2], copy, 1e-9 * core[..., 2:]], 2)
    np.testing.assert_allclose(henze_zirkler(members), [reference(x) for x in core], rtol=1e-6)


def test_invalid_members_are_left_out():
    members, valid = normal(2, 60, 3), normal(2, 60, seed=1) > -0.5
    expected = [reference(members[i, valid[i]]) for i in range(2)]
    np.testing.assert_allclose(henze_zirkler(members, valid), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "members", [normal(1, 6, 5), normal(1, 6, 20), torch.ones(1, 9, 2).double()]
)
def test_no_p_value_where_it_cannot_be_run(members):
    assert henze_zirkler(members).isnan().all()


def test_level_in_one_dimension():
    rejected = (henze_zirkler(normal(1000, 50, 1)) < 0.1).double().mean()
    assert abs(rejected - 0.1) < 4 * math.sqrt(0.09 / 1000)


def test_many_dimensions_do_not_round_the_statistic_away():
    members = normal(2, 400, 120)
    members[1, :200] *= 3
    gaussian, mixture = henze_zirkler(members).tolist()
    assert gaussian > 0.01
    assert mixture < 1e-6


def test_a_large_ensemble_is_thinned():
    members = normal(1, 10_000, 2)
    expected = reference(members[0, :: 10_000 // MAX_TESTED])
    assert henze_zirkler(members).item() == pytest.approx(expected)
