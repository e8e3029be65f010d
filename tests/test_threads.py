"""A seed fixes the result whatever other threads do, and no thread waits for ever."""

import gc
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from joblib import Parallel, delayed
from torch.distributions import Normal

from tests.global_state import unchanged_global_state
from torch_enkiabc import Simulator, SyntheticLikelihood, infer, sample_posterior

THETA = torch.zeros(6, 1)


def slow_noise(theta):
    first = torch.randn_like(theta)
    time.sleep(0.002)  # the other threads run meanwhile
    return theta + first + np.random.randn()


def assert_same_in_threads(run):
    alone = [run(seed) for seed in range(2)]
    with ThreadPoolExecutor(2) as pool, unchanged_global_state():
        together = list(pool.map(run, range(2)))
    assert all(map(torch.equal, alone, together)) and not torch.equal(*alone)


@pytest.mark.parametrize("options", [{}, {"executor": ThreadPoolExecutor(2)}])
def test_simulators_and_estimators(options):
    simulator = Simulator(slow_noise, batched=False, **options)
    assert_same_in_threads(lambda seed: simulator(THETA, seed=seed))
    estimator = SyntheticLikelihood(simulator, num_simulations=10)
    assert_same_in_threads(lambda seed: estimator.log_likelihood(THETA[:2], [0.0], seed=seed))


def test_a_simulator_with_a_timeout_keeps_its_turn():
    def simulate(theta):
        first = torch.randn(1)
        time.sleep(0.15)
        return first + torch.randn(1)

    simulator = Simulator(simulate, batched=False, timeout=30)
    assert_same_in_threads(lambda seed: simulator(THETA[:2], seed=seed))


def test_whole_runs():
    def simulate(theta):
        return theta + torch.randn_like(theta)

    def run(seed):
        prior, options = Normal(0.0, 2.0), {"seed": seed, "progress": False}
        estimator = SyntheticLikelihood(simulate, num_simulations=20)
        runs = (
            infer(simulate, prior, [1.0], max_simulations=100, **options),
            sample_posterior(estimator, prior, [1.0], num_samples=20, warmup_steps=20, **options),
        )
        return torch.cat([each.samples.flatten() for each in runs])

    with pytest.warns(UserWarning):  # the chains are short
        assert_same_in_threads(run)


@pytest.mark.parametrize("kind", ["futures", "joblib"])
def test_a_simulator_may_call_the_library_on_threads_of_its_own(kind):
    inner = Simulator(slow_noise, batched=False)

    def part(seed):
        return inner(THETA[:2], seed=seed).sum()

    def simulate(theta):
        if kind == "joblib":
            return sum(Parallel(2, prefer="threads")(delayed(part)(seed) for seed in (0, 1)))
        with ThreadPoolExecutor(2) as pool:
            return sum(pool.map(part, (0, 1)))

    assert Simulator(simulate, batched=False)(THETA[:1], seed=0) == part(0) + part(1)


def test_a_thread_that_awaits_its_turn_survives_the_garbage_collector():
    """Python 3.11 froze whole when it freed a thread-local value while listing threads' frames."""
    script = """
import gc, threading, time, torch
from concurrent.futures import ThreadPoolExecutor
from torch_enkiabc import Simulator

def littering(theta):
    for _ in range(5):
        cycle = [threading.local()]
        cycle.append(cycle)
        del cycle
        time.sleep(0.001)
    return theta

for threshold in range(1, 40):
    gc.set_threshold(threshold)
    with ThreadPoolExecutor(4) as pool:
        Simulator(littering, executor=pool, block_size=1)(torch.zeros(6, 1))
print(gc.isenabled())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert done.stdout.split() == [b"True"], done.stderr.decode()


def drop_a_stream_in_a_cycle(simulator):
    stream = simulator.stream(dict(enumerate(torch.arange(6.0).reshape(6, 1, 1))), seed=0)
    next(stream)
    cycle = [stream]
    cycle.append(cycle)


@pytest.fixture
def no_automatic_collection():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_automatic_collection")
class TestADroppedStream:
    def test_may_be_collected_by_its_own_worker(self):
        dropped, collected = threading.Event(), threading.Event()

        def simulate(theta, rng):
            if theta[0, 0] == 1:
                dropped.wait(30)
                gc.collect()
                collected.set()
            return theta

        with ThreadPoolExecutor(1) as pool:
            drop_a_stream_in_a_cycle(Simulator(simulate, numpy=True, executor=pool))
            dropped.set()
            assert collected.wait(30)

    def test_does_not_rewind_the_generators_under_later_work(self):
        def later_work(theta):
            first = torch.randn(1) + np.random.randn()
            gc.collect()
            return torch.cat([first, torch.randn(1) + np.random.randn()])

        later = Simulator(later_work, batched=False)
        with ThreadPoolExecutor(1) as pool:
            simulator = Simulator(lambda theta, rng: theta, numpy=True, executor=pool)
            drop_a_stream_in_a_cycle(simulator)
        assert torch.equal(later(THETA[:1], seed=0), later(THETA[:1], seed=0))
