"""Inputs that are read in blocks, and those whose items are more than numbers."""

import datetime
import gzip
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

import bacc
from bacc._files.contents import Dialect, ReadOptions, with_nan
from bacc._files.output.table import ResultTable
from bacc._files.output.writing import kept_for, write_results
from bacc._files.reading import read_batch, read_blocks
from bacc._files.source import Source
from bacc_common.batch.fields import bare_or_dict, each, fields_of
from bacc_common.batch.lists import unpack_list
from bacc_common.batch.packed import PackedList

TEXTS = ['Good, "really"', "Größe; 12", "two\nlines", " =1+1 ", "", "007"]
FRAME = pd.DataFrame({"id": range(6), "text": TEXTS, "stars": [1.5, 2, None, 4, 5, 1]})


@pytest.fixture
def saved(tmp_path):
    def save(data, name="items"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return str(path)

    return save


def blocks_of(path, skip=0, skips_errors=False, **dialect):
    reading = ReadOptions(takes_gaps=True, in_blocks=True, skip=skip, skips_errors=skips_errors)
    with Source(str(path)) as source:
        blocks = [*read_blocks(source, Dialect(**dialect), reading)]
    return [b._replace(values=bare_or_dict(each(as_sent, fields_of(b.values)))) for b in blocks]


def as_sent(column):
    return unpack_list(column) if isinstance(column, PackedList) else with_nan(column)


def items_of(path, **dialect):
    return [item for block in blocks_of(path, **dialect) for item in block.values]


def binary(write):
    write(file := io.BytesIO())
    return file.getvalue()


WITH_TEXT = {
    "csv": FRAME.to_csv(index=False),
    "csv of Excel": FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode(
        "utf-8-sig"
    ),
    "csv with a title": 'Reviews, "May" 2026\n\n' + FRAME.to_csv(index=False),
    "tsv": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "jsonl": FRAME.to_json(orient="records", lines=True),
    "jsonl.gz": gzip.compress(FRAME.to_json(orient="records", lines=True).encode()),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("kind", WITH_TEXT)
def test_named_text_is_data_as_it_was_written(saved, kind):
    path = saved(WITH_TEXT[kind])
    assert items_of(path, columns="text") == TEXTS
    [block] = blocks_of(path, columns="text,stars", keep="id")
    assert block.values["text"] == TEXTS
    np.testing.assert_array_equal(block.values["stars"], FRAME.stars)
    assert [*map(str, kept_for(None, block.kept)["id"])] == [*"012345"]
    assert read_batch(path, Dialect("text")).values == TEXTS


@pytest.mark.parametrize("kind", WITH_TEXT)
def test_an_empty_cell_is_nan_only_for_a_job_that_takes_it(saved, kind):
    path = saved(WITH_TEXT[kind])
    np.testing.assert_array_equal(items_of(path, columns="stars"), FRAME.stars)
    with pytest.raises(bacc.InputError, match=r"row \d.*auto, passes it on as NaN"):
        read_batch(path, Dialect("stars"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Größe 20°C, “déjà” 5 €", "cp1252"),
        ("Größe", "utf-16-be"),
        ("Zoë 😀", "utf-32"),
        ("😀😀😀 ★★★ ∑∫≈ ¯\\_(ツ)_/¯ Ã©Ã¶ ─── ✓", "utf-8"),
    ],
)
@pytest.mark.parametrize("plain_lines", [0, 300_000])
def test_the_encoding_is_found_wherever_ascii_ends(saved, text, encoding, plain_lines):
    lines = ["text"] * plain_lines + [text] * 200
    assert items_of(saved("\n".join(lines).encode(encoding)), lines=True) == lines


@pytest.mark.parametrize("kind", ["csv", "with a title", "csv.gz"])
def test_a_cell_may_hold_a_long_document(saved, kind):
    texts = ["short", 'A line, with "quotes".\n' * 100_000, "word " * 40_000]
    data = pd.DataFrame({"id": [1, 2, 3], "text": texts}).to_csv(index=False)
    data = (("Documents\n\n" if kind == "with a title" else "") + data).encode()
    path = saved(gzip.compress(data) if kind == "csv.gz" else data)
    assert items_of(path, columns="text") == texts
    assert blocks_of(path, columns="id", keep="text")[0].kept["text"][1] == texts[1].strip()


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet", "xlsx"])
def test_a_column_that_is_said_to_be_text_is_text(saved, kind):
    frame = pd.DataFrame({"zip": ["01234", "99", "7"], "n": [1, 2, 3], "x": [0.5, 1, 2]})
    data = {
        "csv": frame.to_csv(index=False),
        "jsonl": frame.to_json(orient="records", lines=True),
        "parquet": frame.to_parquet(),
        "xlsx": binary(lambda file: frame.to_excel(file, index=False)),
    }
    [block] = blocks_of(saved(data[kind]), text="zip,n")
    assert (block.values["zip"], block.values["n"]) == ([*frame.zip], [*"123"])
    assert block.values["x"].tolist() == [*frame.x]


def test_a_null_integer_beside_floats_is_nan(saved):
    path = saved('{"n": 1, "x": 0.5}\n{"n": null, "x": 1}\n')
    np.testing.assert_array_equal(items_of(path), [[1, 0.5], [np.nan, 1]])


def test_text_in_a_workbook(saved):
    book = openpyxl.Workbook()
    for row in ["id", "text"], [1, "fine, really"], [2, 42], [3, "bad"]:
        book.active.append(row)
    assert items_of(saved(binary(book.save)), columns="text") == ["fine, really", "42", "bad"]


@pytest.mark.parametrize(
    ("data", "dialect", "items"),
    [
        ("One, two.\r\n\r\n Three; 4\r\n\r\n", {}, ["One, two.", "", " Three; 4"]),
        ('"Open\nand\u2028shut'.encode("utf-16"), {}, ['"Open', "and\u2028shut"]),
        ("id,text\n1,padded\0\0\n2,b\n", {"columns": "text"}, ["padded\0\0", "b"]),
        ("1,2\n3,4\n", {"lines": True}, ["1,2", "3,4"]),
        ("Größe\n".encode("cp1252"), {}, ["Größe"]),
        ('{"a": "x"}\n\n{"a": "y", "b": [1]}\n', {}, [{"a": "x"}, {"a": "y", "b": [1]}]),
        ('{"a": [1]}\n{"a": [1, 2]}\n', {"columns": "a"}, [[1], [1, 2]]),
        ("[1]\n2\n3\n", {}, [[1], 2, 3]),
        (f"[1]\n[{2**64}]\n", {}, [[1], [2**64]]),
        ('{"a": "x"}\n{"b": 1}\n', {"columns": "a"}, ["x", None]),
    ],
)
def test_lines_and_records(saved, data, dialect, items):
    assert items_of(saved(data), **dialect) == items


@pytest.mark.parametrize(
    ("data", "dialect", "cause"),
    [
        ("Хорошая цена\n".encode("cp1251"), {}, "name it with --encoding"),
        ('{"a": 1}\n{"a": 2', {}, "row 2, character 8: it is not JSON"),
        ('[\n{"a": 1},\n{"a": 2}\n]', {}, "one JSON document"),
        ('{"a": 1}\n{"a": 2}\n{"a": "x"}', {}, "row 3, column 'a': 'x' is not a number"),
        ('{"a": 1}\n', {"columns": "b"}, "there is no column 'b'"),
        ('id,text\n1,"open\n2,b\n3,c\n', {"columns": "text"}, "row 2: .*quote not closed"),
        ("id,text\n1,a\n2,b, c\n3,d\n", {"columns": "text"}, "row 3, .*3 cells and most have 2"),
        ("id,text\n1,a\n2,b\n", {"columns": "txt"}, "there is no column 'txt'"),
        ("name,text\na,b\nc,d\n", {"columns": "txt"}, "there is no column 'txt'"),
        ("id,a\n1,Lisbon\n2,007\n3,1999\n", {"columns": "a"}, "--text"),
        ("id,a\n1,007\n2,Lisbon\n", {"columns": "a"}, "'a' mixes digits and text.*--text"),
        ("id,a\n1,$5\n2,$7.50\n", {"columns": "a"}, r"'\$5' is not a number.*--text"),
        ("id,a\n1,b\n", {"text": "c"}, "there is no column 'c'"),
        (("é\n" * 2000).encode() + b"caf\xe9\n", {}, r"caf\ufffd.* is not utf_8; .*--encoding"),
        ("id,text\n", {"columns": "text"}, "it has no rows"),
        ("name,text\na,b\nc,d\n", {}, "name its column with --columns"),
    ],
)
def test_what_cannot_be_read_names_the_cause(saved, data, dialect, cause):
    with pytest.raises(bacc.InputError, match=cause):
        blocks_of(saved(data), **dialect)


X = np.arange(20_000.0).reshape(-1, 2) / 4
LONG = {
    "csv": binary(lambda file: np.savetxt(file, X, "%g", ",")),
    "jsonl": "".join(f"{json.dumps(row)}\n" for row in X.tolist()),
    "npy": binary(lambda file: np.save(file, X)),
    "Fortran's order": binary(lambda file: np.save(file, np.asfortranarray(X))),
    "npz": binary(lambda file: np.savez_compressed(file, X)),
    "safetensors": safetensors.numpy.save({"x": X}),
    "parquet": pd.DataFrame(X, columns=["a", "b"]).to_parquet(row_group_size=4500),
}


@pytest.mark.parametrize("kind", LONG)
def test_blocks_from_any_row_on_are_the_whole_file(saved, kind):
    path = saved(LONG[kind])
    np.testing.assert_array_equal(read_batch(path).values, X)
    for skip in 0, 1, 4096, 4600, 9999:
        blocks = blocks_of(path, skip)
        np.testing.assert_array_equal(np.concatenate([b.values for b in blocks]), X[skip:])
        assert [row for block in blocks for row in block.places] == [*range(skip + 1, 10_001)]
        assert blocks[-1].progress == 1
    assert blocks_of(path, 10_000) == []


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_a_row_that_cannot_be_read_can_be_an_item_that_fails(saved, kind):
    lines = (LONG[kind] if kind == "jsonl" else LONG[kind].decode()).splitlines()
    lines[70], lines[5000] = lines[70].replace(",", "x,"), lines[5000] + ",1"
    path = saved("\n".join(lines))
    for skip, rows in (0, [71, 5001]), (70, [71, 5001]), (71, [5001]):
        blocks = blocks_of(path, skip, skips_errors=True)
        assert [b.places[0] for b in blocks if isinstance(b.values, bacc.InputError)] == rows
        assert sum(len(block.places) for block in blocks) == 10_000 - skip
    with pytest.raises(bacc.InputError, match=r"row (71|5001)\b"):
        blocks_of(path)


def test_a_folder_gives_its_files_in_natural_order_without_clutter(saved, tmp_path):
    for name in "10.png", "9.png", "cats/1.JPG", ".DS_Store", "Thumbs.db", "__MACOSX/._9.png":
        saved(name, f"photos/{name}")
    (tmp_path / "photos/cats/again").symlink_to(tmp_path / "photos")
    [block] = blocks_of(tmp_path / "photos", keep="path")
    assert block.kept == {"path": ["9.png", "10.png", "cats/1.JPG"]}
    assert block.values == [name.encode() for name in block.kept["path"]]


def test_a_folder_of_parquet_parts_is_one_table(saved, tmp_path):
    saved("", "table/_SUCCESS")
    saved(FRAME[:0].to_parquet(index=False), "table/year=2025/part-0.parquet")
    saved(FRAME[:4].to_parquet(index=False), "table/year=2025/part-2.parquet")
    saved(FRAME[4:].to_parquet(index=False), "table/year=2026/part-10.parquet")
    assert items_of(tmp_path / "table", columns="text", skip=3) == TEXTS[3:]
    whole = read_batch(str(tmp_path / "table"), Dialect("id", keep="year"))
    assert whole.kept["year"][0].to_pylist() == [2025] * 4 + [2026] * 2
    saved(FRAME.to_parquet()[:-9], "table/year=2026/part-11.parquet")
    with pytest.raises(bacc.InputError, match=r"part-11\.parquet: it is truncated"):
        blocks_of(tmp_path / "table", columns="text")


def test_a_table_may_have_notes_beside_it_but_no_other_data(saved, tmp_path):
    for name in "README.md", "LICENSE", "_common_metadata":
        saved("notes", f"table/{name}")
    saved(FRAME.to_parquet(), "table/zip=007/000000_0")
    saved(FRAME.to_parquet(), "table/zip=__HIVE_DEFAULT_PARTITION__/000000_0")
    whole = read_batch(str(tmp_path / "table"), Dialect("text", keep="zip"))
    assert (whole.values, whole.kept["zip"][0].to_pylist()) == (TEXTS * 2, ["007"] * 6 + [None] * 6)
    saved("id\n1\n", "table/zips.csv")
    with pytest.raises(bacc.InputError, match=r"zips\.csv is not a Parquet file"):
        blocks_of(tmp_path / "table")


def test_a_part_is_read_by_its_row_groups_whatever_its_footer_counts(saved):
    data = pd.DataFrame({"x": [3.0, 4, 5]}).to_parquet()
    path = saved(data.replace(b"\x16\x06\x19\x1c", b"\x16\x00\x19\x1c", 1))
    assert pq.read_metadata(path).num_rows == 0
    assert items_of(path) == [3, 4, 5]


def test_a_large_row_group_is_not_held_at_once(saved):
    table = pa.table({"text": [f"{n:04}" * 5000 for n in range(4000)]})
    path = saved(binary(lambda file: pq.write_table(table, file, write_batch_size=16)))
    before = pa.total_allocated_bytes()
    with Source(path) as source:
        blocks = read_blocks(source, Dialect("text"), ReadOptions(in_blocks=True))
        held = [pa.total_allocated_bytes() - before for _ in blocks]
    assert max(held) < table.nbytes / 2


@pytest.mark.parametrize(
    ("instant", "unit", "shown"),
    [
        (datetime.datetime(9999, 12, 31), "us", "9999-12-31 00:00:00"),
        (1, "ns", "1970-01-01 00:00:00.000000001"),
    ],
)
def test_sparks_timestamps_keep_their_years_and_their_nanoseconds(saved, instant, unit, shown):
    table = pa.table({"x": [1.0], "at": pa.array([instant], pa.timestamp(unit))})
    spark = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    path = saved(binary(lambda file: pq.write_table(table, file, **spark)))
    kept = read_batch(path, Dialect(keep="at")).kept
    assert kept["at"][0].equals(table["at"])
    assert kept_for(None, kept) == {"at": [shown]}


def test_periods_and_a_consecutive_index_are_kept(saved, tmp_path):
    months = pd.period_range("2026-01", periods=2, freq="M")
    frame = pd.DataFrame({"x": [1.0, 2], "month": months}, pd.RangeIndex(7, 9, name="id"))
    values, kept, *_ = read_batch(saved(frame.to_parquet()), Dialect(keep="id,month"))
    assert kept_for(None, kept) == {"id": [7, 8], "month": ["2026-01", "2026-02"]}
    write_results(tmp_path / "out.parquet", ResultTable.of(values, kept))
    assert [*pd.read_parquet(tmp_path / "out.parquet").month] == [*months]
