"""Print as JSON what programs can rely on in whichever bacc this interpreter imports."""

import inspect
import json
import typing

import typer

import bacc
from bacc._cli.app import app
from bacc_proto import inference_pb2, master_pb2, memory_pb2

OWN_CALLS = "Heartbeat", "Train"
"""The master's RPCs that only bacc's own programs make."""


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


def fields(message, seen):
    for field in message.fields:
        kind = field.message_type or field.enum_type
        form = f"{kind.full_name if kind else field.type}{' repeated' * field.is_repeated}"
        yield f"{field.full_name} = {field.number}, {form}"
        if field.enum_type:
            yield from (f"{own.name} = {own.number}" for own in kind.values)
        elif kind and kind not in seen:
            yield from fields(kind, seen | {kind})


def protos():
    """A fact for each RPC that a hand-written client may call, and each field that it reaches."""
    for module in master_pb2, memory_pb2, inference_pb2:
        for service in module.DESCRIPTOR.services_by_name.values():
            for rpc in (own for own in service.methods if own.name not in OWN_CALLS):
                yield f"{rpc.full_name} streams: {rpc.client_streaming}, {rpc.server_streaming}"
                for message in rpc.input_type, rpc.output_type:
                    yield f"{rpc.full_name} has {message.full_name}"
                    yield from fields(message, set())


if __name__ == "__main__":
    print(json.dumps([*names(), *flags(), *protos()]))
