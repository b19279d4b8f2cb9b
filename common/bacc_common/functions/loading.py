"""Finding the functions and model factories that an operator names."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from bacc_common.data.checks import check_name
from bacc_common.errors import InputError, describe

Callables = dict[str, Callable[..., Any]]


@dataclass(frozen=True)
class Code:
    """Functions, their weights and model factories, as a command line names them."""

    functions: Sequence[str] = ()
    weights: Sequence[str] = ()
    models: Sequence[str] = ()

    def load(self) -> tuple[Callables, Callables]:
        return load_functions(self.functions, self.weights), load_callables(self.models)


def is_source(text: str) -> bool:
    """Whether `text` points at code, rather than naming what a worker already has."""
    return ":" in text or text.endswith(".py")


def load_one(spec: str, weights: Path | None = None) -> tuple[str, Callable[..., Any]]:
    """The name and the callable of a spec that must give exactly one."""
    found = load_functions([spec], [f"={weights}"] if weights else [])
    if len(found) != 1:
        raise InputError(f"{spec} defines {', '.join(found)}; name one as {spec}:NAME")
    return found.popitem()


def load_callables(specs: Iterable[str]) -> Callables:
    """Resolve `[NAME=]SOURCE[:ATTRIBUTE]`, where SOURCE is a module or a .py file.

    Without an attribute, it is all that the source lists in `__all__`, or else all the public
    functions that it defines.
    """
    found: Callables = {}
    for spec in specs:
        name, _, rest = spec.partition("=") if "=" in spec.split("/")[0] else ("", "", spec)
        source, _, attribute = rest.rpartition(":") if ":" in Path(rest).name else (rest, "", "")
        module = _import(source)
        names = [attribute] if attribute else _public(module)
        if not names or (name and len(names) > 1):
            raise InputError(f"{source} defines {len(names)} functions; name one as {source}:NAME")
        for attribute in names:
            target = getattr(module, attribute, None)
            if not callable(target):
                choices = ", ".join(_public(module)) or "none"
                raise InputError(f"{source} has no function {attribute!r}; it defines: {choices}")
            key = check_name("function", name or attribute)
            if found.setdefault(key, target) is not target:
                raise InputError(
                    f"two functions are called {key!r}; rename one with NAME=SOURCE:{key}"
                )
    return found


def load_functions(specs: Iterable[str], weights: Iterable[str] = ()) -> Callables:
    """Like `load_callables`. For each `NAME=FILE` in `weights`, NAME is a model or builds one."""
    functions = load_callables(specs)
    for entry in weights:
        name, _, file = entry.partition("=")
        if not (name and file) and len(functions) == 1:
            name, file = next(iter(functions)), file or entry
        if name not in functions or not file:
            raise InputError(f"weights {entry!r} must be NAME=FILE, for a --function of that name")
        functions[name] = _with_weights(functions[name], Path(file))
    return functions


def build_model(factory: Callable[..., Any], params: Mapping[str, Any]) -> Any:
    try:
        import torch
    except ImportError:
        raise InputError("models need PyTorch: install bacc with its `torch` extra") from None
    if isinstance(factory, torch.nn.Module):
        raise InputError("a model must be given as a class or function that builds it")
    try:
        model = factory(**params)
    except Exception as error:
        raise InputError(f"the model factory raised {describe(error)}") from error
    if not isinstance(model, torch.nn.Module):
        raise InputError(f"the model factory returned {type(model).__name__}, not a torch module")
    return model


def _with_weights(target: Any, file: Path) -> Any:
    model = target if hasattr(target, "load_state_dict") and not isinstance(target, type) else None
    model = build_model(target, {}) if model is None else model
    from safetensors import SafetensorError
    from safetensors.torch import load_model

    try:
        load_model(model, file)
    except (OSError, RuntimeError, SafetensorError) as error:
        raise InputError(f"cannot load the safetensors weights {file}: {error}") from None
    return model


def _import(source: str) -> ModuleType:
    path = Path(source)
    is_file = path.suffix == ".py"
    if is_file and not path.is_file():
        raise InputError(f"{source} does not exist")
    # As with `python file.py` or `python -m`, the source can import its neighbours.
    folder = str(path.resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        return _import_file(path.resolve()) if is_file else importlib.import_module(source)
    except Exception as error:
        raise InputError(f"importing {source} raised {describe(error)}") from error


def _import_file(path: Path) -> ModuleType:
    name = f"bacc_user_{path.stem}_{abs(hash(path)):x}"  # the stem alone could shadow a package
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _public(module: ModuleType) -> list[str]:
    if hasattr(module, "__all__"):
        return [name for name in module.__all__ if callable(getattr(module, name, None))]
    return [
        name
        for name, value in vars(module).items()
        if inspect.isfunction(value) and value.__module__ == module.__name__ and name[0] != "_"
    ]
