import importlib
import sys

KERNEL = """
from torch_enkiabc._runtime._compile import compiled

from .middle import constant


@compiled
def kernel():
    return constant()
"""
HELPER = "import numba\n\n@numba.njit\ndef constant():\n    return {}\n"


def test_a_changed_helper_is_compiled_anew_and_an_unchanged_one_is_not(tmp_path, monkeypatch):
    from torch_enkiabc._runtime._compile import source_digest

    package = tmp_path / "upgraded"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "kernels.py").write_text(KERNEL)
    (package / "middle.py").write_text("from .helpers import constant\n")
    monkeypatch.syspath_prepend(tmp_path)

    def in_a_new_session(value):
        (package / "helpers.py").write_text(HELPER.format(value))
        source_digest.cache_clear()
        try:
            kernel = importlib.import_module("upgraded.kernels").kernel
            return kernel(), kernel.stats.cache_hits.total()
        finally:
            for name in [name for name in sys.modules if name.startswith("upgraded")]:
                del sys.modules[name]

    assert [in_a_new_session(value) for value in (1, 1, 20)] == [(1, 0), (1, 1), (20, 0)]
