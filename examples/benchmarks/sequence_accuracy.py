"""Run `infer` with its defaults on series and long output whose posteriors are known.

    python examples/benchmarks/sequence_accuracy.py                  # 1,000 simulations, 3 seeds
    python examples/benchmarks/sequence_accuracy.py --budget 10000 --problems arma peak
    python examples/benchmarks/sequence_accuracy.py --method npe     # sbi's NPE with an embedding

A seed sets both the data and the run. Exact posteriors and runs are kept in --output, so that the
command resumes. The real data come from statsmodels.
"""

import argparse
import json
import warnings
from pathlib import Path
from statistics import median

import torch
from measuring import Stopwatch, report_warnings
from sequence_problems import LONG_OUTPUT, SERIES, exact_moments
from sequence_unseen import UNSEEN_LONG_OUTPUT, UNSEEN_SERIES

from torch_enkiabc import infer

SUITES = {
    "Series": SERIES,
    "Long output": LONG_OUTPUT,
    "Unseen series": UNSEEN_SERIES,
    "Unseen long output": UNSEEN_LONG_OUTPUT,
}
PROBLEMS = {name: each for suite in SUITES.values() for name, each in suite.items()}


def by_infer(simulator, prior, x_o, budget, seed):
    run = infer(simulator, prior, x_o, max_simulations=budget, seed=seed, progress=False)
    return run.samples.flatten(0, 1), run.problems, run.checks, str(run)


def by_npe(simulator, prior, x_o, budget, seed):
    """One round, with sbi's convolutional embedding. A value that the data lack is set to zero."""
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn
    from sbi.neural_nets.embedding_nets import CNNEmbedding
    from sbi.utils import BoxUniform

    torch.manual_seed(seed)
    is_image = x_o.ndim == 2 and min(x_o.shape) > 8

    def arrange(x):
        x = x.masked_fill(x_o.isnan(), 0.0).float()
        return x if is_image else x.reshape(len(x), len(x_o), -1).mT

    theta = prior.sample((budget,))
    x = arrange(simulator(theta))
    shape, channels = (x.shape[1:], 1) if is_image else (x.shape[2:], x.shape[1])
    network = posterior_nn(
        "nsf", embedding_net=CNNEmbedding(tuple(shape), channels), z_score_x="structured"
    )
    box = BoxUniform(prior.base_dist.low.float(), prior.base_dist.high.float())
    method = NPE(box, network, show_progress_bars=False).append_simulations(theta.float(), x)
    posterior = method.build_posterior(method.train())
    return posterior.sample((2000,), x=arrange(x_o[None]), show_progress_bars=False), (), {}, ""


METHODS = {"infer": by_infer, "npe": by_npe}


def measure(name, seed, options):
    problem = PROBLEMS[name]
    x_o, file = problem.data(seed), options.output / f"exact-{name}-{seed}.json"
    if not file.exists():
        file.write_text(json.dumps([each.tolist() for each in exact_moments(problem, x_o)]))
    mean, sd = torch.tensor(json.loads(file.read_text()))

    watch, method = Stopwatch(problem.model.simulate), METHODS[options.method]
    draws, problems, checks, account = method(
        watch.simulator, problem.prior, x_o, options.budget, seed
    )
    return {
        "seconds": watch.seconds,
        "shift": float(((draws.mean(0) - mean) / sd).abs().max()),
        "ratios": (draws.std(0) / sd).tolist(),
        "problems": problems,
        "checks": checks,
        "account": account,
    }


def describe(name, rows):
    shifts = [row["shift"] for row in rows]
    ratios = [ratio for row in rows for ratio in row["ratios"]]
    cells = [
        name,
        f"{median(shifts):.2f}, {max(shifts):.2f}",
        f"{min(ratios):.2f}–{max(ratios):.2f}",
        f"{sum(bool(row['problems']) for row in rows)} of {len(rows)}",
        f"{median(row['seconds'] for row in rows):.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--method", choices=METHODS, default="infer")
    parser.add_argument("--output", type=Path, default=Path("output/sequence"))
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # the table counts them

    print("| Problem | Shift: median, worst | SD ratio | Warned | CPU s |\n|---" + "|--:" * 4 + "|")
    everything = []
    for name in options.problems:
        for seed in options.seeds:
            file = options.output / f"{options.method}-{name}-{options.budget}-{seed}.json"
            if not file.exists():
                file.write_text(json.dumps(measure(name, seed, options)))
            everything.append(json.loads(file.read_text()) | {"name": name})
        print(describe(name, everything[-len(options.seeds) :]), flush=True)
    for label, suite in SUITES.items():
        if rows := [row for row in everything if row["name"] in suite]:
            print(describe(label, rows))
    report_warnings([(row["shift"], row["ratios"], row["problems"]) for row in everything])


if __name__ == "__main__":
    main()
