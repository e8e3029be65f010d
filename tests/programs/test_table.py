"""Tables in many forms give the clean file's values, or a message with the line and the cause."""

import io
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_enkiabc.programs._table import Table, read_table, write_table

CLEAN = "day,prey\n1,30.5\n2,1250.25\n3,NA\n4,-0.5\n"
VALUES = {"day": [1, 2, 3, 4], "prey": [30.5, 1250.25, math.nan, -0.5]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "decimal commas in quotes": 'day,prey\n1,"30,5"\n2,"1250,25"\n3,\n4,"-0,5"\n',
    "thousands": GERMAN.replace("1250", "1.250"),
    "thousands with thin spaces": GERMAN.replace("1250", "1\u202f250"),
    "windows": b"\xef\xbb\xbf" + CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r"),
    "powershell": CLEAN.encode("utf-16"),
    "latin title": ("Zählung, 2020\n\n" + GERMAN).encode("cp1252"),
    "title as wide as the table": "Run 7\n" + CLEAN.replace(",", " "),
    "details": "Exported,today\nRows,four\n,\n" + CLEAN + ",\n,\n",
    "details with a number": "Station,North\nYear,2020\n\n" + CLEAN,
    "units": CLEAN.replace("prey\n", "prey\n(d),(kg)\n"),
    "no units": CLEAN.replace("prey\n", "prey\n-,-\n"),
    "units of one column": CLEAN.replace("prey\n", "prey\n,kg\n"),
    "empty rows and comments": CLEAN.replace("\n2", "\n\n  \n# checked\n2"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "leading separators": "," + CLEAN.replace("\n", "\n,"),
    "joined files": CLEAN.replace("\n3", "\nday,prey\n3"),
    "write.csv": '"","day","prey"\n"1",1,30.5\n"2",2,1250.25\n"3",3,NA\n"4",4,-0.5\n',
    "write.table": '"day" "prey"\n"1" 1 30.5\n"2" 2 1250.25\n"3" 3 NA\n"4" 4 -0.5\n',
    "printed frame": "  day    prey\n1   1   30.50\n2   2 1250.25\n3   3      NA\n4   4   -0.50\n",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "fortran": " day prey\n ---------\n 1 3.05D+01\n 2 1.25025d3\n 3 NaN\n 4 -.5E+00\n",
    "typographic minus": CLEAN.replace("-", "−"),
}


def read(content):
    content = content if isinstance(content, bytes) else content.encode()
    return Table(content, "f.csv").values(with_text=True)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values(form):
    np.testing.assert_equal(read(FORMS[form]), VALUES)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",count\n,10\n,20\n", {"count": [10, 20]}),
        ("1.5", [1.5]),
        ("NA\n", [math.nan]),
        ("nan -nan -Inf", [math.nan, math.nan, -math.inf]),
        ("1,2,3", [1, 2, 3]),
        ("1, 2\n3, 4\n", [[1, 2], [3, 4]]),
        ("Starting the model\n1 2\n3 4\n", [[1, 2], [3, 4]]),
        ("Results\n1,2\n3,4.5\n", [[1, 2], [3, 4.5]]),
        ("[1] 1 2 3\n[4] 4\n", [1, 2, 3, 4]),
        ("0.1234-100 1.0Q+02", [0.1234e-100, 100]),
        ("depth\n1,5\n2\n0,25\n", {"depth": [1.5, 2, 0.25]}),
        ('body mass\n1\n""\n3\n', {"body mass": [1, math.nan, 3]}),
        ("a;b\n1,234;2\n", {"a": [1.234], "b": [2]}),
        ("a;b\n1.234;2\n", {"a": [1.234], "b": [2]}),
        ("Na,inf\n1,TRUE\n", {"Na": [1], "inf": [1]}),
        ("site,y\nnorth,NA\nsouth,2\n", {"site": ["north", "south"], "y": [math.nan, 2]}),
        ("y,note\n1,at 3 4 5 6\n", {"y": [1], "note": ["at 3 4 5 6"]}),
        ("y,note\n1,a;b\n2,c;d\n", {"y": [1, 2], "note": ["a;b", "c;d"]}),
        ("site\ty\npond 1\t2\n", {"site": ["pond 1"], "y": [2]}),
        (",0,1\n0,5,6\n1,7,8\n", {"0": [5, 7], "1": [6, 8]}),
        ("body mass   age\n1.5 2\n", {"body mass": [1.5], "age": [2]}),
    ],
)
def test_small_tables(content, expected):
    np.testing.assert_equal(read(content), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "line 1.*no numbers"),
        ("Segmentation fault\n", "line 1.*Segmentation fault"),
        (b"PK\x03\x04...", "Save it as CSV"),
        ("a,b\n1,2\n3\n", "line 3: it has 1 values, but line 1 has 2"),
        ("1 2 3\n4 5\n", "line 2: it has 2 values"),
        ("1 2\n3 4 5\n6 7 8\n", "line 2: it has 3 values"),
        ("day,y\n1,2,5\n2,3,5\n", "line 2: it has 3 values"),
        ("a,b\n1,about 2\n3,4\n", "line 2, column 'b': 'about 2' is not a number"),
        ("a,b\n1,2\nError,stop\n", "line 3, column 'a': 'Error'"),
        ("a,b\n1,2\nError,stop\n3,4\n", "line 3, column 'a': 'Error'"),
        ("a,b\n1,#DIV/0!\n", "line 2, column 'b'"),
        ("1.0 *****\n", "line 1, column 2.*too narrow"),
        ("a\n1_000\n2\n", "line 2"),
        ("a\tb\n1,234\t2\n", "line 2, column 'a': '1,234' is ambiguous"),
        ("a;b\n1.234;2,5\n", "line 2, column 'a': '1.234' is ambiguous"),
        ("a;b\n1.5;1\n2,5;1\n", "line 3, column 'a': '2,5' is ambiguous"),
        ("a,b,a\n1,2,3\n", "line 1: 2 columns are called 'a'"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quotation mark"),
    ],
)
def test_what_is_broken_or_ambiguous_is_refused(content, message):
    with pytest.raises(ValueError, match=rf"^f\.csv.*{message}"):
        read(content)


