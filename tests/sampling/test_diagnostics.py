import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from torch_enkiabc.sampling._diagnostics import effective_sample_size, multivariate_ess, r_hat


def autoregression(correlations, length):
    noise = np.random.default_rng(0).normal(size=(len(correlations), 4, length + 500))
    series = [lfilter([1], [1, -rho], row) for rho, row in zip(correlations, noise, strict=True)]
    return np.stack(series, -1)[:, 500:]


def test_ess_and_r_hat_agree_with_arviz():
    draws = autoregression([0.5, 0.95], 1000)
    draws[0, :, 1] += 2
    data = arviz.convert_to_dataset(draws)
    assert effective_sample_size(draws) == pytest.approx(arviz.ess(data).x.values, rel=0.03)
    assert r_hat(draws) == pytest.approx(arviz.rhat(data).x.values, rel=1e-4)


def test_multivariate_ess_of_mixed_autoregressions():
    rho = np.array([0.3, 0.8, 0.95])
    draws = (
        autoregression(rho, 20_000) @ np.array([[1, 1, 1], [1, -1, 2], [3, 1, 1]]) * [1e-9, 1, 1e9]
    )
    exact = 80_000 * np.prod((1 - rho) / (1 + rho)) ** (1 / 3)
    assert multivariate_ess(draws) == pytest.approx(exact, rel=0.1)


@given(st.integers(1, 6), st.integers(1, 300), st.integers(1, 4), st.integers(0, 99))
def test_ess_never_exceeds_the_number_of_distinct_points(num_points, stay, chains, seed):
    points = np.random.default_rng(seed).normal(size=(chains, num_points, 2))
    draws = points.repeat(stay, 1)
    for ess in (*effective_sample_size(draws), multivariate_ess(draws)):
        assert 0 < ess <= chains * num_points * (1 + 1e-9)


def test_chain_with_rare_excursions_is_not_flattered():
    draws = np.zeros((4, 1000, 1))
    draws[:, ::100] = np.random.default_rng(0).normal(size=(4, 10, 1))
    assert effective_sample_size(draws) < 2 and multivariate_ess(draws) < 2


def test_chains_that_never_move_have_not_converged():
    assert r_hat(np.ones((4, 100, 1))) == np.inf
    assert (
        effective_sample_size(np.ones((4, 100, 1))) == multivariate_ess(np.ones((4, 100, 1))) == 1
    )
