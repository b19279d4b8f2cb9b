"""A column has one type on its way from a file, through a function, to the output."""

import csv
import datetime
import json
import random
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bacc
from tests.support.commands import bacc_command, failure

TABLE = np.arange(100, dtype=np.float32) / 10
DAY, NOON = datetime.date(2026, 3, 1), datetime.datetime(2026, 3, 1, 12)
LEAVES = [
    *map(pa.type_for_alias, ["null", "bool", "f2", "f4", "f8", "string", "binary"]),
    *(pa.type_for_alias(f"{sign}{size}") for sign in "iu" for size in (1, 2, 4, 8)),
    *(pa.large_string(), pa.large_binary(), pa.binary(3)),
    *(pa.decimal128(12, 2), pa.decimal256(40, 0), pa.date32(), pa.time32("ms"), pa.time64("us")),
    *(pa.timestamp("ms"), pa.timestamp("ns", "UTC"), pa.timestamp("us", "Europe/Berlin")),
    *(pa.duration("s"), pa.duration("ns")),
]
OTHERS = [pa.dictionary(pa.int32(), pa.string()), pa.string_view(), pa.uuid(), pa.json_()]
CONTAINERS = [
    pa.list_,
    pa.large_list,
    lambda inner: pa.list_(inner, 2),
    lambda inner: pa.struct({"a": inner, "b": pa.int16()}),
    lambda inner: pa.map_(pa.string(), inner),
]
RESULTS = {
    "scores": ([0.5, None, 1], pa.float64(), "0.5,,1.0"),
    "counts": ([1, None, 2**60 + 1], pa.int64(), f"1,,{2**60 + 1}"),
    "flags": ([True, None, False], pa.bool_(), "True,,False"),
    "bytes": ([b"\xff", None, b"a"], pa.binary(), "0xff,,0x61"),
    "days": ([DAY, None, DAY], pa.date32(), "2026-03-01,,2026-03-01"),
    "times": ([NOON, None, None], pa.timestamp("us"), "2026-03-01 12:00:00,,"),
    "money": ([Decimal("1.5"), None, Decimal("20.25")], pa.decimal128(4, 2), "1.5,,20.25"),
    "lists": ([[], None, [1, None]], pa.list_(pa.int64()), '[],,"[1, null]"'),
    "records": (
        [{"at": DAY}, None, {"at": None}],
        pa.struct({"at": pa.date32()}),
        '"{""at"": ""2026-03-01""}",,"{""at"": null}"',
    ),
    "nothing": ([None] * 3, pa.null(), ",,"),
}
FUNCTIONS = {
    "look_up": lambda ids: TABLE[ids],
    "look_up_users": lambda batch: TABLE[batch["user"]],
    "halve": lambda x: (x / 2).astype(np.float32),
    "kind": lambda x: [str(getattr(x, "dtype", type(x).__name__))] * len(x),
    "results": lambda rows: {n: [own[0][r] for r in rows] for n, own in RESULTS.items()},
    "arrays": lambda rows: [np.ones((row, 2), np.float32) for row in rows],
    "mixed": lambda rows: [[True, 0.5, b"a", 1j][row] for row in rows],
    "scored": bacc.function(lambda frame: frame.assign(score=frame["a"] / 2), frame=True),
    "pairs": lambda x: [[value, value] for value in x.tolist()],
    "names": bacc.function(lambda frame: [*frame["name"]], frame=True),
    "total": bacc.function(lambda f: (f["unit price"] * f["count"]).to_numpy(), frame=True),
}


