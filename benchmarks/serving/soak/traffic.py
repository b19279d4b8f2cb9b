"""The soak's requests, and the judgement of what each gets back."""

import asyncio
import random
import re
from collections import Counter
from typing import NamedTuple

from benchmarks.serving.soak.clients import Reply, Sender

FAULT = "FAULT"
"""The first word of an outcome that must not happen."""

_KINDS = {"Plain": 968, "Short deadline": 20, "Hangs up": 10, "Bad item": 2}
"""In a thousand requests."""
_FIRST_VALUE = 7_650_000_000
_ANY_VALUE = re.compile(r"765\d{7}")
"""Finds the requests' values in an error's text, where no port or process id looks like them."""
_PATIENCE = 30


class Request(NamedTuple):
    """One request. No other has its value, which is negative if the item is bad."""

    kind: str
    value: int
    deadline: float | None
    patience: float
    """Seconds after which its sender hangs up."""


class Traffic:
    """A number of requests that many senders work through together."""

    def __init__(self, total: int) -> None:
        self.total, self.finished = total, 0
        self.outcomes = Counter[tuple[str, str]]()
        self.by_sender = Counter[str]()
        self.first_faults: list[str] = []
        self._numbers = iter(range(total))
        self._chance = random.Random(0)

    async def drive(self, sender: Sender) -> None:
        """Send one request after another, until none is left."""
        for number in self._numbers:
            request = self._draw(number)
            try:
                async with asyncio.timeout(request.patience):
                    reply = await sender.send(request.value, request.deadline)
            except TimeoutError:
                reply = None
            outcome = judge(request, reply)
            if outcome.startswith(FAULT) and len(self.first_faults) < 10:
                self.first_faults.append(f"{sender.name}: {request} got {reply}")
            self.outcomes[request.kind, outcome] += 1
            self.by_sender[sender.name] += 1
            self.finished += 1

    async def reach(self, share: float) -> None:
        """Wait until that share of the requests has finished."""
        while self.finished < share * self.total:
            await asyncio.sleep(0.02)

    def _draw(self, number: int) -> Request:
        [kind] = self._chance.choices(list(_KINDS), list(_KINDS.values()))
        value = (_FIRST_VALUE + number) * (-1 if kind == "Bad item" else 1)
        moment = round(self._chance.uniform(0.001, 0.03), 4)  # around a request's own latency
        deadline = moment if kind == "Short deadline" else None
        return Request(kind, value, deadline, moment if kind == "Hangs up" else _PATIENCE)


def judge(request: Request, reply: Reply | None) -> str:
    """Name the outcome of a request. `reply` is None if its sender gave up."""
    if reply is None:
        return "hung up" if request.kind == "Hangs up" else f"{FAULT}, no answer"
    quoted, own = set(map(int, _ANY_VALUE.findall(reply.error))), {abs(request.value)}
    if quoted - own:
        return f"{FAULT}, another request's value in its error"
    if reply.status == 200:
        is_right = request.value > 0 and reply.values == [2 * request.value]
        return "own answer" if is_right else f"{FAULT}, wrong answer"
    if reply.status == 422 and request.kind == "Bad item":
        return "own error" if quoted == own else f"{FAULT}, an error without its value"
    if reply.status in (429, 504) and request.deadline:
        return f"status {reply.status}"
    return f"{FAULT}, status {reply.status}"
