import json
import os
import signal

import numpy as np
import psutil
import pytest

import bacc
from tests.support.commands import Services, bacc_command
from tests.support.waiting import eventually

X = np.linspace(0, 1, 24)


def source(folder, shift):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(f"def score(x):\n    return x + {shift}\n")
    return "--function", f"{folder}/model.py:score"


@pytest.mark.slow
def test_a_job_uses_one_version_throughout_a_rollout(tmp_path):
    with Services(tmp_path) as services:
        master = services.master()
        [changing] = services.workers(1, master, *source(tmp_path / "a", 1), "--name", "a")
        services.workers(1, master, *source(tmp_path / "b", 1), "--name", "b")
        services.workers(1, master, *source(tmp_path / "c", 20), "--name", "c")
        with bacc.Client(master.address) as client:

            def versions():
                return [worker.function_versions["score"] for worker in client.status().workers]

            def job():
                result = client.compute("score", X, scheme="uncoded", blocks=3, wait_for=3)
                return set((result.values - X).round(6)), result.function_version, result.workers

            old, same, new = versions()
            assert old == same != new
            assert job() == ({1}, old, 2)
            assert client.compute("sin", X, wait_for=3).function_version == "built-in"
            status = bacc_command("status", "--master", master.address).stdout
            assert [["score", old, "2"], ["score", new, "1"]] == sorted(
                (line.split() for line in status.splitlines() if line.startswith("score")),
                key=lambda row: row[1] != old,
            )

            # A process that is started again loads what is on disk by then, and says so.
            source(tmp_path / "a", 20)
            os.kill(psutil.Process(changing.pid).children()[0].pid, signal.SIGKILL)
            eventually(lambda: versions() == [new, old, new])
            assert job() == ({20}, new, 2)

            stated = "--function-version", "v7", "--concurrency", 2, "--name", "d"
            services.workers(1, master, *source(tmp_path / "d", 3), *stated)
            report = json.loads(bacc_command("status", "--master", master.address, "--json").stdout)
            assert report["workers"][3]["function_versions"]["score"] == "v7"
