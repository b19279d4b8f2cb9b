"""How two processes prove that they share memory: each reads a number from the other's."""

import hmac
import os
import secrets
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bacc_common.errors import NotSharedError
from bacc_common.transport.shared_memory.borrowing import borrow
from bacc_common.transport.shared_memory.segments import Address, Lent, Segment

HEADER = "bacc-memory"
"""The header in which a caller sends its answer to the server's challenge."""
_BYTES = 16


class Challenge(NamedTuple):
    """A random number in a process's shared memory, which a peer must read and send back."""

    address: Address
    answer: str


def own_challenge() -> Challenge | None:
    """Return this process's challenge, or None if it cannot read that itself, as without /proc."""
    return _challenge(os.getpid())


def challenge_for_peers() -> Challenge | None:
    switched_off = os.environ.get("BACC_SHARED_MEMORY", "").lower() in ("0", "false", "no", "off")
    return None if switched_off else own_challenge()


def is_answer(given: str) -> bool:
    """Return whether a peer's answer shows that it has read this process's challenge."""
    own = challenge_for_peers()
    return own is not None and hmac.compare_digest(
        given.encode(errors="replace"), own.answer.encode()
    )


def answer(address: Address) -> str:
    """Read a peer's challenge and return the answer, or "" if its memory is not shared."""
    try:
        return borrow(Lent(np.dtype(np.uint8), (_BYTES,), address)).tobytes().hex()
    except NotSharedError:
        return ""


@cache
def _challenge(pid: int) -> Challenge | None:
    number = secrets.token_bytes(_BYTES)
    try:
        if Path("/proc/self/fd").stat().st_uid != os.geteuid():  # closed even to its own children
            return None
        segment = Segment(_BYTES)  # which stays open for as long as the process lives
        segment.write(0, np.frombuffer(number, np.uint8))
    except OSError:
        return None
    return Challenge(segment.address, number.hex()) if answer(segment.address) else None
