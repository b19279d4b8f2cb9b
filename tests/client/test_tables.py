import contextlib
import csv
import io
import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bacc
from bacc._files.contents import Dialect
from bacc._files.reading import read_batch

VALUES = [[1.5, -2.25], [1234.5, 4.0], [0.125, 6e-3]]


def read_table(data, dialect):
    with tempfile.NamedTemporaryFile(suffix=".csv", buffering=0) as file:
        file.write(data)
        return read_batch(file.name, dialect)


def read(text, **dialect):
    return read_table(
        text.encode() if isinstance(text, str) else text, Dialect(**dialect)
    ).values.tolist()


@given(
    delimiter=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    top=st.sampled_from([0, 1, 2]),
    title=st.sampled_from([["Größen"], ["Messung", ""], ["Report, May 2024; draft"], ["2024"]]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    blanks=st.booleans(),
    seed=st.integers(0, 99),
)
def test_however_it_is_saved_it_reads_the_same(
    delimiter, comma, encoding, newline, top, title, quoting, blanks, seed
):
    values = [*VALUES, *np.random.default_rng(seed).normal(size=(seed % 4, 2)).tolist()]
    rows = [[repr(v).replace(".", "," if comma else ".") for v in row] for row in values]
    rows = [title, ["Länge (m)", "höhe"]][2 - top :] + rows
    if blanks:
        rows = [[], *rows[:-1], ["", ""], rows[-1], []]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting).writerows(rows)
    assert read(text.getvalue().encode(encoding)) == values


