"""What a ledger counts is what may have run, whenever a stream stops."""

import signal
import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing

import pytest
import torch

from torch_enkiabc import Simulator
from torch_enkiabc.extend import Ledger
from torch_enkiabc.simulation import _dispatch

PARTS = {number: torch.full((2, 1), float(number)) for number in range(40)}


class Cluster(Executor):
    """Like Dask's: it hides its size, and "cancels" tasks that go on running."""

    def __init__(self, size):
        self.pool = ThreadPoolExecutor(size)

    def submit(self, fn, *arguments):
        future = self.pool.submit(fn, *arguments)
        future.cancel = lambda: True
        return future

    def shutdown(self, wait=True):
        self.pool.shutdown(wait)


def logging_to(log):
    def simulate(theta):
        time.sleep(0.005)
        with open(log, "a") as file:
            file.write("x" * len(theta))
        return theta + 100

    return simulate


@pytest.mark.parametrize("make", [ThreadPoolExecutor, Cluster, None])
def test_a_closed_stream_keeps_and_counts_what_ran(make, tmp_path):
    executor = make and make(2)
    where = {"executor": executor} if make else {"num_workers": 2}
    simulator, outputs = Simulator(logging_to(tmp_path / "log"), **where), {}
    with Ledger() as ledger, closing(simulator.stream(PARTS, 0, outputs.__setitem__)) as stream:
        for number, output in stream:
            outputs[number] = output
            # A kill now would lose only the few blocks in flight.
            assert (tmp_path / "log").stat().st_size <= ledger.num_simulations
            assert ledger.num_simulations <= 2 * (len(outputs) + 8)
            if len(outputs) == 10:
                break
    if executor:
        executor.shutdown()
    assert ledger.num_simulations == (tmp_path / "log").stat().st_size == 2 * len(outputs) < 40
    assert len(outputs) > 10 and all(x.equal(PARTS[n] + 100) for n, x in outputs.items())


def test_an_exception_refunds_nothing_that_may_be_running(tmp_path):
    simulate = logging_to(tmp_path / "log")
    with Cluster(2) as executor, Ledger() as ledger, pytest.raises(ZeroDivisionError):
        simulator = Simulator(lambda t: simulate(t) * (1 / int(t[0] - 9)), executor=executor)
        list(simulator.stream(PARTS, 0))
    assert 20 <= (tmp_path / "log").stat().st_size <= ledger.num_simulations < 80


@pytest.mark.parametrize("make", [ThreadPoolExecutor, Cluster])
def test_a_large_executor_is_kept_busy(make, monkeypatch):
    monkeypatch.setattr(_dispatch, "_GROWTH_SECONDS", 0.01)
    meeting = threading.Barrier(50, timeout=30)
    with make(50) as executor:
        tasks = [_dispatch.Task(meeting.wait, 1)] * 50
        assert len(list(_dispatch.dispatch(executor, tasks))) == 50


def test_each_block_may_have_its_own_seed():
    simulator = Simulator(lambda theta, rng: rng.normal(theta), numpy=True)
    first = dict(simulator.stream({0: PARTS[0], 1: PARTS[0]}, {0: 7, 1: 8}))
    again = dict(simulator.stream({5: PARTS[0]}, {5: 8}))
    assert again[5].equal(first[1]) and not again[5].equal(first[0])


def test_bfloat16_comes_back_from_workers():
    x = Simulator(lambda theta: theta.bfloat16(), num_workers=2)(PARTS[3])
    assert x.dtype == torch.bfloat16 and x.float().equal(PARTS[3])


def test_an_interrupt_that_reaches_a_worker_thread_is_heard():
    is_stopped = threading.Event()

    def work():
        time.sleep(0.2)  # until the caller waits
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        return is_stopped.wait(20)

    kept, before = {}, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
            list(
                _dispatch.dispatch(pool, [_dispatch.Task(work, 1)], kept.setdefault, is_stopped.set)
            )
    finally:
        signal.signal(signal.SIGINT, before)
    assert kept == {0: True}
