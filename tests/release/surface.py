"""Print as JSON what programs can rely on in whichever bacc this interpreter imports."""

import dataclasses
import inspect
import json
import sys
import typing

import typer

import bacc
from bacc._cli.app import app


def parameters(name, target):
    """A fact for each way in which a parameter can be passed, and for its default."""
    for position, parameter in enumerate(inspect.signature(target).parameters.values()):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} at position {position}"
        yield f"{name} takes {parameter.name}"
        if parameter.default is parameter.empty:
            yield f"REQUIRED {name} {parameter.name}"
        else:
            yield f"{name} has the default {parameter.name}={parameter.default!r}"


def members(name, kind):
    for base in kind.__mro__[1:]:
        if base.__name__[0] != "_":
            yield f"{name} is a {base.__name__}"
    if issubclass(kind, BaseException):
        yield f"{name} has the status {kind.status}"
        return
    if kind is not bacc.Trainer:  # only `Client.trainer` makes one
        yield from parameters(name, kind)
    for member in {*dir(kind), *typing.get_type_hints(kind)}:
        if member[0] != "_" or member in ("__enter__", "__exit__", "__aenter__", "__aexit__"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(kind, member, None)):
                yield from parameters(f"{name}.{member}", method)


def names():
    for name in bacc.__all__:
        yield f"bacc.{name}"
        value = getattr(bacc, name)
        if inspect.isclass(value):
            yield from members(name, value)
        elif callable(value):
            yield from parameters(name, value)


def hidden_options():
    """Release 4b042c9 takes these as `**options`, where no signature shows them."""
    from bacc_common.options import Options

    calls = ["simulate", "coded_map"]
    calls += [f"{c}.{m}" for c in ("Client", "AsyncClient") for m in ("compute", "stream")]
    for call in calls:
        yield from (f"{call} takes {option.name}" for option in dataclasses.fields(Options))
    for option in inspect.signature(bacc.Trainer).parameters.values():
        if option.kind == option.KEYWORD_ONLY:
            yield f"Client.trainer takes {option.name}"


def flags():
    group = typer.main.get_command(app)
    for name, command in {"bacc": group, **group.commands}.items():
        for flag in command.params:
            for spelling in *flag.opts, *flag.secondary_opts:
                yield f"{name} {spelling} has the default {flag.default!r}"
            if flag.envvar:
                yield f"{name} {flag.opts[0]} reads {flag.envvar}"
            if flag.required:
                yield f"REQUIRED {name} {flag.opts[0]}"


if __name__ == "__main__":
    facts = [*names(), *flags(), *(hidden_options() if "--hidden-options" in sys.argv else ())]
    print(json.dumps({"file": bacc.__file__, "facts": facts}))
