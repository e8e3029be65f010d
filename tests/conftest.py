import os

import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
# Test problems are small, and the test processes already fill the cores.
torch.set_num_threads(1)
