"""The servers that are compared on one model, each started with every setting that is tried."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TypeVar

from benchmarks.services import free_port
from benchmarks.serving.cluster import INFER_PATH, Cluster
from benchmarks.serving.endpoints import ITEM, Endpoint
from benchmarks.serving.processes import Program
from benchmarks.serving.servers.settings import Settings

T = TypeVar("T")

OURS = "bacc"
NAMES = {"bacc": OURS, "mosec": "Mosec", "litserve": "LitServe", "ray": "Ray Serve"}
"""The servers' names on the command line, and in tables."""
_PROGRAMS = {"Mosec": "mosec_server", "LitServe": "litserve_server", "Ray Serve": "ray_server"}
_WAITS_MS = 0, 1, 2, 5
_LAST_WORKER_SECONDS = {"Mosec": 0.5, "Ray Serve": 2}
"""These peers answer as soon as one worker is up, so the others are given a moment more."""


class Lineup:
    """The servers of one model, which run until `stack` closes.

    `variants` has each server's endpoints, the shortest batch wait first.
    """

    def __init__(
        self, stack: ExitStack, names: Sequence[str], settings: Settings, *, quick: bool
    ) -> None:
        self._stack, self._settings = stack, settings
        self._takes_text = settings.model == "minilm"
        self._sample = "hello" if self._takes_text else 1
        self._waits = _WAITS_MS[1:2] if quick else _WAITS_MS
        self.variants = {name: self._start(name) for name in names}

    def start_peer(self, name: str, changes: dict[str, dict[str, int]]) -> list[Endpoint]:
        """Start a peer once for each entry, which is a description and the settings to change."""
        endpoints = []
        for description, change in changes.items():
            port, settings = free_port(), replace(self._settings, **change)
            module = f"benchmarks.serving.servers.{_PROGRAMS[name]}"
            program = Program(self._stack, module, *settings.arguments(port))
            path = {"Mosec": "inference", "LitServe": "predict", "Ray Serve": settings.wait_ms}[
                name
            ]
            url = f"http://127.0.0.1:{port}/{path}"
            endpoint = Endpoint(
                name, description, url, self._sample, wait_ms=settings.wait_ms, paused=program
            )
            with endpoint.turn():  # which waits for it to start, and then pauses it
                time.sleep(_LAST_WORKER_SECONDS.get(name, 0))
            endpoints.append(endpoint)
        return endpoints

    def _start(self, name: str) -> list[Endpoint]:
        print(f"Starting {name} with the model {self._settings.model}", flush=True)
        if name == OURS:
            return [self._start_ours()]
        waits = {f"wait {wait} ms": {"wait_ms": wait} for wait in self._waits}
        if name != "Ray Serve":
            return self.start_peer(name, waits)
        [shared] = self.start_peer(name, {"": {}})
        root = shared.url.rpartition("/")[0]
        return [
            replace(shared, setting=setting, url=f"{root}/{wait}", wait_ms=wait)
            for setting, wait in zip(waits, self._waits, strict=True)
        ]

    def _start_ours(self) -> Endpoint:
        cluster = Cluster(self._stack, self._settings.model, self._settings.processes)
        datatype = "BYTES" if self._takes_text else "FP32"
        tensor = {"name": "input", "datatype": datatype, "shape": [1], "data": [ITEM]}
        body = json.dumps({"inputs": [tensor]}, separators=(",", ":")).replace(f'"{ITEM}"', ITEM)
        url = f"http://127.0.0.1:{cluster.http_port}{INFER_PATH}"
        pattern = '"data": ?%[([^%]]+)'
        return Endpoint(OURS, "defaults", url, self._sample, body, pattern)


def best(endpoints: Sequence[Endpoint], score: Callable[[Endpoint], float]) -> Endpoint:
    """Try each of a server's settings once, print the scores, and return the highest."""
    if len(endpoints) == 1:
        return endpoints[0]
    scores = {endpoint: score(endpoint) for endpoint in endpoints}
    tried = "; ".join(f"{endpoint.setting}: {value:.4g}" for endpoint, value in scores.items())
    print(f"  {endpoints[0].name}: {tried}", flush=True)
    return max(scores, key=scores.__getitem__)


def interleaved(
    endpoints: Sequence[Endpoint], rounds: int, measure: Callable[[Endpoint], T]
) -> dict[Endpoint, list[T]]:
    """Measure the servers in turn, so that a noisy moment hits them all."""
    results: dict[Endpoint, list[T]] = {endpoint: [] for endpoint in endpoints}
    for _ in range(rounds):
        for endpoint in endpoints:
            results[endpoint].append(measure(endpoint))
    return results
