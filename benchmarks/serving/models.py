"""The models, which are the same code for every server. Each takes a batch."""

import functools
import os
import random
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

MAX_BATCH = 32
CALL_SECONDS, ITEM_SECONDS = 10e-3, 0.05e-3
STALL_CHANCE, STALL_SECONDS = 1 / 200, 0.5
MINILM_VARIABLE = "BENCHMARK_MINILM"
"""The environment variable that names the folder with MiniLM's files."""


def emulated(numbers: Any) -> Any:
    """An emulated accelerator, which sleeps and returns its input.

    Negative numbers switch the stalls on, so that one start of a server does for both cases.
    Chance decides which calls stall, so the same items need not stall a second time.
    """
    stalls = numbers[0] < 0 and _own_random().random() < STALL_CHANCE
    time.sleep(CALL_SECONDS + ITEM_SECONDS * len(numbers) + STALL_SECONDS * stalls)
    return numbers


def minilm(texts: Sequence[str]) -> np.ndarray:
    """Embed texts with all-MiniLM-L6-v2: pad to the longest, and average over the tokens."""
    tokenizer, session = _load_minilm()
    encoded = tokenizer.encode_batch(list(texts))
    ids = np.array([text.ids for text in encoded], np.int64)
    mask = np.array([text.attention_mask for text in encoded], np.int64)
    feed = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
    weights = mask[:, :, None].astype(np.float32)
    return (session.run(None, feed)[0] * weights).sum(axis=1) / weights.sum(axis=1)


def warmed_up(name: str) -> Callable[[Any], Any]:
    """The model of that name, after a first call."""
    model, item = {"emulated": (emulated, 1), "minilm": (minilm, "hello")}[name]
    model([item])
    return model


def download_minilm() -> Path:
    """Fetch the model from Hugging Face unless it is cached, and return its folder."""
    from huggingface_hub import hf_hub_download

    hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx")
    return Path(hf_hub_download("Xenova/all-MiniLM-L6-v2", "tokenizer.json")).parent


@functools.cache
def _own_random() -> random.Random:
    return random.Random(os.getpid())


@functools.cache
def _load_minilm() -> tuple[Any, Any]:
    import onnxruntime
    import tokenizers

    folder = Path(os.environ[MINILM_VARIABLE])
    tokenizer = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))
    # The file would pad and cut every text to a fixed length.
    tokenizer.padding, tokenizer.truncation = tokenizers.Padding(), tokenizers.Truncation(256)
    tokenizers.set_max_threads(1)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    path = str(folder / "onnx" / "model.onnx")
    return tokenizer.compile(), onnxruntime.InferenceSession(
        path, options, ["CPUExecutionProvider"]
    )
