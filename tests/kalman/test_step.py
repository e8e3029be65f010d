import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kalman.references import kalman_update, log_density, normal, precise_log_density, skewed
from torch_enkiabc._runtime._random import seeded
from torch_enkiabc.kalman._step import SHIFTERS, assimilate

DETERMINISTIC = ["square_root", "adjustment"]


@pytest.mark.parametrize("shifter", DETERMINISTIC)
@given(st.integers(3, 25), st.integers(1, 12), st.integers(1, 12), st.integers(0, 99))
def test_deterministic_shifters_give_the_kalman_moments(shifter, num_members, p, d, seed):
    states = skewed(1, num_members, p, seed)
    predicted, observed = states @ normal(p, d, seed=seed), normal(1, d, seed=seed)
    noise_sd = normal(d, seed=seed + 1).exp()
    moved, evidence = assimilate(states, predicted, observed, noise_sd, shifter)
    mean, covariance = kalman_update(states[0], predicted[0], observed[0], noise_sd.square().diag())
    np.testing.assert_allclose(moved[0].mean(0), mean, atol=1e-9)
    np.testing.assert_allclose(moved[0].T.cov().reshape(p, p), covariance, atol=1e-9)
    assert evidence.item() == pytest.approx(log_density(predicted[0], observed[0], noise_sd))


def test_square_root_shifter_gives_the_kalman_moments_for_a_nonlinear_map():
    states, observed, noise_sd = skewed(1, 30, 3), normal(1, 2), torch.tensor([0.3, 2.0]).double()
    predicted = states[..., :2].sin() * states[..., 2:]
    moved, _ = assimilate(states, predicted, observed, noise_sd, "square_root")
    _, covariance = kalman_update(states[0], predicted[0], observed[0], noise_sd.square().diag())
    np.testing.assert_allclose(moved[0].T.cov(), covariance, atol=1e-12)


def test_adjustment_is_the_corrected_matrix_formula():
    states, observed = skewed(1, 20, 3), normal(1, 2)
    predicted = states[..., :2] * states[..., 2:]
    z_x, z_h = ((x[0] - x[0].mean(0)).T.numpy() / np.sqrt(19) for x in (states, predicted))
    left, root, right = np.linalg.svd(z_x, full_matrices=False)
    values, u = np.linalg.eigh(right @ (np.eye(20) + z_h.T @ z_h / 0.25) @ right.T)
    matrix = (left * root) @ (u / np.sqrt(values)) @ u.T @ (left / root).T
    moved, _ = assimilate(states, predicted, observed, states.new_full((2,), 0.5), "adjustment")
    np.testing.assert_allclose((moved[0] - moved[0].mean(0)).T / np.sqrt(19), matrix @ z_x, 1e-9)


def test_stochastic_shifter_gives_the_kalman_moments_on_average():
    states, observed, noise_sd = skewed(1, 20_000, 2), normal(1, 3), normal(3).exp()
    predicted = states @ normal(2, 3, seed=4)
    with seeded(0):
        moved, _ = assimilate(states, predicted, observed, noise_sd)
    mean, covariance = kalman_update(states[0], predicted[0], observed[0], noise_sd.square().diag())
    error = np.sqrt(np.diag(covariance) / 20_000)
    assert (np.abs(moved[0].mean(0).numpy() - mean) < 4 * error).all()
    bound = 4 * np.sqrt(2 * 20_000) * np.outer(error, error)
    assert (np.abs(moved[0].T.cov().numpy() - covariance) < bound).all()


@pytest.mark.parametrize("shifter", DETERMINISTIC)
def test_invalid_members_neither_count_nor_move(shifter):
    states, observed, valid = skewed(2, 30, 3), normal(2, 2), normal(2, 30) > -0.5
    predicted, noise_sd = states[..., :2].square(), states.new_ones(2)
    moved, evidence = assimilate(states, predicted, observed, noise_sd, shifter, valid)
    kept = valid[1]
    alone = assimilate(states[1:, kept], predicted[1:, kept], observed[1:], noise_sd, shifter)
    torch.testing.assert_close((moved[1:, kept], evidence[1:]), alone)
    assert torch.equal(moved[~valid], states[~valid])


@pytest.mark.parametrize("shifter", SHIFTERS)
def test_a_constant_state_stays_exactly_constant(shifter):
    states = skewed(1, 30, 3)
    states[..., 1] = 0.1
    moved, _ = assimilate(states, states, normal(1, 3), states.new_ones(3), shifter)
    assert (moved[..., 1] == 0.1).all()


def test_evidence_survives_a_diverged_member():
    members, observed, noise_sd = skewed(1, 25, 5), normal(1, 5), torch.full((5,), 0.1).double()
    members[0, 4] *= 1e8
    _, evidence = assimilate(members, members, observed, noise_sd)
    expected = precise_log_density(members[0], observed[0], noise_sd)
    assert evidence.item() == pytest.approx(expected, abs=1e-6)
