"""LitServe, with its ZeroMQ queue, uvloop and httptools, and answers written by orjson."""

import logging
from typing import Any

import litserve
import orjson
from fastapi import Response

from benchmarks.serving import models
from benchmarks.serving.servers.settings import Settings, from_command_line


class Model(litserve.LitAPI):
    """Takes one JSON value as a request's body, and answers with one."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(models.MAX_BATCH, settings.wait_ms / 1000)
        self._name = settings.model

    def setup(self, device: str) -> None:
        logging.disable()  # it would log each request that times out
        self._model = models.warmed_up(self._name)

    async def authorize(self) -> None:
        """Admit everyone. The default does too, but costs each request a trip to a thread."""

    def batch(self, inputs: list[Any]) -> list[Any]:
        return inputs

    def predict(self, x: list[Any]) -> list[Any]:
        return list(self._model(x))

    def encode_response(self, output: Any) -> Response:
        body = orjson.dumps(output, option=orjson.OPT_SERIALIZE_NUMPY)
        return Response(body, media_type="application/json")


def main() -> None:
    port, settings = from_command_line()
    server = litserve.LitServer(
        Model(settings),
        accelerator="cpu",
        devices=1,
        workers_per_device=settings.processes,
        timeout=settings.timeout_ms / 1000,
        fast_queue=True,
    )
    server.run(
        host="127.0.0.1",
        port=port,
        num_api_servers=1,  # two were no faster, on two cores
        log_level="critical",
        generate_client_file=False,
        access_log=False,
        timeout_keep_alive=75,
    )


if __name__ == "__main__":
    main()
