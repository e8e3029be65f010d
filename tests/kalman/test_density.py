import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.kalman.references import log_density, normal, precise_log_density, skewed
from torch_enkiabc.kalman._density import gaussian_log_density, unbiased_log_density


@pytest.mark.parametrize(("num_members", "d"), [(2, 1), (30, 7), (150, 33), (6, 40), (200, 130)])
def test_density_matches_scipy(backend, num_members, d):
    members, observed = skewed(3, num_members, d), normal(3, d) + 2
    noise_sd = normal(3, d, seed=1).exp()
    expected = [log_density(*problem) for problem in zip(members, observed, noise_sd, strict=True)]
    np.testing.assert_allclose(gaussian_log_density(members, observed, noise_sd), expected, 1e-10)


@pytest.mark.parametrize("noise", [None, 0.3])
def test_invalid_members_are_left_out(backend, noise):
    members, observed, valid = skewed(4, 40, 3), normal(4, 3), normal(4, 40) > 0
    valid[0, 0] = False
    noise_sd = None if noise is None else observed.new_full((3,), noise)
    expected = [log_density(members[i, valid[i]], observed[i], noise or 0.0) for i in range(4)]
    members[~valid] = 1e30
    np.testing.assert_allclose(gaussian_log_density(members, observed, noise_sd, valid), expected)


def test_a_lone_member_gives_the_kernel(backend):
    members, valid = skewed(1, 5, 2), torch.arange(5)[None] == 3
    result = gaussian_log_density(members, members.new_zeros(1, 2), members.new_ones(2), valid)
    assert result.item() == pytest.approx(stats.norm.logpdf(members[0, 3]).sum())


@pytest.mark.parametrize("size", [1e3, 1e5, 1e8, 1e30, 1e80])
@pytest.mark.parametrize(("member", "first_column"), [(0, 0), (7, 3)])
def test_a_diverged_member_costs_no_digits(backend, size, member, first_column):
    members, observed = skewed(2, 25, 6), normal(2, 6) + 2
    members[0, member, first_column:] *= size
    noise_sd = members.new_full((6,), 0.1)
    expected = [precise_log_density(members[i], observed[i], noise_sd) for i in range(2)]
    np.testing.assert_allclose(gaussian_log_density(members, observed, noise_sd), expected, 1e-9)


@pytest.mark.parametrize("case", ["constant", "duplicate", "sizes", "offset", "few", "few_sizes"])
def test_awkward_summaries_match_high_precision(backend, case):
    members = skewed(1, 5 if case.startswith("few") else 21, 8)
    if case == "constant":
        members[..., 2] = 0.7
    elif case == "duplicate":
        members[..., 5] = members[..., 1]
    elif case.endswith("sizes"):
        members *= torch.logspace(-6, 10, 8, dtype=torch.float64)
    elif case == "offset":
        members += 1e9
    members, observed, noise_sd = members[:, 1:], members[:, 0], members.new_full((8,), 1e-6)
    expected = precise_log_density(members[0], observed[0], noise_sd)
    assert gaussian_log_density(members, observed, noise_sd).item() == pytest.approx(expected, 1e-8)


def test_a_singular_covariance_without_noise_has_density_zero(backend):
    members, observed = skewed(4, 20, 3), normal(4, 3)
    members[0, :, 1] = 4.0
    members[1, :, 2] = members[1, :, 0] - 3 * members[1, :, 1] + 1
    valid = torch.ones(4, 20, dtype=torch.bool)
    valid[2, 3:] = False
    for density in (gaussian_log_density, unbiased_log_density):
        result = density(members, members.mean(1) + observed / 10, valid=valid)
        assert result[:3].tolist() == [-math.inf] * 3
        assert result[3].isfinite()


def test_ghurye_olkin_is_unbiased_where_the_plug_in_is_not(backend):
    members, observed = normal(20_000, 10, 2), torch.tensor([0.5, -1.0]).double().expand(20_000, 2)
    truth = stats.norm.pdf(observed[0]).prod()
    ratios = unbiased_log_density(members, observed).exp() / truth
    error = ratios.std() / math.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < 4 * error
    assert abs(gaussian_log_density(members, observed).exp().mean() / truth - 1) > 8 * error


def test_ghurye_olkin_counts_only_valid_members(backend):
    members, observed = normal(2, 20, 2), torch.zeros(2, 2).double()
    valid = torch.arange(20) < torch.tensor([[12], [5]])
    enough, too_few = unbiased_log_density(members, observed, valid).tolist()
    assert enough == pytest.approx(unbiased_log_density(members[:1, :12], observed[:1]).item())
    assert too_few == pytest.approx(log_density(members[1, :5], observed[1]))


@given(st.integers(2, 40), st.integers(1, 20), st.floats(-8, 8), st.integers(0, 99))
def test_units_and_order_change_only_the_jacobian(num_members, d, log_unit, seed):
    members, observed = skewed(1, num_members, d, seed), normal(1, d, seed=seed)
    noise_sd, units = members.new_full((d,), 0.2), (log_unit * normal(d, seed=seed + 1)).exp()
    changed = gaussian_log_density(
        (members * units).flip(1, 2), (observed * units).flip(1), (noise_sd * units).flip(0)
    )
    original = gaussian_log_density(members, observed, noise_sd)
    assert (changed + units.log().sum()).item() == pytest.approx(original.item(), 1e-8, 1e-8)
