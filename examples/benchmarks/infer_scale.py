"""How `infer`'s time and memory grow with the budget, and how busy it keeps slow workers."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import torch
from comparison import simulators
from torch.distributions import Uniform

from torch_enkiabc import Simulator, infer

PRIOR = Uniform(-3 * torch.ones(5), 3.0)
TRUTH = torch.tensor([[0.7, -2.0, -1.0, -0.9, 0.6]])


def run_slcp(simulator, budget):
    torch.manual_seed(0)
    x_o = simulators.slcp(TRUTH).flatten()
    return infer(simulator, PRIOR, x_o, max_simulations=budget, seed=0, progress=False)


def cost(budget):
    """CPU seconds, and the peak memory of the process in GB."""
    torch.set_num_threads(1)
    start = time.process_time()
    run_slcp(lambda theta: simulators.slcp(theta).flatten(1), budget)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak / (1e9 if sys.platform == "darwin" else 1e6)


def share_busy(num_workers, seconds, budget):
    """From the first simulation to the last. Workers sleep, as if on other machines."""
    spans = []

    def slow(theta, rng):
        start = time.monotonic()
        time.sleep(seconds * rng.uniform(0.5, 1.5))
        spans.append((start, time.monotonic()))
        return simulators.slcp(torch.from_numpy(theta)[None]).flatten()

    with ThreadPoolExecutor(num_workers) as executor:
        run_slcp(Simulator(slow, numpy=True, batched=False, executor=executor), budget)
    elapsed = max(end for _, end in spans) - min(start for start, _ in spans)
    return sum(end - start for start, end in spans) / (num_workers * elapsed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", nargs="*", type=int, default=[10_000, 100_000])
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=0.5, help="for one slow simulation")
    options = parser.parse_args()
    for budget in options.budgets:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak = process.submit(cost, budget).result()
        print(f"{budget:,} simulations: {seconds:.1f} CPU s, {peak:.2f} GB", flush=True)
    torch.set_num_threads(1)
    share = share_busy(options.workers, options.seconds, 1000)
    print(f"{options.workers} workers at {options.seconds} s a simulation: {share:.0%} busy")
