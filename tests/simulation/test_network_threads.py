import ctypes
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torch_enkiabc import IEnKIABC, LocalKalmanABC, Simulator
from torch_enkiabc._runtime import _threads
from torch_enkiabc.models import lotka_volterra
from torch_enkiabc.simulation.networks import _gillespie_cpu

TASK = lotka_volterra()
THETA = TASK.theta_true.expand(150, 3)


def simulate(theta=THETA, seed=0):
    torch.manual_seed(seed)
    return TASK.simulator(theta)


@pytest.fixture(params=["torch's threads", "own threads"])
def three_threads(request, monkeypatch):
    if request.param == "own threads":
        monkeypatch.setattr(_threads, "_torch_openmp", lambda: None)
    _threads._launcher.cache_clear()
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)
    _threads._launcher.cache_clear()


def test_paths_do_not_depend_on_the_thread_count(three_threads):
    threaded = simulate()
    assert torch.get_num_threads() == 3
    torch.set_num_threads(1)
    assert torch.equal(simulate(), threaded)
    assert len(threaded.unique(dim=0)) == len(threaded)
    assert not torch.equal(simulate(seed=1), threaded)


def test_a_path_does_not_depend_on_the_other_rows():
    theta = TASK.prior.sample((len(THETA),))
    theta[::7] = TASK.theta_true
    assert torch.equal(simulate(theta)[::7], simulate()[::7])


def test_threads_really_run_together(three_threads):
    barrier, arrivals = threading.Barrier(2), []
    callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: arrivals.append(barrier.wait(20)))
    _threads.run_in_threads(ctypes.cast(callback, ctypes.c_void_p).value, None, 2)
    assert sorted(arrivals) == [0, 1]


def test_shared_rows_are_each_done_once_and_errors_reach_the_caller(three_threads):
    done = []
    _threads.share_rows(lambda rows: done.extend(range(50)[rows]), 50, 4)
    assert sorted(done) == list(range(50))

    def interrupt(rows):
        if rows.start == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        _threads.share_rows(interrupt, 50, 4)


@pytest.mark.parametrize("kind", [IEnKIABC, LocalKalmanABC])
def test_estimates_do_not_depend_on_the_thread_count(kind, three_threads):
    estimator = kind(TASK.simulator, epsilon=1.0)
    threaded = estimator(THETA[:12], TASK.x_o, seed=0)
    torch.set_num_threads(1)
    torch.testing.assert_close(estimator(THETA[:12], TASK.x_o, seed=0), threaded)


def test_callers_in_several_threads_do_not_mix(three_threads, monkeypatch):
    monkeypatch.setattr(_gillespie_cpu, "draw_seed", lambda: 7)
    thetas = [THETA * (1 + index / 10) for index in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(TASK.simulator, thetas))
    assert all(map(torch.equal, together, map(TASK.simulator, thetas)))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gives_the_same_paths(three_threads):
    expected = simulate()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(0 if torch.equal(simulate(), expected) else 1)
    )
    child.start()
    child.join(60)
    exit_code = child.exitcode
    child.kill()
    assert exit_code == 0


def test_workers_give_the_same_paths():
    on_workers = Simulator(TASK.simulator, num_workers=2)(THETA, seed=0)
    assert torch.equal(on_workers, Simulator(TASK.simulator)(THETA, seed=0))


def test_a_long_batch_returns_to_python_between_rounds(monkeypatch):
    rounds = []
    run = _gillespie_cpu.run_in_threads
    monkeypatch.setattr(_gillespie_cpu, "run_in_threads", lambda *args: rounds.append(run(*args)))
    paths = simulate(TASK.theta_true.expand(30_000, 3))
    assert len(rounds) == 2
    assert (paths[:, 0] == TASK.x_o[0]).all()
    assert torch.equal(paths[: len(THETA)], simulate())


def test_compiling_needs_no_writable_cache(monkeypatch):
    def refuse(self):
        raise PermissionError

    def finish(job):
        job[0] = job[1]

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    job = (ctypes.c_void_p * 2)(1, 2)
    _threads.run_in_threads(_gillespie_cpu._as_c_function(finish).address, job, 1)
    assert job[0] == 2
