"""Run `infer` with its defaults on problems whose posteriors are known, and tabulate the errors.

    python examples/benchmarks/accuracy.py sbibm     # C2ST on the ten tasks, observations 7 to 9
    python examples/benchmarks/accuracy.py exact     # output that is not Gaussian, and other kinds
    python examples/benchmarks/accuracy.py dynamics  # three dynamical models
    python examples/benchmarks/accuracy.py starved   # budgets that are too small
    python examples/benchmarks/accuracy.py fresh     # how often wrong and accurate runs warn
    python examples/benchmarks/accuracy.py all

Each run is kept in --output, so that the command resumes. The sbibm tasks need its data files:
`pip install --no-deps sbibm`.
"""

import argparse
import json
import warnings
from collections import defaultdict
from functools import cache
from itertools import product
from pathlib import Path
from statistics import mean, median

import numpy as np
import torch
from comparison.scores import sbibm_c2st
from comparison.tasks import SBIBM
from exact_problems import NOT_GAUSSIAN, OTHER_KINDS, Exact
from exact_problems import PROBLEMS as KNOWN
from fresh_problems import FRESH
from measuring import Stopwatch, report_warnings

from torch_enkiabc import ConvergenceWarning, infer

PROBLEMS = KNOWN | FRESH
TASKS = {task.__name__: task for task in SBIBM}
SUITES = {  # problem, budget, seed
    "sbibm": [
        *product(TASKS, [1000], (7, 8, 9, 17, 18, 19, 27, 28, 29)),
        *product(TASKS, [10_000], (7, 8, 9)),
    ],
    "exact": [*product(NOT_GAUSSIAN, [50_000], [1]), *product(OTHER_KINDS, [10_000], [1])],
    "dynamics": [
        *product(["lotka_volterra"], [2000], range(10)),
        *product(["oscillator"], [20_000], range(10)),
        ("tristan_da_cunha", 1_000_000, 1),
    ],
    "starved": list(product([*TASKS, *KNOWN], (200, 500), [1])),
    "fresh": list(product(FRESH, (150, 500, 3000), (11, 12, 13))),
}
SUITES["starved"].remove(("linear_30", 200, 1))  # refused as too small
SUITES["all"] = [run for suite in SUITES.values() for run in suite]


@cache
def build(name, seed):
    """Also the reference draws, if any. For sbibm, the seed's last digit is the observation."""
    if name in PROBLEMS:
        return PROBLEMS[name](seed), None
    task = TASKS[name](seed % 10 or 10, "cpu")
    draws = task.reference()
    return Exact(task.simulator, task.prior, task.x_o, draws.mean(0), draws.std(0)), draws


def compare(draws, mean, sd):
    """The worst parameter's error in SDs, and the range of the SDs' ratios."""
    ratios = draws.std(0) / sd
    error = ((draws.mean(0) - mean) / sd).abs().max()
    return {"mean_error": float(error), "sd_ratios": [float(ratios.min()), float(ratios.max())]}


def measure(name, budget, seed, file):
    problem, reference = build(name, seed)
    options = {"max_simulations": budget, "seed": seed, "progress": False}
    if reference is not None and budget in (1000, 10_000):
        options["num_samples"] = len(reference)
    watch = Stopwatch(problem.simulator)
    run = infer(watch.simulator, problem.prior, problem.x_o, **options)
    seconds = watch.seconds
    draws = run.samples.flatten(0, 1).double()
    np.save(file.with_suffix(".npy"), draws.float().numpy())
    has_evidence = None not in (problem.log_evidence, run.log_evidence)
    return {
        **compare(draws, problem.mean, problem.sd),
        "by_filter": None if problem.by_filter is None else compare(draws, *problem.by_filter),
        "evidence_error": run.log_evidence - problem.log_evidence if has_evidence else None,
        "evidence_se": run.log_evidence_se,
        "seconds": seconds,
        "problems": run.problems,
        "checks": run.checks,
        "account": str(run),
    }


def describe(rows):
    errors = [row["mean_error"] for row in rows]
    ratios = [ratio for row in rows for ratio in row["sd_ratios"]]
    within = sum(error <= 0.3 for error in errors)
    return (
        f"{median(errors):.2f}, {max(errors):.2f} | {within} | {min(ratios):.2f}–{max(ratios):.2f}"
    )


def report(groups):
    print("| Problem | Budget | Runs | C2ST | Mean error: median, worst | Within 0.3 ", end="")
    print("| SD ratio | Evidence error | Warned | CPU s |")
    print("|---" + "|--:" * 9 + "|")
    for (name, budget), rows in groups.items():
        scores = [row["c2st"] for row in rows if "c2st" in row]
        evidence = [abs(row["evidence_error"]) for row in rows if row["evidence_error"] is not None]
        cells = [
            f"{name} | {budget:,} | {len(rows)}",
            f"{mean(scores):.3f}" if scores else "",
            describe(rows),
            f"{max(evidence):.2f}" if evidence else "",
            str(sum(bool(row["problems"]) for row in rows)),
            f"{mean(row['seconds'] for row in rows):.1f}",
        ]
        print(f"| {' | '.join(cells)} |")
        if others := [row["by_filter"] for row in rows if row.get("by_filter")]:
            print(f"| The same, against the filter | | | | {describe(others)} | | | |")
    rows = [row for own in groups.values() for row in own]
    report_warnings([(row["mean_error"], row["sd_ratios"], row["problems"]) for row in rows])
    if rows := [row for row in rows if row["evidence_error"] is not None]:
        covered = sum(abs(row["evidence_error"]) < 2 * row["evidence_se"] for row in rows)
        print(f"Of {len(rows)} log evidences, {covered} lay within two standard errors.")


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--problems", nargs="+", choices=[*TASKS, *PROBLEMS])
    parser.add_argument("--budgets", nargs="+", type=int)
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--folds", type=int, default=5, help="of C2ST's five; 0 for no C2ST")
    parser.add_argument("--output", type=Path, default=Path("output/accuracy"))
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the table counts them

    runs = dict.fromkeys(
        (name, *rest)
        for name, budget, seed in SUITES[options.suite]
        if name in (options.problems or [name])
        for rest in product(options.budgets or [budget], options.seeds or [seed])
    )
    groups = defaultdict(list)
    for name, budget, seed in runs:
        file = options.output / f"{name}-{budget}-{seed}.json"
        row = json.loads(file.read_text()) if file.exists() else measure(name, budget, seed, file)
        if options.suite == "sbibm" and options.folds and "c2st" not in row:
            draws = torch.from_numpy(np.load(file.with_suffix(".npy")))
            row["c2st"] = sbibm_c2st(draws, build(name, seed)[1], options.folds)
        file.write_text(json.dumps(row))
        groups[name, budget].append(row)
    report(groups)


if __name__ == "__main__":
    main()
