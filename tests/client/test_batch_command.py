"""`bacc run` on exact jobs, which it streams, and can resume."""

import json
import os
import pty
import random
import re
import resource
import signal
import stat
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import bacc
from bacc._files.output.writing import WRITERS
from tests.support.commands import BACC, bacc_command, failure
from tests.support.mapped import FUNCTIONS
from tests.support.waiting import eventually

TEXTS = [f"review {n} " + "é" * (n % 7) for n in range(6000)]


@pytest.fixture(scope="module")
def master():
    with bacc.LocalCluster(2, functions=FUNCTIONS) as cluster:
        yield "--master", cluster.address


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_reviews(texts, name="in.jsonl"):
    frame = pd.DataFrame({"id": range(len(texts)), "text": texts})
    if name.endswith(".jsonl"):
        frame.to_json(name, orient="records", lines=True)
    else:
        (frame.to_parquet if name.endswith(".parquet") else frame.to_csv)(name, index=False)
    log = f"log={Path.cwd() / 'calls'}"
    return "run", name, "--columns", "text", "--function", "describe", "--param", log


def succeeding(*arguments, **more):
    done = bacc_command(*arguments, **more)
    assert done.returncode == 0, done.stderr
    return done


def computed(folder):
    """How many items the workers have been given."""
    return sum(map(int, (folder / "calls").read_text().split()))


@contextmanager
def running(*arguments, stderr=subprocess.PIPE, **more):
    with subprocess.Popen([*BACC, *map(str, arguments)], stderr=stderr, text=True, **more) as run:
        try:
            yield run
        finally:
            run.kill()


def test_failed_items_stop_the_job_or_are_listed_and_left_out(master, tmp_path):
    job = *save_reviews([*TEXTS[:50], "bad", *TEXTS[:50]]), *master, "--keep", "id"
    with (tmp_path / "in.jsonl").open("a") as file:
        file.write('{"id": 101, "text": "cut o')
    job += ("--output", "out.parquet")
    assert "row 102, character" in failure(*job)
    done = succeeding(*job, "--skip-errors", "--json")
    causes = json.loads(done.stdout)["failed"]
    assert re.fullmatch(r"row 51: .*a bad item.*\nrow 102, .*not JSON.*", "\n".join(causes), re.S)
    assert [line[:15] for line in done.stderr.splitlines()[:2]] == [
        "failed: row 51:",
        "failed: row 102",
    ]
    assert "2 of 102 items failed" in done.stderr
    out = pd.read_parquet("out.parquet")
    assert [*out.id] == [*range(50), *range(51, 101)]
    assert [*out["size"]] == [*map(len, TEXTS[:50])] * 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["calls", "in.jsonl", "out.parquet"]


def test_a_stopped_job_goes_on_only_as_the_same_job(master, tmp_path):
    texts = [*TEXTS[:5000], "bad", *TEXTS[:9]]
    job = *save_reviews(texts), *master, "--output", "out.npz", "--resume"
    assert re.search("row 5001: .*a bad item.*5,000 items are saved", failure(*job))
    assert not (tmp_path / "out.npz").exists()
    saved = (tmp_path / "out.npz.resume").read_bytes()
    assert re.search("holds 5,000 items.*add --resume.*or delete that file", failure(*job[:-1]))
    assert stat.S_IMODE((tmp_path / "out.npz.resume").stat().st_mode) == 0o600
    assert "--keep has changed from None to id" in failure(*job, "--keep", "id")
    assert "--param has changed" in failure(*job, "--param", "seconds=1")
    save_reviews([text.replace("review 7 ", "review 8 ") for text in texts])
    assert "the input has changed" in failure(*job)
    assert (tmp_path / "out.npz.resume").read_bytes() == saved

    save_reviews(texts)
    before = computed(tmp_path)
    assert "going on after 5,000 items" in succeeding(*job, "--skip-errors").stderr
    assert computed(tmp_path) - before < 100
    assert [*np.load("out.npz")["size"]] == [len(text) for text in texts if text != "bad"]


@pytest.mark.slow
def test_a_job_that_is_resumed_before_its_bad_end_finishes(master):
    job = *save_reviews([*TEXTS[:20], *["bad"] * 40]), *master, "--output", "out.csv", "--resume"
    assert "20 items are saved" in failure(*job)
    assert "40 of 60 items failed" in succeeding(*job, "--skip-errors").stderr


