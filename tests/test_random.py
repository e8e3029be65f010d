import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

from tests.global_state import unchanged_global_state
from torch_enkiabc import Simulator
from torch_enkiabc._runtime._random import derive_seed, resolve_seed, seeded, seeded_everywhere
from torch_enkiabc.extend import as_prior


def draw_from_each():
    return torch.rand((), dtype=torch.float64).item(), np.random.rand(), random.random()


@pytest.mark.parametrize("seed", [0, -1, 2**32, 10**30, np.int32(7)])
def test_any_integer_fixes_three_different_streams(seed):
    np.random.randn()  # NumPy now holds a spare normal, which must survive too
    with unchanged_global_state():
        with seeded_everywhere(seed):
            first = draw_from_each()
        with seeded_everywhere(int(seed)):
            assert draw_from_each() == first
    assert len({round(value, 6) for value in first}) == 3


@pytest.mark.parametrize("algorithm", [np.random.MT19937, np.random.PCG64])
@pytest.mark.parametrize("normals_before", [0, 1, 2, 499])
@pytest.mark.parametrize("normals_inside", [0, 1, 1000])
def test_numpy_goes_on_as_if_the_block_had_not_run(algorithm, normals_before, normals_inside):
    original = np.random.get_bit_generator()
    np.random.set_bit_generator(algorithm(5))
    try:
        before = np.random.randn(normals_before)
        with seeded_everywhere(0):
            np.random.randn(normals_inside)
        draws = np.concatenate([before, np.random.randn(700)])
    finally:
        np.random.set_bit_generator(original)
    assert np.array_equal(draws, np.random.RandomState(algorithm(5)).randn(len(draws)))


def test_seeds_that_agree_in_their_low_bits_differ():
    def first_draw(seed):
        with seeded_everywhere(seed):
            return draw_from_each()

    assert not set(first_draw(1)) & set(first_draw(1 + 2**32))


@pytest.mark.parametrize("block", [seeded, seeded_everywhere])
def test_state_is_restored_after_an_exception(block):
    with unchanged_global_state(), pytest.raises(KeyboardInterrupt), block(0):
        torch.rand(3)
        raise KeyboardInterrupt


@pytest.mark.parametrize("block", [seeded, seeded_everywhere])
def test_a_block_can_decorate_a_function_that_calls_itself(block):
    @block(0)
    def draws(depth):
        return [torch.rand(()).item(), *(draws(depth - 1) if depth else [])]

    with unchanged_global_state():
        assert len(set(draws(2))) == 1


def test_a_seed_fixes_draws_on_the_device(device):
    def draw(seed):
        with seeded(seed, device):
            return torch.rand(4, device=device).tolist()

    with unchanged_global_state():
        assert draw(0) == draw(0) != draw(1)


def test_unseeded_blocks_differ_and_follow_the_enclosing_seed():
    def two_blocks():
        with seeded(0):
            with seeded(None):
                first = torch.rand(()).item()
            with seeded(None):
                return first, torch.rand(()).item()

    assert two_blocks() == two_blocks()
    assert len(set(two_blocks())) == 2


@pytest.mark.parametrize("seed", [1.5, "0", True, torch.Generator()])
def test_a_seed_must_be_an_integer(seed):
    with pytest.raises(TypeError, match="seed must be an integer"):
        resolve_seed(seed)


def test_derived_seeds_are_distinct_and_uniform():
    seeds = [derive_seed(seed, index) for seed in range(40) for index in range(40)]
    assert len(set(seeds)) == len(seeds)
    assert stats.kstest(np.array(seeds) / 2**62, "uniform").pvalue > 1e-3


class TestStandInForCuda:
    """A CPU generator takes the place of a GPU's, behind the calls of `torch.cuda`."""

    @pytest.fixture
    def generator(self, monkeypatch):
        generator = torch.Generator()
        monkeypatch.setattr("torch_enkiabc._runtime._random._has_cuda", lambda: True)
        monkeypatch.setattr(torch.cuda, "default_generators", (generator,))
        monkeypatch.setattr(torch.cuda, "manual_seed_all", generator.manual_seed)
        return generator

    @pytest.mark.parametrize("is_in_use", [True, False])
    def test_a_simulator_that_moves_theta_itself_is_seeded(self, generator, is_in_use, monkeypatch):
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: is_in_use)
        simulator = Simulator(lambda theta: torch.rand(theta.shape, generator=generator))
        generator.manual_seed(torch.initial_seed())
        before = generator.get_state()
        draws = [simulator(torch.zeros(16, 1), seed=seed).flatten().tolist() for seed in (0, 0, 1)]
        assert draws[0] == draws[1] and len({*draws[0], *draws[2]}) == 32
        assert torch.equal(generator.get_state(), before)

    def test_a_worker_is_seeded(self, generator, monkeypatch):
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
        with ThreadPoolExecutor(2) as pool:
            here, there = (
                Simulator(lambda t: torch.rand(t.shape, generator=generator), executor=executor)(
                    torch.zeros(16, 1), seed=0
                )
                for executor in (None, pool)
            )
        assert torch.equal(here, there) and len(there.unique()) == 16

    def test_draws_from_a_prior_are_seeded(self, generator, monkeypatch):
        class OnTheGpu(torch.distributions.Normal):
            def sample(self, shape=()):
                return torch.randn(*shape, generator=generator)

        def draw(seed):
            with seeded(seed):
                return prior.sample(4).tolist()

        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
        prior = as_prior(OnTheGpu(0.0, 1.0))
        before = generator.get_state()
        assert draw(0) == draw(0) != draw(1)
        assert torch.equal(generator.get_state(), before)
