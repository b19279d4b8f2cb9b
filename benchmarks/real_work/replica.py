"""The program in a rival's container: Mosec, serving MiniLM or shards of a Faiss index."""

import functools
import itertools
import sys
from typing import Any

import numpy as np

from benchmarks.serving import models
from benchmarks.serving.mosec_server import JsonWorker, serve

PORT = 8000


class Embed(JsonWorker):
    """Answers a JSON list of texts with their vectors. Requests that wait share a call."""

    def __init__(self) -> None:
        super().__init__()
        self._model = models.warmed_up("minilm")

    def forward(self, data: list[list[str]]) -> list[np.ndarray]:
        texts, step = [*itertools.chain(*data)], models.MAX_BATCH
        vectors = [self._model(texts[start : start + step]) for start in range(0, len(texts), step)]
        return np.split(
            np.concatenate(vectors), np.cumsum([len(own) for own in data[:-1]], dtype=int)
        )


class Search(JsonWorker):
    """Answers with the best rows of one shard. It loads a shard when first asked for it."""

    def forward(self, data: dict[str, Any]) -> dict[str, np.ndarray]:
        start, stop = data["rows"]
        scores, rows = _shard(start, stop).search(np.float32(data["queries"]), data["k"])
        return {"scores": scores, "rows": rows + start}


@functools.cache
def _shard(start: int, stop: int) -> Any:
    import faiss

    vectors = np.load("/data/index.npy", mmap_mode="r")[start:stop]
    index = faiss.IndexFlatIP(vectors.shape[1])
    index.add(vectors)
    return index


def main() -> None:
    worker, batch = {"embed": (Embed, models.MAX_BATCH), "search": (Search, 1)}[sys.argv[1]]
    sys.argv[1:] = [f"--port={PORT}", "--wait=0", "--timeout=30000", "--log-level=error"]
    serve(worker, 1, batch)


if __name__ == "__main__":
    main()
