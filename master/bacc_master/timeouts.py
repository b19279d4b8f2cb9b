"""Waiting for a limited time, and saying what was late."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from bacc_common.errors import BaccError, DeadlineError

T = TypeVar("T")


async def within(
    seconds: float, awaitable: Awaitable[T], message: str, kind: type[BaccError] = DeadlineError
) -> T:
    """Await something, or cancel it after `seconds` and raise an error with this `message`."""
    try:
        async with asyncio.timeout(seconds):
            return await awaitable
    except TimeoutError:
        raise kind(message) from None
