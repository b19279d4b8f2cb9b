"""bacc and Mosec on one model, as a load generator sees them: a URL, a body, and a turn to run."""

import json
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from signal import SIGCONT, SIGSTOP

from benchmarks.services import Program, free_port, wait_for_workers

ITEM = "ITEM"
"""Stands for the item's JSON in a request's body."""
PROCESSES = {"emulated": 4, "minilm": 2}
"""For each model, the processes that hold it."""
_WAITS_MS = 0, 1, 2, 5
_PATIENCE = 180  # seconds


@dataclass(frozen=True)
class Endpoint:
    """One server with one choice of settings."""

    name: str
    setting: str
    url: str
    sample: float | str
    """An item that the model takes."""
    body: str = ITEM
    answer_pattern: str = "(.+)"
    """A Lua pattern that finds the number in an answer."""
    wait_ms: int = 0
    paused: Program | None = None
    """Mosec's processes. Each of its settings is a server, which runs only in its turn."""

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Let the server run, and afterwards finish the requests that were left in its queue."""
        if self.paused:
            self.paused.signal(SIGCONT)
        self._wait_until_idle()
        yield
        self._wait_until_idle()
        if self.paused:
            self.paused.signal(SIGSTOP)

    def _wait_until_idle(self) -> None:
        """Wait until a few requests in a row are answered promptly."""
        give_up, in_a_row = time.monotonic() + _PATIENCE, 0
        while in_a_row < 3:
            if self.paused:
                self.paused.check()
            if time.monotonic() > give_up:
                raise TimeoutError(f"{self.name} has not answered promptly for {_PATIENCE} s")
            in_a_row = in_a_row + 1 if self._answers_promptly() else 0

    def _answers_promptly(self) -> bool:
        body = self.body.replace(ITEM, json.dumps(self.sample)).encode()
        request = urllib.request.Request(self.url, body, {"Content-Type": "application/json"})
        began = time.monotonic()
        try:
            with urllib.request.urlopen(request, timeout=30) as answer:
                answer.read()
        except OSError:
            time.sleep(0.1)
            return False
        return time.monotonic() - began < 0.1


class Servers:
    """The servers of one model, which run until `stack` closes.

    `ours` is bacc with its defaults, and `mosecs` has Mosec with each batch wait, shortest first.
    """

    def __init__(self, stack: ExitStack, model: str, quick: bool) -> None:
        self._stack, self._model, self._processes = stack, model, PROCESSES[model]
        self._sample, self._datatype = ("hello", "BYTES") if model == "minilm" else (1, "FP32")
        self.ours = self._start_bacc()
        self.mosecs = [*map(self.start_mosec, _WAITS_MS[1:2] if quick else _WAITS_MS)]

    def start_mosec(self, wait_ms: int, **shedding: int) -> Endpoint:
        """Without a `timeout` in ms or a `capacity`, it refuses no request of these benchmarks."""
        flags = {"address": "127.0.0.1", "port": (port := free_port()), "log-level": "error"}
        flags |= {"wait": wait_ms, "timeout": 30_000, "capacity": 4096} | shedding
        program = Program(
            self._stack,
            "benchmarks.serving.mosec_server",
            *(f"--{name}={value}" for name, value in flags.items()),
            BENCHMARK_MODEL=self._model,
            BENCHMARK_PROCESSES=str(self._processes),
        )
        setting = ", ".join([f"wait {wait_ms} ms", *(f"{k} {v}" for k, v in shedding.items())])
        url = f"http://127.0.0.1:{port}/inference"
        endpoint = Endpoint("Mosec", setting, url, self._sample, wait_ms=wait_ms, paused=program)
        with endpoint.turn():  # which waits for it to start, and then pauses it
            time.sleep(0.5)  # it answers as soon as one worker is up
        return endpoint

    def _start_bacc(self) -> Endpoint:
        port, http_port = free_port(), free_port()
        master = "master", f"--port={port}", f"--http-port={http_port}"
        function = f"--function=model=benchmarks.serving.functions:{self._model}"
        worker = "worker", f"--master=127.0.0.1:{port}", function
        commands = [master, *[worker] * self._processes]
        programs = [Program(self._stack, "bacc", *own, "--threads=1") for own in commands]
        try:
            wait_for_workers(f"127.0.0.1:{port}", self._processes)
        finally:
            for program in programs:
                program.check()
        tensor = {"name": "input", "datatype": self._datatype, "shape": [1], "data": [ITEM]}
        body = json.dumps({"inputs": [tensor]}, separators=(",", ":")).replace(f'"{ITEM}"', ITEM)
        url = f"http://127.0.0.1:{http_port}/v2/models/model/infer"
        return Endpoint("bacc", "defaults", url, self._sample, body, '"data": ?%[([^%]]+)')
