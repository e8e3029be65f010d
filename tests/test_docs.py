"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import ast
import re
import sys
from importlib import import_module
from types import ModuleType

import pytest
import torch

from tests.markdown import PAGES, ROOT, anchors, python_blocks, relative_links
from torch_enkiabc._runtime._random import seeded_everywhere

PACKAGES = [
    f"torch_enkiabc{part}" for part in ("", ".extend", ".models", ".plots", "_sbi", "_pyro")
]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_blocks(page, namespace):
    for block in python_blocks(page):
        # The padding makes a traceback point at the page's own lines.
        exec(compile("\n" * block.lines_above + block.source, str(page), "exec"), namespace)


def broken_links(page):
    broken = []
    for link in relative_links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        needs_heading = anchor and target.suffix == ".md"
        if not target.exists() or (needs_heading and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = ModuleType("__main__")  # as a reader's script is: workers get its functions by value
    monkeypatch.setitem(sys.modules, "__main__", script)
    with seeded_everywhere(0):
        run_blocks(page, vars(script))
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_readme_links_to_every_page():
    readme, *pages = PAGES
    linked = {ROOT / link.partition("#")[0] for link in relative_links(readme)}
    assert [name_of(page) for page in pages if page not in linked] == []


def test_the_site_has_every_page_and_package():
    listed = set(re.findall(r"([\w./-]+)\.md$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE))
    pages = {"index", *(name_of(page)[len("docs/") : -len(".md")] for page in PAGES[1:])}
    tasks = ["inferring", "simulating", "checking", "sampling", "estimating"]
    assert listed == pages | {f"api/{name}" for name in (*PACKAGES, *tasks)}


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_has_an_example(package):
    """pytest runs the examples themselves, as doctests."""
    module = import_module(package)
    texts = {name: getattr(module, name).__doc__ for name in module.__all__ if name[0] != "_"}
    assert [name for name, text in texts.items() if ">>> " not in (text or "")] == []


def test_the_warnings_are_quoted_as_the_code_gives_them():
    trees = [ast.parse(path.read_bytes()) for path in (ROOT / "torch_enkiabc").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    texts = "\n".join(node.value for node in nodes if isinstance(node.value, str))
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    quotes = re.findall(r'"([^"\n]+)"', re.sub(r"`[^`\n]*`", "", page))
    assert quotes
    assert [quote for quote in quotes if quote not in texts] == []


def test_a_broken_page_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n[a](#a-title) [b](#other) [c](gone.md) [d](https://example.org)\n"
        "```python\nx = 0\n```\n```py\nnot run\n```\n```python\n1 / x\n```\n"
    )
    assert broken_links(page) == ["#other", "gone.md"]
    with pytest.raises(ZeroDivisionError):
        run_blocks(page, {})
