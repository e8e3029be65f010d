"""Read the code blocks and links of the README and the pages under docs/."""

import re
import textwrap
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


class CodeBlock(NamedTuple):
    source: str
    lines_above: int


def python_blocks(page, language="python"):
    text = page.read_text(encoding="utf-8")
    return [
        CodeBlock(textwrap.dedent(match[2]), text.count("\n", 0, match.start(2)))
        for match in _FENCE.finditer(text)
        if match[1] == language
    ]


def _prose(page):
    return _FENCE.sub("", page.read_text(encoding="utf-8"))


def relative_links(page):
    text = re.sub(r"`[^`\n]*`", "", _prose(page))
    targets = re.findall(r"\]\(([^)\s]+)", text) + re.findall(r'src="([^"]+)"', text)
    return [target for target in targets if not re.match(r"[a-z]+:", target)]


def anchors(page):
    """The headings, as GitHub spells them in links."""
    headings = re.findall(r"^#+ +(.+?) *$", _prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
