"""Admission control: the limits that protect a service under load, and the usage they bound."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Self

from bacc_common.codes.options import DEFAULT_TIMEOUT
from bacc_common.errors import InputError, LimitError, OversizedError, UnavailableError
from bacc_common.service.resources import available_memory
from bacc_common.transport.channels import MESSAGE_BYTES

GIB = 2**30

_JOBS, _REQUESTS = 256, 4096  # a request that is merged costs far less than a job of its own
_NUMPY_RANK = 60  # NumPy allows 64 axes, and coding adds some
_MOST_BUFFERED = 32 * GIB
_OWN_BYTES = GIB // 4  # an idle worker and its runner take 100 MiB; the rest is for the heap


def default_buffered_bytes() -> int:
    """Return the default `max_buffered_bytes`, from the container's or the machine's memory."""
    memory = available_memory()
    room = min(memory * 3 // 4, memory - _OWN_BYTES)
    least = memory // 8  # so that even a tiny container takes small jobs
    return min(max(room, least), _MOST_BUFFERED)


@dataclass(frozen=True)
class Limits:
    """A service's limits on sizes, counts and times.

    Each field is also a flag and an environment variable. docs/reference/operations.md explains
    them.
    """

    max_job_bytes: int = 8 * GIB
    max_reply_bytes: int = 8 * GIB
    max_buffered_bytes: int = field(default_factory=default_buffered_bytes)
    max_rank: int = 16
    max_jobs: int = _JOBS
    stall_timeout: float = 30.0
    job_timeout: float = DEFAULT_TIMEOUT
    max_requests: int = 0
    """The most jobs and merged requests in flight together.

    Zero means 4,096, or `max_jobs` if that has been changed from its default.
    """
    max_message_bytes: int = MESSAGE_BYTES

    def __post_init__(self) -> None:
        if self.max_requests == 0:
            default = _REQUESTS if self.max_jobs == _JOBS else self.max_jobs
            object.__setattr__(self, "max_requests", default)
        for limit in fields(self):
            value = getattr(self, limit.name)
            if not isinstance(value, int | float) or not value > 0:
                raise InputError(f"{limit.name} must be a positive number, not {value!r}")
        if self.max_rank > _NUMPY_RANK:
            raise InputError(f"max_rank may be at most {_NUMPY_RANK}, not {self.max_rank}")
        if not MESSAGE_BYTES <= self.max_message_bytes < 2 * GIB:
            raise InputError(
                "max_message_bytes must be at least 16MiB and under gRPC's 2GiB, "
                f"not {self.max_message_bytes}"
            )

    def check(self, name: str, amount: int, what: str, own: int = 0) -> None:
        """Raise `LimitError` if `amount` is over the limit called `name`.

        The error is an `OversizedError` if the request's `own` part is over the limit too.
        """
        if amount > (limit := getattr(self, name)):
            raise (OversizedError if own > limit else LimitError)(
                f"{what} {amount}, over the limit {name} = {limit} "
                f"(the service's --{name.replace('_', '-')})"
            )


class Usage:
    """Counts a service's jobs and the bytes they hold."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.jobs = self.bytes = self.peak_bytes = 0
        self.closed = False
        """Whether the service is draining, and so takes no new jobs."""


class Reservation:
    """One request's part of a service's `Usage`, which is released on leaving the `with` block."""

    def __init__(self, usage: Usage) -> None:
        self.usage = usage
        self._jobs = self.bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.release()

    def release(self) -> None:
        self.usage.jobs -= self._jobs
        self.usage.bytes -= self.bytes
        self._jobs = self.bytes = 0

    def start_job(self) -> None:
        """Count the request as a job in flight, which a drain waits for."""
        usage = self.usage
        if usage.closed:
            raise UnavailableError("the service is shutting down")
        self._check_max_jobs()
        usage.limits.check("max_requests", usage.jobs + 1, "the requests in flight would be")
        usage.jobs += 1
        self._jobs += 1

    def _check_max_jobs(self, exempt: int = 0) -> None:
        count = self.usage.jobs + 1 - exempt
        self.usage.limits.check("max_jobs", count, "the jobs in flight would be")

    def reserve(self, size: int) -> None:
        """Count `size` bytes before they are allocated."""
        usage = self.usage
        if (held := usage.bytes + size) > usage.peak_bytes:  # which is within the limit
            own = self.bytes + size
            usage.limits.check("max_buffered_bytes", held, "the bytes held would be", own)
            usage.peak_bytes = held
        usage.bytes = held
        self.bytes += size

    def admit_input(self, message: Any, size: int) -> None:
        """Check an input of `size` bytes against the limits, and reserve memory for it.

        `size` includes the message's typed parameters, which do not count against `max_job_bytes`.
        """
        params = getattr(message, "typed_params", None)
        own = size - (math.prod(params.shape) if params and params.shape else 0)
        self.usage.limits.check("max_job_bytes", own, "the input's size in bytes is", own)
        self.reserve(size)

    def admit_job(self, message: object, size: int) -> None:
        self.start_job()
        self.admit_input(message, size)
