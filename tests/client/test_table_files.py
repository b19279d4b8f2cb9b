"""Parquet, workbooks, gzip, and columns that are carried along."""

import csv
import datetime
import decimal
import gzip
import io
import sys

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bacc
from bacc._calls import UPLOADED
from bacc._cli import progress
from bacc._files.arrays import read_batch
from bacc._files.tables import Dialect
from bacc._files.writing import check_output, write_array
from tests.support.commands import bacc_command

ROWS = [["id", "name", "size", "weight"], ["007", "=1+1", 0.5, 2], ["-3", "Zoë, B", 0.1, 1e-7]]
VALUES = [[0.5, 2], [0.1, 1e-7]]
KEPT = {"id": ["007", "-3"], "name": ["=1+1", "Zoë, B"]}


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.value == "=1+1"):
            cell.data_type = "s"
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(table=None, **columns):
    pq.write_table(pa.table(columns) if table is None else table, file := io.BytesIO())
    return file.getvalue()


def text():
    csv.writer(file := io.StringIO()).writerows(ROWS)
    return file.getvalue().encode()


FILES = {
    "csv": text(),
    "csv.gz": gzip.compress(text()),
    "xlsx": workbook(data=[["A title"], [], *ROWS]),
    "parquet": parquet(**{name: column for name, *column in zip(*ROWS, strict=True)}),
}


@pytest.fixture
def read(tmp_path):
    def from_bytes(data, key=None, limit=2**20, **dialect):
        (tmp_path / "file").write_bytes(data)
        return read_batch(str(tmp_path / "file"), key, Dialect(**dialect), limit)

    return from_bytes


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_items_and_keeps_the_same_text(read, tmp_path, kind):
    values, kept = read(FILES[kind], keep="id,name")
    assert values.tolist() == VALUES
    assert read(FILES[kind], keep="size", columns="size").values.tolist() == [0.5, 0.1]
    assert read(FILES[kind], keep="name", columns="^id").values.tolist() == VALUES
    for suffix in "csv", "npz", "parquet":
        write_array(tmp_path / f"out.{suffix}", {"id": values[:, 0], "pair": values}, kept)
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        assert [*csv.reader(file)] == [
            ["input_id", "name", "id", "pair_1", "pair_2"],
            ["007", "'=1+1", "0.5", "0.5", "2.0"],
            ["-3", "Zoë, B", "0.1", "0.1", "1e-07"],
        ]
    expected = {"input_id": KEPT["id"], "name": KEPT["name"], "id": [0.5, 0.1], "pair": VALUES}
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == expected
    assert {name: a.tolist() for name, a in np.load(tmp_path / "out.npz").items()} == expected


def test_run_from_parquet_to_parquet_keeps_types(cluster, tmp_path):
    days, vectors = [datetime.date(2026, 1, 1), None], np.arange(12, dtype="f4").reshape(2, 3, 2)
    column = pa.array(vectors.tolist(), pa.list_(pa.list_(pa.float32())))
    (tmp_path / "in.parquet").write_bytes(parquet(day=days, vector=column))
    command = "run in.parquet --keep day --function square --scheme auto --output out.parquet"
    assert bacc_command(*command.split(), "--master", cluster.address, cwd=tmp_path).returncode == 0
    assert pq.read_table(tmp_path / "out.parquet")["day"].to_pylist() == days
    again = read_batch(str(tmp_path / "out.parquet"), None, Dialect(columns="values")).values
    np.testing.assert_array_equal(again, vectors**2, strict=True)


def test_parquets_own_types(read):
    assert read(parquet(a=[2**60 + 1])).values.tolist() == [2**60 + 1]
    mixed = parquet(a=[decimal.Decimal("0.30")], b=[True], c=pa.array([4]).dictionary_encode())
    assert read(mixed).values.tolist() == [[0.3, 1, 4]]
    indexed = pa.table({"a": [0.5], "__index_level_0__": [7]})
    indexed = indexed.replace_schema_metadata(
        {"pandas": '{"index_columns": ["__index_level_0__"]}'}
    )
    assert read(parquet(indexed)).values.tolist() == [0.5]


def test_sheets_and_numbers_typed_as_text(read):
    data = workbook(one=[["a"], [1.234], ["2,5"]], two=[[datetime.date(2026, 3, 1), 3]] * 2)
    assert read(data, "one", decimal=",").values.tolist() == [1.234, 2.5]
    assert read(data, "two", keep="1").kept == {"column_1": ["2026-03-01"] * 2}
    with pytest.raises(bacc.InputError, match=r"with --key: \['one', 'two'\]"):
        read(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FILES["parquet"], "the column 'id' holds string, not numbers"),
        (parquet(a=[[1.0, 2.0], [3.0, None]]), "row 2, column 'a': a value is missing"),
        (
            parquet(a=[[1.0], [1.0], [2.0, 3.0]]),
            "row 3, column 'a': the lists must have one length",
        ),
        (parquet(a=[2**60 + 1], b=[0.5]), "'a' holds integers as large as .* would round"),
        (parquet(a=pa.array([], pa.float64())), "it has no rows"),
        (
            workbook(a=[["x", "y"], [1, 2], [3, "=A1"], [4, 5]]),
            r"row 3, column 2 \('y'\): .* empty",
        ),
        (workbook(a=[["x"], [1], ["#DIV/0!"]]), "row 3, column 1 .* is not a number"),
        (workbook(), "it is empty"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "save it as .xlsx"),
        *((data[:-20], "truncated or damaged") for kind, data in FILES.items() if kind != "csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_is_named(read, data, message):
    with pytest.raises(bacc.InputError, match=message):
        read(data)


def test_small_files_that_unpack_beyond_the_limit_are_refused(read):
    np.savez_compressed(npz := io.BytesIO(), np.zeros(20_000))
    long_text = parquet(a=["x" * 1000] * 200, b=[1.0] * 200)
    sparse = workbook(a=[{1: 1, 16_000: 2}] * 20)
    for data in gzip.compress(b"1\n" * 60_000), parquet(a=np.zeros(20_000)), npz.getvalue(), sparse:
        assert len(data) < 10_000
        with pytest.raises(bacc.InputError, match=r"over 100000 bytes.*--max-job-bytes"):
            read(data, limit=100_000)
    assert len(read(long_text, limit=100_000, columns="b").values) == 200
    with pytest.raises(bacc.InputError, match="over 100000 bytes"):
        read(long_text, limit=100_000, keep="a")


def test_without_the_extra_the_error_names_it(read, monkeypatch, tmp_path):
    for library in "pyarrow", "openpyxl":
        monkeypatch.setitem(sys.modules, library, None)
    for use in (
        lambda: read(FILES["xlsx"]),
        lambda: read(FILES["parquet"]),
        lambda: check_output(tmp_path / "out.parquet"),
    ):
        with pytest.raises(bacc.InputError, match="need the extra `tables`"):
            use()


def test_a_long_upload_shows_progress(capsys, monkeypatch):
    with progress.showing_upload():
        UPLOADED.get()(2**20, 2**22)
    monkeypatch.setattr(progress, "_LONG", 0)
    with progress.showing_upload():
        for sent in 2, 3:
            UPLOADED.get()(sent * 2**20, 2**22)
    assert capsys.readouterr().err == "Uploaded 2 of 4 MiB\n"
