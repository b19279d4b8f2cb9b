"""Running coroutines without an event loop, so that `Client` shares the code of `AsyncClient`.

A coroutine that waits only on a `BlockingChannel` blocks its thread, and so needs no event loop. A
loop in a thread of its own would add two hand-offs to every call.
"""

import sys
from collections.abc import AsyncGenerator, Awaitable, Generator
from typing import TypeVar

T = TypeVar("T")


def run_blocking(operation: Awaitable[T]) -> T:
    """Run an operation that awaits no future, and return its value."""
    # Otherwise an event loop of the caller would adopt our generators, and close them as it ends.
    hooks = sys.get_asyncgen_hooks()
    try:
        sys.set_asyncgen_hooks(None, None)
        steps = operation.__await__()
        while True:
            paused_for = next(steps)
            assert paused_for is None, "only asyncio.sleep(0) may pause a blocking call"
    except StopIteration as end:
        value: T = end.value
        return value
    finally:
        sys.set_asyncgen_hooks(*hooks)


def iterate_blocking(values: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    """Yield the values of a generator that awaits no future, and close it at the end."""

    async def take() -> T:
        return await anext(values)

    try:
        while True:
            yield run_blocking(take())
    except StopAsyncIteration:
        return
    finally:
        run_blocking(values.aclose())
