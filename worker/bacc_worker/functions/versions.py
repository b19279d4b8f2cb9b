"""Function versions: a digest of code and weights, which is the same wherever the files lie.

It covers the module's source and that of the user's modules which it imports, the files of weights
that they name or read while they are imported, and the PyTorch modules and paths of weights that
the function refers to. Other state is left out on purpose: one host name or time in it would give
each worker a version of its own.
"""

import ast
import hashlib
import inspect
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any

from bacc_worker.functions.declaring import undeclared
from bacc_worker.functions.torch_graphs import as_module, frozen_weights, is_module

_WEIGHTS = re.compile(
    r"\.(bin|ckpt|gguf|h5|joblib|keras|np[yz]|onnx|pickle|pkl|pth?|safetensors|skops|tflite|ubj)\Z",
    re.I,
)
_TABLES = {".csv", ".json", ".tsv", ".txt", ".yaml", ".yml"}  # only if they lie beside the source
_OURS = {"bacc", "bacc_common", "bacc_master", "bacc_proto", "bacc_worker", "__main__"}
_DEPTH = 4  # references that are followed in search of weights

_read: defaultdict[Path, set[Path]] = defaultdict(set)
"""The files of weights that each source file has read as it was imported."""
_watching = False


@contextmanager
def watching_imports() -> Iterator[None]:
    """Note the files of weights that each module reads as it is imported."""
    global _watching
    _install_hook()
    _watching = True
    try:
        yield
    finally:
        _watching = False


class Versions:
    """Works out the versions of functions that were loaded together. Each file is read once."""

    def __init__(self) -> None:
        self._files_of, self._digest = cache(_files_of), cache(_digest)

    def of(self, target: Any, module: ModuleType | None, more: bytes = b"") -> str:
        """Return the digest of the weights that `target` holds, its module's files, and `more`."""
        held = [*_reachable(target, _DEPTH, set())]
        paths = _existing_weights(str(own) for own in held if isinstance(own, str | Path))
        files = self._files_of(module).union(paths)
        digest = hashlib.sha256(more + b"".join(sorted(map(self._digest, files))))
        for model in filter(is_module, held):
            for tensor in *model.state_dict().values(), *frozen_weights(model):
                with suppress(AttributeError, RuntimeError, ValueError, TypeError):  # no numbers
                    flat = tensor.detach().cpu().contiguous().reshape(-1)
                    digest.update(flat.view(sys.modules["torch"].uint8).numpy().data)
        return digest.hexdigest()[:12]


@cache
def _install_hook() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching or event != "open" or not isinstance(arguments[0], str | Path):
        return
    path = Path(arguments[0])
    is_weights = _WEIGHTS.search(path.name)
    if (is_weights or path.suffix.lower() in _TABLES) and "r" in (arguments[1] or "r"):
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_code.co_name != "<module>":
            frame = frame.f_back
        if frame:
            source, path = Path(frame.f_code.co_filename).resolve(), path.resolve()
            if is_weights or path.is_relative_to(source.parent):
                _read[source].add(path)


def _digest(file: Path) -> bytes:
    try:
        with file.open("rb") as content:
            return hashlib.file_digest(content, "sha256").digest()
    except OSError:
        return b""


def _files_of(module: ModuleType | None) -> set[Path]:
    """Return a user's module's sources, with the files of weights that they name or have read."""
    file, files = getattr(module, "__file__", None), set[Path]()
    if module and file and module.__name__.partition(".")[0] not in _OURS:
        _add_sources(Path(file).resolve(), module.__name__, files)
    return files.union(*(_read.get(source, ()) for source in files))


def _add_sources(file: Path, name: str, files: set[Path]) -> None:
    """Add to `files` a user's file and the files it imports, or a whole installed package."""
    files.add(file)
    if _is_installed(file):
        root = _find(name.partition(".")[0])
        files.update(root.parent.rglob("*.py") if root and root.stem == "__init__" else ())
        return
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (OSError, SyntaxError, ValueError):
        return
    files.update(_weights_named(nodes, file.parent))
    for imported in {
        *_imports(nodes, name if file.stem == "__init__" else name.rpartition(".")[0])
    }:
        top = imported.partition(".")[0]
        found = None if top in _OURS or top in sys.stdlib_module_names else _find(imported)
        if found and found not in files and not _is_installed(found):
            _add_sources(found, imported, files)


def _imports(nodes: list[ast.AST], package: str) -> Iterator[str]:
    """Yield every name that a file's import statements may mean as a module."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            with suppress(ImportError):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _weights_named(nodes: list[ast.AST], folder: Path) -> Iterator[Path]:
    """Find the files of weights that a source names, directly or through the environment.

    They may be read by native code, or only at the first call.
    """
    texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    variables = [value for name, value in os.environ.items() if name in texts]
    names = [text.lstrip("/") for text in texts if _WEIGHTS.search(text)]
    inside = (f"{place}/{name}" for place in (folder, *variables) for name in names)
    return _existing_weights([*texts, *variables, *inside])


def _existing_weights(texts: Iterable[str]) -> Iterator[Path]:
    named = filter(_WEIGHTS.search, texts)
    return (Path(text).resolve() for text in named if os.path.isfile(text))  # noqa: PTH113 (no errors)


def _find(name: str) -> Path | None:
    """Find the file of a module, without importing it or its parents."""
    spec, folders = None, sys.path
    for part in name.split("."):
        if (spec := PathFinder.find_spec(part, folders)) is None:
            return None
        inside = [str(Path(folder, part)) for folder in folders]
        folders = inside if spec.submodule_search_locations is not None else []
    return Path(spec.origin).resolve() if spec and spec.origin else None


def _is_installed(file: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _reachable(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    """Yield a value and what it refers to, down to `depth`, without looking into models."""
    value = undeclared(value)
    if id(value) in seen or isinstance(value, type | ModuleType):
        return
    seen.add(id(value))
    yield (value := as_module(value))
    if depth and not is_module(value):
        for referred in _referred(value):
            yield from _reachable(referred, depth - 1, seen)


def _referred(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        found = [value.__globals__.get(name) for name in _names(value.__code__)]
        with suppress(ValueError):  # a cell is empty
            found += [cell.cell_contents for cell in value.__closure__ or ()]
        return [*found, *(value.__defaults__ or ())]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple):
        return list(value)
    return [*(value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
