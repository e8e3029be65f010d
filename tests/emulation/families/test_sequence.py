"""The family for ordered output, against closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, Poisson

from torch_enkiabc import Emulator
from torch_enkiabc.emulation.families._grid import Grid
from torch_enkiabc.emulation.families._protocol import Layout, Training
from torch_enkiabc.emulation.families.sequence._arrangement import as_field, as_series
from torch_enkiabc.emulation.families.sequence._cells import Cells
from torch_enkiabc.emulation.families.sequence._family import Sequence
from torch_enkiabc.emulation.families.sequence._maps import smooth


def training(theta, x, seen=None, thorough=True):
    flat = x.flatten(1).double()
    places = torch.arange(flat.shape[1]) if seen is None else seen.flatten().nonzero()[:, 0]
    layout = Layout(tuple(x.shape[1:]), places)
    flat = flat[:, places]
    return Training(theta.double(), flat, Grid.of(flat), thorough, layout=layout)


def uniform(count, *bounds):
    low, high = torch.tensor(bounds).double().T
    return low + (high - low) * torch.rand(count, len(bounds))


def moving_average(theta, length=60):
    shocks = theta[:, 1:] * torch.randn(len(theta), length + 1)
    return shocks[:, 1:] + theta[:, :1] * shocks[:, :-1]


def moving_average_density(theta, x, times):
    lags = (times - times[:, None]).abs()
    echo, noise = theta.T[..., None, None]
    cov = noise**2 * ((1 + echo**2) * (lags == 0) + echo * (lags == 1))
    return torch.distributions.MultivariateNormal(0 * cov[:, 0], cov).log_prob(x)


@pytest.fixture(scope="module")
def echoes():
    torch.manual_seed(0)
    theta = uniform(800, (0.3, 0.8), (0.7, 1.4))
    x = moving_average(theta)
    return theta[600:], x[600:], Sequence().fit(training(theta[:600], x[:600]))


def test_a_hidden_state_is_fitted_to_within_a_fraction_of_a_nat(echoes):
    theta, x, fit = echoes
    gaps = moving_average_density(theta, x, torch.arange(60)) - fit.log_prob(theta, x)
    assert -0.15 < gaps.mean() < 0.5  # independent values would lose 6.5


def test_residuals_are_standard_and_draws_have_the_right_memory(echoes):
    theta, x, fit = echoes
    residuals = fit.residuals(theta, x)
    assert stats.kstest(residuals.flatten(), "norm").pvalue > 1e-3
    assert abs((residuals[:, 1:] * residuals[:, :-1]).mean()) < 0.04
    torch.manual_seed(0)
    drawn = fit.sample(torch.tensor([[0.5, 1.0]]).double().expand(500, -1))
    found = [(drawn[:, lag:] * drawn[:, : 60 - lag]).mean() for lag in range(3)]
    assert found == pytest.approx([1.25, 0.5, 0.0], abs=0.06)


def test_batches_broadcast_and_slopes_are_right(echoes):
    theta, x, fit = echoes
    table = fit.log_prob(theta[:, None], x[:7])
    assert torch.allclose(table[:7].diag(), fit.log_prob(theta[:7], x[:7]), atol=1e-3)
    assert torch.allclose(table[:, 3], fit.log_prob(theta, x[3]), atol=1e-3)
    assert torch.allclose(table.T, fit.log_prob(theta, x[:7, None]), atol=1e-3)
    point = torch.tensor([0.5, 1.0]).double().requires_grad_()
    (slope,) = torch.autograd.grad(fit.log_prob(point, x[0]), point)
    steps = 0.01 * torch.eye(2)
    rise = fit.log_prob(point + steps, x[0]) - fit.log_prob(point - steps, x[0])
    assert torch.allclose(slope, rise / 0.02, rtol=0.02, atol=0.1)


def test_one_fit_serves_a_series_that_ends_early_but_not_one_with_a_gap(echoes):
    theta, x, fit = echoes
    short = fit.marginal(torch.arange(60) < 25)
    exact = moving_average_density(theta, x[:, :25], torch.arange(25))
    assert abs((exact - short.log_prob(theta, x[:, :25])).mean()) < 0.3
    assert short.sample(theta).shape == (200, 25)
    assert fit.marginal(torch.arange(60) != 25) is None


def test_gaps_are_read_from_the_simulations(echoes):
    theta, x, _ = echoes
    torch.manual_seed(1)
    seen, more = torch.rand(60) > 0.3, uniform(600, (0.3, 0.8), (0.7, 1.4))
    fit = Sequence().fit(training(more, moving_average(more), seen))
    exact = moving_average_density(theta, x[:, seen], seen.nonzero()[:, 0])
    assert -0.15 < (exact - fit.log_prob(theta, x[:, seen])).mean() < 0.7


@pytest.mark.parametrize("count", [2, 7])
def test_variables_that_share_their_noise(count):
    torch.manual_seed(0)
    theta = uniform(500, (0.7, 1.4))
    x = theta[..., None] * torch.randn(500, 20, 1) + 0.5 * torch.randn(500, 20, count)
    fit = Sequence().fit(training(theta[:400], x[:400]))
    cov = theta[400:, :, None, None] ** 2 + 0.25 * torch.eye(count)
    exact = torch.distributions.MultivariateNormal(0 * cov[..., 0], cov).log_prob(x[400:]).sum(1)
    assert (exact - fit.log_prob(theta[400:], x[400:].flatten(1))).mean() < 0.01 * 20 * count


def test_counts_get_probabilities_that_sum_to_one_and_need_no_past():
    torch.manual_seed(0)
    theta = uniform(700, (1.0, 3.0))
    law = Poisson(theta * torch.linspace(0.3, 4, 80))
    x = law.sample()
    fit = Sequence().fit(training(theta[:500], x[:500]))
    assert fit.features.past is None
    assert -0.2 < (law.log_prob(x).sum(1) - fit.log_prob(theta, x))[500:].mean() < 1.0
    first = fit.marginal(torch.arange(80) == 0)
    total = (
        first.log_prob(theta[0], torch.arange(x[:500, 0].max() + 1)[:, None].double()).exp().sum()
    )
    assert total == pytest.approx(1, abs=0.01)
    drawn = fit.sample(theta)
    assert drawn.equal(drawn.round().clamp(min=0))
    assert drawn.mean() == pytest.approx(law.mean.mean().item(), rel=0.02)
    assert stats.kstest(fit.residuals(theta, x)[500:].flatten(), "norm").statistic < 0.02


def test_a_network_fits_two_modes_and_declines_a_gaussian():
    torch.manual_seed(0)
    theta = uniform(400, (1.5, 2.0))
    x = theta * (2 * torch.randint(2, (400, 30)) - 1) + 0.5 * torch.randn(400, 30)
    fit = Sequence(has_network=True).fit(training(theta[:300], x[:300], thorough=False))
    exact = Normal(theta, 0.5).log_prob(torch.stack([x, -x])).logsumexp(0) - math.log(2)
    assert -0.2 < (exact.sum(1) - fit.log_prob(theta, x))[300:].mean() < 2  # a Gaussian loses 18
    drawn = fit.sample(theta)
    assert (drawn.abs() - theta).std() == pytest.approx(0.5, abs=0.07)
    assert stats.kstest(fit.residuals(theta, x)[300:].flatten(), "norm").statistic < 0.03
    plain = training(theta, theta + torch.randn(400, 100), thorough=False)
    assert Sequence(has_network=True).fit(plain) is None


def test_filled_gaps_suit_a_memory_that_follows_theta(device):
    torch.manual_seed(0)
    theta, seen = uniform(900, (-0.9, 0.9)), torch.rand(50) > 0.3
    times = seen.nonzero()[:, 0]

    def exact(theta, times):
        cov = theta[..., None] ** (times - times[:, None]).abs()
        return torch.distributions.MultivariateNormal(0 * cov[:, 0], cov)

    x = exact(theta, torch.arange(50)).sample()
    own = training(theta[:500].to(device), x[:500].to(device), seen.to(device))
    skipping, filling = (family.fit(own) for family in (Sequence(), Sequence().variants(own)[1]))
    theta, x, law = theta[500:].to(device), x[500:, seen], exact(theta[500:], times)
    losses = [
        (law.log_prob(x) - fit.log_prob(theta, x.to(device)).cpu()).mean()
        for fit in (skipping, filling)
    ]
    assert losses[1] < min(0.8, losses[0])
    drawn = filling.sample(theta)
    assert abs(filling.residuals(theta, drawn).std() - 1) < 0.03  # draws fill gaps as scores do
    assert len(Sequence().variants(training(theta.cpu(), x))) == 1


def test_a_long_wandering_series_loses_little_to_its_positions():
    torch.manual_seed(0)
    theta = uniform(600, (0.9, 1.1))
    x = (theta * torch.randn(600, 500)).cumsum(1)
    fit = Sequence().fit(training(theta[:300], x[:300]))
    exact = Normal(0.0, theta).log_prob(x.diff(prepend=0 * theta)).sum(1)
    assert (exact - fit.log_prob(theta, x))[300:].mean() < 1.0


def test_a_field_uses_the_row_above():
    torch.manual_seed(0)
    theta = uniform(400, (0.7, 1.4))
    steps = theta[..., None] * torch.randn(400, 10, 30)
    fit = Sequence(is_field=True).fit(training(theta[:300], steps[:300].cumsum(1)))
    exact = Normal(0.0, theta[..., None]).log_prob(steps).sum((1, 2))
    assert -0.3 < (exact - fit.log_prob(theta, steps.cumsum(1).flatten(1)))[300:].mean() < 1


def test_outputs_in_very_different_units():
    torch.manual_seed(0)
    theta, units = uniform(600, (-0.3, 0.3)), 10 ** (6 * torch.rand(100).double() - 3)
    law = Normal((theta + 5 * torch.randn(100)) * units, units)
    x = law.sample()
    fit = Sequence().fit(training(theta[:500], x[:500]))
    assert (law.log_prob(x).sum(1) - fit.log_prob(theta, x))[500:].mean() < 2


def test_short_or_unordered_output_is_declined():
    theta, x = torch.randn(100, 1), torch.randn(100, 10)
    assert Sequence().fit(training(theta, x)) is None
    assert Sequence(is_field=True).fit(training(theta, x.repeat(1, 3))) is None
    assert Sequence().fit(Training(theta, x.repeat(1, 3), Grid.of(x.repeat(1, 3)))) is None


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 9), min_size=2, max_size=3), st.floats(0, 0.6), st.booleans())
def test_every_value_has_one_place_and_only_earlier_neighbours(shape, missing, is_field):
    torch.manual_seed(0)
    places = (torch.rand(math.prod(shape)) >= missing).index_fill(0, torch.arange(3), True)
    places = places.nonzero()[:, 0]
    found = (as_field if is_field else as_series)(Layout(tuple(shape), places))
    outputs = torch.randn(len(places))
    assert found.outputs(found.table(outputs)).equal(outputs)
    length, is_real = found.present.shape[1], found.neighbours < found.present.numel()
    assert (found.neighbours % length < torch.arange(length)[:, None])[is_real].all()
    assert found.present.flatten()[found.neighbours[is_real]].all()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.floats(1e-4, 3), st.floats(-1, 1))
def test_a_cell_has_the_normal_mass_and_its_slopes(middle, half, log_scale):
    heads = torch.tensor([0.0, log_scale]).double().requires_grad_()
    cells = Cells(*torch.tensor([middle * math.exp(log_scale), half]).double())
    width = half / math.exp(log_scale)
    exact = math.log(stats.norm.sf(abs(middle) - width) - stats.norm.sf(abs(middle) + width))
    assert cells.log_normal(*heads).item() == pytest.approx(exact, abs=1e-3)
    (slopes,) = torch.autograd.grad(-cells.loss(*heads), heads)
    shift, stretch, _ = cells.scores(*heads.detach())
    assert [shift / math.exp(log_scale), stretch] == pytest.approx(slopes.tolist(), abs=0.01)


def test_smoothing_removes_noise_and_keeps_a_spike():
    torch.manual_seed(0)
    clean = 3 * torch.linspace(0, 6, 1000).sin().index_fill(0, torch.tensor([400]), 10.0)
    line = as_series(Layout((1000,), torch.arange(1000)))
    error = smooth((clean + torch.randn(1000))[None, None], line)[0, 0] - clean
    assert error.square().mean() < 0.1 and error[400].abs() < 3


def test_an_emulator_of_a_series_runs_on_the_device(device, echoes):
    theta, x, _ = echoes
    theta, x = theta.to(device), x.to(device)
    x = x[:, :20]
    emulator = Emulator.fit(theta, x, families=[Sequence()])
    values = emulator.log_prob(x, theta)
    exact = moving_average_density(theta.cpu(), x.cpu(), torch.arange(20))
    assert values.device == theta.device and abs((values.cpu() - exact).mean()) < 1
    assert emulator.sample(theta[:3], seed=0).device == theta.device
    assert torch.allclose(emulator.to("cpu").log_prob(x.cpu(), theta.cpu()), values.cpu())
