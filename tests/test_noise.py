import math

import numpy as np
import pytest
import torch
from scipy import stats

from torch_enkiabc._numerics._noise import normal_like
from torch_enkiabc._runtime._random import seeded


def draw(*shape, seed=0, dtype=torch.float64):
    with seeded(seed):
        return normal_like(torch.empty(shape, dtype=dtype))


def test_large_draws_are_independent_standard_normal():
    draws = draw(1_000_000).numpy()
    assert stats.kstest(draws, "norm").pvalue > 0.001
    assert (
        stats.binomtest(int((abs(draws) > 4).sum()), len(draws), 2 * stats.norm.sf(4)).pvalue
        > 0.001
    )
    # The two halves share their random words.
    first, second = draws.reshape(2, -1)
    assert stats.kstest(first**2 + second**2, stats.chi2(2).cdf).pvalue > 0.001
    assert (
        stats.kstest(np.arctan2(first, second), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001
    )
    for other in (np.roll(draws, 1), draw(1_000_000, seed=1).numpy()):
        assert abs(np.corrcoef(draws, other)[0, 1]) < 4 / math.sqrt(len(draws))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(31, 33), (201, 201)])
def test_shape_dtype_and_seed_are_kept(shape, dtype):
    draws = draw(*shape, dtype=dtype)
    assert (draws.shape, draws.dtype) == (shape, dtype)
    assert torch.equal(draws, draw(*shape, dtype=dtype))
    assert abs(draws.double().std() - 1) < 4 / math.sqrt(2 * draws.numel())
