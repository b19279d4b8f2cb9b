"""What the last release has stored opens whole today."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import bacc
from tests.support import manual, onnx_models
from tests.support.commands import Services, bacc_command
from tests.support.waiting import eventually

pytestmark = pytest.mark.release

CHANGELOG = Path("CHANGELOG.md").absolute()
MODEL = """
import pathlib, numpy, torch
SCALE = numpy.load(pathlib.Path(__file__).with_name("scale.npy"))
NET = torch.nn.Identity()
def score(x):
    assert x.max() < 900 or pathlib.Path("mended").exists()
    return NET(x * SCALE)
def parse(texts):
    assert "40" not in texts or pathlib.Path("mended").exists()
    return [int(text) if int(text) % 7 else None for text in texts]
def build():
    return torch.nn.Linear(2, 1)
"""
PUT = """
import bacc, numpy, sys
client, x = bacc.Client(sys.argv[1]), numpy.load("x.npy")
edited = {
    "parity": client.put("parity", x[:91], blocks=3),
    "arranged": client.put("arranged", x[:91], blocks=3, arrange="similar"),
    "replication": client.put("replication", x[:91], scheme="replication", blocks=1),
    "dict": client.put("dict", {"a": x[:91], "n": numpy.arange(91) * 2**30}, blocks=3),
}
for name, data in edited.items():
    for start, stop in (91, 92), (92, 93), (93, 97), (97, len(x)):
        more, numbers = x[start:stop], numpy.arange(start, stop) * 2**30
        data.append({"a": more, "n": numbers} if name == "dict" else more)
        data.remove([start - 90, start])
client.put("replaced", x[:5])
client.put("replaced", x[:9], blocks=3, transpose=True)
client.put("deleted", x[:5]).delete()
for name, blocks in ("berrut", 2), ("few", 8):
    data = client.put(name, numpy.sin(numpy.arange(50.0)), scheme="berrut", blocks=blocks)
    numpy.save(name, data.compute("tanh", wait_for=5).values)
"""
REMOVED = [1, 2, 3, 7, 91, 92, 93, 97]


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


@pytest.mark.parametrize("output", ["out.parquet", "out.csv"])
def test_a_batch_job_resumes_with_its_kept_columns_and_its_lists(release, output):
    days = pd.period_range("2026-01", periods=60, freq="M")
    frame = pd.DataFrame({"month": days, "text": [*map(str, range(60))]})
    frame.to_parquet("in.parquet", row_group_size=25)
    job = "run", "in.parquet", "--columns=text", "--keep=month", "--function=model.py:parse"
    job += "--local=1", "--output", output, "--resume"
    assert "40 items are saved" in bacc_command(*job, env=release).stderr
    Path("mended").touch()
    assert "going on after 40 items" in bacc_command(*job).stderr
    found = pd.read_csv(output) if output == "out.csv" else pd.read_parquet(output)
    assert [*map(str, found.month)] == [*map(str, days)]
    np.testing.assert_array_equal(found["values"], [n if n % 7 else np.nan for n in range(60)])


def test_functions_keep_the_versions_that_resume_files_name(release):
    onnx_models.linear("linear.onnx")
    safetensors.torch.save_file(torch.nn.Linear(2, 1).state_dict(), "weights.safetensors")
    flags = "--function=model.py", "--function=linear.onnx", "--function=net=model.py:build"
    found = []
    for env in release, {}:
        with Services(Path.cwd()) as services:
            master = services.master(env=env)
            services.workers(1, master, *flags, "--weights=net=weights.safetensors", env=env)
            status = bacc_command("status", "--master", master.address, "--json", env=env).stdout
            found.append(json.loads(status)["workers"][0]["function_versions"])
    assert found[0] == found[1]
    assert found[0].keys() >= {"score", "linear", "net", "sin"}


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


def test_stored_datasets_migrate_bit_for_bit_even_without_two_folders(release, rng, tmp_path):
    x = rng.normal(size=(300_000, 8)) * 10.0 ** rng.integers(-9, 9, (300_000, 1))  # several slabs
    np.save("x.npy", x := x.astype("f4"))
    with Services(tmp_path) as services:
        master = services.master(env=release)
        for number in range(5):
            services.workers(1, master, f"--name=w{number}", f"--store=w{number}", env=release)
        command = [sys.executable, "-c", PUT, master.address]
        subprocess.run(command, env=os.environ | release, check=True)
    left = np.setdiff1d(np.arange(len(x)), REMOVED)
    for store, folders in ("all", range(5)), ("some", [1, 3, 4]):
        done = bacc_command("migrate", *(f"w{n}" for n in folders), "--store", store)
        assert done.stderr == ("" if store == "all" else "bacc: not migrated: few\n")
        with bacc.LocalCluster(5, store=store) as cluster, bacc.Client(cluster.address) as client:
            assert "deleted" not in [own.name for own in client.status().datasets]
            for name in "parity", "arranged", "replication", "dict":
                rows, items = client.dataset(name).read_all()
                if name == "dict":
                    np.testing.assert_array_equal(items["n"], left * 2**30, strict=True)
                    items = items["a"]
                assert (rows.tobytes(), items.tobytes()) == (left.tobytes(), x[left].tobytes())
            assert client.dataset("arranged").search(x[50], 1, "l2").rows.tolist() == [50]
            product = client.dataset("replaced").as_operator().T @ np.eye(9, dtype="f4")[8]
            np.testing.assert_allclose(product, x[8], atol=1e-4 * np.abs(x[8]).max())
            eventually(lambda: {own.held for own in client.status().datasets} == {5})
            for name in ["berrut", "few"][: 1 + (store == "all")]:
                result = client.dataset(name).compute("tanh", wait_for=5)
                np.testing.assert_allclose(result.values, np.load(f"{name}.npy"), atol=1e-12)
            if store == "all":
                with pytest.raises(bacc.InputError, match="do not determine its items"):
                    client.dataset("few").read(0)


def test_the_changelogs_steps_move_a_dataset_that_is_only_in_memory(release, rng, tmp_path):
    np.save("x.npy", x := rng.normal(size=(100, 4)) * 10.0 ** rng.integers(-3, 3, (100, 1)))
    put = "import bacc, numpy; bacc.Client('{}').put('docs', numpy.load('x.npy')).remove([3, 99])"
    for step, env in enumerate((release, {})):
        with Services(tmp_path) as services:
            services.workers(4, master := services.master(env=env), env=env)
            code = manual.programs(CHANGELOG, "release", {"50051": str(master.port)})[step].code
            for program in [put.format(master.address), code][step:]:
                subprocess.run([sys.executable, "-c", program], env=os.environ | env, check=True)
            if step:
                rows, items = bacc.Client(master.address).dataset("docs").read_all()
    assert rows.tolist() == [row for row in range(99) if row != 3]
    np.testing.assert_array_equal(items, x[rows])
