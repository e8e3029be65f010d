"""Kinds of output and of parameter, each against its exact posterior."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Geometric,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    Uniform,
)

from tests.inferring.problems import assert_posterior, on_grid, run_infer, simulator
from torch_enkiabc import Emulator, PosteriorRun

COUNTS = torch.tensor([0.0, 3, 1, 7, 0, 2, 5, 0, 1, 4])
WIDE = Normal(0.0, 2.0)


def geometric(mean):
    return Geometric(1 / (1 + mean))


@pytest.mark.parametrize("seed", [0, 7])
def test_an_output_that_saturates_puts_no_draws_on_its_plateau(seed):
    def likelihood(theta):
        return Normal((2 * theta).tanh(), 0.03)

    prior, x_o = Normal(0.0, 1.0), torch.tensor([0.6])
    run = run_infer(lambda theta: likelihood(theta).sample(), prior, x_o, seed=seed)
    assert_posterior(run, *on_grid(prior, lambda theta: likelihood(theta).log_prob(x_o), -4, 4))


@pytest.mark.parametrize(
    ("make", "prior", "x_o", "budget"),
    [
        (Bernoulli, Uniform(0.0, 1.0), torch.tensor([1.0] * 3 + [0.0] * 27), 8000),
        (lambda p: Binomial(30, p), Uniform(0.0, 1.0), torch.tensor([3.0]), 2000),
        (Poisson, Uniform(0.001, 10.0), COUNTS, 20_000),
        (geometric, Uniform(0.001, 10.0), COUNTS, 8000),
        (lambda m: StudentT(2.0, m), Uniform(-9.0, 9.0), torch.tensor([0.3, 1.1, 7.0]), 5000),
    ],
    ids=["binary", "binomial", "poisson", "geometric", "heavy tails"],
)
def test_output_that_is_not_gaussian(make, prior, x_o, budget):
    run = run_infer(lambda theta: make(theta).sample(), prior, x_o, max_simulations=budget)
    exact = on_grid(prior, lambda theta: make(theta).log_prob(x_o), prior.low, prior.high)
    assert_posterior(run, *exact)


def test_output_with_two_humps():
    def random_sign(theta):
        return theta * torch.randn_like(theta).sign() + 0.2 * torch.randn_like(theta)

    run = run_infer(random_sign, Uniform(0.0, 5.0), [2.0], max_simulations=3000)
    assert_posterior(run, 2.0, 0.2, math.log(0.1))


def test_a_posterior_with_two_modes_weighs_them():
    prior = Normal(0.5, 2.0)
    run = run_infer(lambda theta: theta.square() + 0.3 * torch.randn_like(theta), prior, [4.0])
    share = (prior.log_prob(torch.tensor(2.0)) - prior.log_prob(torch.tensor(-2.0))).sigmoid()
    assert (run.samples > 0).double().mean() == pytest.approx(float(share), abs=0.07)
    assert run.samples.abs().std() == pytest.approx(0.3 / 4, rel=0.2)


def test_many_trials_cost_no_more_simulations():
    x_o = 1 + torch.randn(500, 1, generator=torch.Generator().manual_seed(0))
    run = run_infer(
        lambda theta: theta + torch.randn_like(theta),
        WIDE,
        x_o,
        max_simulations=10_000,
        may_warn=True,
    )
    # A fit to N simulations moves the mean by √(trials / N) = 0.22 SD, which is the drift's limit.
    assert run.checks["drift"] < 0.45
    assert_posterior(run, x_o.sum() / 500.25, 500.25**-0.5, shift=0.5)


def test_the_chance_of_failure_is_part_of_the_likelihood():
    def failing(theta):
        x = theta + torch.randn_like(theta)
        return x.where(torch.rand_like(x) < (2 * theta).sigmoid(), math.nan)

    def log_likelihood(theta):
        return Normal(theta, 1.0).log_prob(torch.tensor(-0.5)) + (2 * theta).sigmoid().log()

    run = run_infer(failing, WIDE, [-0.5], max_simulations=2000)
    assert_posterior(run, *on_grid(WIDE, log_likelihood, -9, 9))


def test_a_value_that_the_data_lack_plays_no_part():
    def often_undefined(theta):
        x = theta + torch.randn(len(theta), 2)
        x[torch.rand(len(theta)) < 0.75, 1] = torch.nan
        return x

    assert_posterior(run_infer(often_undefined, WIDE, [1.0, math.nan]), 0.8, 0.8**0.5)


def test_trials_with_different_gaps():
    x_o = torch.tensor([[1.0, math.nan], [math.nan, -0.5], [0.6, 0.1]])
    assert_posterior(run_infer(x_o=x_o), x_o.nansum(0) * 4 / 8.25, 8.25**-0.5)


def test_constant_and_repeated_outputs_count_for_nothing():
    def padded(theta):
        x = simulator(theta)
        return torch.cat([x, x[:, :1], 0 * x[:, :1] + 3, x.sum(1, True), x[:, 1:].exp()], 1)

    assert_posterior(run_infer(padded, x_o=[1.0, -0.5, 1.0, 3.0, 0.5, math.exp(-0.5)]))


def test_a_series_is_pooled_over_its_steps():
    def autoregression(theta):
        x = torch.randn(len(theta), 60)
        for time in range(1, 60):
            x[:, time] += theta[:, 0] * x[:, time - 1]
        return x

    torch.manual_seed(0)
    x_o, prior = autoregression(torch.tensor([[0.6]]))[0], Uniform(-1.0, 1.0)
    run = run_infer(autoregression, prior, x_o, max_simulations=400)
    exact = on_grid(prior, lambda theta: Normal(theta * x_o[:-1], 1.0).log_prob(x_o[1:]), -1, 1)
    assert " before" in run.estimator.family.name
    assert_posterior(run, *exact[:2])


def test_a_series_whose_memory_is_faint_in_each_value_is_still_pooled():
    torch.manual_seed(0)
    theta, noise = 1.6 * torch.rand(300, 1) - 0.8, torch.randn(300, 41)
    emulator = Emulator.fit(theta / 2, noise[:, 1:] + theta / 2 * noise[:, :-1])
    assert " before" in emulator.family.name


def test_output_of_over_a_thousand_values():
    times, prior = torch.linspace(0, 4, 1200), Uniform(0.0, 5.0)

    def curve(rate):
        return Normal(2 * (-rate * times).exp(), 0.1)

    torch.manual_seed(1)
    x_o = curve(torch.tensor(1.5)).sample()
    run = run_infer(
        lambda rate: curve(rate).sample(), prior, x_o, max_simulations=400, may_warn=True
    )
    rates = torch.linspace(1.45, 1.55, 400)
    exact = curve(rates[:, None]).log_prob(x_o).double().sum(1)
    weights = exact.softmax(0).float()
    mean = weights @ rates
    assert_posterior(run, mean, (weights @ (rates - mean) ** 2).sqrt(), shift=0.35)
    assert abs(run.log_evidence - exact.logsumexp(0) - math.log(0.1 / 399 / 5)) < 3


def test_thirty_parameters():
    torch.manual_seed(0)
    matrix = torch.randn(30, 30) / 30**0.5
    prior = MultivariateNormal(torch.zeros(30), torch.eye(30))
    x_o = prior.sample() @ matrix
    run = run_infer(
        lambda theta: theta @ matrix + torch.randn_like(theta), prior, x_o, max_simulations=3000
    )
    covariance = (torch.eye(30) + matrix @ matrix.T).inverse()
    assert_posterior(run, covariance @ matrix @ x_o, covariance.diag().sqrt())


DOSES = torch.linspace(-1, 2, 12)


@pytest.mark.parametrize(
    ("model", "conditions"),
    [
        (lambda slope, dose: slope * dose + torch.randn_like(slope), {"dose": DOSES}),
        (lambda theta, given: theta * given + torch.randn_like(theta), DOSES),
    ],
    ids=["by name", "second argument"],
)
def test_each_trial_has_its_own_conditions(model, conditions, tmp_path):
    x_o = 0.7 * DOSES + torch.randn(12, generator=torch.Generator().manual_seed(0))
    run = run_infer(model, {"slope": WIDE}, x_o, conditions=conditions, max_simulations=3000)
    exact = on_grid(WIDE, lambda slope: Normal(slope * DOSES, 1.0).log_prob(x_o), -9, 9)
    assert_posterior(run, *exact)
    run.save(tmp_path / "run.npz")
    loaded = PosteriorRun.load(tmp_path / "run.npz").estimator
    point = {"dose": 1.0, "slope": 0.7} if isinstance(conditions, dict) else [0.7, 1.0]
    assert float(loaded.log_prob([0.7], point)) == pytest.approx(-0.919, abs=0.1)


@pytest.mark.parametrize("prior", [Poisson(8.0), stats.poisson(8.0)], ids=["torch", "scipy"])
def test_an_integer_parameter_beside_a_continuous_one(prior):
    def successes(theta):
        assert torch.equal(theta[:, 0], theta[:, 0].round())
        return Binomial(theta[:, :1], theta[:, 1:]).sample()

    run = run_infer(
        successes, {"n": prior, "p": Beta(8.0, 2.0)}, [4], max_simulations=3000, num_samples=4000
    )
    sizes = range(4, 30)
    joint = torch.tensor([stats.poisson.pmf(n, 8) * stats.betabinom.pmf(4, n, 8, 2) for n in sizes])
    found = run.probabilities("n")
    assert [found.get(n, 0.0) for n in sizes] == pytest.approx(joint / joint.sum(), abs=0.05)
    assert run.log_evidence == pytest.approx(math.log(joint.sum()), abs=0.15)
    assert f"P(5) = {found[5]:.3f}" in str(run)
    assert run.ess.min() > 500


def test_a_switch_that_the_data_decide_is_not_left_to_the_prior():
    def switched(switch, level):
        rest = level + 0.3 * (3 * level).sin() + 0.01 * torch.randn_like(level)
        return torch.cat([(10 * switch + torch.randn_like(switch))[:, None], rest], 1)

    prior = {"switch": Bernoulli(0.5), "level": Normal(torch.zeros(3), 1.0)}
    run = run_infer(switched, prior, [10.0, 0.5, 0.5, 0.5], max_simulations=500, may_warn=True)
    assert run.probabilities("switch") == {1: 1.0}
    theta, x = (part[run.simulations[0][:, 0] == 1] for part in run.simulations)
    at_zero, at_one = Emulator.fit(theta, x)(
        torch.tensor([[0, 0.3, 0.3, 0.3], [1, 0.3, 0.3, 0.3]]), x[-40]
    )
    assert at_zero < at_one - 1e6


def test_model_choice_by_a_categorical_parameter():
    def either(theta):
        mean = theta[:, 1:]
        return Poisson(mean).sample().where(theta[:, :1] == 0, geometric(mean).sample())

    means = Uniform(0.001, 10.0)
    prior = {"model": Categorical(torch.tensor([0.9, 0.1])), "mean": means}
    run = run_infer(either, prior, COUNTS, max_simulations=10_000, num_samples=2000)
    evidence = [
        on_grid(means, lambda mean, make=make: make(mean).log_prob(COUNTS), 0.001, 10)[2]
        for make in (Poisson, geometric)
    ]
    odds = math.exp(evidence[1] - evidence[0]) / 9
    assert run.probabilities("model")[1] == pytest.approx(odds / (1 + odds), abs=0.08)
