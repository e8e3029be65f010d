"""Time a slow simulator in one process and on local workers, and the wrapper's own cost.

python examples/benchmarks/workers_speed.py [--workers 2] [--device cuda]
"""

import argparse
import statistics
import time
import timeit

import torch

from torch_enkiabc import Simulator

CALL_SECONDS = 0.005
TARGET = 1.7


def busy_walk(theta, rng):
    """Keeps a core busy for 5 ms. Sleeping would let workers overlap without any core."""
    end = time.thread_time() + CALL_SECONDS
    while time.thread_time() < end:
        sum(range(200))
    return rng.normal(theta[0], 1.0, size=20).cumsum()


def timed(simulator, theta, seed):
    start = time.perf_counter()
    draws = simulator(theta, seed=seed).cpu()
    return time.perf_counter() - start, draws


def compare_workers(num_workers, num_rows, repeats, device):
    theta = torch.zeros(num_rows, 2, device=device)
    alone = Simulator(busy_walk, numpy=True, batched=False)
    pool = Simulator(busy_walk, numpy=True, batched=False, num_workers=num_workers)
    print(f"first batch, which starts the workers: {timed(pool, theta, 0)[0]:.1f} s")
    for _ in range(3):  # the other workers may still be starting
        pool(theta)
    pairs = []
    for seed in range(repeats):
        serial, expected = timed(alone, theta, seed)
        parallel, draws = timed(pool, theta, seed)
        if not torch.equal(draws, expected):
            raise RuntimeError("The workers gave other draws than one process.")
        pairs.append((serial, parallel))
    serial, parallel = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"{num_rows} calls of {CALL_SECONDS * 1e3:.0f} ms, median of {repeats}: "
        f"one process {serial * 1e3:.0f} ms, {num_workers} workers {parallel * 1e3:.0f} ms, "
        f"speed-up {serial / parallel:.2f} (target on two workers: {TARGET})"
    )


def report_overhead(num_rows, device):
    theta = torch.zeros(num_rows, 2, device=device)
    for label, options in {
        "one block, as for a plain function": {"block_size": num_rows},
        "numpy=True": {"numpy": True},
        "numpy=True, batched=False": {"numpy": True, "batched": False},
    }.items():
        timer = timeit.Timer(
            "simulator(theta)",
            globals={"simulator": Simulator(lambda theta: theta, **options), "theta": theta},
        )
        print(f"wrapper alone, {label}: {min(timer.repeat(10, 20)) / 20 * 1e3:.2f} ms a batch")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rows", type=int, default=100, help="simulations in one batch")
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--device", default="cpu", help="where theta and the results live")
    arguments = parser.parse_args()
    compare_workers(arguments.workers, arguments.rows, arguments.repeats, arguments.device)
    report_overhead(arguments.rows, arguments.device)


if __name__ == "__main__":
    main()