@pytest.fixture(scope="module")
def run():
    with bacc.LocalCluster(2, functions=FUNCTIONS) as cluster:

        def succeeding(*arguments):
            done = bacc_command("run", *arguments, *succeeding.master)
            assert done.returncode == 0, done.stderr
            return done

        succeeding.master = "--master", cluster.address
        yield succeeding


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def value_of(kind, chance, nulls):
    """A random value of an Arrow type, any part of which may be null."""
    types = pa.types
    if types.is_null(kind) or chance.random() < nulls:
        return None
    kind = getattr(kind, "storage_type", kind.value_type if types.is_dictionary(kind) else kind)
    if types.is_struct(kind):
        return {field.name: value_of(field.type, chance, nulls) for field in kind}
    if types.is_map(kind):
        return [
            (key, value_of(kind.item_type, chance, nulls)) for key in "ab"[: chance.randrange(3)]
        ]
    if types.is_nested(kind):
        size = getattr(kind, "list_size", chance.randrange(3))
        entries = [value_of(kind.value_type, chance, nulls) for _ in range(size)]
        # The one thing that is not kept: a vector of nothing but nulls comes back as a null.
        return None if size and entries == [None] * size else entries
    if types.is_integer(kind):
        ends = np.iinfo(kind.to_pandas_dtype())
        return chance.choice([0, 7, max(ends.min, -(2**53)), min(ends.max, 2**53)])
    if types.is_floating(kind):
        return kind.to_pandas_dtype()(chance.choice([chance.gauss(0, 9), 0, np.inf]))
    if types.is_decimal(kind):
        return Decimal(chance.randrange(-(10**9), 10**9)).scaleb(-kind.scale)
    if types.is_temporal(kind):
        return chance.randrange(20_000) * 1000 ** (getattr(kind, "unit", "") == "ns")
    if types.is_boolean(kind):
        return chance.random() < 0.5
    if "binary" in str(kind):
        return chance.randbytes(kind.byte_width if "fixed" in str(kind) else chance.randrange(4))
    return chance.choice(["", "007", "é😀", "a\0b", "=1"])


def column_of(kind, chance, rows):
    nulls = chance.choice([0.02, 0.3, 0.9])
    return pa.array([value_of(kind, chance, nulls) for _ in range(rows)], kind)


@pytest.mark.parametrize("seed", range(4))
def test_identity_gives_back_a_table_of_every_type(run, seed):
    chance = random.Random(seed)
    kinds = [*LEAVES, *OTHERS, *(chance.choice(CONTAINERS)(leaf) for leaf in LEAVES)]
    kinds += [outer(inner(chance.choice(LEAVES))) for outer in CONTAINERS for inner in CONTAINERS]
    columns = {f"c{n}": column_of(kind, chance, 150) for n, kind in enumerate(kinds)}
    pq.write_table(pa.table(columns), "in.parquet", row_group_size=chance.choice([7, 60, 1000]))
    table, alone = pq.read_table("in.parquet"), chance.choice([*columns])
    run("in.parquet", "--columns=1-", "--function=identity", "--output=all.parquet")
    run("in.parquet", "--columns", alone, "--function=identity", "--output=one.parquet")
    returned = pq.read_table("all.parquet")
    assert returned.column_names == table.column_names
    assert [str(table[n].type) for n in columns if not returned[n].equals(table[n])] == []
    assert pq.read_table("one.parquet")["values"].equals(table[alone])


def test_integers_beyond_floats_and_nan_survive_beside_nulls(run):
    table = pa.table({"a": [2**63 - 1, None, 1], "b": [None, -(2**63), 1], "t": [*"abc"]})
    pq.write_table(table.append_column("f", [[np.nan, None, 1.0]]), "in.parquet")
    run("in.parquet", "--columns=1-", "--function=identity", "--output=out.parquet")
    returned = pq.read_table("out.parquet")
    assert returned.drop("f") == table
    assert str(returned["f"].to_pylist()) == "[nan, None, 1.0]"


@pytest.mark.parametrize("name", ["in.parquet", "in.jsonl"])
def test_a_null_fails_or_marks_only_its_own_row(run, name):
    users = [None if n in (3, 4000) else n % 100 for n in range(4100)]
    table = pa.table({"user": users, "text": ["a"] * len(users)})
    pq.write_table(table, "in.parquet")
    table.to_pandas(integer_object_nulls=True).to_json("in.jsonl", orient="records", lines=True)
    for function, columns in ("look_up", "user"), ("look_up_users", "user,text"):
        job = name, "--function", function, "--columns", columns, "--output=out.npy"
        said = run(*job, "--skip-errors", "--json").stdout
        assert [cause.split(":")[0] for cause in json.loads(said)["failed"]] == [
            "row 4",
            "row 4001",
        ]
        known = [user for user in users if user is not None]
        np.testing.assert_array_equal(np.load("out.npy"), TABLE[known], strict=True)
    run(name, "--function=halve", "--columns=user", "--output=out.parquet")
    halves = pa.array([user and user / 2 for user in users], pa.float32())
    assert pq.read_table("out.parquet")["values"].combine_chunks() == halves


def test_nulls_change_no_neighbour_in_returned_frames_and_lists(run):
    table = pa.table({"a": [1, None, 3], "ok": [True, True, None]})
    pq.write_table(table, "in.parquet")
    run("in.parquet", "--function=scored", "--output=out.parquet")
    assert pq.read_table("out.parquet") == table.append_column("score", [[0.5, None, 1.5]])
    run("in.parquet", "--function=pairs", "--columns=a", "--output=out.parquet")
    pairs = pq.read_table("out.parquet")["values"].combine_chunks()
    assert pairs == pa.array([[1, 1], None, [3, 3]], pa.list_(pa.int64()))


