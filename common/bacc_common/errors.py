"""The errors that users see, and the narrower ones on which our own code branches.

Between processes an error is a gRPC status, a code and a message. The status gives its public
class, and the code any narrower one.
"""

from typing import ClassVar

NO_CODE = 1
"""The code of an error that has only its public class. Released peers send it with every error."""
OUT_OF_MEMORY = "out of memory; lower max_buffered_bytes"


class BaccError(Exception):
    """The base of every error that bacc raises."""

    status: ClassVar[str] = "INTERNAL"


class InputError(BaccError, ValueError):
    """The input, an option or a file is not usable. Trying again unchanged cannot help."""

    status = "INVALID_ARGUMENT"


class UnknownFunctionError(BaccError):
    """No worker has a function, a model or a dataset of that name."""

    status = "NOT_FOUND"


class FunctionError(BaccError):
    """The function raised, or returned something that cannot be decoded."""

    status = "FAILED_PRECONDITION"


class UnavailableError(BaccError):
    """The master is unreachable, or it has too few workers. Worth trying again."""

    status = "UNAVAILABLE"


class DeadlineError(BaccError):
    """The time ran out before there was anything to decode."""

    status = "DEADLINE_EXCEEDED"


class LimitError(BaccError):
    """A configured limit was reached. The message names it."""

    status = "RESOURCE_EXHAUSTED"


class AccessError(BaccError):
    """The token is missing or wrong."""

    status = "UNAUTHENTICATED"


class CrashError(BaccError):
    """A call ended the process that ran it. Users see it as a `FunctionError`."""

    status = "ABORTED"


class _Coded(Exception):
    """An internal error with a code of its own, from 2 to 255.

    Its `text` must never change, because released peers know the error by nothing else.
    """

    status: ClassVar[str]
    code: ClassVar[int]
    text: ClassVar[str]

    def __init__(self, message: str = "") -> None:
        super().__init__(message or self.text)


class DeclinedError(_Coded, UnavailableError):
    """A master leaves a request to others, because its caller has said that it may."""

    code, text = 2, "the master is starting or shutting down"

    def __init__(self, message: str = "", workers: int = 0) -> None:
        super().__init__(message)
        self.workers = workers
        """How many workers the master has. Released masters do not say, and count as 0."""


class NotSharedError(_Coded, UnavailableError):
    """A tensor in shared memory cannot be read, so the call must be made again without it."""

    code, text = 3, "the shared memory cannot be opened"


class NotHeldError(_Coded, UnknownFunctionError):
    """A worker lacks the share that was asked for, or knows that it has been replaced."""

    code, text = 4, "this worker does not hold that data"


class DroppedError(_Coded, UnavailableError):
    """A worker was told to drop a share while a task on it was queued."""

    code, text = 5, "the worker has dropped that data"


class AlreadyHeldError(_Coded, UnavailableError):
    """A worker refuses a second share of one dataset, as when two masters repair it."""

    code, text = 6, "this worker has a share of that data, or is getting one"


class UnmixableError(_Coded, FunctionError):
    """A function has turned out not to work on mixed items, so its job needs raw ones."""

    code, text = 7, "the function cannot be coded"


class FrameWantedError(_Coded, InputError):
    """A master asks for the DataFrame itself, where it was offered the array of its numbers."""

    code, text = 8, "the function takes a DataFrame"


class OversizedError(_Coded, LimitError):
    """A request is over a limit by itself, so that only a smaller one can succeed."""

    code, text = 9, "the request is too large"


def code_of(error: BaccError) -> int:
    return error.code if isinstance(error, _Coded) else NO_CODE


def error_for_status(status: str, message: str, code: int = NO_CODE) -> BaccError:
    """Rebuild the error that a peer reported. An unknown code gives the status's public class."""
    for kind in _Coded.__subclasses__():
        meant = message == kind.text if code == NO_CODE else code == kind.code
        if meant and status == kind.status and issubclass(kind, BaccError):
            return kind(message)
    return _public_class(status)(message)


def as_public(error: BaccError) -> BaccError:
    """The error without its code, which means something only to the process that made the call."""
    return _public_class(error.status)(str(error)) if isinstance(error, _Coded) else error


def _public_class(status: str) -> type[BaccError]:
    return {kind.status: kind for kind in BaccError.__subclasses__()}.get(status, BaccError)


def describe(error: BaseException) -> str:
    try:
        return f"{type(error).__name__}: {error}"
    except Exception:  # its own __str__ is broken
        return type(error).__name__
