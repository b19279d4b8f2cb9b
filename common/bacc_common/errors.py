"""The errors that users see. Each names the gRPC status that carries it over the wire."""

from typing import ClassVar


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


class DeclinedError(UnavailableError):
    """A master leaves a request to others, because its caller has said that it may."""


def error_for_status(status: str, message: str) -> BaccError:
    """Rebuild the error that a peer reported with the gRPC status called `status`."""
    kinds = {kind.status: kind for kind in BaccError.__subclasses__()}
    return kinds.get(status, BaccError)(message)


def describe(error: BaseException) -> str:
    try:
        return f"{type(error).__name__}: {error}"
    except Exception:  # its own __str__ is broken
        return type(error).__name__
