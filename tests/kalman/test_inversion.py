import math

import numpy as np
import pytest
import torch
from scipy import stats

from tests.kalman.references import kalman_update, normal, skewed
from torch_enkiabc import ienki

MAP = torch.tensor([[1.0, 0.5, -1.0], [0.0, 2.0, 1.0]]).double()
NOISE = torch.tensor([[0.2, 0.1, 0.0], [0.1, 0.3, 0.05], [0.0, 0.05, 0.1]]).double()
DATA = torch.tensor([0.5, 1.0, -0.2]).double()


def linear(x):
    return x @ MAP.to(x)


@pytest.mark.parametrize("shifter", ["square_root", "adjustment"])
@pytest.mark.parametrize("schedule", ["geometric", "adaptive", [0, 0.01, 0.3]])
def test_deterministic_steps_add_up_to_one_kalman_update(shifter, schedule):
    prior = skewed(2, 30, 2)
    result = ienki(prior, linear, DATA, NOISE, shifter=shifter, schedule=schedule, num_targets=7)
    for members, posterior, evidence in zip(
        prior, result.ensemble, result.log_evidence, strict=True
    ):
        mean, covariance = kalman_update(members, linear(members), DATA, NOISE)
        np.testing.assert_allclose(posterior.mean(0), mean, atol=1e-10)
        np.testing.assert_allclose(posterior.T.cov(), covariance, atol=1e-10)
        marginal = stats.multivariate_normal(
            linear(members).mean(0), linear(members).T.cov() + NOISE
        )
        assert evidence.item() == pytest.approx(marginal.logpdf(DATA))
    assert (result.num_targets > 1).all()


@pytest.mark.parametrize("shifter", ["stochastic", "square_root"])
@pytest.mark.parametrize("method", ["direct", "unbiased", "path"])
def test_linear_gaussian_evidence_and_posterior(shifter, method):
    options = {"shifter": shifter, "method": method, "num_targets": 30, "seed": 0}
    result = ienki(normal(16, 500, 2), linear, DATA, NOISE, **options)
    truth = stats.multivariate_normal(cov=MAP.T @ MAP + NOISE).logpdf(DATA)
    # The constant allows for the O(1/M) bias of the logarithm, and for the trapezoidal rule.
    assert abs(result.log_evidence.mean() - truth) < result.log_evidence.std() + 0.02
    covariance = (torch.eye(2) + MAP @ NOISE.inverse() @ MAP.T).inverse()
    draws, sd = result.ensemble.flatten(0, 1), covariance.diagonal().sqrt()
    error = (draws.mean(0) - covariance @ MAP @ NOISE.inverse() @ DATA) / sd
    assert error.abs().max() < 5 / math.sqrt(len(draws))
    assert (draws.std(0) / sd - 1).abs().max() < 5 / math.sqrt(2 * len(draws))


def test_tempering_improves_on_one_step_for_a_nonlinear_map():
    grid = torch.linspace(-6, 6, 20_001).double()
    weights = (-0.5 * grid**2 - 0.5 * (grid.exp() - 3) ** 2 / 0.01).softmax(0)
    mean, sd = weights @ grid, (weights @ grid**2 - (weights @ grid) ** 2).sqrt()
    one, many = (
        ienki(normal(2000, 1), torch.exp, 3.0, 0.01, num_targets=steps, seed=0).ensemble
        for steps in (1, 100)
    )
    assert abs(many.median() - mean) < sd < abs(one.median() - mean) / 5


def test_more_observations_than_members():
    prior, wide, data = normal(6, 2), normal(2, 40, seed=1), normal(40, seed=2)
    result = ienki(prior, lambda x: x @ wide, data, 0.5, shifter="square_root", num_targets=4)
    mean, covariance = kalman_update(prior, prior @ wide, data, 0.5 * np.eye(40))
    np.testing.assert_allclose(result.ensemble.mean(0), mean)
    np.testing.assert_allclose(result.ensemble.T.cov(), covariance)


def test_skipping_needs_a_linear_map_and_finished_problems_cost_nothing():
    rows = []

    def kinked(x):
        rows.append(len(x))
        return x.abs()

    prior = normal(200, 1) + torch.tensor([50.0, 0.0])[:, None, None]
    result = ienki(prior, kinked, [[50.0], [0.5]], 0.01, num_targets=6, skip_significance=0.01)
    assert result.num_targets.tolist() == [1, 6]
    assert rows == [400, 400] + [200] * 5


def test_failed_members_have_likelihood_zero():
    prior = normal(100, 1)
    options = {"shifter": "square_root", "schedule": [0.5]}
    result = ienki(prior, lambda x: x.where(x > -1, math.nan), 0.5, 0.1, **options)
    kept = prior[:, 0] > -1
    alone = ienki(prior[kept], lambda x: x, 0.5, 0.1, **options)
    assert result.log_evidence == pytest.approx(alone.log_evidence + kept.double().mean().log())
    torch.testing.assert_close(result.ensemble[kept], alone.ensemble)
    assert result.ensemble[~kept].isnan().all()
    assert ienki(prior, lambda x: x * math.inf, 0.5, 0.1).log_evidence == -math.inf


def test_seed_shapes_and_inputs_are_kept():
    prior, state = normal(20, 2).float(), torch.get_rng_state()
    before = prior.clone()

    def careless(x):
        assert x.dtype == torch.float32
        return linear(x.mul_(2))

    first, second = (
        ienki(prior, careless, DATA.expand(4, 1, 3), [1, 2, 3], num_targets=3, seed=5) for _ in "ab"
    )
    assert first.ensemble.shape == (4, 1, 20, 2)
    assert first.log_evidence.shape == first.num_targets.shape == (4, 1)
    assert torch.equal(first.ensemble, second.ensemble)
    assert torch.equal(prior, before)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("shifter", ["square_root", "adjustment"])
def test_second_device_agrees(second_device, shifter):
    options = {"shifter": shifter, "schedule": "adaptive", "skip_significance": 0.5}
    prior = skewed(2, 20, 2)
    there = ienki(prior.to(second_device), linear, DATA, NOISE, **options)
    assert there.ensemble.device == there.log_evidence.device == second_device
    here = ienki(prior, linear, DATA, NOISE, **options)
    torch.testing.assert_close(there.ensemble.cpu(), here.ensemble)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ensemble": normal(5)}, "ensemble must have shape"),
        ({"ensemble": normal(1, 2)}, "two members"),
        ({"y_obs": [0.0, math.nan, 0.0]}, "y_obs"),
        ({"ensemble": normal(2, 9, 2), "y_obs": normal(3, 3)}, "batch shape"),
        ({"forward": lambda x: x}, "forward got shape"),
        ({"noise_covariance": [1.0, 1.0]}, "noise_covariance has shape"),
        ({"noise_covariance": 0.0}, "positive definite"),
        ({"noise_covariance": -NOISE}, "positive definite"),
        ({"noise_covariance": NOISE.tril()}, "symmetric"),
        ({"schedule": [0.5, 0.2]}, "increase"),
        ({"schedule": [0.5, 2.0]}, "increase"),
        ({"ensemble": normal(6, 2), "method": "unbiased"}, r"d \+ 3"),
    ],
)
def test_bad_input_is_explained(change, message):
    arguments = {"ensemble": normal(9, 2), "forward": linear, "y_obs": DATA, "noise_covariance": 1}
    with pytest.raises(ValueError, match=message):
        ienki(**arguments | change)
