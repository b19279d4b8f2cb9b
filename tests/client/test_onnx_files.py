"""An ONNX file wherever a function is named."""

import json

import numpy as np
import onnx
import pytest

import bacc
from tests.support import onnx_models as models
from tests.support.commands import bacc_command

X = np.linspace([-1] * 4, [1] * 4, 60)


def test_a_local_cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models.linear("model.onnx")
    with (
        bacc.LocalCluster(1, functions={"score": "model.onnx"}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        values = client.compute("score", X, scheme="uncoded").values
    np.testing.assert_allclose(values, X @ models.WEIGHTS, atol=1e-5)
    with pytest.raises(bacc.InputError, match=r"not callable and no \.onnx file"):
        bacc.LocalCluster(1, functions={"score": "model.pt"})


def test_a_model_with_an_input_for_each_column_of_a_file(tmp_path):
    nodes = [onnx.helper.make_node("Sub", ["unit_price", "rebate"], ["y"])]
    inputs = [(name, "FLOAT", ["n", 1]) for name in ("unit_price", "rebate")]
    models.save(tmp_path / "model.onnx", nodes, inputs, [("y", "FLOAT", ["n", 1])])
    (tmp_path / "in.csv").write_text("rebate,unit price\n1,3.5\n2,8\n")
    done = bacc_command("run", "in.csv", "--function=model.onnx", "--local=1", cwd=tmp_path)
    assert done.stdout.split()[-2:] == ["2.5", "6.0"], done.stderr
    plan = "plan", "in.csv", "--function=model.onnx", "--workers=3", "--stragglers=1", "--draws=1"
    planned = bacc_command(*plan, "--json", cwd=tmp_path)
    assert json.loads(planned.stdout)["recommended"]["mean_error"] < 1e-6, planned.stderr


@pytest.mark.slow
def test_run_and_plan(tmp_path):
    np.save(tmp_path / "x.npy", X)
    models.classifier(tmp_path / "model.onnx")

    def command(*arguments):
        done = bacc_command(*arguments, "x.npy", "--json", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    ran = command("run", "--function", "model.onnx", "--local", 1, "--scheme", "uncoded")
    np.testing.assert_allclose(ran["values"]["scores"], X @ models.WEIGHTS, atol=1e-5)
    sizes = "--workers", 6, "--stragglers", 1, "--draws", 2
    planned = command("plan", "--function", "model.onnx:scores", *sizes)
    assert planned["recommended"]["mean_error"] < 0.05
