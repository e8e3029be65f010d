"""MkDocs hooks for the files that docs/ lacks: the home page, the reference and the notebook."""

import base64
import posixpath
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import griffe
import jupytext
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|(?<=\]\()(?P<target>[^)\s:]+)(?=\))", re.DOTALL)
_CODE_OR_INDENT = re.compile(r"(?P<code>^```.*?^```)|^   (?=\S)", re.DOTALL | re.MULTILINE)
_MAIN = "torch_enkiabc"
# The main package's names get a page for each task, by the subpackage that defines them.
_TASKS = {
    "inferring": ("Infer parameters", ("inferring", "emulation", "hierarchy")),
    "simulating": ("Describe a simulator", ("simulation", "programs")),
    "checking": ("Check a model or a fit", ("checking",)),
    "sampling": ("Tune and sample", ("sampling", "tuning")),
    "estimating": ("Estimate a likelihood", ("estimators", "kalman")),
}
_TITLES = {
    "torch_enkiabc.plots": "Plot",
    "torch_enkiabc.models": "Use a ready model",
    "torch_enkiabc.extend": "Extend the library",
    "torch_enkiabc_sbi": "Work with sbi",
    "torch_enkiabc_pyro": "Work with Pyro",
}
_DOWNLOAD = "[Download this page as a notebook](tutorial.ipynb)."


def on_files(files: Files, config: MkDocsConfig) -> Files:
    texts = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    texts |= {file.src_uri: file.content_string for file in files.documentation_pages()}
    shown: set[Path] = set()
    for uri, text in texts.items():
        text = _for_site(text, uri, shown)
        if (old := files.get_file_from_path(uri)) is not None:
            files.remove(old)
        files.append(File.generated(config, uri, content=text))
    shown |= {each for path in shown if path.is_dir() for each in _scripts_in(path)}
    made = {_source_uri(path): _source_page(path) for path in shown}
    made |= {uri: _reference_page(uri) for uri in re.findall(r"api/[\w.]+", str(config.nav))}
    made["tutorial.ipynb"] = _notebook(DOCS / "tutorial.md")
    for uri, text in made.items():
        files.append(File.generated(config, uri, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri == "tutorial.md":
        return markdown.replace("\n", f"\n\n{_DOWNLOAD}\n", 1)
    if page.file.src_uri.startswith("source/"):
        page.meta["search"] = {"exclude": True}
    return markdown


def _map_links(text: str, change: Callable[[str], str]) -> str:
    return _CODE_OR_LINK.sub(lambda match: change(match[0]) if match["target"] else match[0], text)


def _for_site(text: str, uri: str, shown: set[Path]) -> str:
    """A link that leaves docs/ goes to a page that shows its file, which joins `shown`."""
    folder = ROOT if uri == "index.md" else (DOCS / uri).parent

    def change(link: str) -> str:
        name, mark, anchor = link.partition("#")
        path = (folder / name).resolve()
        if not name or not path.exists():  # MkDocs reports a broken link
            return link
        if path == ROOT / "README.md":
            target = "index.md"
        elif path.is_relative_to(DOCS):
            target = path.relative_to(DOCS).as_posix()
        else:
            shown.add(path)
            target, mark, anchor = _source_uri(path), "", ""
        return posixpath.relpath(target, posixpath.dirname(uri) or ".") + mark + anchor

    # GitHub takes three spaces as part of a numbered item, and Python-Markdown only four.
    text = _CODE_OR_INDENT.sub(lambda match: match[0] if match["code"] else "    ", text)
    return _map_links(text, change)


def _source_uri(path: Path) -> str:
    return f"source/{path.relative_to(ROOT).as_posix()}.md"


def _scripts_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.py"))


def _source_page(path: Path) -> str:
    if path.is_dir():
        links = (f"- [{each.name}]({path.name}/{each.name}.md)" for each in _scripts_in(path))
        body = "\n".join(links)
    else:
        language = "python" if path.suffix == ".py" else "text"
        body = f"````{language}\n{path.read_text(encoding='utf-8')}````"
    return f"# {path.relative_to(ROOT).as_posix()}\n\n{body}\n"


def _reference_page(uri: str) -> str:
    page = posixpath.basename(uri).removesuffix(".md")
    if page == _MAIN:
        return _index_page()
    package = _MAIN if page in _TASKS else page
    title = _TASKS[page][0] if page in _TASKS else _TITLES[page]
    entries = [f"::: {package}.{name}" for name in _names_on(page)]
    return "\n\n".join([f"# {title}", f"Import these from `{package}`.", *entries])


def _index_page() -> str:
    parts = ["# All names"]
    for page, title in ({task: title for task, (title, _) in _TASKS.items()} | _TITLES).items():
        package = _MAIN if page in _TASKS else page
        rows = [
            f"| [`{name}`]({page}.md#{package}.{name}) | {first_line} |"
            for name, first_line in _names_on(page).items()
        ]
        parts += [f"## {title}", "\n".join([f"| `{package}` | |", "|---|---|", *rows])]
    return "\n\n".join(parts)


def _names_on(page: str) -> dict[str, str]:
    """Each name with its docstring's first line, functions first."""
    found = {}
    module = _packages()[_MAIN if page in _TASKS else page]
    for name in sorted(map(str, module.exports), key=lambda name: (name[0].isupper(), name)):
        if name[0] != "_":
            target = module[name].final_target if module[name].is_alias else module[name]
            if page not in _TASKS or _task_of(target.path) == page:
                found[name] = target.docstring.lines[0].replace("|", r"\|")
    return found


def _task_of(path: str) -> str:
    for task, (_, subpackages) in _TASKS.items():
        if path.split(".")[1] in subpackages:
            return task
    raise ValueError(f"{path} belongs to no page of the reference. Add its subpackage to _TASKS.")


@cache
def _packages() -> Any:
    """Read from the source, so that building the site needs neither torch nor sbi."""
    loader = griffe.GriffeLoader(search_paths=[ROOT, ROOT / "integrations"], allow_inspection=False)
    for package in (_MAIN, *(name for name in _TITLES if "." not in name)):
        loader.load(package)
    return loader.modules_collection


def _notebook(page: Path) -> str:
    """It stands alone once downloaded: pictures are attached, and links to pages become text."""
    notebook = jupytext.read(page)
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata = {"kernelspec": kernel}
    for cell in notebook.cells:
        if cell.cell_type != "markdown":
            continue
        for name in re.findall(r"!\[[^\]]*\]\(([^):]+\.png)\)", cell.source):
            data = base64.b64encode((page.parent / name).read_bytes()).decode()
            cell.setdefault("attachments", {})[Path(name).name] = {"image/png": data}
            cell.source = cell.source.replace(f"]({name})", f"](attachment:{Path(name).name})")
        cell.source = re.sub(r"\[([^\]]+)\]\([^):\s]+\)", r"\1", cell.source)
    return jupytext.writes(notebook, fmt="ipynb")
