"""The teaching scripts run, at a small size where they have one, and find the right answer."""

import re

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def column(output, name, index):
    """One figure from each summary row that starts with `name`."""
    return [float(row.split()[index]) for row in re.findall(rf"^{name} +(.+)", output, re.M)]


def test_demo(run_example, tmp_path):
    output = run_example("demo.py", "--max-simulations 400 --min-ess 10")
    assert column(output, "predator_death", 1) == pytest.approx([0.588, 0.588], abs=0.06)
    assert (tmp_path / "output/demo.png").exists()


def test_tristan_da_cunha(run_example, tmp_path):
    output = run_example("tristan_da_cunha.py", "--max-simulations 300 --num-samples 30")
    assert column(output, "recovery", 0) == pytest.approx([0.28] * 2, abs=0.08)
    assert len(list(tmp_path.glob("output/tristan_*.png"))) == 3


def test_sbi_comparison(run_example, tmp_path):
    output = run_example("sbi_comparison.py", "--simulations 200 --samples 200 --epochs 2")
    assert column(output, "IEnKI-ABC", 0)[0] < 0.6  # C2ST, whose error here is 0.025
    assert (tmp_path / "output/sbi_comparison.png").exists()


def test_pyro_hierarchical(run_example):
    output = run_example("pyro_hierarchical.py", "--samples 100")
    assert column(output, r"rate\[4\]", 0) == pytest.approx([0.7], abs=0.2)


def test_own_network(run_example):
    output = run_example("own_network.py")
    assert column(output, "decay", 0) == pytest.approx([0.3], abs=3 * column(output, "decay", 1)[0])


def test_local_kalman(run_example):
    output = run_example("local_kalman.py")
    assert output.splitlines()[1].startswith("local, pooled")
    assert column(output, "growth", 1) == pytest.approx([2.5], abs=0.2)