@pytest.mark.slow
def test_a_finished_job_is_not_run_again(master, tmp_path):
    try:
        os.setxattr(tmp_path, "user.test", b"")
    except (OSError, AttributeError):
        pytest.skip("this file system has no extended attributes")
    job = *save_reviews(["a", "bad"]), *master, "--output", "out.csv", "--resume", "--skip-errors"
    succeeding(*job)
    before, again = computed(tmp_path), succeeding(*job)
    assert re.match("failed: row 2: .*out.csv is complete already", again.stderr, re.S)
    assert computed(tmp_path) == before
    assert "row 2" in failure(*job[:-1])
    (tmp_path / "out.csv").write_text("edited")
    succeeding(*job)
    assert len(pd.read_csv("out.csv")) == 1


@pytest.mark.slow
def test_another_version_of_the_function_does_not_go_on(tmp_path):
    code = "def f(texts):\n    assert 'bad' not in texts\n    return [{}] * len(texts)\n"
    (tmp_path / "in.txt").write_text("good\n" * 99 + "bad\n")
    (tmp_path / "model.py").write_text(code.format(1))
    job = "run", "in.txt", "--function", "model.py:f", "--local", 1, "--output", "out.npy"
    assert "99 items are saved" in failure(*job)
    (tmp_path / "model.py").write_text(code.format(222))
    assert "the function's version has changed" in failure(*job, "--resume", "--skip-errors")
    (tmp_path / "out.npy.resume").unlink()
    succeeding(*job, "--skip-errors")
    assert np.load("out.npy").tolist() == [222] * 99


@pytest.mark.slow
def test_it_goes_on_after_ctrl_c_and_after_a_full_disk(master, tmp_path):
    texts = [*TEXTS, "stop", *TEXTS]
    job = *save_reviews(texts), *master, "--output", "out.jsonl", "--resume"
    saved = tmp_path / "out.jsonl.resume"
    with running(*job) as run:
        eventually(lambda: saved.exists() and saved.stat().st_size > 10_000, 60)
        assert "another run is writing" in failure(*job)
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 130
        assert "--resume goes on from there" in run.stderr.read()
    (tmp_path / "calls.go").touch()
    for room, name in (150_000, "out.jsonl.resume"), (300_000, "out.jsonl"):
        limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))  # noqa: B023, E731
        done = bacc_command(*job, preexec_fn=limit, env={"BACC_SHARED_MEMORY": "0"})
        assert done.returncode == 1
        assert re.search(f"cannot write {name}: File too large .*--resume", done.stderr)
        assert not (tmp_path / "out.jsonl").exists()
    succeeding(*job)
    assert [*pd.read_json("out.jsonl", lines=True)["size"]] == [*map(len, texts)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "suffix"), [*zip(["in.parquet", "in.csv", "in.jsonl"] * 3, WRITERS, strict=False)]
)
def test_a_run_that_is_killed_twenty_times_writes_what_an_unbroken_one_does(
    master, tmp_path, source, suffix
):
    """The last kills are aimed at the writing of the output, which is too short to hit by luck."""
    texts, seconds, chance = TEXTS * 5, 0.001, random.Random(suffix)
    job = *save_reviews(texts, source), *master, *("--keep", "id") * (suffix != ".safetensors")
    succeeding(*job, "--output", f"unbroken{suffix}")
    job += "--output", f"out{suffix}", "--param", f"seconds={seconds}", "--resume"
    out, draft = tmp_path / f"out{suffix}", tmp_path / f".out{suffix}.draft"
    unbroken, kills = (tmp_path / f"unbroken{suffix}").read_bytes(), 0
    (tmp_path / "calls").write_text("")
    while kills < 20 or not out.exists():
        draft.unlink(missing_ok=True)
        with running(*job) as run:
            if kills < 20:
                before = computed(tmp_path)
                eventually(lambda: computed(tmp_path) > before or out.exists(), 60)  # noqa: B023
                time.sleep(chance.uniform(0, 1))
            while kills in (20, 21) and run.poll() is None and not draft.exists():
                time.sleep(0.001)
            if kills >= 22:
                assert run.wait(120) == 0, run.stderr.read()
        kills += 1
        assert not out.exists() or out.read_bytes() == unbroken
    succeeding(*job)
    assert out.read_bytes() == unbroken
    assert [path.name for path in tmp_path.glob("*out.*")] == [out.name]
    repeated = (computed(tmp_path) - len(texts)) * seconds / 2  # of both workers
    assert repeated / kills < 3


@pytest.mark.slow
def test_among_a_million_rows_exactly_the_three_bad_ones_are_listed(master):
    np.save("in.npy", np.arange(1, 10**6 + 1))
    bad = {"raises": 123_456, "crashes": 500_000, "hangs": 987_654}
    params = [word for name, row in bad.items() for word in ("--param", f"{name}=[{row}]")]
    job = "run", "in.npy", "--function", "picky", "--skip-errors", "--output", "out.npy"
    done = succeeding(*job, *master, *params)
    assert re.findall(r"failed: row (\d+)", done.stderr) == [*map(str, bad.values())]
    np.testing.assert_array_equal(
        np.load("out.npy") / 2, np.setdiff1d(np.load("in.npy"), [*bad.values()])
    )


