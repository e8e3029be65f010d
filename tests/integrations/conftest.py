import pytest
import torch

from tests.integrations.problems import PRIOR, simulator


@pytest.fixture(autouse=True)
def seeded_in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # sbi's trainers write logs
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="session")
def simulations():
    with torch.random.fork_rng([]):
        torch.manual_seed(1)
        theta = PRIOR.sample((2000,))
        return theta, simulator(theta)


@pytest.fixture(scope="session")
def train(simulations, tmp_path_factory):
    """Train one of sbi's trainers with a single Gaussian, which is exact for this problem."""
    from sbi.neural_nets import MDNConfig

    def train(trainer):
        with pytest.MonkeyPatch.context() as patch, torch.random.fork_rng([]):
            patch.chdir(tmp_path_factory.mktemp("sbi"))
            torch.manual_seed(2)
            inference = trainer(PRIOR, MDNConfig(num_components=1), show_progress_bars=False)
            inference.append_simulations(*simulations)
            return inference, inference.train(learning_rate=3e-3, stop_after_epochs=3)

    return train
