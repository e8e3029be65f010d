import gc
import os
from contextlib import contextmanager

import pytest
import torch
from hypothesis import settings

from tests import emulated_device

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
# Test problems are small, and the test processes already fill the cores.
torch.set_num_threads(1)
# Hypothesis times garbage collection in a callback, which would swallow a child's Ctrl-C.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=gc.callbacks.clear)


@contextmanager
def _using(name):
    if name == "emulated":
        with emulated_device.emulation():
            yield emulated_device.DEVICE
    else:
        yield torch.empty(0, device=name).device


@pytest.fixture
def second_device(request):
    """The device that --device names: by default an emulated one, which obeys CUDA's rules."""
    with _using(request.config.getoption("device")) as device:
        yield device


@pytest.fixture(params=["cpu", "second_device"])
def device(request):
    """Run a test on the CPU, and again on the second device."""
    return torch.device("cpu") if request.param == "cpu" else request.getfixturevalue(request.param)


@pytest.fixture
def dask_executor(tmp_path):
    """Of a real cluster, with two local worker processes."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client.get_executor()


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="emulated",
        help="the second device that tests run on, besides the CPU: emulated (default) or cuda",
    )
