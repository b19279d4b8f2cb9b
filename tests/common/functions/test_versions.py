import itertools
import sys

import numpy as np
import pytest
import safetensors.torch
import torch

from bacc_common.functions import Code, versions

MODEL = """
import functools, pathlib, time, numpy, safetensors.torch, torch
from its_neighbour import FACTOR
HERE, STARTED = pathlib.Path(__file__).parent, time.time()
OFFSETS = numpy.load(HERE / "offsets.npy")
NET, UNUSED = torch.nn.Linear(1, 1, bias=False), torch.nn.Linear(1, 1)
safetensors.torch.load_model(NET, HERE / "net.safetensors")
def score(x): return NET(x) * FACTOR + OFFSETS
def lazily(): return safetensors.torch.load_file(HERE / "later.safetensors")
other, same = functools.partial(score), functools.partial(score)
"""


@pytest.fixture
def version(tmp_path, monkeypatch):
    numbers = itertools.count()

    def load(factor=2, offset=0.0, weight=1.0, later=b"", comment="", name="score"):
        folder = tmp_path / str(next(numbers))
        folder.mkdir()
        (folder / "versioned.py").write_text(MODEL + comment)
        (folder / "its_neighbour.py").write_text(f"FACTOR = {factor}")
        (folder / "later.safetensors").write_bytes(later)
        np.save(folder / "offsets.npy", offset)
        safetensors.torch.save_file(
            {"weight": torch.tensor([[weight]])}, folder / "net.safetensors"
        )
        with monkeypatch.context() as patch:
            patch.setattr(sys, "path", [*sys.path])
            functions, _ = Code([f"f={folder}/versioned.py:{name}"]).load()
        del sys.modules["versioned"], sys.modules["its_neighbour"]
        return functions["f"].version

    return load


def test_the_version_follows_code_and_weights_and_nothing_else(version):
    assert version() == version()
    changes = {"factor": 3}, {"offset": 1.0}, {"weight": 2.0}, {"comment": "#"}, {"later": b"1"}
    changes += {"name": "other"}, {"name": "same"}
    assert len({version(), *(version(**change) for change in changes)}) == 8


@pytest.mark.parametrize(
    "source",
    [
        "def f(x): return native(os.environ['WEIGHTS_FILE'])",
        "def f(x): return native(os.path.join(os.environ['WEIGHTS_FOLDER'], 'model.ubj'))",
        "m = types.SimpleNamespace(path=os.environ['weights_file'.upper()])\ndef f(x): return m",
    ],
)
def test_weights_that_native_code_reads_count_if_their_path_can_be_seen(
    tmp_path, monkeypatch, source
):
    (folder := tmp_path / "elsewhere").mkdir()
    monkeypatch.setenv("WEIGHTS_FILE", str(folder / "model.ubj"))
    monkeypatch.setenv("WEIGHTS_FOLDER", str(folder))
    (file := tmp_path / "native_reader.py").write_text(f"import os, types\n{source}\n")

    def version(weights):
        (folder / "model.ubj").write_text(weights)
        versions._digest.cache_clear()  # as in a new process
        return Code([str(file)]).load()[0]["f"].version

    assert version("old") != version("new") == version("new")
