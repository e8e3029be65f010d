"""Simulators are defined inside functions here, so that workers get them by value."""

import os
import random
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from scipy import stats

from tests.global_state import unchanged_global_state
from torch_enkiabc import Simulator

THETA = torch.arange(80.0).reshape(40, 2)


def every_generator():
    gauss, uniform, rand = random.gauss, random.random, np.random.rand

    def simulate(theta):
        noise = [gauss(0, 1), uniform(), rand(), np.random.randn(), torch.randn(()).item()]
        return theta[0] + torch.tensor(noise)

    return simulate


def simulators():
    return [
        (every_generator(), {"batched": False}),
        (lambda theta: theta + torch.randn_like(theta), {}),
        (lambda theta, rng: rng.normal(theta), {"numpy": True}),
        (lambda theta, rng: rng.normal(theta), {"numpy": True, "batched": False, "block_size": 3}),
    ]


def assert_draws_match_one_process(**where):
    for fn, options in simulators():
        with unchanged_global_state():
            draws = Simulator(fn, **options, **where)(THETA, seed=3)
        torch.testing.assert_close(draws, Simulator(fn, **options)(THETA, seed=3), rtol=0, atol=0)


def dying_once(marker):
    """Adds noise to θ. The first process to reach θ = 50 is killed on the spot."""
    caller = os.getpid()

    def simulate(theta):
        if theta[0] == 50 and os.getpid() != caller and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)
        return theta + torch.randn(2)

    return simulate


class TestLocalWorkers:
    def test_draws_match_one_process(self):
        assert_draws_match_one_process(num_workers=2)

    def test_they_follow_the_callers_default_dtype(self):
        torch.set_default_dtype(torch.float64)
        try:
            assert_draws_match_one_process(num_workers=2)
        finally:
            torch.set_default_dtype(torch.float32)

    def test_they_stay_alive_between_calls(self):
        simulator = Simulator(lambda theta: os.getpid(), batched=False, num_workers=2)
        workers = {pid for _ in range(5) for pid in simulator(THETA).tolist()}
        assert len(workers) <= 2
        assert os.getpid() not in workers

    def test_they_see_later_changes_to_a_closure(self):
        settings = {"shift": 1}
        simulator = Simulator(lambda theta: theta + settings["shift"], num_workers=2)
        simulator(THETA)
        settings["shift"] = 2
        assert torch.equal(simulator(THETA), THETA + 2)

    def test_output_returns_to_thetas_device(self, second_device):
        output = Simulator(lambda theta: theta + 1, num_workers=2)(THETA.to(second_device))
        assert output.device == second_device
        assert torch.equal(output.cpu(), THETA + 1)

    def test_an_exception_arrives_with_its_traceback_and_theta(self):
        def fragile(theta):
            return 1 / int(theta[0] - 50)

        with pytest.raises(ZeroDivisionError, match=r"theta = \[50.0, 51.0\]") as caught:
            Simulator(fragile, batched=False, num_workers=2)(THETA)
        assert "in fragile" in "".join(traceback.format_exception(caught.value))

    def test_an_exception_that_cannot_be_pickled_still_arrives(self):
        class SolverError(Exception):
            def __init__(self, code, step):
                super().__init__(f"code {code} at step {step}")

        def fragile(theta):
            raise SolverError(7, 2)

        with pytest.raises(RuntimeError, match=r"SolverError: code 7 at step 2\n.*theta = "):
            Simulator(fragile, batched=False, num_workers=2)(THETA)

    @pytest.mark.parametrize(
        ("generator", "draw"),
        [
            (np.random.default_rng(0), lambda generator: generator.random()),
            (np.random.RandomState(0), lambda generator: generator.rand()),
            (random.Random(0), lambda generator: generator.random()),
            (torch.Generator(), lambda generator: torch.rand((), generator=generator)),
        ],
    )
    def test_a_captured_generator_does_not_repeat_its_noise(self, generator, draw):
        simulator = Simulator(lambda theta: draw(generator), batched=False, num_workers=2)
        with pytest.warns(UserWarning, match="own random generator"):
            draws = torch.cat([simulator(THETA), simulator(THETA)])
        assert len(draws.unique()) >= len(draws) - 1

    def test_a_frozen_scipy_distribution_follows_the_seed(self):
        noise = stats.norm()
        options = {"fn": lambda theta: noise.rvs(len(theta)), "numpy": True}
        draws = Simulator(**options, num_workers=2)(THETA, seed=0)
        assert torch.equal(draws, Simulator(**options)(THETA, seed=0))

    def test_a_simulator_that_cannot_be_sent_is_refused(self):
        lock = threading.Lock()
        with pytest.raises(TypeError, match="cannot be sent to workers"):
            Simulator(lambda theta: lock and theta, num_workers=2)(THETA)

    def test_a_killed_worker_changes_nothing(self, tmp_path):
        fn = dying_once(tmp_path / "killed")
        draws = Simulator(fn, batched=False, num_workers=2)(THETA, seed=0)
        assert (tmp_path / "killed").exists()
        assert torch.equal(draws, Simulator(fn, batched=False)(THETA, seed=0))

    def test_a_simulator_that_always_crashes_is_reported(self):
        with pytest.raises(BrokenExecutor, match=r"died twice.*\[0.0, 1.0\]"):
            Simulator(lambda theta: os._exit(1), num_workers=2)(THETA[:1])


class TestThreads:
    @pytest.mark.parametrize("num_threads", [1, 3])
    def test_draws_match_one_process(self, num_threads):
        with ThreadPoolExecutor(num_threads) as executor:
            assert_draws_match_one_process(executor=executor)

    def test_simulators_with_rng_overlap_and_never_repeat_global_noise(self):
        meeting = threading.Barrier(2, timeout=30)

        def simulate(theta, rng):
            meeting.wait()
            return np.random.rand()

        with ThreadPoolExecutor(2) as executor, unchanged_global_state():
            simulator = Simulator(simulate, numpy=True, batched=False, executor=executor)
            draws = torch.cat([simulator(THETA, seed=0), simulator(THETA, seed=1)])
        assert len(draws.unique()) == len(draws)

    def test_none_is_left_running_after_an_exception(self):
        running, started = set(), threading.Event()

        def simulate(theta, rng):
            if theta[0] == 0:
                started.wait(30)
                raise FloatingPointError
            running.add(theta[0])
            started.set()
            time.sleep(0.05)
            running.remove(theta[0])
            return theta

        with ThreadPoolExecutor(2) as executor:
            with pytest.raises(FloatingPointError):
                Simulator(simulate, numpy=True, batched=False, executor=executor)(THETA)
            assert not running


def test_the_standard_process_pool_takes_lambdas():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert_draws_match_one_process(executor=executor)


def test_a_dask_cluster_gives_the_same_draws_although_a_worker_is_killed(dask_executor, tmp_path):
    fn = dying_once(tmp_path / "killed")
    remote = Simulator(fn, batched=False, executor=dask_executor)
    local = Simulator(fn, batched=False)
    for step, theta in enumerate([THETA[:10], THETA, THETA]):
        assert torch.equal(remote(theta, seed=step), local(theta, seed=step))
        assert (tmp_path / "killed").exists() == (step > 0)
    with pytest.raises(IndexError, match="theta = "):
        Simulator(lambda theta: theta[5], batched=False, executor=remote.executor)(THETA)
