"""Real models on five workers, and ONNX Runtime's own results for them."""

import os
import signal
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bacc
from tests.support.commands import Services
from tests.support.serving import serving_master
from tests.support.waiting import eventually

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
TOKEN = "for-the-test"


def magika(folder):
    """It tells a file's type from its first and last 1,024 bytes."""
    [file] = Path(find_spec("magika").origin).parent.glob("models/standard_v3*/model.onnx")
    texts = [path.read_bytes() for path in sorted(Path("docs").rglob("*.md"))]
    ends = [[*text[:1024], *text[-1024:]] for text in texts if len(text) > 1024]
    return file, np.array(ends, np.int32)


def forest(folder):
    """With skl2onnx's defaults: text labels, and the scores in a ZipMap."""
    from skl2onnx import to_onnx
    from sklearn.datasets import load_wine
    from sklearn.ensemble import RandomForestClassifier

    wine = load_wine()
    x = wine.data.astype(np.float32)
    fitted = RandomForestClassifier(20, random_state=0).fit(x, wine.target_names[wine.target])
    (folder / "forest.onnx").write_bytes(to_onnx(fitted, x[:1]).SerializeToString())
    return folder / "forest.onnx", x


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    import onnxruntime

    found = {}
    for make in magika, forest:
        file, x = make(tmp_path_factory.mktemp("models"))
        session = onnxruntime.InferenceSession(file)
        [given] = session.get_inputs()
        outputs = {
            node.name: np.array([[*row.values()] for row in y], "f4") if type(y) is list else y
            for node, y in zip(
                session.get_outputs(), session.run(None, {given.name: x}), strict=True
            )
        }
        found[make.__name__] = SimpleNamespace(
            name=make.__name__, file=file, input=given.name, x=x, outputs=outputs
        )
    return found


@pytest.fixture(params=["magika", "forest"])
def model(request, models):
    return models[request.param]


@pytest.fixture(scope="session")
def master(tmp_path_factory, models):
    env = {"BACC_TOKEN": TOKEN}
    with Services(tmp_path_factory.mktemp("cluster")) as services:
        started = serving_master(services, env=env)
        flags = [f"--function={name}={model.file}" for name, model in models.items()]
        started.workers = services.workers(5, started, *flags, env=env)
        started.token = TOKEN
        yield started


@pytest.fixture
def two_frozen(master):
    """The master still counts on them when the test's job starts."""
    with bacc.Client(master.address, token=TOKEN) as client:
        eventually(lambda: len(client.status().workers) == 5)
    for worker in master.workers[:2]:
        worker.send_signal(signal.SIGSTOP)
    yield
    for worker in master.workers[:2]:
        worker.send_signal(signal.SIGCONT)


@pytest.fixture
def check(model):
    def same_as_onnx_runtime(output_named):
        for name, expected in model.outputs.items():
            found = output_named(name)
            if expected.dtype.kind == "f":
                # The size of a batch can change the order in which ONNX Runtime adds, and so
                # move a score by 4e-5.
                np.testing.assert_allclose(found, expected, atol=3e-4, strict=True)
            else:
                labels = [text if isinstance(text, str) else text.decode() for text in found]
                assert labels == expected.tolist()

    return same_as_onnx_runtime
