import pytest
import torch

from tests.examples.conftest import EXAMPLES


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    with torch.random.fork_rng():
        yield __import__("device_check")


@pytest.mark.parametrize("name", ["closed_form", "stochastic", "emulator"])
def test_a_second_device_agrees(name, script, second_device, capsys):
    arguments = f"--device {second_device} --batch 24 --turns 1 --only {name}"
    assert script.main(arguments.split()) == 0
    assert "agrees" in capsys.readouterr().out


@pytest.mark.parametrize("comparison", ["same_values", "same_means", "same_posterior"])
def test_a_wrong_device_fails(comparison, script, monkeypatch, capsys):
    def shifted_on_the_second_call(device, batch):
        shift = shifts.pop(0)
        return lambda: torch.linspace(-1, 1, 1000)[:, None] + shift

    shifts = [0.0, 0.2]
    monkeypatch.setitem(
        script.CASES, "infer", (shifted_on_the_second_call, getattr(script, comparison))
    )
    assert script.main(["--device", "cpu", "--only", "infer"]) == 1
    assert "DIFFERS" in capsys.readouterr().out
