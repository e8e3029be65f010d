"""Heavy libraries load only when needed, and imports between the packages run one way."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_enkiabc

PACKAGE = Path(torch_enkiabc.__file__).parent
LOADED_ON_DEMAND = {"sbi", "numba", "matplotlib", "arviz", "scipy", "pandas", "dask", "loky"}
MAY_IMPORT = {
    "kalman": set(),
    "simulation": set(),
    "estimators": {"kalman", "simulation"},
    "sampling": {"estimators", "kalman", "simulation"},
    "tuning": {"sampling", "estimators", "kalman", "simulation"},
    "models": {"simulation"},
    "plots": {"tuning", "sampling", "estimators", "kalman", "simulation"},
}


def imported_names(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def parts_used_by(paths):
    """The subpackages, top-level public names and integrations that some files import."""
    names = [name.split(".") for path in paths for name in imported_names(path)]
    inside = {name[1] for name in names if name[0] == "torch_enkiabc" and name[1:]}
    integrations = {name[0] for name in names if name[0].startswith("torch_enkiabc_")}
    return {name for name in inside if not name.startswith("_")} | integrations


def test_importing_loads_no_heavy_or_optional_library():
    script = "import sys; from torch_enkiabc import *; import torch_enkiabc.models; "
    loaded = subprocess.check_output([sys.executable, "-c", script + "print(*sys.modules)"])
    assert "torch_enkiabc.estimators" in loaded.decode().split()
    assert LOADED_ON_DEMAND.isdisjoint(loaded.decode().split())


def test_every_subpackage_has_a_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("name", MAY_IMPORT)
def test_imports_run_one_way(name):
    assert parts_used_by((PACKAGE / name).rglob("*.py")) <= MAY_IMPORT[name] | {name}


def test_shared_helpers_import_no_subpackage():
    assert parts_used_by(PACKAGE.glob("_[!_]*.py")) == set()


def test_the_search_finds_known_imports():
    assert {"kalman", "simulation"} <= parts_used_by((PACKAGE / "estimators").glob("*.py"))
