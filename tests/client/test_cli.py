import csv
import json
import re

import numpy as np
import pytest

from tests.support.commands import bacc_command, failure


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", np.random.default_rng(0).uniform(1, 2, (200, 2)))
    (tmp_path / "mine.py").write_text(
        "print('loading')\ndef triple(x):\n    print('hi')\n    return 3 * x\n"
    )


def test_run_reads_standard_input_and_prints_csv(cluster):
    flags = ["--function", "polynomial", "--param", "coefficients=[0,2]", "--scheme", "uncoded"]
    done = bacc_command(
        "run",
        "-",
        "--master",
        cluster.address,
        *flags,
        "--columns",
        "^id",
        input="id;a;b\nx;1,5;2\ny;3;4\n",
    )
    assert done.stdout == "3.0,4.0\n6.0,8.0\n"
    assert re.match("exact: 2 items from [12] of 6 workers", done.stderr)


def test_run_with_a_local_cluster_a_users_file_and_a_straggler():
    flags = [
        "--local",
        4,
        "--delay",
        "1=60",
        "--wait-for",
        3,
        "--scheme",
        "systematic",
        "--blocks",
        3,
    ]
    done = bacc_command(
        "run", "x.npy", "--function", "mine.py", *flags, "--output", "y.npz", "--json"
    )
    report = json.loads(done.stdout)
    assert (report["version"], report["responded"], report["stop_reason"]) == (
        1,
        [0, 2, 3],
        "wait_for",
    )
    np.testing.assert_allclose(np.load("y.npz")["values"], 3 * np.load("x.npy"))


def test_json_spells_unknowns_as_null(cluster):
    flags = ["--scheme", "uncoded", "--wait-for", 1, "--json"]
    done = bacc_command(
        "run", "x.npy", "--function", "sin", *flags, env={"BACC_MASTER": cluster.address}
    )
    report = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (report["error_estimate"], report["values"][report["missing"][0]]) == (
        None,
        [None, None],
    )
    assert "items are missing" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("x.npy --function [bold]\x1b[31m", r"unknown function '[bold]\x1b[31m'"),
        ("x.npy --function shouts", "KeyError"),
        ("absent.csv --function sin", "cannot read absent.csv: No such file"),
        ("x.npy --function sin --output y.xlsx", "cannot tell the format"),
        ("x.npy --function sin --output x.npy", "would overwrite the input"),
        ("x.npy --function sin --output absent/y.npy", "does not exist"),
        ("x.npy --function sin --local 2", "either --local WORKERS or --master"),
        ("x.npy --function sin --blocks many", "--blocks"),
        ("x.npy --function sin --param on=False", "is not JSON"),
        ("x.npy", "--function"),
    ],
)
def test_a_failure_is_one_line(cluster, arguments, cause):
    assert cause in failure("run", *arguments.split(), "--master", cluster.address)


def test_status(cluster):
    text = bacc_command("status", "--master", cluster.address).stdout
    assert all(word in text for word in ("6 workers", "worker-5", "xsinx"))
    report = json.loads(bacc_command("status", "--master", cluster.address, "--json").stdout)
    assert [worker["name"] for worker in report["workers"]] == [f"worker-{n}" for n in range(6)]


@pytest.mark.slow
def test_plan_recommends_coding_for_little_work_and_replication_for_no_error(tmp_path):
    command = [
        "plan",
        "x.npy",
        "--function",
        "sin",
        "--workers",
        12,
        "--stragglers",
        2,
        "--draws",
        10,
    ]
    report = json.loads(bacc_command(*command, "--json", "--plot", "plan.png").stdout)
    assert (report["recommended"]["scheme"], report["recommended"]["blocks"]) == ("systematic", 10)
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    text = bacc_command(*command, "--tolerance", 0, "--blocks", 4).stdout
    assert "Replication is better than coding at 4 blocks" in text
    assert "--scheme replication --blocks 4" in text


@pytest.mark.slow
def test_plan_shows_latency_from_the_functions_own_time_and_the_users_task_times(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time\ndef f(x):\n    time.sleep(len(x) / 1e4)\n    return x**2\n"
    )
    (tmp_path / "times.csv").write_text("seconds\n" + "0,5\n" * 90 + "5,0\n" * 10)
    np.save(tmp_path / "many.npy", np.random.default_rng(0).normal(size=(400, 2)))
    command = "plan many.npy --function slow.py:f --workers 5 --stragglers 1 --blocks 4 --draws 2"
    more = "--task-times times.csv --decimal , --deadline 5 --json"
    report = json.loads(bacc_command(*f"{command} {more}".split()).stdout)
    task = report["task_seconds"]["fixed"] + 100 * report["task_seconds"]["per_item"]
    berrut = report["trials"][0]
    # Two of five tasks are slow, by a factor of ten, in 8% of jobs.
    assert (task >= 0.01, berrut["p99"] - berrut["p50"]) == (
        True,
        pytest.approx(9 * task, rel=0.05),
    )
    assert [(auto["deadline"], auto["worst_error"]) for auto in report["auto"]] == [
        (None, 0),
        (5, 0),
    ]
    assert report["auto"][0]["p99"] < berrut["p99"]
    (tmp_path / "times.csv").write_text("1\n" * 20 + "0\n")
    assert "times.csv: task time number 21 is 0" in failure(*f"{command} {more}".split())
    assert "neither a file nor one of healthy" in failure(*command.split(), "--task-times", "aws")


def test_run_says_what_auto_did(cluster):
    done = bacc_command(
        "run", "x.npy", "--function=sin", "--scheme=auto", "--json", "--master", cluster.address
    )
    report = json.loads(done.stdout)
    assert (report["explanation"][:6], set(report["item_errors"])) == ("exact:", {0})
    assert report["explanation"] in done.stderr


def test_run_writes_records_as_json_and_needs_no_scheme_for_them(cluster):
    flags = ["--function", "boxes", "--param", "kind=records", "--master", cluster.address]
    done = bacc_command("run", "-", *flags, input="hits,size\n0,1\n1,0.5\n")
    records = [json.loads(cell) for [cell] in csv.reader(done.stdout.splitlines())]
    assert records == [{"boxes": boxes, "label": "cat"} for boxes in ([], [[0.5] * 4])]
