"""The benchmark's data: MiniLM's files, WordNet's sentences, and their vectors."""

import multiprocessing
import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.sentences import wordnet_definitions, wordnet_sentences
from benchmarks.serving import models

_SENTENCES = 4096


@dataclass(frozen=True)
class Corpus:
    """Sentences to send, and the right answers."""

    sentences: list[str]
    vectors: np.ndarray
    """The model's own vector for each sentence."""
    index: np.ndarray
    """The unit vectors of WordNet's definitions, among which a sentence is searched for."""

    def check(self, rows: ArrayLike, vectors: ArrayLike) -> float:
        """Raise unless these are the vectors of those sentences. Returns 1, the part answered."""
        if np.size(rows) and not np.allclose(vectors, self.vectors[rows], atol=1e-4):
            raise AssertionError(f"wrong vectors for the sentences {rows}")
        return 1.0


def prepare(folder: Path, wordnet: Path, definitions: int | None) -> Corpus:
    """Put the model and the index into `folder`, unless an earlier run has left them there."""
    model = folder / "minilm"
    if not model.exists():
        partial = shutil.copytree(models.download_minilm(), folder / "partial", dirs_exist_ok=True)
        partial.rename(model)
    os.environ[models.MINILM_VARIABLE] = str(model)
    texts, file = wordnet_definitions(wordnet)[:definitions], folder / "index.npy"
    if not file.exists() or len(np.load(file, mmap_mode="r")) != len(texts):
        print(f"Embedding {len(texts):,} definitions", flush=True)
        vectors = _embed(texts)
        np.save(file, vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    for path in folder, *folder.rglob("*"):  # for the containers' user
        path.chmod(0o755 if path.is_dir() else 0o644)
    sentences = wordnet_sentences(wordnet, _SENTENCES)
    return Corpus(sentences, _embed(sentences), np.load(file))


def _embed(texts: list[str]) -> np.ndarray:
    """Embed texts on all cores, in batches of similar lengths, which need little padding."""
    order = np.argsort([len(text) for text in texts])
    batches = [[texts[n] for n in part] for part in np.array_split(order, 1 + len(texts) // 32)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return np.concatenate([*pool.map(models.minilm, batches)])[np.argsort(order)]
