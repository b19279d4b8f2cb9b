"""Groups of flags that several commands take."""

import functools
import inspect
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from bacc_common.errors import InputError
from bacc_common.transport.access import Access, Tls

F = TypeVar("F", bound=Callable[..., Any])


def flag(text: str, panel: str | None = None, env: str | None = None, **more: Any) -> Any:
    """Declare a Typer option with its help text, help panel and environment variable."""
    names = more.pop("names", ())
    return typer.Option(*names, help=text, rich_help_panel=panel, envvar=env, **more)


def from_environment(command: F) -> F:
    """Let each flag of a function be set by a variable too, as --max-jobs is by BACC_MAX_JOBS."""
    for name, annotation in command.__annotations__.items():
        for option in getattr(annotation, "__metadata__", ()):
            option.envvar = option.envvar or f"BACC_{name.upper()}"
    return command


def with_flags(**groups: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Replace each named parameter of a command by the flags of the function that builds it."""
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def expanded(**given: Any) -> Any:
            built = {
                name: group(**{member: given.pop(member) for member in members[name]})
                for name, group in groups.items()
            }
            return command(**built, **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name not in groups]
        every = [*own, *(p for parameters in members.values() for p in parameters.values())]
        signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in every])
        vars(expanded)["__signature__"] = signature
        expanded.__annotations__ = {p.name: p.annotation for p in every}
        return expanded

    return decorate


Json = Annotated[bool, flag("Print the result as JSON.", names=["--json"])]
MasterAddress = Annotated[
    str,
    flag(
        "The master's address, or several addresses separated by commas.",
        env="BACC_MASTER",
        metavar="ADDRESS",
    ),
]
Params = Annotated[
    list[str] | None,
    flag(
        "A keyword argument for the function or model, with a JSON value. Repeatable.",
        names=["--param"],
        metavar="NAME=VALUE",
    ),
]
Weights = Annotated[
    Path | None, flag("A safetensors file for a function that is a PyTorch model.", metavar="FILE")
]
WaitFor = Annotated[int | None, flag("Stop once this many workers have replied.", "When to stop")]
Deadline = Annotated[
    float | None,
    flag("Stop after this many seconds, and answer from the replies so far.", "When to stop"),
]


def parse_params(entries: list[str] | None) -> dict[str, Any]:
    """Parse --param entries. A value that is plainly not meant as JSON is taken as text."""
    params = {}
    for entry in entries or ():
        name, equals, text = entry.partition("=")
        if not (name and equals):
            raise InputError(f"--param {entry!r} must be NAME=VALUE, as in coefficients=[1,0,2]")
        try:
            params[name] = json.loads(text)
        except ValueError:
            if text[:1] in '[{("+-.0123456789' or text in ("True", "False", "None"):
                raise InputError(
                    f"--param {name}: {text!r} is not JSON, such as [1,0,2], 0.5 or false"
                ) from None
            params[name] = text
    return params


def parse_size(text: str) -> int:
    """Parse a size such as 4096, 500MB or 2GiB as a number of bytes."""
    match = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if match is None:
        raise InputError(f"{text!r} is not a size; write it like 4096, 500MB or 2GiB")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


@from_environment
def access_flags(
    token: Annotated[str | None, flag("The cluster's shared secret.", "Access")] = None,
    token_file: Annotated[Path | None, flag("A file that holds the token.", "Access")] = None,
    tls_ca: Annotated[
        Path | None,
        flag(
            "The certificate authority that signs the peers' certificates (PEM).",
            "Access",
        ),
    ] = None,
    tls_cert: Annotated[
        Path | None, flag("This process's TLS certificate (PEM).", "Access")
    ] = None,
    tls_key: Annotated[Path | None, flag("The private key of --tls-cert (PEM).", "Access")] = None,
    tls_server_name: Annotated[
        str | None,
        flag("The host name to expect in servers' certificates.", "Access"),
    ] = None,
) -> Access:
    """Build the credentials from the flags for the token and TLS."""
    if token_file is not None:
        try:
            token = token_file.read_text("utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise InputError(f"cannot read the token file {token_file}: {error.strerror}") from None
        if not token:
            raise InputError(f"the token file {token_file} is empty")
    if not (tls_ca or tls_cert or tls_key or tls_server_name):
        return Access(token)
    return Access(token, Tls(ca=tls_ca, cert=tls_cert, key=tls_key, server_name=tls_server_name))
