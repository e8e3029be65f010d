"""Chain steps a second on MA(2) against ELFI's BSL, and where a Lotka–Volterra chain's time goes.

    python -m venv output/elfi && output/elfi/bin/pip install elfi
    python examples/benchmarks/chain_speed.py output/elfi/bin/python

On MA(2) both sides get one thread, take turns, and on the CPU are timed by CPU time.
Each figure is the median over the turns.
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
# The first is `sample_posterior`'s default. ELFI and the paper use the random walk.
SAMPLERS = [("mixture", 4), ("random_walk", 1), ("random_walk", 4), ("random_walk", 16)]


def clock(device: str) -> float:
    """CPU time for one thread, which a busy machine disturbs least; else that of finished work."""
    if device == "cpu" and torch.get_num_threads() == 1:
        return time.process_time()
    torch.get_device_module(device).synchronize()
    return time.perf_counter()


def time_chains(
    estimator: IEnKIABC, task: Task, proposal: str, chains: int, steps: int, device: str
) -> float:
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
        proposal=proposal,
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
    time_chains(estimator, task, *SAMPLERS[0], 20, device)  # imports and compilation
    peer, ours = [], {sampler: [] for sampler in SAMPLERS}
    for _ in range(turns):
        if python:
            peer.append(elfi_steps_a_second(python, task, steps))
        for (proposal, chains), rates in ours.items():
            seconds = time_chains(estimator, task, proposal, chains, steps, device)
            rates.append(chains * steps / seconds)

    print(f"MA(2), M = {MA2_ENSEMBLE}, d = 50, closed form: steps a second, all chains counted")
    if peer:
        print(f"  ELFI's BSL {median(peer):19,.0f}")
    for (proposal, chains), rates in ours.items():
        ratio = f"  {median(rates) / median(peer):4.1f}× ELFI" if peer else ""
        print(f"  {proposal:11} {chains:2} chains {median(rates):8,.0f}{ratio}")


def split_lotka_volterra(steps: int, turns: int, num_cores: int, device: str) -> None:
    task, simulating = lotka_volterra(device=device), 0.0

    def timed_simulator(theta: torch.Tensor) -> torch.Tensor:
        nonlocal simulating
        start = clock(device)
        paths = task.simulator(theta)
        simulating += clock(device) - start
        return paths

    print("Lotka–Volterra, ε = 0.1, M = 100, T = 100, stochastic shifter, skipping at 0.01")
    estimator = IEnKIABC(timed_simulator, epsilon=0.1)
    for threads in sorted({1, num_cores}):
        torch.set_num_threads(threads)
        time_chains(estimator, task, *SAMPLERS[0], 20, device)
        for proposal, chains in SAMPLERS:
            length, totals, shares = min(steps, 4 * steps // chains), [], []
            for _ in range(turns):
                simulating = 0.0
                totals.append(time_chains(estimator, task, proposal, chains, length, device))
                shares.append(1 - simulating / totals[-1])
            print(
                f"  {threads} thread(s), {proposal:11} {chains:2} chains: "
                f"{1000 * median(totals) / (chains * length):5.2f} ms a step, "
                f"{median(shares):4.0%} of it outside simulation"
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("peer_python", nargs="?", help="a Python with ELFI; without it, ours alone")
    parser.add_argument("--steps", type=int, default=1000, help="of a single chain")
    parser.add_argument("--network-steps", type=int, default=200, help="0 leaves that model out")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    num_cores = torch.get_num_threads()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)  # these chains are short on purpose
    compare_on_ma2(options.peer_python, options.steps, options.turns, options.device)
    if options.network_steps:
        split_lotka_volterra(options.network_steps, options.turns, num_cores, options.device)


if __name__ == "__main__":
    main()
