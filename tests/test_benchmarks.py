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


def skip_without_namespaces():
    if subprocess.run(["sh", "-c", "unshare -rn ip link set lo up"]).returncode:
        pytest.skip("Ray needs a network namespace")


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
def test_curved_functions(tmp_path):
    assert "| `parity` |" in quick("curved", tmp_path)


@pytest.mark.docs
def test_overhead(tmp_path):
    skip_without_namespaces()
    assert "| 64 MiB |" in quick("overhead", tmp_path)


@pytest.mark.models  # whose environment has Faiss
@pytest.mark.timeout(600)
def test_search(tmp_path):
    assert "| 128 |" in quick("search", tmp_path)


@pytest.mark.models
@pytest.mark.timeout(600)
def test_batch_rate(tmp_path):
    skip_without_namespaces()
    assert "| Ray Data |" in quick("batch.rate", tmp_path)
