"""How users name an ONNX model, `FILE.onnx[:OUTPUT,...]`, and which files belong to it."""

import hashlib
import mmap
import os
import re
import sys
from collections.abc import Iterable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

from bacc_common.errors import InputError

_SOURCE = re.compile(r"(.+?\.onnx)(?::(.+))?", re.I)
# How protobuf writes the entry that names a tensor's external file, up to the name's length.
_LOCATION = re.compile(rb"\x0a\x08location\x12([\x80-\xff]?)([\x00-\x7f])")


class OnnxFile(NamedTuple):
    """An ONNX model's file, and the outputs that the user has chosen from it."""

    path: Path
    outputs: tuple[str, ...]
    """The names of the chosen outputs, or none for all of them."""

    def digest(self) -> str:
        """Return a digest of the model, its weights in other files, and the choice of outputs."""
        digest = hashlib.sha256(repr(self.outputs).encode())
        for file in self.path, *self._external_data():
            with file.open("rb") as content:
                digest.update(hashlib.file_digest(content, "sha256").digest())
        return digest.hexdigest()[:12]

    def has_operator(self, names: Iterable[str]) -> bool:
        """Return whether the graph has any of these operators, by searching the file's bytes."""
        with self._mapped() as data:
            return any(data.find(b"\x22%c%s" % (len(n), n.encode())) >= 0 for n in names)

    def _mapped(self) -> mmap.mmap:
        with self.path.open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def _external_data(self) -> list[Path]:
        """Find the files of the model's external weights, by searching the file's bytes.

        ONNX Runtime does not list them, and parsing the model would take another package.
        """
        names = set()
        with self._mapped() as data:
            for entry in _LOCATION.finditer(data):
                low, high = entry[1], entry[2][0]
                length = high << 7 | low[0] & 0x7F if low else high
                names.add(os.fsdecode(data[entry.end() : entry.end() + length]))
        files = (self.path.parent / name for name in sorted(names))
        return [file for file in files if os.path.isfile(file)]  # noqa: PTH113 (it never raises)


def onnx_file(source: object) -> OnnxFile | None:
    """Return the ONNX model that `source` names, or None if it names something else."""
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    match = _SOURCE.fullmatch(text) if isinstance(text, str) else None
    if match is None or _is_module(match[1]):
        return None
    return OnnxFile(Path(match[1]).absolute(), tuple(match[2].split(",")) if match[2] else ())


def check_exists(file: OnnxFile) -> None:
    if not file.path.is_file():
        raise InputError(f"the ONNX model {file.path} does not exist")


def _is_module(text: str) -> bool:
    """Return whether text that ends in ".onnx" names a Python package's module called `onnx`."""
    parts = text.split(".")
    if Path(text).is_file() or not all(part.isidentifier() for part in parts):
        return False
    package = PathFinder.find_spec(parts[0], [*sys.path, str(Path.cwd())])
    return package is not None and package.submodule_search_locations is not None
