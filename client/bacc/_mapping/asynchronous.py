"""`AsyncClient.map`, which runs in a thread. Only an asynchronous input is read on the loop."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bacc._mapping.items import part_results
from bacc._mapping.job import MapJob
from bacc._mapping.reading import READ_SECONDS, PartBuilder, Reader, reader_of


async def async_results(
    job: MapJob, items: Iterable[Any] | AsyncIterable[Any]
) -> AsyncGenerator[Any, None]:
    """Yield the result of each item of a map, or its error if the job skips errors."""
    loop = asyncio.get_running_loop()
    source = _AsyncSource(aiter(items), loop) if isinstance(items, AsyncIterable) else None
    read: Reader = source.read if source else reader_of(items)
    parts: Generator[Iterable[Any], None, None] = part_results(job, read)
    thread = ThreadPoolExecutor(1, "bacc-map")
    try:
        while (results := await loop.run_in_executor(thread, next, parts, None)) is not None:
            for result in results:
                yield result
    finally:
        job.sender.cancel()
        if source:
            source.close()
        thread.submit(parts.close)
        thread.shutdown(wait=False)


class _AsyncSource:
    """Adapts an asynchronous iterator to a `Reader`, which never waits long for an item."""

    def __init__(self, items: AsyncIterator[Any], loop: asyncio.AbstractEventLoop) -> None:
        self._items, self._loop = items, loop
        self._part = PartBuilder(1)
        self._filling: asyncio.Task[bool] | None = None
        self._is_closed = False

    def read(self, count: int) -> Any:
        """Fetch up to `count` items from the event loop. This runs in the map's thread."""
        taking = asyncio.run_coroutine_threadsafe(self._take(count), self._loop)
        while not self._is_closed:  # after which the loop may never run again
            try:
                return taking.result(timeout=1)
            except TimeoutError:
                if taking.done():  # the iterator's own
                    return taking.result()
        return None

    def close(self) -> None:
        self._is_closed = True
        if self._filling:
            self._filling.cancel()

    async def _take(self, count: int) -> list[Any] | None:
        if self._is_closed:
            return None
        if self._filling is None:
            self._part = PartBuilder(count)
            self._filling = asyncio.create_task(self._fill())
        await asyncio.wait([self._filling], timeout=READ_SECONDS)
        items, self._part.items = self._part.items, []
        if not self._filling.done() or (items and self._filling.exception()):
            return items
        if self._filling.result():
            self._filling = None
            return items
        return items or None

    async def _fill(self) -> bool:
        """Gather a part, and return whether more items may follow."""
        async for item in self._items:
            if self._part.add(item):
                return True
        return False
