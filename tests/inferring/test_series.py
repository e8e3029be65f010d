"""Series and long output through `infer`, against exact posteriors."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

from torch_enkiabc import ConvergenceWarning, infer
from torch_enkiabc.checking._lost_information import find_loss
from torch_enkiabc.extend import check_emulator


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return infer(*arguments, progress=False, **{"seed": 0, "num_samples": 1000} | options)


def assert_matches(run, grid, log_likelihood, shift=0.5):
    weights = log_likelihood.softmax(0)
    mean = weights @ grid
    sd, draws = (weights @ (grid - mean) ** 2).sqrt(), run.samples.flatten(0, 1)
    assert ((draws.mean(0) - mean) / sd).abs().max() < shift
    assert ((draws.std(0) / sd).log().abs() < math.log(1.35)).all()
    assert not any("unused" in problem or "does not produce" in problem for problem in run.problems)


def peak(position, height):
    return (
        height.reshape(-1, 1) * (-((torch.arange(300.0) - position.reshape(-1, 1)) ** 2) / 32).exp()
    )


def blob(row, column):
    pixels = torch.arange(24.0)
    down, across = pixels[:, None] - row.reshape(-1, 1, 1), pixels - column.reshape(-1, 1, 1)
    return (-(down**2 + across**2) / 4.5).exp()


@pytest.mark.parametrize(
    ("clean", "bounds", "truth"),
    [(peak, [(20.0, 280.0), (0.5, 3.0)], [187.0, 1.6]), (blob, [(2.0, 21.0)] * 2, [7.3, 15.6])],
)
def test_a_narrow_feature_is_found_from_a_wide_prior(clean, bounds, truth):
    def simulator(theta):
        return Normal(clean(*theta.T), 0.2).sample()

    torch.manual_seed(1)
    truth, (low, high) = torch.tensor(truth), torch.tensor(bounds).T
    data = simulator(truth[None])[0]
    run = quietly(simulator, Uniform(low, high), data, max_simulations=1000)
    grid = truth + torch.cartesian_prod(*[torch.linspace(-1.5, 1.5, 91)] * 2)
    exact = Normal(clean(*grid.T), 0.2).log_prob(data).flatten(1).sum(1)
    assert_matches(run, grid, exact)
    evidence = exact.logsumexp(0) + math.log((3 / 90) ** 2 / (high - low).prod())
    assert run.log_evidence == pytest.approx(evidence.item(), abs=3)


def autoregression(memory, forcing, inputs):
    value, steps = torch.zeros_like(memory), []
    for each in inputs:
        value = memory * value + forcing * each + torch.randn_like(value)
        steps.append(value.reshape(-1))
    return torch.stack(steps, 1)


def autoregression_density(memory, forcing, inputs, x):
    x = torch.as_tensor(x)
    before = torch.cat([torch.zeros(1), x[:-1]])
    return Normal(memory[:, None] * before + forcing[:, None] * inputs, 1.0).log_prob(x).sum(1)


def test_a_forced_series():
    torch.manual_seed(1)
    season = torch.sin(2 * math.pi * torch.arange(120) / 120)
    data = autoregression(torch.tensor([0.7]), 3.0, season)[0]
    prior = {"memory": Uniform(0.0, 0.95), "forcing": Uniform(0.0, 6.0)}
    simulator = lambda memory, forcing: autoregression(memory, forcing, season)  # noqa: E731
    run = quietly(simulator, prior, data, max_simulations=800, num_rounds=3)
    grid = torch.cartesian_prod(torch.linspace(0, 0.95, 96), torch.linspace(0, 6, 96))
    assert_matches(run, grid, autoregression_density(*grid.T, season, data))


def test_series_of_unequal_length_share_one_fit():
    torch.manual_seed(1)
    data = [autoregression(torch.tensor([0.6]), 0, torch.zeros(n))[0].numpy() for n in (62, 70, 14)]
    simulator = lambda memory: autoregression(memory, 0, torch.zeros(70))  # noqa: E731
    run = quietly(
        simulator, {"memory": Uniform(-0.95, 0.95)}, data, max_simulations=600, num_rounds=3
    )
    grid = torch.linspace(-0.95, 0.95, 400)
    exact = sum(autoregression_density(grid, grid, 0, each) for each in data)
    assert_matches(run, grid[:, None], exact)
    assert run.x_o.isnan().sum(1).tolist() == [8, 0, 56]
    assert len({id(model.rows) for model in run.estimator._fits.models.values()}) == 1


def test_trials_that_differ_along_two_axes_are_refused():
    with pytest.raises(ValueError, match="along one axis only"):
        infer(lambda t: t, Normal(0.0, 1.0), [np.zeros((5, 2)), np.zeros((4, 3))])


def test_robust_discounts_a_spike_in_long_output():
    torch.manual_seed(0)
    data = torch.randn(150).index_fill(0, torch.tensor([40]), 30.0)
    simulator = lambda spread: spread.reshape(-1, 1) * torch.randn(len(spread), 150)  # noqa: E731
    prior = {"spread": Uniform(0.3, 4.0)}
    run = quietly(simulator, prior, data, max_simulations=600, num_rounds=4, robust=True)
    grid = torch.linspace(0.3, 4, 500)[:, None]
    assert_matches(run, grid, Normal(0.0, grid).log_prob(data[data < 30]).sum(1))
    assert any("[40]" in problem for problem in run.problems)


def test_output_that_is_too_long_is_refused_before_the_budget_is_spent():
    calls = []

    def simulator(theta):
        calls.append(len(theta))
        return theta + torch.randn(len(theta), 50_001)

    with pytest.raises(ValueError, match=r"50,001 values.*summary="):
        infer(
            simulator, Normal(0.0, 1.0), torch.zeros(50_001), max_simulations=2000, progress=False
        )
    assert sum(calls) <= 60


def test_an_echo_beyond_the_filters_is_reported_and_the_remedy_works():
    def simulator(echo):
        first, noise = torch.randn(2, len(echo), 110)
        echo = echo.reshape(-1, 1)
        return torch.cat([first, echo * first + (1 - echo**2).sqrt() * noise], 1)

    torch.manual_seed(0)
    prior, data = {"echo": Uniform(-0.8, 0.8)}, simulator(torch.tensor([0.3]))[0]
    run = quietly(simulator, prior, data, max_simulations=500, num_rounds=1)
    assert any("values 110 apart" in problem and "summary=" in problem for problem in run.problems)
    assert "values 110 apart" in check_emulator(run.estimator, prior, data).of_fit[0]
    summary = lambda x: (x[:, :110] * x[:, 110:]).sum(1) / x.square().sum(1)  # noqa: E731
    run = quietly(simulator, prior, data, max_simulations=500, num_rounds=2, summary=summary)
    grid = torch.linspace(-0.8, 0.8, 300)[:, None]
    exact = Normal(grid * data[:110], (1 - grid**2).sqrt()).log_prob(data[110:]).sum(1)
    assert_matches(run, grid, exact)


@pytest.mark.parametrize("length", [2, 30, 500])
def test_white_residuals_raise_no_alarm(length):
    torch.manual_seed(0)
    for _ in range(10):
        theta = torch.randn(100, 3).double()
        assert not find_loss(torch.randn(100, length), theta, theta / 1.5, 1, "").problems


def test_residuals_that_follow_theta_the_position_or_the_past_raise_one():
    torch.manual_seed(0)
    theta, noise = torch.randn(150, 2).double(), torch.randn(150, 400).double()
    faint = noise + 0.25 * theta[:, :1] * torch.randn(400)  # in no one value, or block of them
    assert find_loss(faint, theta, theta / 1.5, 1, "More.").lost > 0.5
    spike = noise + 3 * theta[:, :1] * (torch.arange(400) == 7)
    assert find_loss(spike, theta, theta / 1.5, 1, "More.").problems[0].endswith("More.")
    tied = 0.8 * noise + 0.6 * noise.roll(3, 1)
    assert "values 3 apart shows a pattern" in find_loss(tied, theta, theta, 1, "").problems[0]
