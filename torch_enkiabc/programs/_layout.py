"""Find the table in a text: its separator, its header, and which lines are its rows.

`csv.Sniffer` and pandas guess where a file is ambiguous, and lose the line numbers.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ._numbers import is_number, is_text

_SAMPLE = 12  # rows that show the separator, and which columns hold numbers
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
_BARE_NUMBERS = re.compile(r"(?:[ \n]*+-?\d++(?:\.\d*+)?(?:[eE][-+]?\d++)?(?![^ \n]))++[ \n]*")
_COMMENT = re.compile(r"\s*#+(\s|$)")
_DECORATION = re.compile(r"\s*(```.*|sep=.|[-=+ ]*(---|===)[-=+ ]*)\s*")
_R_INDEX = re.compile(r"\s*\[\d+\] +\S")
_UNIT = re.compile(r"\(.*\)|\[.*\]|-?")
_SPOILT_NUMBER = re.compile(r"(.* )?[-+<>~]?\.?\d.*|[*#?].*|missing|none|error", re.IGNORECASE)
_ONE_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*|\s*NA\s*")


class TableError(ValueError):
    """The message names the file, the line and the cause."""


class Row(NamedTuple):
    line: int
    cells: list[str]


def find_table(text: str, source: str) -> tuple[Row | None, list[Row], str]:
    """The header, if there is one; the rows, all of one width; and the separator."""
    lines = text.split("\n")
    if _BARE_NUMBERS.fullmatch(text):  # as most programs print them
        rows = [Row(at, line.split()) for at, line in enumerate(lines, 1) if line.strip()]
        if len({len(row.cells) for row in rows}) == 1:
            return None, rows, " "
    comments = {
        at: line for at, line in enumerate(lines, 1) if "#" in line and _COMMENT.match(line)
    }
    lines = [
        "" if at in comments or _DECORATION.fullmatch(line) else line
        for at, line in enumerate(lines, 1)
    ]
    filled = [line for line in lines if line.strip(" \t,;")]
    if filled and all(map(_R_INDEX.match, filled)):  # a vector, as R prints it
        return (
            None,
            [Row(r.line, [c]) for r in _split(lines, " ", source) for c in r.cells[1:]],
            " ",
        )
    separator = _choose_separator(filled, source)
    rows = _split(lines, separator, source)
    if not any(not is_text(cell) for row in rows for cell in row.cells if cell):
        where = f", line {rows[-1].line}," if rows else ""
        finding = f"ends with {lines[rows[-1].line - 1].strip()[:80]!r}" if rows else "is empty"
        raise TableError(f"{source}{where} {finding}, and holds no numbers.")
    header, rows = _find_header(rows)
    if header is None and (comment := comments.get(rows[0].line - 1)):  # as numpy.savetxt writes
        for _, names in _split([comment.lstrip("# \t")], separator, source):
            if len(names) == len(rows[0].cells) and not any(map(is_number, names)):
                header = Row(rows[0].line - 1, names)
    if header is not None:
        rows = [row for row in rows if row.cells != header.cells]  # files that were joined
        header = _fit_header(header, rows, lines, separator)
    return *_square(header, rows, source), separator


def _split(lines: Sequence[str], separator: str, source: str) -> list[Row]:
    """The rows that are not empty."""
    if separator == " ":
        words = ([a.strip() or b for a, b in _WORD.findall(line)] for line in lines)
        return [Row(at, cells) for at, cells in enumerate(words, 1) if cells]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    rows, start = [], 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells) or lines[start - 1] == '""':
                rows.append(Row(start, cells))
            if (
                reader.line_num > start
                and "".join(lines[start - 1 : reader.line_num]).count('"') % 2
            ):
                raise csv.Error("a quotation mark is never closed")
            start = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"{source}, line {start}: {error}.") from None
    return rows


def _choose_separator(lines: Sequence[str], source: str) -> str:
    """The one that yields most numbers. Spaces come last, since they also stand inside text."""
    sample = [re.sub(r'"([^"]*)"', _mask, line).replace('"', "") for line in lines[-_SAMPLE:]]
    present = [sign for sign in "\t;," if any(sign in line for line in sample)]
    if not present:
        words = [line.split() for line in sample]
        has_columns = any(len(each) > 1 and not all(map(is_text, each)) for each in words)
        return " " if has_columns else ";"
    cells = {
        s: [c for row in _split(sample, s, source) for c in row.cells] for s in [*present, " "]
    }
    score = {sign: sum(not is_text(cell) for cell in cells[sign] if cell) for sign in cells}
    best = max(present, key=score.__getitem__)
    if best != "," and score[best]:
        return best
    if best == "," and all(line.startswith(",") for line in sample):  # an empty first column
        return best
    if best == "," and _has_lone_decimal_commas(lines):
        return ";"
    numeric = [line for line in sample if any(map(is_number, line.split()))]
    is_clean = all(is_number(w) or "," not in w for line in numeric[-2:] for w in line.split())
    return " " if numeric and is_clean and score[" "] >= score[best] else best


def _mask(quoted: re.Match[str]) -> str:
    return "0" if is_number(quoted[1]) else "x"


def _has_lone_decimal_commas(lines: Sequence[str]) -> bool:
    """One name above numbers such as 1,5 is one column, as a spreadsheet saves it."""
    above = next((line for line in reversed(lines) if not _ONE_NUMBER.fullmatch(line)), ",")
    return "," not in above and bool(_ONE_NUMBER.fullmatch(lines[-1]))


def _find_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header is the last row of names above the first row of numbers."""
    sample = [row.cells for row in rows[-_SAMPLE:] if any(map(is_number, row.cells))]
    sample = sample[len(sample) // 2 :] or [rows[-1].cells]  # a title may hold numbers too
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    columns = zip(*(cells for cells in sample if len(cells) == width), strict=True)
    numeric = [at for at, cells in enumerate(columns) if not all(map(is_text, cells))]
    numeric = [at for at in numeric if any(len(c) == width and c[at] for c in sample)]

    def is_data(cells: list[str]) -> bool:
        if _numbers_its_columns(cells):
            return False
        if len(cells) != width:
            return not any(map(is_text, cells))
        values = [cells[at] for at in numeric]
        return not any(map(is_text, values)) and (any(values) or width == 1)

    first = next((at for at, row in enumerate(rows) if is_data(row.cells)), len(rows) - 1)
    named = [
        at
        for at, (_, cells) in enumerate(rows[:first])
        if _numbers_its_columns(cells) or not any(map(is_number, cells))
    ]
    if not named:
        start = next(at for at, row in enumerate(rows) if at == first or len(row.cells) == width)
        return None, rows[start:]
    last = named[-1]
    upper, lower = rows[last - 1], rows[last]
    if last - 1 in named and upper.line == lower.line - 1 and len(upper.cells) == width:
        if all(map(_UNIT.fullmatch, lower.cells)) or lower.cells.count("") > upper.cells.count(""):
            return upper, rows[last + 1 :]
        if all(upper.cells) and any(map(_SPOILT_NUMBER.fullmatch, lower.cells)):
            return upper, rows[last:]  # to be refused, and not to pass for the names
    return lower, rows[last + 1 :]


def _numbers_its_columns(cells: list[str]) -> bool:
    """As pandas writes a table without names: its index or an id, and then 0, 1, 2."""
    starts = {"": (0,), "id": (0, 1)}.get(cells[0].lower(), ()) if len(cells) > 1 else ()
    return any(cells[1:] == [str(start + at) for at in range(len(cells) - 1)] for start in starts)


def _fit_header(header: Row, rows: list[Row], lines: Sequence[str], separator: str) -> Row | None:
    """With an empty name above R's row names; or None if it proves to be a title."""
    names, width = [header.cells[0].lstrip("#"), *header.cells[1:]], len(rows[0].cells)
    if len(names) == width - 1:
        is_quoted = all(lines[row.line - 1].lstrip().startswith('"') for row in rows)
        start = int(rows[0].cells[0] == "1")
        counts = all(row.cells[0] == str(at) for at, row in enumerate(rows, start))
        has_labels = all(is_text(row.cells[0]) for row in rows)
        if is_quoted or (separator != "," and (counts or has_labels)):
            names = ["", *names]
    if separator == " " and len(names) != width:
        names = re.split(r"\s{2,}", lines[header.line - 1].strip())  # names may hold spaces
        return Row(header.line, names) if len(names) == width else None
    return None if width > 1 and not any(names[1:]) else Row(header.line, names)


def _square(header: Row | None, rows: list[Row], source: str) -> tuple[Row | None, list[Row]]:
    """Drop row names, and columns with neither a name nor a value. Refuse ragged rows."""
    model = header or rows[0]
    every = [model, *rows] if header else rows
    width = len(model.cells)
    while width > 1 and not any(any(row.cells[width - 1 : width]) for row in every):
        width -= 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise TableError(
                f"{source}, line {line}: it has {len(cells)} values, but line {model.line} has "
                f"{width}. Give every row a value or NA for each column, put quotes round text or "
                "numbers that hold the separator, and start other lines with '# '."
            )
    start = int(header is not None and width > 1 and not header.cells[0])
    cut = [Row(line, cells[start:width]) for line, cells in every]
    return (cut[0], cut[1:]) if header else (None, cut)