@pytest.mark.parametrize(
    ("text", "dialect", "expected"),
    [
        ("1.5\n2\n", {}, [1.5, 2]),
        ("Betrag\n1.234,50\n345,05\n", {}, [1234.5, 345.05]),
        ("Gewicht, kg\n1,5\n0,05\n", {"decimal": ","}, [1.5, 0.05]),
        ("id,x\n# 1,1.5\n# a remark\n# 2,3\n", {"columns": "x"}, [1.5, 3]),
        ("0,1,2\n3,4,5\n", {}, [[0, 1, 2], [3, 4, 5]]),
        ("Title\n\nx\n1.5\n2\n", {}, [1.5, 2]),
        ("x\n1,5\n2,05\n", {}, [1.5, 2.05]),
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1,2,3\n4,5,6", {}, [[1, 2, 3], [4, 5, 6]]),
        ("1.234,5.678\n", {}, [[1.234, 5.678]]),
        ("1,234;5,678\n", {}, [[1.234, 5.678]]),
        ('"1,234.5",2\n', {}, [[1234.5, 2]]),
        ("1.234,5;1\u00a0000;\u22123\n", {}, [[1234.5, 1000, -3]]),
        ("# a b\n1.0e+00  2.5\n 3 4\n", {}, [[1, 2.5], [3, 4]]),
        ("sep=;\na;b\n1;2\n", {}, [[1, 2]]),
        ("a,b,\n1,2,\n3,4,\n", {}, [[1, 2], [3, 4]]),
        (",,\n,a,b\n,1,2\n", {}, [[1, 2]]),
        ("a,b\nm,kg\n1,2\n", {"columns": "b", "header": True}, [2]),
        ('Title\n""\nx\n1.5\n', {}, [1.5]),
        ("id,x,y,label\nA1,1,2,cat\nA2,3,4,dog\n", {"columns": "y, X"}, [[2, 1], [4, 3]]),
        ("id,x,y,label\nA1,1,2,cat\nA2,3,4,dog\n", {"columns": "^id,^label"}, [[1, 2], [3, 4]]),
        ("A1,1,2,cat\nA2,3,4,dog\n", {"columns": "2-3"}, [[1, 2], [3, 4]]),
        (",a,b\n0,1.5,2\n1,3,4\n", {"columns": "2-"}, [[1.5, 2], [3, 4]]),
        ("0,1\n1.5,2\n", {"header": True}, [[1.5, 2]]),
        ("0,1\n1.5,2\n", {"header": False}, [[0, 1], [1.5, 2]]),
        ("цена;б\n1;2\n".encode("cp1251"), {"columns": "цена", "encoding": "cp1251"}, [1]),  # noqa: RUF001
    ],
)
def test_tables(text, dialect, expected):
    assert read(text, **dialect) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n\n3,\n", r"row 4, column 2 \('b'\): the cell is empty"),
        ('x\n1\n""\n2\n', "row 3, column 1.*empty"),
        ("a,b\n1,2\n3,four\n", "row 3, column 2.*'four' is not a number"),
        ("1.5,oops\n3,4\n5,6\n", "row 1, column 2.*'oops'"),
        ("x\nabout 0.5\n1.5\n", "row 2, column 1: 'about 0.5' is not a number"),
        ("id,x\nA1,oops\nA2,2.5\n", "row 2, column 2: 'oops'"),
        ("id,x,y\nA,,\nB,1,2\n", "row 2, column 1"),
        ("id,v\nA,\nB,missing\nC,3\nD,4\n", "row 3, column 2"),
        ("Gewicht, kg\n1,5\n0,05\n", "one number or two"),
        ("0,1,2\n17,255,3\n", "row 1.*--header"),
        (",a,b\n,x,1.5\n,Total,1.5\n", "row 3, column 2.*totals"),
        ("NaN\n1\n2\n", "row 1, column 1.*'NaN'"),
        ("1.5x\n1\n2\n", "row 1, column 1"),
        ("#DIV/0!,#N/A\n1.5,2\n", "row 1, column 1"),
        ("1.5,1_000\n", "row 1, column 2"),
        ("1.5,1e999\n", "row 1, column 2.*too large"),
        ("1,2,3\n4,5\n6,7,8\n", "row 2, column 3"),
        ("1.5,2\n4,5,6\n7,8\n", "row 2, column 3"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "row 2, column 3"),
        ("1,5\n2,25\n", "row 1, column 1.*one number or two"),
        ("1 500\n2 250\n", "row 1, column 1.*one number or two"),
        ("1.234;5.678\n", "row 1, column 1.*thousands or a fraction"),
        ('7,"1,234"\n', "row 1, column 2.*thousands or a fraction"),
        ("1,5;2,5\n3.25;4,5\n", "row 2, column 1.*decimal mark"),
        ("0,1\n1.5,2\n", "row 1.*--header"),
        (",a\n0,1.5\n1,2.5\n", "row 1, column 1.*saved index"),
        ("a,b\n1,2\na,b\n3,4\n", "row 3, column 1"),
        ('a,b\n1,"2\n3,4\n5,6\n', "quote is not closed|row 2"),
        ("a,b\nc,d\n", "no numbers"),
        ("a,b\n", "no rows"),
        ("\n\n", "no rows"),
        (b"\x00\x01\x02abcdefghijklmnop", "neither text"),
    ],
)
def test_nothing_is_misread_silently(text, cause):
    with pytest.raises(bacc.InputError, match=cause):
        read(text)


def test_an_unknown_column_lists_the_known_ones():
    with pytest.raises(
        bacc.InputError, match="no column 'c': the columns are 1 to 2, called 'a', 'b'"
    ):
        read("a,b\n1,2\n", columns="c")


@given(
    st.lists(st.text('0123456789.,;\t\n\r "-e#xß', max_size=40), min_size=20, max_size=20),
    st.sampled_from([None, "1", "x", "^2"]),
    st.sampled_from([None, True, False]),
)
def test_any_text_gives_finite_numbers_named_text_or_our_error(texts, columns, header):
    for text in texts:
        with contextlib.suppress(bacc.InputError):
            items = read_table(text.encode(), Dialect(columns, header=header)).values
            is_text = columns in ("1", "x") and isinstance(items, list)
            assert all(isinstance(i, str) for i in items) if is_text else np.isfinite(items).all()
