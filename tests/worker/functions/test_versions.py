import ast
import itertools
import sys
from unittest import mock

import numpy as np
import pytest
import safetensors.torch
import torch

from bacc_worker.functions import Code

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
        return Code([str(file)]).load()[0]["f"].version

    assert version("old") != version("new") == version("new")


def test_any_literal_is_harmless_and_a_file_is_parsed_once(tmp_path, monkeypatch):
    literals = ["[\ud800-\udfff]", "\ud800.npy", "a\0.npy", "=", "x" * 9000 + ".pt"]
    lines = [f"def f{n}(x): return {text!a}" for n, text in enumerate(literals * 20)]
    (file := tmp_path / "many_literals.py").write_text("\n".join(lines))
    parse = mock.Mock(wraps=ast.parse)
    monkeypatch.setattr(ast, "parse", parse)
    functions, _ = Code([str(file)]).load()
    assert (len({f.version for f in functions.values()}), parse.call_count) == (100, 1)
