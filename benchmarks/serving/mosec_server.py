"""Mosec, with one stage of workers that read and write JSON with orjson.

As a program it serves the model BENCHMARK_MODEL in BENCHMARK_PROCESSES processes, and takes Mosec's
own flags. The batch wait is one of those, as only `--wait`, not `append_worker`, takes a zero.
"""

import os
from typing import Any

import mosec
import orjson

from benchmarks.serving import models


class JsonWorker(mosec.Worker):
    """Takes one JSON value as a request's body, and answers with one."""

    def deserialize(self, data: bytes) -> Any:
        return orjson.loads(data)

    def serialize(self, data: Any) -> bytes:
        return orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY)


class Model(JsonWorker):
    def __init__(self) -> None:
        super().__init__()
        self._model = models.warmed_up(os.environ["BENCHMARK_MODEL"])

    def forward(self, data: list[Any]) -> list[Any]:
        return list(self._model(data))


def serve(worker: type[JsonWorker], processes: int, max_batch: int) -> None:
    server = mosec.Server()
    server.append_worker(worker, processes, max_batch_size=max_batch, timeout=30)
    server.run()


if __name__ == "__main__":
    serve(Model, int(os.environ["BENCHMARK_PROCESSES"]), models.MAX_BATCH)
