"""Parquet, workbooks, gzip, and columns that are carried along."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bacc
from bacc._cli import progress
from bacc._cli.plan import _profile
from bacc._cli.report import values_json
from bacc._connection.master_link import UPLOADED
from bacc._files.contents import Dialect
from bacc._files.output.table import ResultTable
from bacc._files.output.writing import check_output, kept_for, write_results
from bacc._files.reading import read_batch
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
        return read_batch(str(tmp_path / "file"), Dialect(key=key, **dialect), limit=limit)

    return from_bytes


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_items_and_keeps_the_same_text(read, tmp_path, kind):
    values, kept, *_ = read(FILES[kind], keep="id,name")
    assert values.tolist() == VALUES
    assert read(FILES[kind], keep="size", columns="size").values.tolist() == [0.5, 0.1]
    assert read(FILES[kind], keep="name", columns="^id").values.tolist() == VALUES
    for suffix in "csv", "npz", "parquet":
        write_results(
            tmp_path / f"out.{suffix}", ResultTable.of({"id": values[:, 0], "pair": values}, kept)
        )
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
    again = read_batch(str(tmp_path / "out.parquet"), Dialect(columns="values")).values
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
        (parquet(a=[2**60 + 1], b=[0.5]), "'a' holds integers as large as .* would round"),
        (parquet(a=pa.array([], pa.float64())), "it has no rows"),
        (
            workbook(a=[["x", "y"], [1, 2], [3, "=A1"], [4, 5]]),
            "row 3, column 2: this formula has never been calculated",
        ),
        (workbook(a=[["x"], [1], ["#DIV/0!"]]), "row 3, column 1 .* is not a number"),
        (workbook(), "it has no rows"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "save it as .xlsx"),
        *((data[:-20], "truncated or damaged") for kind, data in FILES.items() if kind != "csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_is_named(read, data, message):
    with pytest.raises(bacc.InputError, match=message):
        read(data)


@pytest.mark.slow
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


def edited(data, *changes):
    """The workbook as another program would have saved it."""
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            xml = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for change in changes:
                xml = xml.replace(*change)
            new.writestr(name, xml)
    return file.getvalue()


def test_kept_text_does_not_lose_its_quotes(read):
    data = b'n,note,x\n"""Big"", ""J"" Joe" ,"a" b,1.5\n5" nail,c,2\n'
    assert read(data, keep="n", columns="x").kept == {"n": ['"Big", "J" Joe', '5" nail']}
    with pytest.raises(bacc.InputError, match=r"row 2, column 2: .* would lose its quotes"):
        read(data, keep="n,note")


def test_an_integer_that_would_be_rounded_is_refused(read):
    assert read(b"x\n9007199254740992\n1e30\n").values.tolist() == [2**53, 1e30]
    assert read(b"x\n1\n9007199254740993.0\n").values.tolist() == [1, 2**53]
    assert read(b"id,x\n9007199254740993,1.5\n", columns="x").values.tolist() == [1.5]
    said = r"row 3, column 1 \('x'\): '9007199254740993' would be rounded to 9007199254740992"
    with pytest.raises(bacc.InputError, match=said):
        read(b"x\n1\n9007199254740993\n")


def test_a_number_cell_is_not_read_with_the_decimal_mark_of_text_cells(read):
    assert read(workbook(a=[["a"], [1.234], ["2,5"]])).values.tolist() == [1.234, 2.5]


def test_formulas_count_only_if_they_were_calculated(read):
    data, calculated = workbook(a=[["x"], [1], ["=A2*2"]]), ('fullCalcOnLoad="1"', "")
    zero = "<v></v>", "<v>0</v>"
    assert read(edited(data, ("<v></v>", "<v>2</v>"))).values.tolist() == [1, 2]
    assert read(edited(data, zero, calculated)).values.tolist() == [1, 0]
    assert read(edited(data, ('r="A3"', 'r="A3" t="str"'))).values.tolist() == [1]
    for never in data, edited(data, zero), workbook(a=[[], [], ["=1+2"]]):
        with pytest.raises(bacc.InputError, match=r"row 3, column 1: .* never been calculated"):
            read(never)


def test_a_sheets_unlabelled_total_or_gap_is_refused(read):
    saved = "<v></v>", "<v>3</v>"
    running = workbook(a=[["x", "y"], [1, 1], [2, "=SUM(A2:A3)"]])
    assert read(edited(running, saved)).values.tolist() == [[1, 1], [2, 3]]
    for total in "=SUM(A2:A3)", "=SUBTOTAL(109,Table1[x])":
        with pytest.raises(bacc.InputError, match="row 4, column 1: remove this row of totals"):
            read(edited(workbook(a=[["x"], [1], [2], [total]]), saved))
    with pytest.raises(bacc.InputError, match="row 3, column 1: the cell is empty"):
        read(workbook(a=[["x"], [1], [None], [2]]))


