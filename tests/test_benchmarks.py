"""The quick forms of the benchmarks that need no data set."""

import os
import subprocess
import sys

import pytest

from benchmarks.real_work.containers import docker


def quick(name, folder, *more):
    command = [sys.executable, "-m", f"benchmarks.{name}", *more, "--quick", f"--out={folder}"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_pause_is_tried_again_only_if_the_container_was_slow_to_freeze(tmp_path):
    program = tmp_path / "docker"
    program.write_text(
        '#!/bin/sh\n[ -e "$0.$2" ] && echo paused && exit\n: >"$0.$2"\necho "$ERROR" >&2\nexit 1\n'
    )
    program.chmod(0o755)
    slow = "OCI runtime pause failed: unable to freeze: unknown"
    assert docker("pause", "a", PATH=str(tmp_path), ERROR=slow) == "paused"
    with pytest.raises(RuntimeError, match="No such container"):
        docker("pause", "b", PATH=str(tmp_path), ERROR="No such container")


@pytest.mark.slow
def test_a_short_soak(tmp_path):
    assert "| Jobs: right | 600 |" in quick("soak", tmp_path)


@pytest.mark.slow
def test_a_short_soak_of_merged_requests(tmp_path):
    assert "| Requests | 10,000 |" in quick("serving.soak", tmp_path)


@pytest.mark.docs
def test_the_papers_simulations(tmp_path):
    verdicts = [
        line.split(" | ")[-1]
        for line in quick("paper", tmp_path).splitlines()
        if "its bound" in line
    ]
    assert verdicts == ["holds |"] * 2
    assert len([*tmp_path.glob("paper-*.png")]) == 7


@pytest.mark.docs
def test_simulated_tails(tmp_path):
    assert "| One client | 5% | Stalls |" in quick("tails", tmp_path, "simulate")


@pytest.mark.docs
def test_traffic(tmp_path):
    assert "| 100 ms a call | 1 |" in quick("traffic", tmp_path)


@pytest.mark.docs
def test_a_replayed_trace(tmp_path):
    rows = [f"{worker},{1 + worker * step % 3}" for worker in range(3) for step in range(30)]
    (trace := tmp_path / "steps.csv").write_text("\n".join(["worker,batch_time_norm", *rows]))
    assert "| steps | 5 |" in quick("replay", tmp_path, trace)


@pytest.mark.docs
def test_errors_of_parity(tmp_path):
    assert "| 10 of 12 | 66 |" in quick("datasets", tmp_path)


@pytest.mark.release
def test_storage(tmp_path):
    assert "| Cold start of" in quick("storage", tmp_path, "--release=bf2ec8b")


@pytest.mark.models  # whose environment has Faiss
@pytest.mark.timeout(600)
def test_search(tmp_path):
    assert "| 128 |" in quick("search", tmp_path)


@pytest.mark.models
@pytest.mark.timeout(600)
def test_batch_rate(tmp_path):
    if subprocess.run(["sh", "-c", "unshare -rn ip link set lo up"]).returncode:
        pytest.skip("needs a network namespace")
    assert "| Ray Data |" in quick("batch.rate", tmp_path)


@pytest.mark.release
def test_batch_scaling(tmp_path):
    assert "| .csv to .npy |" in quick("batch.scaling", tmp_path)
