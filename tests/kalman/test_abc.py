"""IEnKI with the identity map, in torch and in the compiled kernels."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from tests.kalman.references import log_density, normal, precise_log_density, skewed
from torch_enkiabc._numerics._vector_maths import fill_normal
from torch_enkiabc._runtime._compile import split_mix
from torch_enkiabc._runtime._random import seeded
from torch_enkiabc.kalman import _fast_path, _identity_map, _step
from torch_enkiabc.kalman._normality import MIN_SPREAD, henze_zirkler
from torch_enkiabc.kalman._problems import Problems, log_normaliser
from torch_enkiabc.kalman._tempering import Settings
from torch_enkiabc.kalman.compiled._small_algebra import TILE


def settings(shifter="stochastic", method="direct", steps=10, schedule="geometric", skip=None):
    return Settings(shifter, method, steps, schedule, 0.5, skip)


def problems_for(members, observed, epsilon=0.1, valid=None):
    noise_sd = members.new_full(members.shape[2:], epsilon)
    return Problems(members, observed.expand(len(members), -1), noise_sd, valid)


def estimate(problems, options, run=_identity_map.abc_evidence, seed=0):
    with seeded(seed):
        evidence, num_targets = run(problems, options)
    return evidence + log_normaliser(problems.noise_sd), num_targets


def awkward(case):
    """An ensemble, and data that it could have produced."""
    members = skewed(1, 7 if case == "few" else 31, 9)
    if case == "constant":
        members[..., 0] = 50.0
    elif case == "duplicate":
        members[..., 4] = members[..., 2]
    elif case == "sizes":
        members *= torch.logspace(-4, 7, 9, dtype=torch.float64)
    elif case == "diverged":
        members[0, 5, 2:] *= 1e8
    elif case == "swamped":
        members[0, 5, 2:] *= 1e40
    return members[:, 1:], members[0, 0]


CASES = ["plain", "constant", "duplicate", "sizes", "diverged", "swamped", "few"]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("shifter", ["square_root", "adjustment"])
def test_iterated_deterministic_shifters_telescope_to_the_closed_form(case, shifter):
    problems = problems_for(*awkward(case))
    expected = precise_log_density(problems.members[0], problems.observed[0], problems.noise_sd)
    assert estimate(problems, settings(shifter))[0].item() == pytest.approx(expected, 1e-9)
    for schedule in ("geometric", "adaptive", (1e-9, 0.5, 1.0)):
        evidence, num_targets = estimate(
            problems, settings(shifter, schedule=schedule), _identity_map._iterate
        )
        assert evidence.item() == pytest.approx(expected, abs=1e-4)
        assert num_targets > 1 or case == "swamped"


@pytest.mark.parametrize("case", CASES)
def test_stochastic_shifter_stays_near_the_closed_form_for_awkward_ensembles(backend, case):
    members, observed = awkward(case)
    # Repeating the members keeps their shape and their rank, and averages the shifter's noise.
    problems = problems_for(members.repeat(8, 40, 1), observed)
    evidence, _ = estimate(problems, settings(steps=5))
    expected = estimate(problems, settings("square_root"))[0]
    assert evidence.std() < 0.02 * expected.abs().max() + 0.5
    assert (evidence - expected).mean().abs() <= 4 * evidence.std() / math.sqrt(8) + 0.1


@pytest.mark.parametrize(("num_members", "d"), [(40, 5), (100, 32), (20, 20), (600, 3)])
@pytest.mark.parametrize("skip", [None, 0.01])
def test_kernel_and_torch_agree_when_given_the_same_noise(monkeypatch, num_members, d, skip):
    members = skewed(1, num_members, d).square()
    members[..., 0] = 3.0
    problems, options = problems_for(members, members.mean(1)), settings(steps=20, skip=skip)
    monkeypatch.setattr(_fast_path, "derive_seed", lambda *labels: 7)
    compiled = estimate(problems, options)

    steps = iter(range(1, 21))

    def kernel_noise(template):
        draws = np.empty([-(-size // TILE) * TILE for size in (num_members, d)])
        fill_normal(draws.ravel(), np.uint64(split_mix(np.uint64(split_mix(7, 0)), next(steps))))
        return torch.from_numpy(draws[None, :num_members, :d])

    monkeypatch.setattr(_step, "normal_like", kernel_noise)
    torch.testing.assert_close(compiled, estimate(problems, options, _identity_map._iterate))
    assert compiled[1] > 1


@pytest.mark.parametrize(("num_members", "d"), [(30, 1), (100, 32), (1200, 4), (300, 100)])
def test_skipping_starts_at_the_tests_p_value(backend, num_members, d):
    members = normal(1, num_members, d + 2)
    members[..., 0], members[..., -1] = 1.0, 2 * members[..., 1]
    problems = problems_for(members, members.mean(1))
    p_value = henze_zirkler(problems.whitened(), None, MIN_SPREAD).item()
    visited = [
        estimate(problems, settings(steps=2, skip=p_value * factor))[1].item()
        for factor in (1 - 1e-5, 1 + 1e-5)
    ]
    assert visited == [1, 2]


def test_each_problem_skips_on_its_own(backend):
    members = torch.cat([normal(1, 100, 3), normal(1, 100, 3).exp(), normal(1, 100, 3) / 100])
    problems = problems_for(members, members.new_ones(3))
    evidence, num_targets = estimate(problems, settings(steps=50, skip=0.01))
    assert num_targets[0] == num_targets[2] == 1 < num_targets[1] < 50
    assert evidence[0].item() == pytest.approx(log_density(members[0], [1, 1, 1], 0.1))
    # The last ensemble is narrower than the kernel, so it takes one step without skipping too.
    assert estimate(problems, settings(steps=50))[1].tolist() == [50, 50, 1]


@pytest.mark.parametrize("d", [9, 200])
def test_no_skipping_with_too_few_members_for_the_test(backend, d):
    problems = problems_for(normal(1, 10, d), normal(d))
    assert estimate(problems, settings(skip=1e-9))[1].item() == 10


def test_many_constant_summaries_do_not_prevent_skipping(backend):
    members = torch.cat([normal(1, 50, 2), normal(200).expand(1, 50, 200)], 2)
    assert estimate(problems_for(members, normal(202)), settings(skip=0.001))[1].item() == 1


def test_ensemble_space_gives_the_same_distribution_as_the_full_space(monkeypatch):
    members = normal(1, 8, 20).expand(600, -1, -1)
    problems, options = problems_for(members, members[0, 0] / 2, 0.5), settings(steps=4)
    full = estimate(problems, options)[0]
    monkeypatch.setattr(_fast_path, "_MAX_SUMMARIES", 10)
    for run in (_identity_map.abc_evidence, _identity_map._iterate):
        assert stats.ks_2samp(full, estimate(problems, options, run, seed=1)[0]).pvalue > 0.001


def test_failed_members_do_not_affect_the_steps(backend):
    members, valid = skewed(1, 60, 2).repeat(1500, 1, 1), (torch.arange(60) % 3 > 0).repeat(1500, 1)
    members[~valid] = 1e12
    masked = estimate(problems_for(members, normal(2), valid=valid), settings(skip=0.2))
    dropped = estimate(problems_for(members[:, valid[0]], normal(2)), settings(skip=0.2), seed=1)
    assert stats.ks_2samp(masked[0], dropped[0]).pvalue > 0.001
    assert stats.ttest_ind(masked[1], dropped[1]).pvalue > 0.001


def test_draws_are_independent_of_the_thread_count_and_of_each_other(monkeypatch):
    problems = problems_for(skewed(1, 30, 3).expand(9, -1, -1), normal(3))
    monkeypatch.setattr(_fast_path, "_WORK_PER_BLOCK", 400_000)
    one = estimate(problems, settings())[0]
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(estimate(problems, settings())[0], one)
    assert len(one.unique()) == 9
