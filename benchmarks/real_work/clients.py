"""What the three kinds of work share in calling bacc's master and the rivals' replicas."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import aiohttp
import orjson

import bacc
from benchmarks.real_work.containers import Container, Project
from benchmarks.real_work.trial import eventually

HTTP_PORT = 8000
EMBED = "embed=benchmarks.serving.functions:minilm"


def session() -> aiohttp.ClientSession:
    """An HTTP client. It soon gives up on connecting, since a killed container never refuses."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        timeout=aiohttp.ClientTimeout(sock_connect=0.1),
        raise_for_status=True,
    )


@asynccontextmanager
async def connected(
    project: Project, *rivals: str, function: str = ""
) -> AsyncIterator[tuple[bacc.AsyncClient, aiohttp.ClientSession, list[list[Container]]]]:
    """Start bacc and the rival services, and yield a bacc client, an HTTP client and containers.

    The containers come in lists: the master, the workers, and then each rival's.
    """
    with project.running("master", "worker", *rivals, function=function) as containers:
        [master] = containers[0]
        async with session() as http, bacc.AsyncClient(f"{master.address}:50051") as client:
            yield client, http, containers


async def post(http: aiohttp.ClientSession, url: str, body: object) -> Any:
    data = orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
    async with http.post(url, data=data) as response:
        return orjson.loads(await response.read())


def replica_url(replica: Container) -> str:
    return f"http://{replica.address}:{HTTP_PORT}/inference"


async def replicas_ready(http: aiohttp.ClientSession, replicas: Sequence[Container]) -> None:
    for url in map(replica_url, replicas):
        await eventually(lambda url=url: post(http, url, ["hello"]))


async def workers_ready(client: bacc.AsyncClient, workers: Sequence[Container]) -> None:
    """Wait until the master has all workers, and all shares of its datasets."""

    async def are_ready() -> bool:
        status = await client.status()
        is_whole = all(dataset.held == dataset.shares for dataset in status.datasets)
        return is_whole and len(status.workers) == len(workers)

    await eventually(are_ready)