def test_a_decimal_that_floats_round_does_not_pass_for_exact(run):
    pq.write_table(pa.table({"x": [Decimal("9999999999999999.99")]}), "in.parquet")
    run("in.parquet", "--function=identity", "--output=out.parquet")
    assert pq.read_table("out.parquet") == pa.table({"values": [1e16]})


@pytest.mark.parametrize(
    "data", ["name,age\n\nbob,\n# 1 fan,\nann,3\n", "name,x\nbob,a\n# 1 fan,b\nann,c"]
)
def test_no_row_is_taken_for_a_title_or_a_comment(run, data):
    Path("in.csv").write_text(data)
    assert run("in.csv", "--function=names").stdout == "bob\n# 1 fan\nann\n"
    if "age" in data:
        kept = json.loads(run("in.csv", "--function=identity", "--keep=name", "--json").stdout)
        assert kept["kept"] == {"name": ["bob", "# 1 fan", "ann"]}


def test_a_late_row_decides_the_type_of_all_rows(run):
    count = 70_000
    records = [{"n": 1, "v": [1, 2], "pad": "x" * 30}] * count + [{"n": 0.5, "v": [1], "late": "a"}]
    Path("in.jsonl").write_text("".join(f"{json.dumps(record)}\n" for record in records))
    pq.write_table(pa.table({"v": [record["v"] for record in records]}), "in.parquet")
    for name, column, kind in [
        ("in.jsonl", "n", "float64"),
        ("in.jsonl", "v", "list"),
        ("in.jsonl", "late", "list"),
        ("in.parquet", "v", "list"),
    ]:
        assert run(name, "--function=kind", "--columns", column).stdout == f"{kind}\n" * (count + 1)


def test_results_keep_their_types_and_are_never_written_as_python_shows_them(run):
    rows = [1] * 40 + [0, 1, 2]  # so that the first part has only nulls
    np.save("in.npy", rows)
    for suffix in "parquet", "csv", "jsonl":
        run("in.npy", "--function=results", f"--output=out.{suffix}")
    table = pq.read_table("out.parquet")
    for name, (values, kind, _) in RESULTS.items():
        assert (table[name].type, table[name].to_pylist()) == (kind, [values[r] for r in rows])
    cells = [row.split("\n")[0] for row in Path("out.csv").read_text().splitlines()[-3:]]
    expected = zip(*(next(csv.reader([own[2]])) for own in RESULTS.values()), strict=True)
    assert [*csv.reader(cells)] == [*map(list, expected)]
    first = json.loads(Path("out.jsonl").read_text().splitlines()[-3])
    assert (first["bytes"], first["records"]) == ("0xff", {"at": "2026-03-01"})


def test_ragged_arrays_keep_their_type_and_mixed_results_are_text(run):
    np.save("in.npy", [0, 1, 2, 3])
    run("in.npy", "--function=arrays", "--output=arrays.parquet")
    run("in.npy", "--function=mixed", "--output=mixed.parquet")
    arrays, mixed = (pq.read_table(f"{name}.parquet")["values"] for name in ("arrays", "mixed"))
    assert arrays.type == pa.list_(pa.list_(pa.float32()))
    assert arrays.to_pylist() == [[[1, 1]] * row for row in range(4)]
    assert mixed.to_pylist() == ["True", "0.5", "0x61", "[0.0, 1.0]"]


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_a_function_of_a_frame_gets_the_names_of_the_columns(run, suffix):
    frame = pa.table({"count": [2, 4], "note": ["a", "b"], "unit price": [1.5, 2.5]}).to_pandas()
    how = {"orient": "records", "lines": True} if suffix == "jsonl" else {"index": False}
    getattr(frame, f"to_{suffix.removesuffix('l')}")(name := f"in.{suffix}", **how)
    for flags in [], ["--columns=^note"], ["--columns=unit price,count", "--deadline=60"]:
        assert run(name, "--function=total", *flags).stdout == "3.0\n10.0\n"


def test_digits_among_text_are_ambiguous_even_if_errors_are_skipped(run):
    Path("in.csv").write_text("id,answer\n1,007\n2,Lisbon\n3,1999\n")
    job = "in.csv", "--function=identity", "--columns=answer", "--skip-errors"
    assert "--text" in failure("run", *job, *run.master)
    assert run(*job, "--text=answer").stdout == "007\nLisbon\n1999\n"
