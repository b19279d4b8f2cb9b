"""Installing as a user does: into a new environment, without torch, away from the checkout."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from onnx import helper

import bacc
from tests.support import onnx_models

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(600)]

ON_A_DATASET = """
import numpy, bacc
with bacc.LocalCluster(3, functions={"negate": "model.onnx"}, delays={0: 60}) as cluster:
    client, x = bacc.Client(cluster.address), numpy.float32([[1, 2], [3, 4]])
    data = client.put("x", x, blocks=2)
    print(data.compute("dot", params={"v": numpy.ones(2)}).values.round(3).tolist())
    print(client.compute("negate", x, scheme="auto").values.tolist())
"""


def run(*command, **more):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **more).stdout


def wheel(folder):
    run(sys.executable, "-m", "build", "--outdir", folder)  # by way of the source distribution
    [file] = folder.glob("*.whl")
    assert file.name.startswith(f"bacc-{bacc.__version__}-")
    names = zipfile.ZipFile(file).namelist()
    packages = {name.split("/")[0] for name in names if "dist-info" not in name}
    assert packages == {"bacc", "bacc_common", "bacc_master", "bacc_proto", "bacc_worker"}
    assert {"bacc/py.typed", "bacc_proto/master.proto"} <= set(names)
    return file.as_uri()


def git_url(folder):
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard").splitlines():
        if Path(name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(name, folder / name)
    for command in (
        "init",
        "add .",
        "-c user.name=test -c user.email=test@example.com commit -m all",
    ):
        run("git", *command.split(), cwd=folder)
    return f"git+file://localhost{folder}"  # an older pip wants a host


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_bacc_runs(tmp_path, source):
    programs = tmp_path / "venv/bin"
    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", "--quiet", f"bacc[onnx] @ {source(tmp_path / 'source')}")
    assert "torch" not in run(programs / "pip", "freeze")
    assert "BACC berrut" in run(programs / "bacc", "demo", cwd=tmp_path)
    flags = [
        "--function",
        "square",
        "--local",
        "3",
        "--scheme",
        "systematic",
        "--wait-for",
        "3",
        "--json",
    ]
    report = run(programs / "bacc", "run", "-", *flags, input="2\n3\n", cwd=tmp_path)
    assert json.loads(report)["values"] == [4, 9]

    nodes, shape = [helper.make_node("Neg", ["x"], ["y"])], ["n", 2]
    onnx_models.save(
        tmp_path / "model.onnx", nodes, [("x", "FLOAT", shape)], [("y", "FLOAT", shape)]
    )
    lines = run(programs / "python", "-c", ON_A_DATASET, cwd=tmp_path).splitlines()
    assert [*map(json.loads, lines)] == [[3, 7], [[-1, -2], [-3, -4]]]
