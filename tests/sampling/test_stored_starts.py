"""Chains that start from simulations at hand."""

import torch

from tests.integrations.problems import PRIOR, X_O, kalman, simulator
from torch_enkiabc.extend import Ledger, Observation, as_prior, seeded_everywhere
from torch_enkiabc.sampling._target import Target
from torch_enkiabc.sampling.startup._stored import find_starts


@seeded_everywhere(0)
def starts(x, model=simulator):
    theta = PRIOR.sample((3000,))
    target = Target(kalman(model), as_prior(PRIOR), Observation.of(x, batched=True), Ledger())
    return find_starts(target, theta, model(theta), 4)


def test_simulations_give_starts_only_where_they_cover_the_posterior():
    x = torch.stack([X_O, -X_O])[:, None]
    assert (starts(x) - x).abs().max() < 2
    assert starts(torch.full((1, 1, 2), 8.0)) is None
    assert starts(X_O.expand(1, 50, 2)) is None


def test_starts_from_simulations_reach_every_mode():
    for chains in starts(torch.full((10, 1, 2), 3.0), lambda theta: simulator(4 * theta.abs())):
        assert len(chains.sign().unique(dim=0)) == 4
