"""The family of Markov steps, against chains whose transitions are known."""

import pytest
import torch
from torch.distributions import Normal

from tests.emulation.toys import training_of
from torch_enkiabc import Emulator
from torch_enkiabc.emulation.families._steps import Steps
from torch_enkiabc.extend import Layout

LENGTH = 20


def transition(theta, last):
    return Normal(theta * last * (1 - last.square() / 4).clamp(min=-1), 0.3)


def log_density(theta, paths):
    before = torch.cat([torch.ones_like(theta), paths[:, :-1]], 1)
    return transition(theta, before).log_prob(paths).sum(1)


@pytest.fixture(scope="module")
def chain():
    torch.manual_seed(0)
    theta, rows = 0.8 + 0.6 * torch.rand(700, 1).double(), [torch.ones(700, 1).double()]
    for _ in range(LENGTH):
        rows.append(transition(theta, rows[-1]).sample())
    return theta, torch.cat(rows[1:], 1)


def fit_to(family, theta, paths, places=None):
    places = torch.arange(LENGTH) if places is None else places
    layout = Layout((LENGTH,), places)
    return family.fit(training_of(theta[:400], paths[:400, places], layout=layout, thorough=False))


@pytest.mark.parametrize("family", [Steps(), Steps(2), Steps(has_network=True)])
def test_density_residuals_and_draws_are_those_of_the_chain(family, chain):
    fit, (theta, paths) = fit_to(family, *chain), (each[400:] for each in chain)
    assert -0.1 < (log_density(theta, paths) - fit.log_prob(theta, paths)).mean() < 0.25
    law = transition(theta, paths[:, :-1])
    assert (
        fit.residuals(theta, paths)[:, 2:] - ((paths[:, 1:] - law.mean) / 0.3)[:, 1:]
    ).std() < 0.2
    drawn = log_density(theta, fit.sample(theta))
    assert abs(drawn.mean() - log_density(theta, paths).mean()) < 1.0  # its error is 0.26
    table = fit.log_prob(theta[:3, None], paths[:5])
    assert torch.allclose(table[2, 4], fit.log_prob(theta[2], paths[4]))


def test_one_fit_serves_a_chain_that_ends_early_but_not_one_with_a_gap(chain):
    fit, (theta, paths) = fit_to(Steps(), *chain), (each[400:] for each in chain)
    short = fit.marginal(torch.arange(LENGTH) < 8).log_prob(theta, paths[:, :8])
    assert abs((log_density(theta, paths[:, :8]) - short).mean()) < 0.15
    assert fit.marginal(torch.arange(LENGTH) != 8) is None


def test_a_step_over_a_gap_is_wider():
    torch.manual_seed(0)
    theta, places = 0.5 + torch.rand(700, 1).double(), torch.arange(LENGTH)
    paths, places = (theta * torch.randn(700, LENGTH)).cumsum(1), places[places % 5 != 2]
    seen, waits = paths[400:, places], places.diff(prepend=torch.tensor([-1]))
    exact = Normal(0.0, theta[400:] * waits.sqrt()).log_prob(seen.diff(prepend=0 * theta[400:]))
    fitted = fit_to(Steps(), theta, paths, places).log_prob(theta[400:], seen)
    assert (exact.sum(1) - fitted).mean() < 0.2  # one width for all would lose 0.4


def test_it_declines_output_with_no_order_and_too_long_a_memory(chain):
    assert Steps().fit(training_of(*chain)) is None
    assert fit_to(Steps(7), *chain) is None


def test_its_fits_and_a_learnt_curve_run_on_the_device(device, chain):
    theta, paths = (each[:80].float().to(device) for each in chain)
    emulator = Emulator.fit(theta, paths, families=[Steps(has_network=True)], seed=0)
    assert emulator.sample(theta[:2]).device == theta.device
    at = theta[:2].clone().requires_grad_()
    assert torch.autograd.grad(emulator.log_prob(paths[0], at).sum(), at)[0].abs().min() > 0
