import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import bacc
from bacc._files.checkpoints import load_checkpoint
from tests.support.commands import BACC, bacc_command, failure
from tests.support.mnist import write_mnist
from tests.support.waiting import eventually

STORED = Path(__file__).with_name("checkpoint-v1.safetensors")


@pytest.mark.slow
def test_lenet_is_killed_resumed_and_ends_as_if_never_stopped(tmp_path):
    write_mnist(tmp_path)
    with bacc.LocalCluster(3, delays={1: bacc.Delay(never=1)}) as cluster:
        command = [
            "train",
            "--dataset",
            "mnist",
            "--data-dir",
            tmp_path,
            "--master",
            cluster.address,
        ]
        command += ["--wait-for", 2, "--epochs", 8, "--batch-size", 16, "--json"]
        whole = json.loads(bacc_command(*command, cwd=tmp_path).stdout)
        with subprocess.Popen([*BACC, *map(str, command)], cwd=tmp_path) as victim:
            try:
                eventually((tmp_path / "bacc-runs/2/checkpoint.safetensors").exists, 60)
            finally:
                victim.kill()
        done = bacc_command(*command, "--resume", cwd=tmp_path)
        assert "seed was 0, and is now 1" in failure(
            *command, "--resume", "--seed", 1, cwd=tmp_path
        )
        assert "holds a run already" in failure(
            *command, "--output-dir", "bacc-runs/1", cwd=tmp_path
        )

    resumed = json.loads(done.stdout)
    assert "Epoch 1 " not in done.stderr
    assert "Epoch 8 " in done.stderr
    assert resumed["test_accuracy"] > 0.85
    assert [e["loss"] for e in resumed["history"]] == pytest.approx(
        [e["loss"] for e in whole["history"]], rel=1e-3
    )
    folder = tmp_path / resumed["output_dir"]
    history = json.loads((folder / "history.json").read_text())
    assert (history["version"], history["epochs"]) == (1, resumed["history"])
    assert (folder / "accuracy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_users_own_arrays_and_model_from_a_version_1_checkpoint(tmp_path):
    x = np.linspace(-1, 1, 128, dtype=np.float32).reshape(64, 2) ** [1, 2]
    np.savez(tmp_path / "data.npz", x=x, y=np.arange(64) / 64, x_test=x, y_test=np.arange(64) / 64)
    (tmp_path / "net.py").write_text("import torch\ndef build(): return torch.nn.Linear(2, 1)\n")
    (tmp_path / "run").mkdir()
    shutil.copy(STORED, tmp_path / "run/checkpoint.safetensors")
    flags = [
        "--data",
        "data.npz",
        "--model",
        "net.py:build",
        "--loss",
        "mse",
        "--learning-rate",
        0.1,
    ]
    flags += [
        "--arrange",
        "none",
        "--batch-size",
        8,
        "--local",
        2,
        "--output-dir",
        "run",
        "--epochs",
        20,
        "--resume",
        "--json",
    ]
    done = bacc_command("train", *flags, cwd=tmp_path)
    assert "Resuming from step 8" in done.stderr
    report = json.loads(done.stdout)
    assert len(report["history"]) == 20
    assert report["test_mse"] < 1e-3


def test_foreign_and_future_checkpoints_are_refused(tmp_path):
    model, path = torch.nn.Linear(2, 1), tmp_path / "checkpoint.safetensors"
    for metadata, cause in [
        ({}, "not a checkpoint"),
        ({"format": "bacc-checkpoint", "version": "2"}, "upgrade"),
    ]:
        safetensors.torch.save_file(model.state_dict(), path, {"by": "a test", **metadata})
        with pytest.raises(bacc.InputError, match=cause):
            load_checkpoint(path, model, torch.optim.Adam(model.parameters()))
    path.write_bytes(STORED.read_bytes()[:-4])
    with pytest.raises(bacc.InputError, match="cannot read the checkpoint"):
        load_checkpoint(path, model, torch.optim.Adam(model.parameters()))
