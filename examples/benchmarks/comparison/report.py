"""Tables of the results, and plots of accuracy against time and against simulations."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, median

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .results import Row
from .rivals import RIVALS

_RIVAL_COLOURS = ["#d55e00", "#e69f00", "#8c2d04", "#cc79a7", "#777777"]
_OUR_COLOURS = ["#0072b2", "#56b4e9", "#009e73", "#332288", "#000000", "#999933"]


def _groups(rows: Sequence[Row]) -> dict[str, dict[str, list[list[Row]]]]:
    """By task, then method (ours first), then rising budget; the innermost list is the seeds."""
    nested = {row.task: defaultdict(lambda: defaultdict(list)) for row in rows}
    for row in sorted(rows, key=lambda row: (row.method in RIVALS, row.method, row.budget)):
        nested[row.task][row.method][row.budget].append(row)
    return {
        task: {method: list(budgets.values()) for method, budgets in methods.items()}
        for task, methods in nested.items()
    }


def _mean(seeds: Sequence[Row], column: str) -> float:
    return mean(getattr(row, column) for row in seeds)


def table(rows: Sequence[Row]) -> str:
    """Markdown, with means over the seeds and C2ST's range."""
    lines = [
        "| Task | Method | Simulations | Seeds | C2ST | Mean error | CPU s | Of which training |",
        "|---|---|--:|--:|---|--:|--:|--:|",
    ]
    for task, methods in _groups(rows).items():
        for method, budgets in methods.items():
            for seeds in budgets:
                scores = sorted(row.c2st for row in seeds)
                spread = f" ({scores[0]:.2f}–{scores[-1]:.2f})" if len(seeds) > 1 else ""
                training = _mean(seeds, "training_cpu_seconds")
                simulations = float(f"{_mean(seeds, 'simulations'):.2g}")
                cells = [
                    task,
                    method,
                    f"{simulations:,.0f}",
                    str(len(seeds)),
                    f"{mean(scores):.3f}{spread}",
                    f"{_mean(seeds, 'mean_error'):.2f}",
                    f"{_mean(seeds, 'cpu_seconds'):.1f}",
                    f"{training:.1f}" if training else "",
                ]
                lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def short_table(rows: Sequence[Row]) -> str:
    """Markdown: `infer` against the most accurate rival at each budget, and our best chain."""
    lines = [
        "| Task | `infer`, 1,000 | Best rival | SNL's time ÷ ours | `infer`, 10,000 | Best rival "
        "| Our best chain |",
        "|---|--:|---|--:|--:|---|---|",
    ]
    ratios = []
    for task, methods in _groups(rows).items():
        runs = {(each[0].method, each[0].budget): each for own in methods.values() for each in own}
        ratio = ""
        if {("SNL", 1000), ("infer", 1000)} <= runs.keys():
            theirs, own = (_mean(runs[name, 1000], "cpu_seconds") for name in ("SNL", "infer"))
            ratios.append(theirs / own)
            ratio = f"{ratios[-1]:.0f}"
        chains = [each for (name, _), each in runs.items() if name not in (*RIVALS, "infer")]
        cells = [*_at_budget(runs, 1000), ratio, *_at_budget(runs, 10_000), _most_accurate(chains)]
        lines.append(f"| `{task}` | {' | '.join(cells)} |")
    if ratios:
        lines.append(f"| Median | | | {median(ratios):.0f} | | | |")
    return "\n".join(lines)


def _at_budget(runs: dict[tuple[str, int], list[Row]], budget: int) -> tuple[str, str]:
    """The C2ST of `infer`, and of its best rival."""
    ours = runs.get(("infer", budget))
    rivals = [runs[name, budget] for name in RIVALS if (name, budget) in runs]
    return _c2st(ours) if ours else "", _most_accurate(rivals)


def _most_accurate(runs: Sequence[list[Row]]) -> str:
    best = min(runs, key=lambda seeds: _mean(seeds, "c2st"), default=None)
    return f"{best[0].method} {_c2st(best)}" if best else ""


def _c2st(seeds: Sequence[Row]) -> str:
    return f"{_mean(seeds, 'c2st'):.2f}"


def _styles(rows: Sequence[Row]) -> dict[str, dict[str, str]]:
    ours = dict.fromkeys(row.method for row in rows if row.method not in RIVALS)
    return {
        method: {"color": colours[index % len(colours)], "marker": marker}
        for methods, colours, marker in ((ours, _OUR_COLOURS, "o"), (RIVALS, _RIVAL_COLOURS, "^"))
        for index, method in enumerate(methods)
    }


def _figure(rows: Sequence[Row], cost: str, label: str) -> Figure:
    groups, styles, handles = _groups(rows), _styles(rows), {}
    num_columns = min(3, len(groups))
    num_rows = -(-len(groups) // num_columns)
    size = max(6.5, 3.3 * num_columns), 2.6 * num_rows + 0.9
    figure = Figure(figsize=size, layout="constrained")
    for index, (task, methods) in enumerate(groups.items()):
        axes = figure.add_subplot(num_rows, num_columns, index + 1)
        axes.axhline(0.5, color="0.8", linewidth=1)
        for method, budgets in methods.items():
            runs = [row for seeds in budgets for row in seeds]
            costs, scores = [getattr(row, cost) for row in runs], [row.c2st for row in runs]
            axes.scatter(costs, scores, s=9, alpha=0.45, linewidths=0, **styles[method])
            means = ([_mean(seeds, column) for seeds in budgets] for column in (cost, "c2st"))
            (handles[method],) = axes.plot(*means, **styles[method])
        axes.set(title=task, xscale="log", xlabel=label, ylim=(0.46, 1.03))
        axes.set_ylabel("" if index % num_columns else "C2ST (0.5 is best)")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.spines[["top", "right"]].set_visible(False)
    shown = [method for method in styles if method in handles]
    figure.legend(
        [handles[method] for method in shown],
        shown,
        loc="outside lower center",
        ncols=max(4, 2 * num_columns - 1),
        frameon=False,
    )
    return figure


def plot(rows: Sequence[Row], folder: Path) -> None:
    """Small marks are single runs, and large ones their means."""
    num_budgets = Counter(task for task, _ in {(row.task, row.budget) for row in rows})
    rows = [row for row in rows if num_budgets[row.task] > 1] or rows  # one budget makes no curve
    # A device's work is not in the process's CPU time.
    on_cpu = all(row.device == "cpu" for row in rows)
    clock = ("cpu_seconds", "CPU seconds") if on_cpu else ("wall_seconds", "Wall seconds")
    for name, cost in {"time": clock, "simulations": ("simulations", "Simulations")}.items():
        _figure(rows, *cost).savefig(folder / f"benchmark_{name}.png", dpi=100)
