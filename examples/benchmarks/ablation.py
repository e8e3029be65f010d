"""Switch off each part of `infer` in turn, and see what the posteriors lose.

    python examples/benchmarks/ablation.py
    python examples/benchmarks/ablation.py --switches warps --problems sir --seeds 1 2 3 4 5

For sbibm's tasks, the loss of a run is its C2ST. For the others it is the root of twice the mean
Kullback-Leibler divergence of Gaussian marginals, so that a shift of 0.3 SD is a loss of 0.3. A
switch is run only where its part came into play. Runs are kept in --output.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from statistics import mean, stdev
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from accuracy import TASKS, build
from comparison.quick_score import quick_c2st
from exact_problems import NOT_GAUSSIAN, OTHER_KINDS, PROBLEMS

from torch_enkiabc import ConvergenceWarning, infer
from torch_enkiabc.emulation import (
    _columns,
    _fits,
    _inference,
    _race,
    _rounds,
    _split,
    _trust,
    families,
)
from torch_enkiabc.emulation.families import _regression, _warp, built_in_families

SERIES = ("ma2", "autoregression", "long_curve")  # sequence_accuracy.py measures those
BUDGETS = dict.fromkeys(TASKS, 1000) | dict.fromkeys([*OTHER_KINDS, *NOT_GAUSSIAN], 4000)


class Switch(NamedTuple):
    off: Callable[[], Any]  # makes a context manager
    is_used: Callable[[Any], bool] = lambda choice: True  # given the `Choice` of one race


def setting(module, record, **values):
    return lambda: patch.object(module, record, getattr(module, record)._replace(**values))


def without_family(family):
    class Declining:  # it keeps the others in their places
        name = family.name

        def fit(self, training):
            return None

    others = [Declining() if each == family else each for each in built_in_families()]
    return Switch(
        lambda: patch.object(families, "built_in_families", lambda: others),
        lambda choice: choice.race.winner.key.split("/")[0].endswith(family.name),
    )


def without_variants(family):
    return Switch(
        lambda: patch.object(type(family), "variants", lambda *_: []),
        lambda choice: (
            "/" in choice.race.winner.key and type(choice.race.winner.family) is type(family)
        ),
    )


def has_fit(test):
    return lambda choice: any(
        isinstance(each.fit, _regression.RegressionFit) and bool(test(each.fit))
        for each in choice.race.entries
    )


FAMILIES = built_in_families()
SWITCHES = {
    **{f"family: {each.name}": without_family(each) for each in FAMILIES[1:]},
    **{
        f"variants of {type(each).__name__}": without_variants(each)
        for each in FAMILIES
        if hasattr(each, "variants")
    },
    "screening of inert columns": Switch(
        lambda: patch.object(_columns, "_FEWEST_TO_SCREEN", 10**9),
        lambda choice: len(choice.split.columns.inert) > 0,
    ),
    "dependence among outputs": Switch(
        lambda: patch.object(_regression, "fit_dependence", lambda *_: None),
        has_fit(lambda fit: fit.dependence is not None),
    ),
    "warps": Switch(
        lambda: patch.object(_warp, "_EVIDENCE_FOR_WARP", 1e30),
        has_fit(lambda fit: (fit.warp.power != 1).any()),
    ),
    "breadths": Switch(setting(_split, "SHARES", num_breadths=1)),
    "resting of losers": Switch(
        setting(_race, "RULES", rest=0.0), lambda choice: bool(choice.race.history.resting)
    ),
    "warm starts": Switch(
        setting(_race, "RULES", uses_warm_starts=False),
        lambda choice: choice.race.winner.previous is not None,
    ),
    "flattening of the prior": Switch(lambda: patch.object(_inference, "LEAST_PRIOR_POWER", 1.0)),
    "limit on trust in early fits": Switch(setting(_trust, "TRUST", usual=1e30)),
    "longer rounds once settled": Switch(setting(_rounds, "SCHEDULE", longest_stride=1)),
}


def measure(name, budget, seed, off):
    (problem, reference), choices, choose = build(name, seed), [], _fits.Fits.choose

    def watching(*arguments, **options):
        choices.append(choose(*arguments, **options))
        return choices[-1]

    options = {"max_simulations": budget, "seed": seed, "progress": False}
    with off(), patch.object(_fits.Fits, "choose", watching):
        start = time.process_time()
        run = infer(problem.simulator, problem.prior, problem.x_o, **options)
        seconds = time.process_time() - start
    draws = run.samples.flatten(0, 1).double()
    shift, ratio = (draws.mean(0) - problem.mean) / problem.sd, draws.std(0) / problem.sd
    loss = float((shift**2 + ratio**2 - 1 - 2 * ratio.log()).mean().sqrt())
    races = [choice for choice in choices if choice.race.winner is not None]
    return {
        "loss": loss if reference is None else quick_c2st(draws, reference),
        "seconds": seconds,
        "used": [key for key, switch in SWITCHES.items() if any(map(switch.is_used, races))],
        "mean_error": float(shift.abs().max()),
        "sd_ratios": [float(ratio.min()), float(ratio.max())],
        "checks": run.checks,
        "problems": run.problems,
    }


def describe(pairs):
    """The rise in the loss without the part, and where it is largest."""
    if not pairs:
        return "never used | "
    rises = {}
    for name, on, off in pairs:
        rises.setdefault(name, []).append(off["loss"] - on["loss"])
    every, worst = (
        [rise for own in rises.values() for rise in own],
        max(rises, key=lambda n: mean(rises[n])),
    )
    error = stdev(every) / len(every) ** 0.5 if len(every) > 1 else float("nan")
    return f"{mean(every):+.3f} ± {error:.3f} ({len(every)}) | `{worst}` {mean(rises[worst]):+.2f}"


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--switches", nargs="*", default=[""], help="parts of their names")
    parser.add_argument("--problems", nargs="+", choices=[*TASKS, *PROBLEMS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--budget", type=int, help="by default 1,000 for sbibm, or else 4,000")
    parser.add_argument("--output", type=Path, default=Path("output/ablation"))
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)

    def result(name, seed, key):
        budget = options.budget or BUDGETS.get(name, 4000)
        file = options.output / f"{name}-{budget}-{seed}-{''.join(filter(str.isalnum, key))}.json"
        if not file.exists():
            off = SWITCHES[key].off if key else nullcontext
            file.write_text(json.dumps(measure(name, budget, seed, off)))
        return json.loads(file.read_text())

    names = options.problems or [name for name in BUDGETS if name not in SERIES]
    whole = {run: result(*run, "") for run in product(names, options.seeds)}
    print("| Without | C2ST on sbibm (runs) | Most | Loss on exact problems (runs) | Most | Time |")
    print("|---|--:|---|--:|---|--:|")
    for key in (key for key in SWITCHES if any(part in key for part in options.switches)):
        pairs = [(run[0], on, result(*run, key)) for run, on in whole.items() if key in on["used"]]
        suites = [[pair for pair in pairs if (pair[0] in TASKS) == own] for own in (True, False)]
        ratio = sum(off["seconds"] for *_, off in pairs) / (
            sum(on["seconds"] for _, on, _ in pairs) or 1
        )
        print(f"| {key} | {' | '.join(map(describe, suites))} | {ratio:.2f}× |", flush=True)


if __name__ == "__main__":
    main()
