"""What each compiled twin and trick is worth: the time without it, over the time with it.

Each figure comes from a fresh process, because the threads keep their state.

    python examples/benchmarks/shortcuts.py
"""

import subprocess
import sys
import time
from unittest import mock

import torch
from likelihood_speed import torch_ma2

from torch_enkiabc import IEnKIABC, LocalKalmanABC
from torch_enkiabc.estimators._local_kalman._second_order import filter_in_torch
from torch_enkiabc.models import lotka_volterra, ma2
from torch_enkiabc.simulation.networks._gillespie_torch import simulate_with_torch

# The work, and the name to replace, with what.
SHORTCUTS = {
    "Compiled Gillespie": (
        "paths",
        "simulation.networks._gillespie_cpu.simulate_on_cpu",
        simulate_with_torch,
    ),
    "Compiled closed form": ("small", "kalman._fast_path.applies", lambda _: False),
    "Compiled stochastic shifter": ("stochastic", "kalman._fast_path.applies", lambda _: False),
    "Compiled local filter": (
        "local",
        "estimators._local_kalman._compiled_filter.filter_in_numba",
        filter_in_torch,
    ),
    "Compiled normal draws": ("batch", "_numerics._noise._MIN_COMPILED", 2**62),
    "Checking once": ("small", "estimators._ienki.complete_log_density", lambda *_: None),
    "Keeping the heap": ("plain", "_runtime._memory.keep_heap_between_chunks", lambda: None),
    "Using torch's threads": ("stochastic", "_runtime._threads._torch_openmp", lambda: None),
}


def make_work(name):
    series, paths = ma2(), lotka_volterra()
    if name == "paths":
        return lambda: paths.simulator(paths.theta_true.expand(100, -1))
    if name == "small":
        plain = IEnKIABC(lambda t: t + torch.randn_like(t), epsilon=0.1, shifter="square_root")
        theta = torch.zeros(4, 8)
        return lambda: plain(theta, theta[0])
    closed = {"epsilon": 0.1, "shifter": "square_root", "num_simulations": 500}
    task, estimator, size = {
        "batch": (series, IEnKIABC(series.simulator, **closed), 64),
        "plain": (series, IEnKIABC(torch_ma2, **closed), 64),
        "stochastic": (paths, IEnKIABC(paths.simulator, epsilon=0.1), 4),
        "local": (paths, LocalKalmanABC(paths.simulator, epsilon=1.0, stationary=True), 4),
    }[name]
    return lambda: estimator(task.theta_true.expand(size, -1), task.x_o)


def median_seconds(work):
    work()
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    times, end = [], time.perf_counter() + 1.5
    while time.perf_counter() < end:
        started = clock()
        work()
        times.append(clock() - started)
    return float(torch.tensor(times).median())


if __name__ == "__main__":
    if len(sys.argv) == 3:
        work, target, replacement = SHORTCUTS[sys.argv[1]]
        if sys.argv[2] == "without":
            mock.patch(f"torch_enkiabc.{target}", replacement).start()
        print(median_seconds(make_work(work)))
    else:
        for name, (work, *_) in SHORTCUTS.items():
            commands = ([sys.executable, __file__, name, mode] for mode in ("with", "without"))
            fast, slow = (float(subprocess.check_output(command)) for command in commands)
            print(f"{name:30}{work:14}{1000 * fast:8.2f} ms {slow / fast:6.1f}x")
