"""Check that a block leaves the process as it found it."""

import random
from contextlib import contextmanager

import numpy as np
import torch


def _snapshot():
    _, key, *position = np.random.get_state()
    return {
        "torch generator": torch.get_rng_state().numpy().tobytes(),
        "CUDA generators": [state.tolist() for state in torch.cuda.get_rng_state_all()],
        "NumPy generator": (key.tobytes(), position),
        "Python generator": random.getstate(),
        "default dtype": torch.get_default_dtype(),
        "threads": torch.get_num_threads(),
        "gradient mode": torch.is_grad_enabled(),
    }


@contextmanager
def unchanged_global_state():
    before = _snapshot()
    yield
    changed = [name for name, value in _snapshot().items() if value != before[name]]
    assert not changed, f"changed: {changed}"
