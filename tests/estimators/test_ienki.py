import json
import math

import numpy as np
import pingouin
import pytest
import torch
from scipy import stats

from tests.emulated_device import emulation
from tests.kalman.references import kalman_update, log_density, normal, skewed, stochastic_ienki
from torch_enkiabc import IEnKIABC, Simulator
from torch_enkiabc.models import lotka_volterra

SHIFTERS = ["stochastic", "square_root", "adjustment"]
METHODS = ["direct", "unbiased", "path"]


def gaussian(theta):
    return theta + torch.randn_like(theta)


@pytest.mark.parametrize("shifter", SHIFTERS)
@pytest.mark.parametrize("method", METHODS)
def test_gaussian_likelihood_is_recovered(shifter, method):
    options = {"shifter": shifter, "method": method, "num_targets": 40, "skip_significance": None}
    estimator = IEnKIABC(gaussian, epsilon=0.1, scale=[1, 5], num_simulations=400, **options)
    estimates = estimator.log_likelihood(torch.zeros(25, 2), [0.5, -1.0], seed=0)
    truth = stats.norm(0, np.sqrt([1.01, 1.25])).logpdf([0.5, -1.0]).sum()
    assert estimates.std() < 0.5
    # The constant allows for the O(1/M) bias of the logarithm, and for the trapezoidal rule.
    assert abs(estimates.mean() - truth) < 4 * estimates.std() / 5 + 0.02


@pytest.mark.parametrize("epsilon", [1e-2, 1e-6, 1e-12])
def test_variance_stays_bounded_as_epsilon_falls(epsilon):
    estimator = IEnKIABC(gaussian, epsilon=epsilon, num_simulations=200)
    estimates = estimator.log_likelihood(torch.zeros(200, 1), [0.0], seed=0)
    assert abs(estimates.mean() - stats.norm.logpdf(0)) < 0.03
    assert estimates.std() < 0.2


def test_one_unbiased_step_is_unbiased():
    options = {"epsilon": 1.0, "num_simulations": 10, "num_targets": 1, "method": "unbiased"}
    estimates = IEnKIABC(gaussian, **options).log_likelihood(torch.zeros(20_000, 2), [1, 1], seed=0)
    ratios = estimates.exp() / stats.norm(0, math.sqrt(2)).pdf(1) ** 2
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(len(ratios))


def test_path_sampling_is_the_trapezoidal_rule_and_never_skips():
    options = {"epsilon": 0.2, "method": "path", "num_targets": 8}
    estimator, theta, x_o = IEnKIABC(gaussian, **options), torch.zeros(2), torch.ones(2)
    path, estimate = (
        estimator.trajectory(theta, x_o, seed=0),
        estimator.estimate(theta, x_o, seed=0),
    )
    energies = stats.norm(path.ensembles, 0.2).logpdf(1).sum(2).mean(1)
    expected = np.trapezoid(energies, (0.2 / path.tolerances.numpy()) ** 2)
    assert estimate.log_likelihood.item() == pytest.approx(expected)
    assert estimate.num_targets == 8


