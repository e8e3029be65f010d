"""A large batch is estimated in chunks, whose results must not pile up on the heap."""

import weakref

import torch

from tests.sampling.exact import Exact


class OneRowAtATime(Exact):
    def __init__(self):
        super().__init__(lambda theta, x_o: theta[:, 0])
        self.results, self.most_alive = [], 0

    def working_floats(self, *sizes):
        return 2**21

    def _estimate(self, theta, observed):
        estimate = super()._estimate(theta, observed)
        self.results.append(weakref.ref(estimate.log_likelihood))
        self.most_alive = max(self.most_alive, sum(ref() is not None for ref in self.results))
        return estimate


def test_chunks_are_joined_in_order_and_released_as_they_come():
    estimator, theta = OneRowAtATime(), torch.arange(12.0).reshape(3, 4, 1)
    assert estimator(theta, [0.0]).equal(theta[..., 0].double())
    assert len(estimator.results) == 12 and estimator.most_alive <= 2
