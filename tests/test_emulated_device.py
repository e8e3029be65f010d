"""The emulated device must catch what CUDA would, or the tests that run on it prove nothing."""

import copy
import pickle

import numpy as np
import pytest
import torch

from tests.emulated_device import DEVICE, DeviceMismatch, emulation

MISMATCHES = {
    "add": lambda x: x + torch.ones(3),
    "matmul": lambda x: x @ torch.eye(3),
    "solve": lambda x: torch.linalg.solve_triangular(torch.eye(3), x, upper=True),
    "cat": lambda x: torch.cat([x, torch.ones(1, 3)]),
    "stack_of_scalars": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "where": lambda x: torch.where(torch.ones(3, 3, dtype=torch.bool), x, 0.0),
    "gather": lambda x: x.gather(0, torch.zeros(1, 3, dtype=torch.int64)),
    "device_index_of_host_tensor": lambda x: torch.ones(3)[x[0].long()],
    "host_values_in_masked_write": lambda x: x.__setitem__(x[0] > 0, torch.ones(3, 3)),
    "host_accumulator": lambda x: torch.zeros(()).add_(x.sum()),
    "generator": lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
}

ALLOWED = {
    "host_scalar": lambda x: x * torch.tensor(2.0),
    "host_indices": lambda x: x[torch.tensor([2, 0])][:, [1, 0]][np.array([1])],
    "python_data": lambda x: x + torch.tensor([1.0, 2, 3], device=x.device) * x.new_tensor(2),
    "as_tensor": lambda x: torch.as_tensor(x, dtype=torch.float64, device=x.device),
    "factories": lambda x: torch.eye(3, device=x.device) + torch.arange(3, device=x.device) + x,
    "masked_write": lambda x: x.__setitem__(x > 3, -1.0) or x,
    "write_through_view": lambda x: x[1].mul_(2) @ x,
    "change_of_shape_in_place": lambda x: x.unsqueeze_(0) + 1,
    "algebra": lambda x: torch.linalg.cholesky(x @ x.mT + 1 + x.diag().diag()).inverse(),
    "copies": lambda x: pickle.loads(pickle.dumps(copy.deepcopy(x))),
    "distribution": lambda x: torch.distributions.Gamma(x + 1, 2.0).log_prob(x + 1),
    "gradient": lambda x: torch.autograd.grad(x.requires_grad_().square().sum(), x)[0],
}

SYNCHRONISATIONS = {
    "item": lambda x: x.sum().item(),
    "bool": lambda x: bool(x.any()),
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu(),
    "mask": lambda x: x[x > 0],
    "nonzero": lambda x: x.nonzero(),
    "checked_cholesky": lambda x: torch.linalg.cholesky(x.diag().diag()),
}


@pytest.mark.parametrize("name", MISMATCHES)
def test_mixing_devices_raises(name):
    MISMATCHES[name](torch.ones(3, 3))
    with emulation(), pytest.raises(DeviceMismatch):
        MISMATCHES[name](torch.ones(3, 3, device=DEVICE))


def test_numpy_needs_a_copy_to_the_host():
    with emulation(), pytest.raises(TypeError, match="cpu"):
        np.asarray(torch.ones(3, device=DEVICE))


@pytest.mark.parametrize("name", ALLOWED)
def test_what_cuda_allows_gives_the_cpus_values(name):
    values = torch.arange(9.0).reshape(3, 3)
    with emulation():
        result = ALLOWED[name](values.to(DEVICE))
        assert result.device == DEVICE
        result = result.cpu()
    torch.testing.assert_close(result, ALLOWED[name](values))


@pytest.mark.parametrize("name", SYNCHRONISATIONS)
def test_synchronisations_are_counted(name):
    with emulation() as synchronisations:
        x = (torch.ones(3, 3, device=DEVICE) * 2).where(torch.tensor(True), 0.0)
        assert synchronisations.total() == 0
        SYNCHRONISATIONS[name](x)
    assert synchronisations.total() == 1
