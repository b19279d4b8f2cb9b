"""Mosec, with one stage of workers that read and write JSON with orjson."""

import os
import sys
from typing import Any

import mosec
import orjson

from benchmarks.serving import models
from benchmarks.serving.servers.settings import from_command_line

_MODEL_VARIABLE = "BENCHMARK_MODEL"


class Model(mosec.Worker):
    """Takes one JSON value as a request's body, and answers with one."""

    def __init__(self) -> None:
        super().__init__()
        self._model = models.warmed_up(os.environ[_MODEL_VARIABLE])

    def deserialize(self, data: bytes) -> Any:
        return orjson.loads(data)

    def forward(self, data: list[Any]) -> list[Any]:
        return list(self._model(data))

    def serialize(self, data: Any) -> bytes:
        return orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY)


def main() -> None:
    port, settings = from_command_line()
    os.environ[_MODEL_VARIABLE] = settings.model
    # Mosec reads its command line. Only --wait, not append_worker, takes a wait of zero.
    sys.argv[1:] = [
        "--address=127.0.0.1",
        f"--port={port}",
        f"--wait={settings.wait_ms}",
        f"--timeout={settings.timeout_ms}",
        f"--capacity={settings.capacity}",
        "--log-level=error",
    ]
    server = mosec.Server()
    server.append_worker(Model, settings.processes, max_batch_size=models.MAX_BATCH, timeout=30)
    server.run()


if __name__ == "__main__":
    main()
