"""The exponential family takes outputs that are sufficient, and no others."""

import torch
from torch.distributions import Normal, Poisson

from tests.emulation.toys import training_of
from torch_enkiabc.emulation.families._tilt import Tilt

DESIGN = torch.tensor([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -1.0]]).double()


def test_its_likelihood_is_that_of_a_poisson_regression():
    torch.manual_seed(0)
    theta = 0.4 * torch.randn(1000, 2).double()
    law = Poisson((theta @ DESIGN.T).exp())
    x = law.sample()
    errors = Tilt().fit(training_of(theta, x)).log_prob(theta, x[:50, None])
    errors -= law.log_prob(x[:50, None]).sum(-1)
    weights = law.log_prob(x[:50, None]).sum(-1).softmax(1)
    errors -= (weights * errors).sum(1, keepdim=True)
    assert (weights * errors.square()).sum(1).mean().sqrt() < 0.25  # nats, within the posteriors


def test_it_withdraws_where_the_spread_holds_information():
    torch.manual_seed(0)
    theta = 0.4 * torch.randn(1000, 2).double()
    x = Normal(theta[:, :1], theta[:, 1:].exp().expand(-1, 4)).sample()
    assert Tilt().fit(training_of(theta, x)) is None
