"""Time and peak memory when the batch, M, d or the chain's length grows tenfold.

    python examples/benchmarks/scale.py

Each size runs in a fresh process, after a small warm-up. The model is MA(2) with its raw series as
the summaries. Memory is the process's peak resident size, so it includes torch itself; with
--device cuda it is torch's peak allocation on the device. It needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch

from torch_enkiabc import ConvergenceWarning, IEnKIABC, sample_posterior
from torch_enkiabc.models import ma2

CLOSED_FORM = {"shifter": "square_root"}
# Each case: the size that grows, its first value, and what else differs from the defaults.
CASES = {
    "batch": ("batch", 10_000, {}),
    "members": ("num_simulations", 1000, {"batch": 200, **CLOSED_FORM}),
    "members-stochastic": ("num_simulations", 1000, {"batch": 200}),
    "summaries": ("length", 1000, {"batch": 50, **CLOSED_FORM}),
    "summaries-stochastic": ("length", 1000, {"batch": 50}),
    "chain": ("num_samples", 1000, {"length": 10, **CLOSED_FORM}),
}


def run(device, batch=1, length=50, num_samples=None, **options):
    task = ma2(length, device=device)
    estimator = IEnKIABC(task.simulator, epsilon=0.1, **options)
    clock = (
        time.process_time if (device, torch.get_num_threads()) == ("cpu", 1) else time.perf_counter
    )
    start = clock()
    if num_samples is None:
        values = estimator.log_likelihood(task.theta_true.expand(batch, -1), task.x_o, seed=0)
    else:
        values = sample_posterior(
            estimator,
            task.prior,
            task.x_o,
            num_samples=num_samples,
            warmup_steps=num_samples // 5,
            initial_theta=task.theta_true,
            seed=0,
            progress=False,
        ).log_likelihood
    if not values.isfinite().all():
        raise RuntimeError("A likelihood is not finite, so the timing means nothing.")
    return clock() - start


def measure(device, settings):
    """Seconds, and peak megabytes before and after."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    small = {"batch": 2, "num_simulations": 100, "num_samples": 100, "length": 200}
    run(
        device,
        **settings | {key: min(settings[key], small[key]) for key in small & settings.keys()},
    )
    before = peak_megabytes(device)
    return run(device, **settings), before, peak_megabytes(device)


def peak_megabytes(device):
    if torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    print(f"{arguments.device}, {torch.get_num_threads()} threads")
    print(f"{'case':<22}{'size':>8}{'seconds':>9}{'ratio':>7}{'idle MB':>9}{'peak MB':>9}")
    context = multiprocessing.get_context("spawn")
    for name in arguments.cases:
        key, first, others = CASES[name]
        times = []
        for size in (first, 10 * first):
            with ProcessPoolExecutor(1, context) as process:
                job = process.submit(measure, arguments.device, {**others, key: size})
                seconds, idle, peak = job.result()
            times.append(seconds)
            ratio = seconds / times[0]
            print(
                f"{name:<22}{size:>8}{seconds:9.2f}{ratio:7.1f}{idle:9.0f}{peak:9.0f}", flush=True
            )


if __name__ == "__main__":
    main()
