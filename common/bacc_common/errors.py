"""bacc's public errors, and the internal subclasses on which its own code branches.

Between processes, an error travels as a gRPC status, a numeric code and a message. The status
identifies the public class, and the code identifies an internal subclass, if there is one.
"""

from typing import ClassVar

NO_CODE = 1
"""The code of an error that has only its public class."""
OUT_OF_MEMORY = "out of memory; lower max_buffered_bytes"


class BaccError(Exception):
    """The base class of every error that bacc raises. Catch it to handle them all.

    Attributes:
        status: The name of the gRPC status code that stands for this class of error, such as
            `"UNAVAILABLE"`. Clients in other languages see that code.

    Example:
        >>> import bacc
        >>> try:
        ...     bacc.simulate("sin", [1.0, 2.0], workers=0)
        ... except bacc.BaccError as error:
        ...     print(type(error).__name__, error.status)
        InputError INVALID_ARGUMENT
    """

    status: ClassVar[str] = "INTERNAL"


class InputError(BaccError, ValueError):
    """The input, an option or a file is invalid. Retrying the same call cannot help.

    It is also a `ValueError`.
    """

    status = "INVALID_ARGUMENT"


class UnknownFunctionError(BaccError):
    """The cluster has no function, model or dataset of the given name."""

    status = "NOT_FOUND"


class FunctionError(BaccError):
    """Your function failed, and the job could not do without the replies that were lost.

    The function raised an exception, crashed its process, exceeded its `timeout`, or returned
    something unusable: a wrong shape, or labels or NaN that the scheme cannot decode. The message
    gives the cause.
    """

    status = "FAILED_PRECONDITION"


class UnavailableError(BaccError):
    """No master can be reached, or its database, or enough workers. It is worth retrying."""

    status = "UNAVAILABLE"


class DeadlineError(BaccError):
    """The time ran out before there was a result to give.

    A job that has enough replies at its deadline does not raise this error, but returns a result
    that may be approximate or have missing items. Without a deadline, the time limit is the
    master's `job_timeout`.
    """

    status = "DEADLINE_EXCEEDED"


class LimitError(BaccError):
    """A request exceeds a configured limit, or the cluster is too loaded to answer it in time.

    The message says which. After an overload, retry with a backoff. A request that is too large by
    itself must be made smaller, or the limit raised.
    """

    status = "RESOURCE_EXHAUSTED"


class AccessError(BaccError):
    """The cluster requires a token, and the client's token is missing or wrong."""

    status = "UNAUTHENTICATED"


class CrashError(BaccError):
    """A call of a function crashed the process that ran it. Users see a `FunctionError`."""

    status = "ABORTED"


class _Coded(Exception):
    """The base of internal errors that have their own code, from 2 to 255.

    `text` is the message of an error that is raised without one.
    """

    status: ClassVar[str]
    code: ClassVar[int]
    text: ClassVar[str]

    def __init__(self, message: str = "") -> None:
        super().__init__(message or self.text)


class DeclinedError(_Coded, UnavailableError):
    """A master that is starting or stopping declines a request that another master may take."""

    code, text = 2, "the master is starting or shutting down"

    def __init__(self, message: str = "", workers: int = 0) -> None:
        super().__init__(message)
        self.workers = workers
        """The master's number of workers."""


class NotSharedError(_Coded, UnavailableError):
    """A tensor in shared memory cannot be read, so the call must be made again without it."""

    code, text = 3, "the shared memory cannot be opened"


class NotHeldError(_Coded, UnavailableError):
    """The version of some data that a task needs is not, or no longer, where it was sought."""

    code, text = 4, "this worker does not hold that data"


class DependentItemsError(_Coded, InputError):
    """A function's results have turned out to depend on the other items of their call."""

    code = 7
    text = (
        "the function's results depend on the other items of their call, so it needs each request "
        "whole; use compute or split=False, or declare it with split=True if a cut does no harm"
    )


class OversizedError(_Coded, LimitError):
    """A request exceeds a limit by itself, so only a smaller request can succeed."""

    code, text = 9, "the request is too large"


def code_of(error: BaccError) -> int:
    """Return the code that is sent with an error, which is `NO_CODE` for a public class."""
    return error.code if isinstance(error, _Coded) else NO_CODE


def error_for_status(status: str, message: str, code: int = NO_CODE) -> BaccError:
    """Rebuild the error that a peer reported. An unknown code gives the status's public class."""
    for kind in _Coded.__subclasses__():
        if code == kind.code and status == kind.status and issubclass(kind, BaccError):
            return kind(message)
    return _public_class(status)(message)


def detached(error: BaccError) -> BaccError:
    """Return a new error of the same class and text, to be kept or raised again.

    It has no traceback and no cause, which would keep their frames' arrays alive.
    """
    return type(error)(str(error))


def as_public(error: BaccError) -> BaccError:
    """Convert an internal error to its public class, since its code means nothing to others."""
    return _public_class(error.status)(str(error)) if isinstance(error, _Coded) else error


def _public_class(status: str) -> type[BaccError]:
    return {kind.status: kind for kind in BaccError.__subclasses__()}.get(status, BaccError)


def describe(error: BaseException) -> str:
    """Format any exception as its type's name and its message, with any notes."""
    try:
        return "; ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
    except Exception:  # its own __str__ is broken
        return type(error).__name__
