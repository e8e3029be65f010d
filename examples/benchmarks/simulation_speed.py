"""Time Lotka–Volterra paths against a compiled scalar loop and, optionally, rebop.

    python -m venv output/rebop && output/rebop/bin/pip install rebop
    python examples/benchmarks/simulation_speed.py --rebop-python output/rebop/bin/python

All simulate at the true θ with a population cap of 10,000. They take turns, so that a busy machine
slows them alike, and each figure is the median over the turns.
"""

import argparse
import statistics
import subprocess
import time
from contextlib import ExitStack
from functools import partial

import numba
import numpy as np
import torch

from torch_enkiabc.models import lotka_volterra

CAP = 10_000

# rebop has no cap, so each path is restarted at the observation times and stopped there. Calling
# its Rust core skips the xarray output of its public `run`, which costs more than the simulation.
REBOP_SERVER = f"""
import random, sys, time
import rebop

clock = getattr(time, sys.argv[1])
system = rebop.Gillespie()
system.add_reaction(1.0, ["prey"], ["prey", "prey"])
system.add_reaction(0.005, ["prey", "predator"], ["predator", "predator"])
system.add_reaction(0.6, ["predator"], [])
core = system.gillespie

def path():
    states = [dict(prey=50, predator=100)]
    while len(states) < 16 and max(states[-1].values()) < {CAP}:
        core.set_init(states[-1])
        _, counts = core.run(2.0, 1, params=dict(), seed=random.getrandbits(64))
        states.append(dict(prey=counts["prey"][-1], predator=counts["predator"][-1]))
    return states

for line in sys.stdin:
    start = clock()
    paths = [path() for _ in range(int(line))]
    seconds = clock() - start
    print(seconds, sum(states[1]["prey"] for states in paths) / len(paths), flush=True)
"""


@numba.njit(fastmath=True)
def scalar_loop(num_paths, birth, predation, death, rng):
    """The textbook direct method, written out for this one network."""
    paths = np.empty((num_paths, 16, 2))
    for path in paths:
        prey, predators, now = 50.0, 100.0, 0.0
        for row in range(16):
            while prey < CAP and predators < CAP:
                births, kills = birth * prey, predation * prey * predators
                total = births + kills + death * predators
                if total == 0:
                    break
                now += rng.standard_exponential() / total
                if now > 2 * row:
                    break
                target = rng.random() * total
                if target < births:
                    prey += 1
                elif target < births + kills:
                    prey, predators = prey - 1, predators + 1
                else:
                    predators -= 1
            now = 2.0 * row
            path[row, 0], path[row, 1] = prey, predators
    return paths


# Each timer returns seconds, and the mean prey at time 2 as a check that the models agree.


def time_scalar_loop(clock, num_paths):
    rng = np.random.default_rng()
    start = clock()
    paths = scalar_loop(num_paths, 1.0, 0.005, 0.6, rng)
    return clock() - start, paths[:, 1, 0].mean()


def time_rebop(server, num_paths):
    print(num_paths, file=server.stdin, flush=True)
    reply = server.stdout.readline()
    if not reply:
        raise SystemExit("The Python given as --rebop-python failed. Install rebop in it.")
    return tuple(map(float, reply.split()))


def time_network(clock, task, num_threads, num_paths):
    torch.set_num_threads(num_threads)
    theta = task.theta_true.expand(num_paths, -1)
    start = clock()
    paths = task.simulator(theta).cpu()
    return clock() - start, paths[:, 1, 0].mean().item()


def report(timers, num_paths, turns):
    for timer in timers.values():
        timer(64)  # compiles
    results = {name: [] for name in timers}
    for _ in range(turns):
        for name, timer in timers.items():
            # Idle threads take milliseconds to reach a core. In a chain they are never idle.
            warm_until = time.perf_counter() + 0.1
            while time.perf_counter() < warm_until:
                timer(100)
            results[name].append(timer(num_paths))
    seconds = {name: statistics.median(run[0] for run in runs) for name, runs in results.items()}
    rivals = [name for name in timers if not name.startswith("ReactionNetwork")]
    header = "".join(f"{'× ' + rival:>15}" for rival in rivals)
    print(f"\n{f'{num_paths:,} paths':<28}{'µs a path':>10}{header}{'prey at t = 2':>15}")
    for name, runs in results.items():
        ratios = "".join(f"{seconds[rival] / seconds[name]:15.1f}" for rival in rivals)
        prey = statistics.mean(run[1] for run in runs)
        print(f"{name:<28}{seconds[name] / num_paths * 1e6:10.1f}{ratios}{prey:15.1f}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rebop-python", help="a Python that has rebop installed")
    parser.add_argument("--paths", type=int, nargs="+", default=[100, 400, 2000])
    parser.add_argument("--turns", type=int, default=11)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    args = parser.parse_args()
    clock = time.process_time if args.cpu_time else time.perf_counter

    task = lotka_volterra(max_population=CAP, device=args.device)
    timers = {"scalar loop": partial(time_scalar_loop, clock)}
    with ExitStack() as stack:
        if args.rebop_python:
            command = [args.rebop_python, "-c", REBOP_SERVER, clock.__name__]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            server = stack.enter_context(subprocess.Popen(command, **pipes))
            timers["rebop"] = partial(time_rebop, server)
        if args.device == "cpu":
            for threads in sorted({1, torch.get_num_threads()}):
                name = f"ReactionNetwork, {threads} thread{'s' * (threads > 1)}"
                timers[name] = partial(time_network, clock, task, threads)
        else:
            timers[f"ReactionNetwork, {args.device}"] = partial(time_network, clock, task, 1)
        for num_paths in args.paths:
            report(timers, num_paths, args.turns)


if __name__ == "__main__":
    main()
