"""A running server as a load generator sees it: a URL, a request's body, and a turn to run."""

import json
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from signal import SIGCONT, SIGSTOP

from benchmarks.serving.processes import Program

ITEM = "ITEM"
"""Stands for the item's JSON in a request's body."""
_CATCHING_UP = {"Ray Serve": 0.8}
"""Seconds after a pause in which a server does its overdue housekeeping, and is not measured."""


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
    """A peer's processes. They run only in its turn, as LitServe and Ray use CPU while idle."""

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Let the server run, and afterwards finish the requests that were left in its queue."""
        if self.paused:
            self.paused.signal(SIGCONT)
            time.sleep(_CATCHING_UP.get(self.name, 0))
        self.wait_until_idle()
        yield
        self.wait_until_idle()
        if self.paused:
            self.paused.signal(SIGSTOP)

    def wait_until_idle(self, patience: float = 180) -> None:
        """Wait until a few requests in a row are answered promptly."""
        give_up, in_a_row = time.monotonic() + patience, 0
        while in_a_row < 3:
            if self.paused:
                self.paused.check()
            if time.monotonic() > give_up:
                raise TimeoutError(f"{self.name} has not answered promptly for {patience} s")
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
