"""The paper's scripts run at a tiny size, and their tables hold what theory says they must."""

import csv
import math

import pytest

from tests.lotka_volterra import particle_log_likelihood


@pytest.fixture
def run_script(run_example, tmp_path):
    """Runs a script, and returns the rows of its tables: for each label, its cells in each."""

    def run(name, arguments, figures):
        output = run_example(f"paper/{name}", f"{arguments} --output .")
        assert sorted(path.stem for path in tmp_path.glob("*.png")) == figures
        rows = {}
        for line in output.splitlines():
            if line.startswith("|"):
                label, *cells = (cell.strip() for cell in line.split("|")[1:-1])
                rows.setdefault(label, []).append(cells)
        return rows

    return run


def test_gaussian_errors(run_script, tmp_path):
    figures = ["paper_gaussian", "paper_gaussian_appendix"]
    rows = run_script("gaussian_errors.py", "--repeats 5", figures)
    assert float(rows["ABC"][0][-1]) > 100 * float(rows["SL"][0][-1])
    assert len({*rows["rIEnKI-ABC"][1], *rows["aIEnKI-ABC"][0]}) == 1  # whatever T is
    with (tmp_path / "gaussian_errors.csv").open() as file:
        errors = [row for row in csv.DictReader(file) if row["method"] in ("SL", "rIEnKI-ABC")]
    assert {int(row["size"]) for row in errors} == {10, 50, 100, 200}
    for row in errors:
        # At the mean, the error is that of a log SD from M draws, with variance about 1 / 2M.
        sd = 1 / math.sqrt(2 * int(row["size"]))
        assert abs(float(row["bias"])) < 4 * sd / math.sqrt(5)
        assert 0.25 * sd < float(row["rmse"]) < 2.5 * sd


def test_lotka_volterra_noise(run_script):
    rows = run_script("lotka_volterra_noise.py", "--repeats 2", ["paper_lotka_volterra"])
    means = {name: float(rows[name][1][1]) for name in ("PF", "sEnKF", "ABC")}  # at ε = 10
    assert means["PF"] == pytest.approx(particle_log_likelihood(10), abs=4)
    assert means["sEnKF"] == pytest.approx(particle_log_likelihood(10), abs=2)
    assert means["ABC"] < -150


def test_lotka_volterra_mcmc(run_script):
    arguments = "--steps 16 --warmup 1 --chains 2"
    rows = run_script("lotka_volterra_mcmc.py", arguments, ["paper_posteriors"])
    assert [cells[0] for cells in rows["ABC"]] == ["<50", "<50"]
    for cells in rows["sEnKF"]:
        assert float(cells[4].split()[0]) == pytest.approx(0.98, abs=0.15)


def test_synthetic_stability(run_script):
    rows = run_script("synthetic_stability.py", "--repeats 4 --cap 20000", ["paper_synthetic"])
    assert float(rows["SL"][0][-1]) == pytest.approx(float(rows["rIEnKI-ABC"][0][-1]), abs=0.5)
    assert set(rows["Cholesky"][0]) == {"0%"}