def test_kept_cells_are_as_the_sheet_shows_them(read):
    sheet = (book := openpyxl.Workbook()).active
    for row in ["group", "# id", "x"], ["a_x000D_b", 501, 1], [None, 12, 2], ["c", 1e17, 3]:
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    sheet["B2"].number_format = "00000"
    sheet["B3"].number_format = sheet["C2"].number_format = r"00\-000"
    book.save(file := io.BytesIO())
    values, kept, *_ = read(file.getvalue(), keep="1-2")
    assert values.tolist() == [1, 2, 3]
    assert kept == {"group": ["a\rb", "a\rb", "c"], "# id": ["00501", "00-012", str(10**17)]}


def test_an_index_is_an_item_only_if_it_is_named(read):
    table = pa.table({"a": [0.5], "label": ["x"], "id": [7], "__index_level_1__": [8]})
    data = parquet(table.replace_schema_metadata({"pandas": '{"index_columns": ["id"]}'}))
    assert read(data, columns="^label").values.tolist() == [0.5]
    assert read(data, columns="id,a").values.tolist() == [[7, 0.5]]


def test_parquet_tensors_decimals_and_checksums(read):
    tensors = np.arange(24.0).reshape(2, 3, 4)
    for x in tensors, tensors.transpose(0, 2, 1):
        data = parquet(a=pa.FixedShapeTensorArray.from_numpy_ndarray(x))
        np.testing.assert_array_equal(read(data).values, x, strict=True)
    assert read(parquet(a=[decimal.Decimal(-5)])).values.tolist() == [-5]
    with pytest.raises(bacc.InputError, match="would round"):
        read(parquet(a=[decimal.Decimal(2**53 + 1)]))
    options = {"write_page_checksum": True, "compression": "none", "write_statistics": False}
    pq.write_table(pa.table({"a": [1.5]}), file := io.BytesIO(), **options)
    with pytest.raises(bacc.InputError, match="damaged"):
        read(file.getvalue().replace(np.float64(1.5).tobytes(), np.float64(2.5).tobytes()))


@pytest.mark.parametrize(
    ("value", "kind", "shown"),
    [
        (0.1, pa.float32(), "0.1"),
        (2**60 + 1, pa.int64(), str(2**60 + 1)),
        (decimal.Decimal(0), pa.decimal128(12, 8), "0.00000000"),
        (1, pa.timestamp("ns"), "1970-01-01 00:00:00.000000001"),
        (0, pa.timestamp("us", "UTC"), "1970-01-01 00:00:00Z"),
        (1, pa.duration("ns"), "1 ns"),
        ("Zoë".encode(), pa.binary(), "Zoë"),
        (b"\xff\0", pa.binary(), "0xff00"),
        ("007", pa.dictionary(pa.int32(), pa.string()), "007"),
        (["é", None], pa.list_(pa.string()), '["é", null]'),
    ],
)
def test_kept_parquet_types_as_text(read, value, kind, shown):
    kept = read(parquet(a=pa.array([value, None], kind), x=[1, 2]), keep="a").kept
    assert values_json(ResultTable.of(np.ones(2), kept_for(None, kept)))["kept"] == {
        "a": [shown, ""]
    }


def test_written_cells_and_names_stay_apart(tmp_path):
    write_results(tmp_path / "out.csv", ResultTable.of(np.ones((1, 2)), {"values_1": ["a\r=1+1"]}))
    assert (tmp_path / "out.csv").read_bytes() == (
        b'input_values_1,values_1,values_2\n"a\r=1+1",1.0,1.0\n'
    )


def test_packed_files(read):
    assert read(gzip.compress(b"x\n1") + gzip.compress(b".5\n2\n")).values.tolist() == [1.5, 2]
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    twice = gzip.compress(FILES["csv.gz"])
    for name, data in {"tar": tar.getvalue(), "bzip2": bz2.compress(b"1"), "gzip": twice}.items():
        with pytest.raises(bacc.InputError, match=f"packed with {name}"):
            read(data)


def test_task_times_have_the_size_limit_and_say_which_flags_hold(tmp_path):
    (path := tmp_path / "times").write_bytes(gzip.compress(b"task,time\n" + b"a,1.5\n" * 20))
    for limit, message in (50, "over 50 bytes"), (500, "only --decimal holds"):
        with pytest.raises(bacc.InputError, match=message):
            _profile(str(path), Dialect(), limit)


def test_without_the_extra_the_error_names_it(read, monkeypatch, tmp_path):
    for library in "pyarrow", "openpyxl.reader.excel":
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
