import pytest

from torch_enkiabc.kalman import _fast_path


@pytest.fixture(params=["compiled", "torch"])
def backend(request, monkeypatch):
    """Run a test through the CPU kernels, and again through the path that devices take."""
    if request.param == "torch":
        monkeypatch.setattr(_fast_path, "applies", lambda members: False)
    return request.param
