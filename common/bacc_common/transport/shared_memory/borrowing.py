"""The receiver's side of shared memory: opening a segment that was offered, and giving it back."""

import ctypes
import mmap
import os
import re
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import NotSharedError
from bacc_common.transport.shared_memory import memfd
from bacc_common.transport.shared_memory.segments import HEADER, PREFIX, Address, Lent

_SECRET = re.compile(r"[0-9a-f]{32}")
_POPULATE_READ = 22  # for madvise; older kernels refuse it, and then fault the pages in one by one
_KEPT_BYTES = 2**24
_FAILED = ctypes.c_void_p(-1).value

_forks = 0


def borrow(lent: Lent) -> Array:
    """Map a lent tensor copy-on-write, so that writes to it stay in this process.

    The segment goes back when the last view of the array has gone.
    """
    with _opened(lent.address, lent.nbytes) as fd:
        flag = _map(fd, 1, mmap.MAP_SHARED, 0)
        try:
            data = _map(fd, lent.nbytes, mmap.MAP_PRIVATE, HEADER)
        except OSError:
            _libc().munmap(flag, 1)
            raise
    _libc().madvise(data, lent.nbytes, _POPULATE_READ)
    memory = _Memory(data, lent.nbytes)
    weakref.finalize(memory, _give_back, flag, data, lent.nbytes, _forks).atexit = False
    return np.asarray(memory).view(lent.dtype).reshape(lent.shape)


def for_keeping(lent: Lent) -> Array:
    """Borrow a tensor for a user's program, and leave it in its segment only if it is very large.

    A program may keep very many arrays, so smaller tensors are copied.
    """
    return borrow(lent) if lent.nbytes >= _KEPT_BYTES else borrow(lent).copy()


def decline(lent: Lent) -> None:
    """Give a segment back unread."""
    with suppress(NotSharedError), _opened(lent.address, 0) as fd:
        os.pwrite(fd, b"\1", 0)


class _Memory:
    """Mapped memory that NumPy can view. Python's mmap would keep a file open for each tensor."""

    def __init__(self, pointer: int, size: int) -> None:
        self.__array_interface__ = {
            "version": 3,
            "shape": (size,),
            "typestr": "|u1",
            "data": (pointer, False),
        }


@contextmanager
def _opened(address: Address, size: int) -> Iterator[int]:
    """Open another process's segment through /proc, or raise `NotSharedError`.

    Only a segment with the name that was given is opened, and never any other file.
    """
    path, name = (
        f"/proc/{address.pid}/fd/{address.fd}",
        f"/memfd:{PREFIX}{address.secret} (deleted)",
    )
    try:
        if (
            sys.platform != "linux"
            or not _SECRET.fullmatch(address.secret)
            or _target(path) != name
        ):
            raise OSError
        fd = os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)
        try:
            same = _target(f"/proc/self/fd/{fd}") == name
            if not same or memfd.can_shrink(fd) or os.fstat(fd).st_size < HEADER + size:
                raise OSError
            yield fd
        finally:
            os.close(fd)
    except OSError:
        raise NotSharedError from None  # the same for any cause, to tell a peer nothing


def _target(link: str) -> str:
    return os.readlink(link)  # noqa: PTH115 - pathlib would take as long as all the rest


def _map(fd: int, size: int, flags: int, offset: int) -> int:
    pointer: int = _libc().mmap(None, size, mmap.PROT_READ | mmap.PROT_WRITE, flags, fd, offset)
    if pointer == _FAILED:
        raise OSError
    return pointer


def _give_back(flag: int, data: int, size: int, forks: int) -> None:
    _libc().munmap(data, size)
    if forks == _forks:  # after a fork, the other process may still be reading
        ctypes.memset(flag, 1, 1)
    _libc().munmap(flag, 1)


def _count_fork() -> None:
    global _forks
    _forks += 1


os.register_at_fork(before=_count_fork, after_in_parent=_count_fork, after_in_child=_count_fork)


@cache
def _libc() -> Any:
    libc, pointer, size, number = ctypes.CDLL(None), ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    libc.mmap.restype = pointer
    libc.mmap.argtypes = pointer, size, number, number, number, ctypes.c_long
    libc.munmap.argtypes = pointer, size
    libc.madvise.argtypes = pointer, size, number
    return libc
