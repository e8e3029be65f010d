"""`infer` beside another checkout's, on sbibm: the time and the accuracy of each.

    git worktree add ../old 912a70c
    python examples/benchmarks/infer_speed.py --against ../old
    python examples/benchmarks/infer_speed.py --against . --rounds 4   # beside the default rounds

The two take turns, run by run, on one thread. Times are CPU seconds, and leave out the simulator.
"""

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean, mean

from measuring import Stopwatch

HERE = Path(__file__).resolve().parent


def use(checkout):
    sys.path.insert(0, str(checkout))
    import torch

    import torch_enkiabc

    assert Path(torch_enkiabc.__file__).is_relative_to(checkout)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torch_enkiabc.ConvergenceWarning)


def task_names():
    from comparison.tasks import SBIBM

    return [task.__name__ for task in SBIBM]


def measure(name, observation, options):
    from comparison.quick_score import quick_c2st
    from comparison.tasks import TASKS

    from torch_enkiabc import infer

    task = TASKS[name](observation, "cpu")
    watch = Stopwatch(task.simulator)
    run = infer(watch.simulator, task.prior, task.x_o, seed=observation, progress=False, **options)
    seconds = watch.seconds
    return seconds, quick_c2st(run.samples.flatten(0, 1), task.reference())


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--against", type=Path, required=True, help="the other checkout")
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument("--rounds", type=int, help="num_rounds, for this checkout alone")
    parser.add_argument("--observations", nargs="+", type=int, default=[7, 8, 9])
    parser.add_argument("--tasks", nargs="+")
    options = parser.parse_args()
    shared = {"max_simulations": options.budget}
    sides = (
        (options.against.resolve(), shared),
        (HERE.parents[1], shared | {"num_rounds": options.rounds}),
    )
    context = multiprocessing.get_context("spawn")
    pools = [ProcessPoolExecutor(1, context, use, (checkout,)) for checkout, _ in sides]
    print("| Task | C2ST there | here | CPU s there | here | Speed-up |\n|---" + "|--:" * 5 + "|")
    rows = []
    for name in options.tasks or pools[1].submit(task_names).result():
        runs = [
            [
                pool.submit(measure, name, at, own).result()
                for pool, (_, own) in zip(pools, sides, strict=True)
            ]
            for at in options.observations
        ]
        rows.append([mean(run[side][part] for run in runs) for part in (1, 0) for side in (0, 1)])
        show(f"`{name}`", *rows[-1])
    for pool in pools:
        pool.shutdown()
    columns = list(zip(*rows, strict=True))
    show("Mean; geometric for times", *map(mean, columns[:2]), *map(geometric_mean, columns[2:]))


def show(label, score_there, score_here, there, here):
    cells = f"{score_there:.3f} | {score_here:.3f} | {there:.1f} | {here:.1f} | {there / here:.1f}×"
    print(f"| {label} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
