import math

import pytest
import torch

from torch_enkiabc import (
    ABC,
    IEnKIABC,
    LocalKalmanABC,
    ParticleFilter,
    SyntheticLikelihood,
    compare_estimators,
)
from torch_enkiabc.models import lotka_volterra


def independent(theta):
    return theta + torch.randn_like(theta.expand(-1, 3))


def common_factor(theta):
    """Every pair of rows has correlation 0.5, however far apart."""
    return theta + torch.randn_like(theta) + torch.randn_like(theta.expand(-1, 8))


def autoregression(theta):
    """The coefficient is θ₁ for ten steps, then θ₂."""
    rows = [torch.randn_like(theta[:, 0])]
    for time in range(20):
        rows.append(theta[:, time // 10] * rows[-1] + torch.randn_like(rows[0]))
    return torch.stack(rows, 1)


def gaussian(simulator, epsilon=0.1, **options):
    return IEnKIABC(simulator, epsilon=epsilon, shifter="square_root", **options)


def compare_series(simulator, theta):
    candidates = {
        "gaussian": gaussian(simulator),
        "local": LocalKalmanABC(simulator, epsilon=0.1),
        "pooled": LocalKalmanABC(simulator, epsilon=0.1, stationary=True),
    }
    return compare_estimators(candidates, theta, num_held_out=200, seed=0)


def clearly_loses(comparison, name):
    gap = comparison.score[comparison.best_name] - comparison.score[name]
    return gap > 3 * comparison.difference_error[name] > 0


class TestChoice:
    def test_dense_correlation_favours_the_plain_gaussian(self):
        comparison = compare_series(common_factor, [0.0])
        assert comparison.best is comparison.candidates["gaussian"]
        assert clearly_loses(comparison, "local")
        assert clearly_loses(comparison, "pooled")

    def test_constant_dynamics_favour_pooling(self):
        comparison = compare_series(autoregression, [0.8, 0.8])
        assert comparison.best_name == "pooled"
        assert clearly_loses(comparison, "gaussian")

    def test_changing_dynamics_reject_pooling(self):
        comparison = compare_series(autoregression, [0.8, -0.4])
        assert comparison.best_name == "local"
        assert clearly_loses(comparison, "pooled")


class TestFigures:
    @pytest.mark.parametrize("failing", [0.0, 0.5])
    def test_the_score_is_minus_the_entropy_of_the_noisy_data(self, failing):
        def simulator(theta):
            return independent(theta).masked_fill(torch.rand_like(theta) < failing, math.nan)

        candidate = gaussian(simulator, 1.0, scale=2.0, num_simulations=500)
        comparison = compare_estimators([candidate], [0.0], num_held_out=1000, seed=0)
        error = math.sqrt(1.5 / (1000 * (1 - failing)))
        expected = -1.5 * math.log(math.tau * math.e * 5) + math.log(1 - failing)
        assert comparison.score["IEnKIABC"] == pytest.approx(expected, abs=4 * error)
        assert comparison.standard_error["IEnKIABC"] == pytest.approx(error, rel=0.25)

    def test_held_out_data_get_the_gaps_and_then_the_summary(self):
        candidate = gaussian(independent, 1.0, summary=lambda x: x.nansum(1))
        comparison = compare_estimators(
            [candidate], [0.0], x_o=[0.0, math.nan, math.nan], num_held_out=1000, seed=0
        )
        expected = -0.5 * math.log(math.tau * math.e * 2)
        assert comparison.score["IEnKIABC"] == pytest.approx(expected, abs=0.1)

    @pytest.mark.parametrize("x_o", [[2.0, -1.0, 1.0], [[2.0, -1.0, 1.0]] * 4])
    def test_the_noise_at_the_data_is_that_of_repeated_estimates(self, x_o):
        candidate = gaussian(independent)
        repeated = candidate.log_likelihood(torch.zeros(400, 1), x_o, seed=1).std()
        comparison = compare_estimators([candidate], [0.0], x_o=x_o, seed=0)
        assert comparison.noise_sd["IEnKIABC"] == pytest.approx(float(repeated), rel=0.45)

    def test_more_simulations_give_less_noise_from_one_shared_pilot(self):
        calls = []

        def simulator(theta):
            calls.append(len(theta))
            return independent(theta)

        candidates = [gaussian(simulator, num_simulations=size) for size in (50, 800)]
        comparison = compare_estimators(candidates, [0.0], seed=0)
        few, many = comparison.noise_sd.values()
        assert few / many == pytest.approx(4, rel=0.4)
        assert sum(calls) == comparison.num_simulations < 20 * 850

    def test_a_seed_fixes_all_but_the_timings(self, device):
        candidates = [IEnKIABC(independent, epsilon=0.5), ABC(independent, epsilon=0.5)]
        state, theta = torch.get_rng_state(), torch.zeros(1).to(device)
        first, again, other = (
            compare_estimators(candidates, theta, num_held_out=10, seed=seed) for seed in (0, 0, 1)
        )
        assert first == again != other
        assert torch.equal(state, torch.get_rng_state())

    def test_the_table_names_what_differs_and_starts_with_the_best(self):
        candidates = [ABC(independent, epsilon=0.1, num_simulations=n) for n in (10, 50, 50)]
        comparison = compare_estimators([*candidates, gaussian(independent)], [0.0], seed=0)
        header, *lines = str(comparison).splitlines()
        assert header.split() == ["estimator", "score", "s.e.", "gap", "s.e.", "noise", "SD", "ms"]
        assert [line.split("  ")[0] for line in lines] == [
            "IEnKIABC",
            "ABC(num_simulations=50)",
            "ABC(num_simulations=50) [2]",
            "ABC(num_simulations=10)",
        ]
        assert lines[0].split()[1] == f"{comparison.score['IEnKIABC']:.2f}"

    def test_a_density_of_zero_ranks_last(self):
        candidates = {
            "singular": SyntheticLikelihood(common_factor, method="unbiased", num_simulations=12),
            "sound": SyntheticLikelihood(common_factor),
        }
        comparison = compare_estimators(candidates, [0.0], seed=0)
        assert comparison.best_name == "sound"
        assert comparison.score["singular"] == -math.inf
        assert "nan" not in str(comparison)
        with pytest.raises(ValueError, match="none can be ranked"):
            compare_estimators([candidates["singular"]], [0.0], seed=0)


class TestRefusals:
    @pytest.mark.parametrize(
        ("other", "message"),
        [
            (lambda: gaussian(independent, 0.2), "different kernels"),
            (lambda: gaussian(independent, scale=[1, 1, 2]), "different kernels"),
            (lambda: SyntheticLikelihood(independent), "different kernels"),
            (lambda: ABC(independent, epsilon=0.1, kernel="uniform"), "kernel='gaussian'"),
            (lambda: gaussian(independent, summary=lambda x: 2 * x), "different summaries"),
            (lambda: gaussian(independent, summary=lambda x: x.sum(1)), "different summaries"),
            (lambda: gaussian(common_factor), "share one simulator"),
        ],
    )
    def test_densities_of_different_things_are_not_compared(self, other, message):
        with pytest.raises(ValueError, match=message):
            compare_estimators([gaussian(independent), other()], [0.0])

    def test_one_kernel_may_be_written_in_two_ways(self):
        candidates = [gaussian(independent, 0.2), gaussian(independent, 0.1, scale=2.0)]
        first, second = compare_estimators(candidates, [0.0], seed=0).score.values()
        assert first == pytest.approx(second)

    def test_bad_arguments_are_named(self):
        candidate = gaussian(independent)
        with pytest.raises(TypeError, match="list of estimators"):
            compare_estimators(candidate, [0.0])
        with pytest.raises(TypeError, match="black-box"):
            compare_estimators([ParticleFilter(lotka_volterra().state_space, epsilon=1)], [0.0])
        with pytest.raises(ValueError, match="empty"):
            compare_estimators([], [0.0])
        with pytest.raises(ValueError, match="one vector"):
            compare_estimators([candidate], torch.zeros(2, 1))
        with pytest.raises(ValueError, match="num_held_out must be at least 10"):
            compare_estimators([candidate], [0.0], num_held_out=3)
        with pytest.raises(ValueError, match="Only 0 of 100"):
            compare_estimators([gaussian(lambda theta: theta * math.nan)], [0.0])
