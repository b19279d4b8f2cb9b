import pytest

from tests.support import onnx_models
from tests.support.commands import Services
from tests.support.serving import serving_master

FUNCTIONS = """
import os, time
import numpy as np
import bacc

def gated(x, gate):
    while os.path.exists(gate):
        time.sleep(0.01)
    return x

def slow_label(x, gate):
    return (gated(x, gate) if x.max() > 0 else x).astype(int)

def price(batch):
    return {"total": batch["a"] + batch["b"], "word": np.where(batch["a"] > 1, "größer", "")}

def widen(x):
    return np.zeros((len(x), 2**22))

def shown(items):
    return [repr(item) for item in items]

def tagged(texts):
    return [{"text": text, "scores": np.array([0.5, 0.25])} for text in texts]

@bacc.function(warmup={"a": [1.0]})
def by_name(batch):
    return batch["a"] + 1

halve = bacc.function(lambda x: x / 2, max_batch=4)

def raises(x):
    raise ValueError("the sensor is unplugged")
"""


@pytest.fixture(scope="session")
def functions(tmp_path_factory):
    file = tmp_path_factory.mktemp("functions") / "served.py"
    file.write_text(FUNCTIONS)
    return file


@pytest.fixture(scope="session")
def master(tmp_path_factory, functions):
    folder = tmp_path_factory.mktemp("inference")
    sources = [
        functions,
        onnx_models.classifier(folder / "classify.onnx"),
        onnx_models.identity(folder / "half.onnx", "FLOAT16"),
        onnx_models.hits_above(folder / "hits.onnx"),
    ]
    with Services(folder) as services:
        started = serving_master(services, "--max-job-bytes", "4MiB")
        services.workers(2, started, *(f"--function={source}" for source in sources))
        yield started


@pytest.fixture
def gate(tmp_path):
    file = tmp_path / "gate"
    file.touch()
    yield file
    file.unlink(missing_ok=True)
