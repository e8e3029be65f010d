"""Chain steps a second on MA(2) against ELFI's BSL, and where a Lotka–Volterra chain's time goes.

    python -m venv output/elfi && output/elfi/bin/pip install elfi
    python examples/benchmarks/chain_speed.py output/elfi/bin/python

Both sides get one thread and take turns. Each figure is the median over the turns.
"""

import argparse
import json
import os
import subprocess
import time
import warnings
from pathlib import Path
from statistics import median

import torch

from torch_enkiabc import ConvergenceWarning, IEnKIABC, sample_posterior
from torch_enkiabc.models import Task, lotka_volterra, ma2

MA2_ENSEMBLE = 500
CHAIN_COUNTS = (1, 4, 16, 64)


def clock(device: str) -> float:
    """CPU time, which other load hardly changes; on a device, the wall time of finished work."""
    if device == "cpu":
        return time.process_time()
    torch.accelerator.synchronize()
    return time.perf_counter()


def time_chains(estimator: IEnKIABC, task: Task, chains: int, steps: int, device: str) -> float:
    """Seconds for the whole call: a fifth of the steps adapt, and the diagnostics are included."""
    start = clock(device)
    sample_posterior(
        estimator,
        task.prior,
        task.x_o,
        num_chains=chains,
        warmup_steps=steps // 5,
        num_samples=steps - steps // 5,
        initial_theta=task.theta_true,
        proposal="random_walk",
        seed=0,
        progress=False,
    )
    return clock(device) - start


def elfi_steps_a_second(python: str, task: Task, steps: int) -> float:
    script = Path(__file__).with_name("chain_speed_elfi.py")
    one_thread = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    command = [python, script, str(steps), str(MA2_ENSEMBLE), json.dumps(task.x_o.tolist())]
    output = subprocess.check_output(command, env=os.environ | one_thread, text=True)
    return 1 / float(output.split()[-1])


def compare_on_ma2(python: str | None, steps: int, turns: int, device: str) -> None:
    task = ma2(device=device)
    estimator = IEnKIABC(
        task.simulator, epsilon=0.001, num_simulations=MA2_ENSEMBLE, shifter="square_root"
    )
    time_chains(estimator, task, 4, 20, device)  # imports and compilation
    peer, ours = [], {chains: [] for chains in CHAIN_COUNTS}
    for _ in range(turns):
        if python:
            peer.append(elfi_steps_a_second(python, task, steps))
        for chains, rates in ours.items():
            length = min(steps, max(20, 16 * steps // chains))
            rates.append(chains * length / time_chains(estimator, task, chains, length, device))

    print(f"MA(2), M = {MA2_ENSEMBLE}, d = 50, closed form: steps a second, all chains counted")
    if peer:
        print(f"  ELFI's BSL {median(peer):8,.0f}")
    for chains, rates in ours.items():
        ratio = f"  {median(rates) / median(peer):4.1f}× ELFI" if peer else ""
        print(f"  {chains:3} chains {median(rates):8,.0f}{ratio}")


def split_lotka_volterra(steps: int, turns: int, device: str) -> None:
    task, simulating = lotka_volterra(device=device), 0.0

    def timed_simulator(theta: torch.Tensor) -> torch.Tensor:
        nonlocal simulating
        start = clock(device)
        paths = task.simulator(theta)
        simulating += clock(device) - start
        return paths

    print("Lotka–Volterra, M = 100, T = 100, stochastic shifter, skipping at 0.01")
    for epsilon in (10.0, 0.1):
        estimator = IEnKIABC(timed_simulator, epsilon=epsilon)
        time_chains(estimator, task, 4, 20, device)
        for chains in CHAIN_COUNTS[:3]:
            length, totals, shares = max(20, min(steps, 2 * steps // chains)), [], []
            for _ in range(turns):
                simulating = 0.0
                totals.append(time_chains(estimator, task, chains, length, device))
                shares.append(1 - simulating / totals[-1])
            print(
                f"  ε = {epsilon:4}, {chains:2} chains: "
                f"{1000 * median(totals) / (chains * length):5.2f} ms a step, "
                f"{median(shares):4.0%} of it outside simulation"
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("peer_python", nargs="?", help="a Python with ELFI; without it, ours alone")
    parser.add_argument("--steps", type=int, default=300, help="of a single chain")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)  # these chains are short on purpose
    compare_on_ma2(options.peer_python, options.steps, options.turns, options.device)
    split_lotka_volterra(options.steps, options.turns, options.device)


if __name__ == "__main__":
    main()
