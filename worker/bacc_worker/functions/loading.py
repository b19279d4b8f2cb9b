"""Finding the functions and model factories that an operator names."""

import importlib
import importlib.util
import inspect
import sys
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from bacc_common.batch.checks import check_name
from bacc_common.errors import InputError, describe
from bacc_worker.functions.declaring import declaration_of, declare, undeclared
from bacc_worker.functions.onnx_files import OnnxFile, onnx_file
from bacc_worker.functions.onnx_models import OnnxModel

Callables = dict[str, Callable[..., Any]]


class Found(NamedTuple):
    """A callable that a spec has named, with the module and the attribute that it came from."""

    target: Callable[..., Any]
    module: ModuleType | None
    attribute: str


def is_source(text: str) -> bool:
    """Return whether `text` points at code, rather than naming what a worker already has."""
    return ":" in text or text.endswith(".py") or onnx_file(text) is not None


def load_one(spec: str, weights: Path | None = None) -> tuple[str, Callable[..., Any]]:
    """Load a spec that must give exactly one function, and return its name and the callable."""
    found = load_functions([spec], [f"={weights}"] if weights else [])
    if len(found) != 1:
        raise InputError(f"{spec} defines {', '.join(found)}; name one as {spec}:NAME")
    return found.popitem()


def resolve(specs: Iterable[str]) -> dict[str, Found]:
    """Find the callables of each `[NAME=]SOURCE[:ATTRIBUTE]` spec, by name.

    SOURCE is a module or a .py file. Without an attribute, the callables are all that the source
    lists in `__all__`, or else all the public functions that it defines. SOURCE may also be an
    .onnx file, whose attributes are its outputs.
    """
    found: dict[str, Found] = {}
    for spec in specs:
        name, _, rest = spec.partition("=") if "=" in spec.split("/")[0] else ("", "", spec)
        if file := onnx_file(rest):
            key = check_name("function", name or file.path.stem)
            if key in found:
                raise InputError(f"two functions are called {key!r}; rename one with NAME={rest}")
            found[key] = Found(OnnxModel(file), None, "")
            continue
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
            if found.setdefault(key, Found(target, module, attribute)).target is not target:
                raise InputError(
                    f"two functions are called {key!r}; rename one with NAME=SOURCE:{key}"
                )
    return found


def load_functions(specs: Iterable[str], weights: Iterable[str] = ()) -> Callables:
    return functions_of(resolve(specs), weights)


def functions_of(sources: Mapping[str, Found], weights: Iterable[str]) -> Callables:
    """Return the functions by name, with their `weights` loaded.

    For each `NAME=FILE` in `weights`, the function NAME must be a model or build one.
    """
    functions = {name: found.target for name, found in sources.items()}
    for entry in weights:
        name, _, file = entry.partition("=")
        if not (name and file) and len(functions) == 1:
            name, file = next(iter(functions)), file or entry
        if name not in functions or not file:
            raise InputError(f"weights {entry!r} must be NAME=FILE, for a --function of that name")
        model = _with_weights(undeclared(functions[name]), Path(file))
        declaration = declaration_of(functions[name])
        functions[name] = declare(model, declaration.settings) if declaration else model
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
    if isinstance(target, OnnxModel | OnnxFile):
        raise InputError(f"an ONNX model has its own weights; leave out {file}")
    model = target if hasattr(target, "load_state_dict") and not isinstance(target, type) else None
    model = build_model(target, {}) if model is None else model
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        model.load_state_dict(_with_ties(load_file(file), model.state_dict()))
    except (OSError, RuntimeError, SafetensorError) as error:
        raise InputError(f"cannot load the safetensors weights {file}: {error}") from None
    return model


def _with_ties(stored: dict[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Complete stored weights with every name of each tensor that the model ties to another.

    A file may hold such a tensor under any of its names, or under all.
    """
    tied: dict[object, list[str]] = {}
    for name, tensor in own.items():
        with suppress(AttributeError, RuntimeError, ValueError):  # not a tensor with memory yet
            if tensor.numel():
                tied.setdefault((tensor.data_ptr(), tensor.shape, tensor.stride()), []).append(name)
    for names in tied.values():
        first, *others = [name for name in names if name in stored] or [""]
        for other in others:
            if not stored[first].equal(stored[other]):
                raise RuntimeError(
                    f"the model ties {first} to {other}, but they differ in the file"
                )
        if first:
            stored |= dict.fromkeys(names, stored[first])
    return stored


def _import(source: str) -> ModuleType:
    path = Path(source)
    is_file = path.suffix == ".py"
    if is_file and not path.is_file():
        raise InputError(f"{source} does not exist")
    # As with `python file.py` or `python -m`, the source can import its neighbours.
    folder = str(path.resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
        importlib.invalidate_caches()
    try:
        return _import_file(path.resolve()) if is_file else importlib.import_module(source)
    except Exception as error:
        raise InputError(f"importing {source} raised {describe(error)}") from error


def _import_file(path: Path) -> ModuleType:
    """Import a .py file as a module.

    It gets its own name if an import of that name finds it, so that a process pool's children can
    import it too.
    """
    name, loaded = path.stem, getattr(sys.modules.get(path.stem), "__file__", None)
    found = None if "." in name or name in sys.modules else importlib.util.find_spec(name)
    if Path(loaded or getattr(found, "origin", None) or "").resolve() != path:
        name = f"bacc_user_{zlib.crc32(bytes(path)):x}"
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
    return [name for name, value in vars(module).items() if name[0] != "_" and _own(value, module)]


def _own(value: object, module: ModuleType) -> bool:
    """Return whether `value` is a function that `module` defines, or wraps with `bacc.function`."""
    if not inspect.isfunction(value):
        return False
    declaration = declaration_of(value)
    return module.__name__ in (value.__module__, declaration and declaration.module)
