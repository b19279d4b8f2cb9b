"""Ray Serve in its mode for throughput, behind its HAProxy, with orjson and no access log.

Ray is slow to start, so a request's path gives the batch wait in milliseconds, as in `/2`.
"""

import asyncio
import os
import signal
import sys
import tempfile
from typing import Any

import orjson
from starlette.requests import Request
from starlette.responses import Response

from benchmarks import isolation
from benchmarks.serving import models
from benchmarks.serving.servers.settings import from_command_line


def environment() -> dict[str, str]:
    """The variables that Ray reads as it is imported."""
    folder = tempfile.gettempdir()
    return {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this selects 127.0.0.1
        "RAY_SERVE_THROUGHPUT_OPTIMIZED": "1",
        "RAY_SERVE_ENABLE_HA_PROXY": "1",
        "RAY_SERVE_HAPROXY_NBTHREAD": "1",
        "RAY_SERVE_HAPROXY_CONFIG_FILE_LOC": f"{folder}/haproxy.cfg",
        "RAY_SERVE_HAPROXY_SOCKET_PATH": f"{folder}/admin.sock",
        "RAY_SERVE_HAPROXY_EXPORTER_SOCKET_PATH": f"{folder}/exporter.sock",
        "RAY_SERVE_HAPROXY_SERVER_STATE_BASE": folder,
        "RAY_SERVE_HAPROXY_SERVER_STATE_FILE": f"{folder}/server-state",
        "RAY_SERVE_HAPROXY_METRICS_ENABLED": "0",
    }


def main() -> None:
    if not isolation.is_isolated():
        sys.exit("Ray needs a network namespace of its own: run `python -m benchmarks.serving`")
    os.environ.update(environment())
    import ray
    from ray import serve

    class Model:
        """Takes one JSON value as a request's body, and answers with one."""

        def __init__(self, name: str) -> None:
            self._model, self._path = models.warmed_up(name), ""

        @serve.batch(max_batch_size=models.MAX_BATCH)
        async def compute(self, items: list[Any]) -> list[Any]:
            # In a thread, so that the replica receives the next batch meanwhile.
            return list(await asyncio.to_thread(self._model, items))

        async def __call__(self, request: Request) -> Response:
            if request.scope["path"] != self._path:
                self._path = request.scope["path"]
                self.compute.set_batch_wait_timeout_s(int(self._path[1:]) / 1000)
            output = await self.compute(orjson.loads(await request.body()))
            body = orjson.dumps(output, option=orjson.OPT_SERIALIZE_NUMPY)
            return Response(body, media_type="application/json")

    port, settings = from_command_line()
    quiet = {"log_level": "ERROR", "enable_access_log": False}
    ray.init(
        "local",
        num_cpus=settings.processes,
        include_dashboard=False,
        log_to_driver=False,
        object_store_memory=2**27,
    )
    serve.start(http_options={"host": "127.0.0.1", "port": port}, logging_config=quiet)
    deployment = serve.deployment(
        Model,
        num_replicas=settings.processes,
        max_ongoing_requests=2 * models.MAX_BATCH,  # one batch computes while the next one fills
        logging_config=quiet,
    )
    serve.run(deployment.bind(settings.model))
    signal.pause()


if __name__ == "__main__":
    main()
