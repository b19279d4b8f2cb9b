"""Reads and writes on a `grpc.aio` call that cancelling does not break off."""

import asyncio
from collections.abc import Coroutine
from typing import Any

import grpc

_LINGER = 2.0  # seconds


async def uncancelled(operation: Coroutine[Any, Any, Any]) -> Any:
    """Let a read or write run on when its caller is cancelled; the end of the call ends it.

    gRPC never frees the message of an operation that is cancelled while it is under way.
    `asyncio.shield` would take longer, and from Python 3.14 on logs the operation's last error.
    """
    loop = asyncio.get_running_loop()
    outcome = loop.create_future()
    task = loop.create_task(_settle(operation, outcome))
    try:
        return await outcome
    except asyncio.CancelledError:
        # A write on a call that never got to start would wait for ever.
        timer = loop.call_later(_LINGER, task.cancel)
        task.add_done_callback(lambda _: timer.cancel())
        raise
    finally:
        del outcome  # it holds its error, whose traceback holds this frame


async def _settle(operation: Coroutine[Any, Any, Any], outcome: asyncio.Future[Any]) -> None:
    try:
        value = await operation
        if not outcome.done():
            outcome.set_result(value)
    except grpc.aio.InternalError:  # how a server's write fails when the caller has just cancelled
        pass
    except Exception as error:
        if not outcome.done():
            outcome.set_exception(error)
    finally:
        outcome.cancel()  # unless it is settled
        del outcome