@settings(max_examples=150)
@given(
    st.integers(1, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.floats() | st.integers(-2000, 2000), min_size=width, max_size=width),
            min_size=1,
            max_size=5,
        )
    ),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.booleans(),
)
def test_what_pandas_writes_is_read_exactly(rows, marks, with_index):
    frame = pd.DataFrame(rows, columns=list("wxyz")[: len(rows[0])], dtype=float)
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=with_index, na_rep="NA")
    np.testing.assert_equal(read(text), {name: frame[name].to_numpy() for name in frame})


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'12,;\t "#.-ea\n\n\n', "NA", "[1] ", "id", "0"]), max_size=20))
def test_any_text_is_read_or_refused_by_name(parts):
    try:
        read("".join(parts))
    except ValueError as error:
        assert str(error).startswith("f.csv")


def test_a_row_of_totals_is_no_observation():
    Path("t.csv").write_text("site,y\nnorth,1\nsouth,2\nTotal,3\n")
    with pytest.raises(ValueError, match="line 4: this row is the total"):
        read_table("t.csv")


def test_written_numbers_are_exact_and_text_is_no_formula(tmp_path):
    file = io.StringIO()
    write_table(file, ["=a", "b"], [["@x, y", -0.1 - 0.2], ["z", 3.0]])
    assert file.getvalue() == "'=a,b\n\"'@x, y\",-0.30000000000000004\nz,3\n"
    (tmp_path / "t.csv").write_text(file.getvalue())
    assert read_table(tmp_path / "t.csv")["b"].tolist() == [-0.1 - 0.2, 3.0]
