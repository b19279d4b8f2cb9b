"""The sender's side of shared memory: segments, which are pooled as fresh memory is slow to get."""

import math
import mmap
import os
import secrets
import threading
import time
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.transport.shared_memory import memfd

LEAST_BYTES = 2**17
"""The least size of a tensor to share. Below it, copying through a socket or a pipe is faster."""
HEADER = 2**16
"""The size of a segment's header, in whole pages. Its first byte is the receiver's flag."""
PREFIX = "bacc-"
IDLE = 2.0
"""Seconds for which a free segment is kept."""
UNCLAIMED = 10.0
"""Seconds within which the receiver of a reply must open its segment."""

_STEP = 2**22  # bytes between two chances for other work
_MOST = 256  # segments, each of which takes one or two open files
_IDLE_BYTES = 2**28


class Address(NamedTuple):
    """Where to find a segment. Knowing the `secret` shows that the segment was offered."""

    pid: int
    fd: int
    secret: str


class Lent(NamedTuple):
    """A reference to a tensor in some process's segment."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    address: Address

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Segment:
    """A sealed file in memory that holds one tensor at a time, for one receiver."""

    def __init__(self, capacity: int, receiver: Hashable = None) -> None:
        secret = secrets.token_hex(16)
        self.capacity, self.receiver = capacity, receiver
        self.expires = math.inf
        """When the pool closes the segment, which is never while a call uses it."""
        self.is_free = self.is_used = False
        self._map: Array | None = None
        self._fd = memfd.create(PREFIX + secret)
        self.address = Address(os.getpid(), self._fd, secret)
        try:
            os.fchmod(self._fd, 0o600)
            os.ftruncate(self._fd, HEADER + capacity)
            memfd.seal_size(self._fd)  # a file that shrank would kill whoever has mapped it
            os.pwrite(self._fd, b"\0", 0)
        except OSError:
            self.close()
            raise

    def allocate(self) -> Iterator[None]:
        """Allocate the segment's memory in steps, yielding after each.

        This raises now if memory is short, whereas a later write to a mapping would be fatal.
        """
        for start in range(0, 0 if self.is_used else self.capacity, _STEP):
            os.posix_fallocate(self._fd, HEADER + start, min(_STEP, self.capacity - start))
            yield

    def fill(self, pieces: Iterable[Array]) -> Iterator[None]:
        at = 0
        for piece in pieces:
            data = piece.reshape(-1).view(np.uint8)
            for start in range(0, len(data), _STEP):
                self.write(at + start, data[start : start + _STEP])
                yield
            at += len(data)

    def write(self, at: int, data: Array) -> None:
        if self._map is not None:
            self._map[at : at + len(data)] = data
            return
        while len(data):
            written = os.pwrite(self._fd, data.data, HEADER + at)
            at, data = at + written, data[written:]

    def read_into(self, data: Array) -> None:
        at = 0
        while at < len(data):
            at += os.preadv(self._fd, [data[at:].data], HEADER + at)

    def lend(self, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Lent:
        self.is_used = True
        return Lent(dtype, shape, self.address)

    def reuse(self) -> None:
        """Reset the segment for another tensor, and map it.

        A mapping is twice as fast to write to, and pays from the second use on.
        """
        self.is_free, self.expires = False, math.inf
        os.pwrite(self._fd, b"\0", 0)
        if self._map is None:
            with suppress(OSError):
                flags = mmap.MAP_SHARED | mmap.MAP_POPULATE
                mapping = mmap.mmap(self._fd, self.capacity, flags, offset=HEADER)
                self._map = np.frombuffer(mapping, np.uint8)

    @property
    def is_returned(self) -> bool:
        return self.is_used and self._fd >= 0 and os.pread(self._fd, 1, 0) != b"\0"

    def close(self) -> None:
        """Close the segment's file.

        The descriptor is forgotten first, so that a child forked meanwhile does not close it again.
        """
        fd, self._fd, self._map = self._fd, -1, None
        if fd >= 0:
            os.close(fd)


class Pool:
    """A process's pool of segments.

    With `timer`, it frees idle segments by itself. Otherwise call `trim` now and then.
    """

    def __init__(self) -> None:
        self.timer = True
        self._segments: list[Segment] = []
        self._lock = threading.Lock()
        self._trimming = False

    def take(self, size: int, receiver: Hashable) -> Segment | None:
        """Return a segment of `size` bytes or more for a receiver, or None if none can be had."""
        with self._lock:
            for segment in self._segments:
                fits = segment.receiver == receiver and size <= segment.capacity <= 2 * size
                if fits and segment.expires < math.inf and (segment.is_free or segment.is_returned):
                    segment.reuse()
                    return segment
            self._trim(time.monotonic())
            if len(self._segments) >= _MOST:
                return None
            step = 1 << max(size.bit_length() - 5, 12)  # so that the next may be a little larger
            try:
                self._segments.append(Segment(-(-size // step) * step, receiver))
            except OSError:
                return None
            if self.timer and not self._trimming:
                self._trimming = True
                threading.Thread(
                    target=self._keep_trimming, name="bacc-memory", daemon=True
                ).start()
            return self._segments[-1]

    def hand_over(self, segments: Iterable[Segment]) -> None:
        """Leave sent segments open until their receiver returns them, or `UNCLAIMED` runs out."""
        for segment in segments:
            segment.expires = time.monotonic() + UNCLAIMED

    def recall(self, segments: Iterable[Segment], *, answered: bool) -> None:
        """Take back the segments of a call that has ended.

        They are closed at once if the receiver has neither answered nor returned them, as it may
        hold on to them for ever. This never waits for the lock, because the garbage collector may
        call it in the thread that holds the lock.
        """
        now = time.monotonic()
        for segment in segments:
            segment.expires = now + IDLE if answered or segment.is_returned else now
        if self._lock.acquire(blocking=False):
            try:
                self._trim(now)
            finally:
                self._lock.release()

    def trim(self) -> None:
        with self._lock:
            self._trim(time.monotonic())

    def forget(self) -> None:
        """Drop all segments in a forked child, since its parent still uses them."""
        for segment in self._segments:
            with suppress(OSError):
                segment.close()
        self._segments, self._lock, self._trimming = [], threading.Lock(), False

    def _trim(self, now: float) -> None:
        idle, kept = 0, []
        for segment in reversed(self._segments):
            if not segment.is_free and segment.expires < math.inf and segment.is_returned:
                segment.is_free, segment.expires = True, now + IDLE
            idle += segment.capacity * segment.is_free
            if segment.expires <= now or (segment.is_free and idle > _IDLE_BYTES):
                idle -= segment.capacity * segment.is_free
                segment.close()
            else:
                kept.append(segment)
        self._segments = kept[::-1]

    def _keep_trimming(self) -> None:
        while True:
            time.sleep(IDLE / 4)
            with self._lock:
                self._trim(time.monotonic())
                if not self._segments:
                    self._trimming = False
                    return


POOL = Pool()
os.register_at_fork(after_in_child=POOL.forget)
