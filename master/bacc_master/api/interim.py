"""Sending a stream's interim results, so that a slow reader holds up neither job nor workers."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Self

from bacc_common.batch.result import Result


class InterimSender:
    """Sends interim results one at a time, skipping all but the newest of those that pile up."""

    def __init__(self, send: Callable[[Result], Awaitable[None]]) -> None:
        self._send = send
        self._waiting: list[Result] = []
        self._sending: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Drop any waiting result, and wait for the write under way.

        A stream takes one write at a time, and the final result or an error comes next.
        """
        self._waiting.clear()
        if self._sending:
            if kind is asyncio.CancelledError:
                self._sending.cancel()
            await self._sending

    async def offer(self, result: Result) -> None:
        """Queue a result in place of any that waits. Raises the error of an earlier send."""
        self._waiting[:] = [result]
        if self._sending and self._sending.done():
            self._sending.result()
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send_all())
            await asyncio.sleep(0)

    async def _send_all(self) -> None:
        while self._waiting:
            await self._send(self._waiting.pop())
