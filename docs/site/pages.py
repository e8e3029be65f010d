"""MkDocs hooks for the files that docs/ lacks: the home page, the reference and the notebook."""

import ast
import base64
import posixpath
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jupytext
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|(?<=\]\()(?P<target>[^)\s:]+)(?=\))", re.DOTALL)
_DOWNLOAD = "[Download this page as a notebook](tutorial.ipynb)."


def on_files(files: Files, config: MkDocsConfig) -> Files:
    texts = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    texts |= {file.src_uri: file.content_string for file in files.documentation_pages()}
    shown: set[Path] = set()
    for uri, text in texts.items():
        text = _for_site(text, ROOT if uri == "index.md" else DOCS, shown)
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


def _for_site(text: str, folder: Path, shown: set[Path]) -> str:
    """A link that leaves docs/ goes to a page that shows its file, which joins `shown`."""

    def change(link: str) -> str:
        name, mark, anchor = link.partition("#")
        path = (folder / name).resolve()
        if not name or not path.exists():  # MkDocs reports a broken link
            return link
        if path == ROOT / "README.md":
            return f"index.md{mark}{anchor}"
        if path.is_relative_to(DOCS):
            return f"{path.relative_to(DOCS).as_posix()}{mark}{anchor}"
        shown.add(path)
        return _source_uri(path)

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
    """Read from the source, so that building the site needs neither torch nor sbi."""
    package = posixpath.basename(uri).removesuffix(".md")
    folder = ROOT / "integrations" if package.startswith("torch_enkiabc_") else ROOT
    path = folder / package.replace(".", "/")
    source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    tree = ast.parse(source.read_text(encoding="utf-8"))
    (names,) = (
        ast.literal_eval(node.value)
        for node in tree.body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    entries = [f"::: {package}.{name}" for name in sorted(names, key=str.lower) if name[0] != "_"]
    return "\n\n".join([f"# {package}", ast.get_docstring(tree) or "", *entries])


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
