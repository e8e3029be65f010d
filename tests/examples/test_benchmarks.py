"""The comparison's scores, simulators and command line."""

import csv
import math
from importlib import import_module

import pytest
import torch
from scipy.stats import norm

from tests.markdown import ROOT, python_blocks

BENCHMARKS = ROOT / "examples" / "benchmarks"
PAGE = ROOT / "docs" / "benchmarks.md"


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield lambda name: import_module(f"comparison.{name}")


def test_scores_of_a_known_shift(part):
    reference, draws = torch.randn(2000, 2), torch.randn(2000, 2) + torch.tensor([1.0, 0.0])
    assert part("scores").c2st(draws, reference) == pytest.approx(norm.cdf(0.5), abs=0.03)
    assert part("scores").mean_error(draws, reference) == pytest.approx(0.5**0.5, abs=0.09)


def test_slcp_has_its_stated_moments(part):
    theta = torch.tensor([1.0, -2.0, 1.2, -0.8, 0.5])
    points = part("simulators").slcp(theta.expand(10_000, 5)).flatten(0, 1)
    assert points.mean(0).tolist() == pytest.approx([1, -2], abs=0.03)
    assert points.std(0).tolist() == pytest.approx([1.44, 0.64], rel=0.015)
    assert points.T.corrcoef()[0, 1] == pytest.approx(math.tanh(0.5), abs=0.016)


def test_two_moons_is_a_half_circle_about_a_folded_centre(part):
    points = part("simulators").two_moons(torch.tensor([-0.5, 0.1]).expand(10_000, 2))
    offsets = points - torch.tensor([0.25 - 0.4 / 2**0.5, 0.6 / 2**0.5])
    assert offsets.norm(dim=1).mean() == pytest.approx(0.1, abs=4e-4)
    assert offsets[:, 0].min() > -1e-6


def test_a_users_task_is_scored_and_an_interrupted_file_resumes(run_example, tmp_path):
    (tmp_path / "task.py").write_text(
        python_blocks(ROOT / "docs/appendix/measurements.md", "py")[0].source
    )
    command = "--tasks task.py:my_task --methods IEnKIABC --budgets 1500000 --output . --seeds 1"
    run_example("benchmarks/compare.py", command)
    results = tmp_path / "results.csv"
    first = results.read_text()
    results.write_text(first + "my_task,IEnKIABC,15")
    run_example("benchmarks/compare.py", command + " 2")
    rows = list(csv.DictReader(results.read_text().splitlines()))
    assert results.read_text().startswith(first)
    assert [row["seed"] for row in rows] == ["1", "2"]
    assert all(float(row["c2st"]) < 0.54 and float(row["mean_error"]) < 0.15 for row in rows)
    assert len(list(tmp_path.glob("benchmark_*.png"))) == 2


@pytest.mark.parametrize("arguments", ["--tasks nothing", "--tasks ma2 --methods nothing"])
def test_a_wrong_name_is_refused_before_any_run(arguments, run_example, capsys):
    with pytest.raises(SystemExit):
        run_example("benchmarks/compare.py", arguments)
    assert "'nothing'" in capsys.readouterr().err


def test_the_manual_shows_the_published_runs(part):
    rows = part("results").read_rows(part("command").PUBLISHED)
    assert part("report").short_table(rows) in PAGE.read_text(encoding="utf-8")