def test_lines_are_printed_before_the_job_ends(master, tmp_path):
    with running(*save_reviews([*TEXTS, "stop"]), *master, stdout=subprocess.PIPE) as run:
        assert run.stdout.readline() == "size,pair_1,pair_2\n"
        assert run.stdout.readline() == "9,3.0,-9.0\n"
        (tmp_path / "calls.go").touch()
        assert len(run.stdout.readlines()) == len(TEXTS)


def test_a_terminal_shows_progress_rate_and_time_left(master):
    ours, theirs = pty.openpty()
    job = *save_reviews(TEXTS), *master, "--param", "seconds=0.0005", "--output", "out.npy"
    shown = b""
    with running(*job, stderr=theirs, env=os.environ | {"TERM": "xterm"}), suppress(OSError):
        os.close(theirs)
        while more := os.read(ours, 4096):
            shown += more
    os.close(ours)
    assert re.search(rb"\d+%, [\d,]+ items, [\d,.]+ a second, 0:00:\d\d left", shown)


def test_results_for_a_folder_name_their_files(master, tmp_path):
    (tmp_path / "photos").mkdir()
    for name in "b.png", "=a.png":
        (tmp_path / "photos" / name).write_text(name)
    job = "run", "photos", "--function", "sizes", *master
    assert succeeding(*job).stdout == "path,values\n'=a.png,6\nb.png,5\n"
    assert "part of the input" in failure(*job, "--output", "photos/out.csv")


def test_empty_cells_reach_the_function_with_a_warning(master):
    done = succeeding(
        "run", "-", "--function", "slow", "--scheme", "auto", *master, input="a,b\n1,2\n3,\n"
    )
    assert done.stdout == "1.0,2.0\n3.0,nan\n"
    assert "in 1 of the items, first in row 3" in done.stderr


def test_a_function_that_needs_all_items_gets_them_at_once(master):
    job = "run", "-", "--function", "centre", "--scheme", "auto", *master
    numbers = "".join(f"{n}\n" for n in range(101))
    assert succeeding(*job, input=numbers).stdout.split() == [f"{n}.0" for n in range(-50, 51)]
    assert "takes each request whole" in failure(*job, "--skip-errors", input=numbers)


@pytest.mark.parametrize(
    ("name", "output", "flag"),
    [
        ("in.parquet", "out.parquet", "--resume"),
        ("in.csv", "out.csv", "--skip-errors"),
        ("in.jsonl", "out.jsonl", "--resume"),
        ("in.csv", "out.npz", "--deadline=9"),
    ],
)
def test_an_input_without_rows_gives_an_output_without_rows(master, name, output, flag):
    Path(output).write_text("of an earlier day")
    job = *save_reviews([], name), *master, "--keep=id", "--output", output, flag, "--json"
    assert json.loads(succeeding(*job).stdout)["shape"] == [0]
    if output == "out.parquet":
        assert pq.read_table(output).to_pydict() == {"id": [], "values": []}
    elif output == "out.npz":
        assert {name: len(own) for name, own in np.load(output).items()} == {"id": 0, "values": 0}
    else:
        assert Path(output).read_text() == ("id,values\n" if output == "out.csv" else "")
    assert not Path(f"{output}.resume").exists()


def test_flags_that_do_not_go_together(master):
    job = *save_reviews(["a"]), *master, "--resume"
    assert "--resume needs --output" in failure(*job)
    assert "does not go with --deadline" in failure(*job, "--deadline", 1)


def test_only_a_flag_that_asks_for_it_makes_a_run_approximate(master, rng):
    np.save("rough.npy", x := rng.normal(size=(200, 8)) * 9)
    job = "run", "rough.npy", "--function", "sin", *master, "--output", "out.npy"
    assert succeeding(*job).stderr.startswith("exact: 200 items")
    np.testing.assert_array_equal(np.load("out.npy"), np.sin(x))
    assert succeeding(*job, "--blocks", 8).stderr.startswith("approximate: 200 items")
    assert json.loads(succeeding(*job, "--arrange=similar", "--json").stdout)["scheme"] == "berrut"
    assert succeeding(*job, "--scheme=uncoded", "--wait-for=1").stderr.startswith("incomplete: ")


def test_a_function_that_depends_on_its_neighbours_gets_the_whole_file():
    np.save("sales.npy", x := np.arange(500.0) % 7)
    Path("total.py").write_text("def total(x): return x.cumsum()")
    done = succeeding("run", "sales.npy", "--function=total.py", "--local=2", "--output=out.npy")
    np.testing.assert_array_equal(np.load("out.npy"), x.cumsum())
    assert "depend on the other items" in done.stderr