def test_path_sampling_keeps_its_targets_when_the_kernel_is_wider_than_the_ensemble():
    members = normal(4000, 1)
    estimator = IEnKIABC(gaussian, epsilon=1.2, method="path", shifter="square_root")
    result = estimator.log_likelihood_from_ensemble(members, [4.0])
    assert result.item() == pytest.approx(log_density(members, [4.0], 1.2), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shifter", SHIFTERS)
def test_failures_have_kernel_value_zero(shifter, method):
    members = normal(1, 40, 2).repeat(5, 1, 1)
    members[0, 30:, 0], members[1, 4:], members[2, 1:], members[3] = (
        math.nan,
        math.inf,
        math.nan,
        math.nan,
    )
    members[4, 0] = 1e300
    options = {"shifter": shifter, "method": method, "num_targets": 30}
    estimator = IEnKIABC(gaussian, epsilon=0.5, **options)
    result = estimator.log_likelihood_from_ensemble(members, [0.0, 0.0], seed=0)
    for row, count in enumerate([30, 4]):
        expected = log_density(members[row, :count], [0, 0], 0.5) + math.log(count / 40)
        is_exact = method == "direct" and shifter != "stochastic"
        assert result[row].item() == pytest.approx(expected, abs=1e-9 if is_exact else 1.0)
    kernel = stats.norm(0, 0.5).logpdf(members[2, 0]).sum()
    assert result[2].item() == pytest.approx(kernel - math.log(40))
    assert result[3] == -math.inf
    assert result[4] < -600


def test_missing_values_and_scale_pick_the_same_summaries():
    members, scale = skewed(1, 30, 4)[0], torch.tensor([1.0, 2.0, 3.0, 4.0])
    estimator = IEnKIABC(gaussian, epsilon=0.5, scale=scale.reshape(2, 2), shifter="adjustment")
    result = estimator.log_likelihood_from_ensemble(
        members.reshape(30, 2, 2), [[1, math.nan], [2, 3]]
    )
    assert result.item() == pytest.approx(
        log_density(members[:, [0, 2, 3]], [1, 2, 3], [0.5, 1.5, 2])
    )


def test_ten_thousand_summaries_match_the_low_rank_formula():
    members, observed = normal(20, 10_000), normal(10_000, seed=1)
    _, sizes, axes = np.linalg.svd(
        (members - members.mean(0)).numpy() / math.sqrt(19), full_matrices=False
    )
    gap = (observed - members.mean(0)).numpy()
    distance = gap @ gap - ((axes @ gap) ** 2 * sizes**2 / (1 + sizes**2)).sum()
    expected = -0.5 * (distance + np.log1p(sizes**2).sum() + 10_000 * math.log(2 * math.pi))
    estimator = IEnKIABC(gaussian, epsilon=1.0, shifter="square_root")
    assert estimator.log_likelihood_from_ensemble(members, observed).item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("schedule", [[3.0, 1.0], [math.inf, 3, 1, 0.1], torch.tensor([3, 1, 0.1])])
def test_a_users_tolerances_are_visited(schedule):
    estimator = IEnKIABC(gaussian, epsilon=0.1, schedule=schedule, skip_significance=None)
    assert estimator.estimate([0.0], [0.0]).num_targets == 3
    np.testing.assert_allclose(estimator.trajectory([0.0], [0.0]).tolerances, [math.inf, 3, 1, 0.1])


def test_a_higher_ess_fraction_takes_more_targets():
    options = {"epsilon": 0.01, "schedule": "adaptive", "skip_significance": None}
    few, many = (
        IEnKIABC(gaussian, ess_fraction=share, **options).estimate([0.0], [1.0], seed=0).num_targets
        for share in (0.3, 0.9)
    )
    assert 1 < 2 * few < many


@pytest.mark.parametrize("d", [3, 30])
def test_trajectory_holds_the_kalman_posterior_at_each_tolerance(d):
    members, observed, scale = skewed(1, 12, d + 1)[0], normal(d + 1), normal(d + 1).exp()
    members[0], observed[0] = math.nan, math.nan
    options = {"shifter": "square_root", "num_targets": 3, "skip_significance": None}
    estimator = IEnKIABC(
        lambda theta: members, epsilon=0.1, num_simulations=12, scale=scale, **options
    )
    path, start = estimator.trajectory([0.0], observed), members[1:, 1:]
    assert path.ensembles.shape == (4, 12, d + 1)
    assert path.ensembles[:, 0].isnan().all()
    assert path.ensembles[..., 0].isnan().all()
    torch.testing.assert_close(path.ensembles[0, 1:, 1:], start)
    for ensemble, tolerance in zip(path.ensembles[1:, 1:, 1:], path.tolerances[1:], strict=True):
        noise = (tolerance * scale[1:]).square().diag()
        mean, covariance = kalman_update(start, start, observed[1:], noise)
        np.testing.assert_allclose(ensemble.mean(0), mean, atol=1e-9)
        np.testing.assert_allclose(ensemble.T.cov(), covariance, atol=1e-9)


@pytest.mark.parametrize("epsilon", [10.0, 0.1])
@pytest.mark.parametrize("skip", [None, 0.01])
def test_lotka_volterra_matches_the_update_in_numpy(epsilon, skip):
    def may_skip(members):  # the first two values are the constant start
        return skip and pingouin.multivariate_normality(members[:, 2:]).pval > skip

    task, rng = lotka_volterra(), np.random.default_rng(0)
    members = Simulator(task.simulator)(task.theta_true.expand(3000, 3), seed=0)
    members, observed = members.reshape(30, 100, 32).double(), task.x_o.flatten().double()
    estimator = IEnKIABC(task.simulator, epsilon=epsilon, skip_significance=skip)
    found = estimator.log_likelihood_from_ensemble(members, observed, seed=0).numpy()
    expected = [
        stochastic_ienki(x, observed.numpy(), epsilon, rng, may_skip) for x in members.numpy()
    ]
    assert abs(np.mean(found - expected)) < 4 * stats.sem(found - expected)
    assert 0.6 < found.std() / np.std(expected) < 1.6


@pytest.mark.parametrize("shifter", SHIFTERS)
@pytest.mark.parametrize(
    ("method", "d"), [("direct", 3), ("direct", 30), ("unbiased", 3), ("path", 3)]
)
def test_every_option_stays_on_the_device(second_device, shifter, method, d):
    members = skewed(2, 20, d)
    members[0, 0], members[1, 1] = math.nan, members[1, 1] * 1e8
    estimator = IEnKIABC(gaussian, epsilon=0.5, shifter=shifter, method=method, num_targets=3)
    result = estimator.log_likelihood_from_ensemble(
        members.to(second_device), torch.full((d,), 2.0)
    )
    assert result.device == second_device
    assert result[0].isfinite()


def test_host_synchronisations_do_not_grow_with_the_batch():
    estimator = IEnKIABC(gaussian, epsilon=0.1, num_targets=3, skip_significance=1 - 1e-12)
    counts = []
    for size in (2, 20):
        with emulation() as synchronisations:
            estimator.log_likelihood_from_ensemble(skewed(size, 20, 2).to("meta"), [0.0, 0.0])
        counts.append(synchronisations.total())
    assert 0 < counts[0] == counts[1]


def test_options_can_be_reassigned_and_are_recorded():
    estimator, members = IEnKIABC(gaussian, epsilon=1.0, schedule=[4.0]), skewed(1, 20, 2)[0]
    estimator.epsilon, estimator.shifter = 0.5, "square_root"
    result = estimator.log_likelihood_from_ensemble(members, [1.0, 1.0])
    assert result.item() == pytest.approx(log_density(members, [1, 1], 0.5))
    options = json.loads(json.dumps(estimator.describe_options()))
    assert (options["epsilon"], options["schedule"]) == (0.5, [4.0])


@pytest.mark.parametrize(
    "options",
    [
        {"epsilon": 0.0},
        {"num_simulations": 1},
        {"scale": [1.0, 0.0]},
        {"shifter": "sqrt"},
        {"method": "exact"},
        {"num_targets": 0},
        {"schedule": "linear"},
        {"schedule": []},
        {"schedule": [1.0, 2.0]},
        {"schedule": [1.0, 0.01]},
        {"schedule": [math.nan]},
        {"ess_fraction": 1.0},
        {"skip_significance": 0.0},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        IEnKIABC(gaussian, **{"epsilon": 0.1} | options)


def test_requests_that_cannot_be_met_are_explained():
    estimator = IEnKIABC(gaussian, epsilon=0.1, method="unbiased", num_simulations=5)
    with pytest.raises(ValueError, match=r"d \+ 3 = 5.*num_simulations"):
        estimator.log_likelihood([0.0, 0.0], [0.0, 0.0])
    with pytest.raises(ValueError, match="one theta"):
        estimator.trajectory(torch.zeros(2, 1), [0.0])
    with pytest.raises(ValueError, match="one observation"):
        estimator.trajectory([0.0], [[0.0], [1.0]])


@pytest.mark.parametrize("shifter", ["square_root", "stochastic"])
@pytest.mark.parametrize("shape", [(3,), (1, 3)])
def test_the_short_path_for_one_theta_gives_the_same_estimate(shifter, shape):
    def sometimes_failing(theta):
        x = theta + torch.randn_like(theta)
        return x.where(theta[:, :1] + torch.rand_like(x[:, :1]) < 1, torch.nan)

    estimator, x_o = IEnKIABC(sometimes_failing, epsilon=0.5, shifter=shifter), torch.ones(3)
    for theta in (torch.zeros(shape), torch.full(shape, 0.5), torch.ones(shape)):
        general = estimator.estimate(theta, x_o.tolist(), seed=1)
        assert estimator._estimate_one(theta, x_o, 1) is not None
        short = estimator.estimate(theta, x_o, seed=1)
        torch.testing.assert_close(vars(short), vars(general), rtol=0, atol=0)
