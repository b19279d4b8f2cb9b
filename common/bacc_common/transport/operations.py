"""Shielding the reads and writes of a `grpc.aio` call from cancellation."""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from typing import TypeVar

import grpc

T = TypeVar("T")

_LINGER = 2.0  # seconds
_ABANDONED: dict[object, asyncio.Task[None]] = {}
"""The operations that run on without their callers. One that sends headers is under its call."""


async def uncancelled(operation: Awaitable[T], headers_of: object = None) -> T:
    """Await a read or write, which runs on until the call's end if its caller is cancelled.

    gRPC never frees the message of an operation that is cancelled while it is under way.
    `asyncio.shield` takes another turn of the loop, and from Python 3.14 on logs its last error.

    If the operation sends a served call's headers, pass that call's context as `headers_of`.
    """
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[T] = loop.create_future()
    task = loop.create_task(_report(operation, outcome))
    try:
        return await outcome
    except asyncio.CancelledError:
        _abandon(task, headers_of)
        raise
    finally:
        del outcome  # or its error, whose traceback holds this frame, would be part of a cycle


async def wait_for_headers(context: object) -> None:
    """Wait for a cancelled write that is still sending a served call's headers, if there is one.

    Until that write has ended, `abort` would send the headers again. gRPC refuses that, and the
    call then never gets a status.
    """
    if task := _ABANDONED.get(context):
        await asyncio.wait([task])


async def _report(operation: Awaitable[T], outcome: asyncio.Future[T]) -> None:
    with suppress(asyncio.InvalidStateError):  # nobody is left to care how it has ended
        try:
            outcome.set_result(await operation)
        # The second is how a server's write fails once the caller has cancelled.
        except (asyncio.CancelledError, grpc.aio.InternalError):
            outcome.cancel()
        except Exception as error:
            outcome.set_exception(error)
        finally:
            del outcome  # as in `uncancelled`


def _abandon(task: asyncio.Task[None], headers_of: object) -> None:
    key = headers_of or task
    _ABANDONED[key] = task
    task.add_done_callback(lambda _: _ABANDONED.pop(key))
    if headers_of is None:  # a write on a call that never got to start would wait for ever
        limit = task.get_loop().call_later(_LINGER, task.cancel)
        task.add_done_callback(lambda _: limit.cancel())
