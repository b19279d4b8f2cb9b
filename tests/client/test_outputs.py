"""Writing results that come in blocks, and the resume file that holds them until then."""

import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

import bacc
from bacc._cli.destinations import destination
from bacc._files.output.resume import locked
from bacc._files.output.table import Block, ResultTable
from bacc._files.output.writing import WRITERS, write_results
from bacc_common.batch.lists import pack_list

JOB = {"--function": "f"}
SAVED = [
    Block({"": np.array([[0.5, 1]], np.float32)}, {"id": ["é", None]}, True),
    "row 2: a bad item",
    Block({"text": pack_list(["a", "b"], "")[1:]}, {"n": pa.table({"n": pa.array([7], "int8")})}),
]


def table_of(values, kept, cuts, numeric_input=False):
    def part(column, some):
        return pack_list(column[some], "") if isinstance(column, list) else column[some]

    parts = [*itertools.starmap(slice, itertools.pairwise([0, *cuts, None]))]
    blocks = [
        Block(
            {name: part(column, some) for name, column in values.items()},
            {name: column[some] for name, column in kept.items()},
            numeric_input,
        )
        for some in parts
    ]
    return ResultTable(lambda: blocks)


def written(path, table):
    write_results(path, table)
    return path.read_bytes()


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_does_not_depend_on_where_blocks_end(tmp_path, rng, suffix):
    values = {"größe": rng.normal(size=(6, 2, 2)).astype("f4"), "is": np.arange(6) > 2}
    values["late"], kept = [1, 2, 3, 4, 5, 6.5], {}
    if suffix != ".safetensors":
        values["ragged"] = [[1, 2]] * 5 + [[3]]
        values["text"] = [None, None, "a", "bb", "=c", "d" * 50]
        kept = {
            "id": [1, 2, 3, 4, 5, "x"],
            "kind": pa.table({"kind": pa.array([*"aabbcc"]).dictionary_encode()}),
        }
    path = tmp_path / f"out{suffix}"
    files = {written(path, table_of(values, kept, cuts, True)) for cuts in ([], [2], [1, 2, 3, 5])}
    assert len(files) == 1
    if suffix in (".npy", ".npz", ".safetensors"):
        stored = safetensors.numpy.load_file(path) if suffix == ".safetensors" else np.load(path)
        for name in "größe", "is", "late":
            np.testing.assert_array_equal(stored[name], values[name], strict=True)


def test_row_groups_are_cut_by_size(tmp_path):
    values = {"x": np.arange(150_000)}
    write_results(path := tmp_path / "out.parquet", table_of(values, {}, range(999, 150_000, 999)))
    metadata = pq.read_metadata(path)
    assert [metadata.row_group(n).num_rows for n in range(3)] == [65_536, 65_536, 18_928]
    np.testing.assert_array_equal(pq.read_table(path)["x"], values["x"])


def test_json_lines_are_strict_and_have_an_item_on_each_line(tmp_path):
    values = {
        "x": np.array([[0.1, np.nan], [np.inf, 2]], np.float32),
        "words": [["a\u2028"], {"NaN": float("nan")}],
        "text": ["é\ud83d", None],
    }
    text = written(tmp_path / "out.jsonl", table_of(values, {"id": [2**70, None]}, [1])).decode()
    assert [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()] == [
        {"id": 2**70, "x": [0.1, None], "words": ["a\u2028"], "text": "é\ud83d"},
        {"id": None, "x": [None, 2.0], "words": {"NaN": None}, "text": None},
    ]


def test_values_that_were_kept_from_json_are_never_rounded(tmp_path):
    kept = {"n": [1, None], "x": [1, 0.5], "long": [2**53 + 1, 0.5], "tags": [["a"], True]}
    write_results(path := tmp_path / "out.parquet", table_of({"y": [2**53 + 1, 0.5]}, kept, [1]))
    assert pq.read_table(path).to_pydict() == kept | {
        "long": ["9007199254740993", "0.5"],
        "tags": ['["a"]', "True"],
        "y": ["9007199254740993", "0.5"],
    }


def check_holds_the_saved(path):
    with locked(path) as saved:
        assert (saved.job, saved.done, [*saved.failures()]) == (JOB, 3, [SAVED[1]])
        first, second = saved.blocks()
    np.testing.assert_array_equal(first.values[""], SAVED[0].values[""], strict=True)
    assert first[1:] == SAVED[0][1:]
    assert [bytes(item) for item in second.values["text"].items()] == [b"b"]
    assert second[1:] == SAVED[2][1:]


def test_a_resume_file_of_version_1_opens(tmp_path):
    check_holds_the_saved(Path(shutil.copy(Path(__file__).with_name("version_1.resume"), tmp_path)))


def test_a_resume_file_that_is_cut_off_anywhere_goes_on(tmp_path):
    with locked(path := tmp_path / "out.resume") as saved:
        for outcome in SAVED:
            saved.add(JOB, outcome)
    whole, counts = path.read_bytes(), set()
    for size, rest in itertools.product(range(0, len(whole), 7), [b"", bytes(2000)]):
        path.write_bytes(whole[:size] + rest * (size > 30 or not size))
        with locked(path) as saved:
            counts.add(saved.done)
            for outcome in SAVED[saved.done :]:
                saved.add(JOB, outcome)
        check_holds_the_saved(path)
    assert counts >= {0, 1, 2}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"My career so far", "is no resume file"),
        (b'{"format": "bacc-resume", "version": 3}\n', "version 3, and this bacc reads up to 2"),
        (b'{"format": "bacc-resume", "vers\n', "is damaged"),
    ],
)
def test_other_files_are_left_as_they_are(tmp_path, content, cause):
    (path := tmp_path / "out.resume").write_bytes(content)
    with pytest.raises(bacc.InputError, match=cause), locked(path):
        pass
    assert path.read_bytes() == content


def test_the_output_and_its_name_are_on_disk_before_the_resume_file_goes(tmp_path, monkeypatch):
    (output := tmp_path / "out.csv").touch(0o640)
    (resume := tmp_path / "out.csv.resume").touch(0o666)
    synced, fsync = [], os.fsync

    def watched(descriptor):
        fsync(descriptor)
        synced.append((os.fstat(descriptor).st_ino, output.read_text(), resume.exists()))

    with destination(output, False, False) as results:
        results.add(JOB, Block({"": np.ones(1)}, {}))
        assert resume.stat().st_mode & 0o777 == 0o600
        monkeypatch.setattr(os, "fsync", watched)
        results.finish()
    assert synced == [(output.stat().st_ino, "", True), (tmp_path.stat().st_ino, "1.0\n", True)]
    assert (output.stat().st_mode & 0o777, resume.exists()) == (0o640, False)


def test_nulls_are_nan_in_an_array_unless_that_would_round_its_integers(tmp_path):
    write_results(path := tmp_path / "out.npy", table_of({"n": [None, 1, 2]}, {}, [1, 2]))
    np.testing.assert_array_equal(np.load(path)["n"], [np.nan, 1, 2], strict=True)
    with pytest.raises(bacc.InputError, match="no array holds 'n'"):
        write_results(path, table_of({"n": [None, 2**60 + 1]}, {}, [1]))


def test_one_run_at_a_time_has_a_resume_file(tmp_path):
    path = tmp_path / "out.resume"
    with locked(path), pytest.raises(bacc.InputError, match="another run"), locked(path):
        pass
    assert not path.exists()
