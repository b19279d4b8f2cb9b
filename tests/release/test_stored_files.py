"""What the last release has stored opens whole today."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bacc
from tests.support.commands import Services, bacc_command
from tests.support.waiting import eventually

pytestmark = pytest.mark.release

MODEL = """
import pathlib, numpy, torch
SCALE = numpy.load(pathlib.Path(__file__).with_name("scale.npy"))
NET = torch.nn.Identity()
def score(x):
    assert x.max() < 900 or pathlib.Path("mended").exists()
    return NET(x * SCALE)
def build():
    return torch.nn.Linear(2, 1)
"""
PUT = """
import bacc, numpy, sys
data = bacc.Client(sys.argv[1]).put("kept", (x := numpy.load("x.npy"))[:90], blocks=2)
data.append(x[90:])
data.remove([3, 95])
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)
    np.save("scale.npy", 2.0)


def test_a_batch_job_resumes(release):
    np.save("x.npy", x := np.arange(1000.0))
    job = "run", "x.npy", "--function=model.py:score", "--local=1", "--output=y.npy", "--resume"
    assert "900 items are saved" in bacc_command(*job, env=release).stderr
    Path("mended").touch()
    assert "going on after 900 items" in bacc_command(*job).stderr
    np.testing.assert_array_equal(np.load("y.npy"), 2 * x)


def test_training_resumes_with_its_scheme_and_its_history(release, rng):
    np.savez("data.npz", x=(x := rng.random((96, 2), "f4")), y=x.sum(1))
    job = "train", "--data=data.npz", "--model=model.py:build", "--loss=mse", "--local=2", "--json"
    first = json.loads(bacc_command(*job, "--epochs=1", env=release).stdout)
    history = Path(first["output_dir"], "history.json")
    before = json.loads(history.read_text())
    second = json.loads(bacc_command(*job, "--epochs=2", "--resume").stdout)
    after = json.loads(history.read_text())
    assert (second.keys(), second["history"][:1]) == (first.keys(), first["history"])
    assert after == before | {"epochs": second["history"]}
    assert (len(after["epochs"]), after["settings"]["scheme"]) == (2, "berrut")


def test_a_stored_dataset_opens_with_its_edits(release, rng, tmp_path):
    def cluster(services, env):
        master = services.master(env=env)
        for number in range(3):
            services.workers(1, master, "--store", f"store-{number}", env=env)
        return master.address

    np.save("x.npy", x := rng.normal(size=(100, 4)))
    with Services(tmp_path) as services:
        command = [sys.executable, "-c", PUT, cluster(services, release)]
        subprocess.run(command, env=os.environ | release, check=True)
    with Services(tmp_path) as services, bacc.Client(cluster(services, {})) as client:
        eventually(lambda: [own.held for own in client.status().datasets] == [3])
        result = client.dataset("kept").compute("identity")
        assert client.dataset("kept").search(x[99], k=1).rows.tolist() == [99]
    assert np.flatnonzero(result.missing).tolist() == [3, 95]
    np.testing.assert_allclose(result.values[~result.missing], x[~result.missing], atol=1e-12)
