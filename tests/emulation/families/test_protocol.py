"""What `Fit` promises holds for every built-in family."""

import pytest
import torch

from tests.emulation.toys import training_of
from torch_enkiabc.extend import Layout, built_in_families


def saturating(theta):
    return (4 * theta[:, :1] + theta[:, 1:]).tanh() + 0.05 * torch.randn(len(theta), 1).exp()


def counts(theta):
    return torch.poisson((theta @ torch.rand(2, 5).double() / 2 + 1).exp())


def with_zeros(theta):
    return torch.poisson((theta[:, :1] / 2 + 2).exp()) * (torch.rand(len(theta), 1) < 0.7)


def series(theta):
    return (theta[:, :1] + torch.randn(len(theta), 30)).cumsum(1)


def image(theta):
    return (theta[:, :1, None] + torch.randn(len(theta), 8, 8)).cumsum(1)


@pytest.mark.parametrize("family", built_in_families(), ids=lambda family: family.name)
def test_one_input_broadcasts_as_a_batch_does(family):
    torch.manual_seed(0)
    theta = torch.randn(1200, 2).double()
    for simulator in (saturating, counts, with_zeros, series, image):
        raw = simulator(theta)
        x = raw.flatten(1)
        layout = Layout(tuple(raw.shape[1:]), torch.arange(x.shape[1]))
        if (fit := family.fit(training_of(theta, x, layout=layout))) is not None:
            break
    table = fit.log_prob(theta[:2, None], x[:3])
    assert table.shape == (2, 3)
    for inputs, outputs, expected in [
        (theta[0], x[:3], table[0]),
        (theta[:2], x[0], table[:, 0]),
        (theta[0], x[0], table[0, 0]),
    ]:
        torch.testing.assert_close(fit.log_prob(inputs, outputs), expected, rtol=1e-4, atol=1e-3)
