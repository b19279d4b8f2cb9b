"""Opening an input, which is a file, standard input or a folder."""

import gzip
import hashlib
import io
import math
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Self

from bacc._files.libraries import check_unpacked
from bacc_common.errors import InputError

STDIN = "-"
GZIP = b"\x1f\x8b"

_DIGESTED = 2**28  # bytes, which take about a second
_CLUTTER = re.compile(r"\..*|thumbs\.db|desktop\.ini|__macosx|_success|icon\r", re.IGNORECASE)


class Source:
    """An input that can be read any number of times. A pipe is copied to make that possible."""

    def __init__(self, name: str) -> None:
        self.path, self.name = Path(name), "standard input" if name == STDIN else name
        self.suffix = Path(name.lower().removesuffix(".gz")).suffix
        self.files: list[str] | None = None
        """For a folder, the relative paths of its files, in natural sort order."""
        self.file: IO[bytes] = io.BytesIO()
        try:
            if name == STDIN:
                self.file = copy_of(sys.stdin.buffer)
            elif self.path.is_dir():
                self.files = [*_files_in(self.path, "", ())]
            elif self.path.is_file():
                self.file = self.path.open("rb")
            else:
                with self.path.open("rb") as pipe:
                    self.file = copy_of(pipe)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.file.close()

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Prefix the input's name to any error that the enclosed block raises about it."""
        try:
            yield
        except InputError as error:
            error.args = (f"{self.name}: {error}",)
            raise
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror or error}") from None

    def fingerprint(self) -> str:
        """Hash the input's contents, or only its sizes and modification times if it is large."""
        with self.naming():
            if self.files is None:
                is_large = self.path.is_file() and size_of(self.file) > _DIGESTED
                return _stamp(self.path) if is_large else _digest(reopened(self.file))
            digest = hashlib.sha256()
            paths = (self.path / name for name in self.files)
            # Opening a file costs as much as reading some pages of it.
            is_large = sum(listed_size(path) + 2**14 for path in paths) > _DIGESTED
            for name in self.files:
                try:
                    with (self.path / name).open("rb") as file:
                        own = _stamp(self.path / name) if is_large else _digest(file)
                except OSError:
                    own = "unreadable"
                digest.update(os.fsencode(f"{name}\0{own}\0"))
            return digest.hexdigest()


def reopened(file: IO[bytes]) -> io.BufferedReader:
    """Make a reader that starts at the file's beginning, and has its own position."""
    return io.BufferedReader(_Cursor(file.fileno()), 2**16)


def path_of(file: IO[bytes]) -> str:
    """Return a path at which a library can open the file, even if it has no name."""
    os.lseek(file.fileno(), 0, os.SEEK_SET)  # on macOS, that path shares the position
    return f"/dev/fd/{file.fileno()}"


def size_of(file: IO[bytes]) -> int:
    """Return an open file's size in bytes."""
    return os.fstat(file.fileno()).st_size


def listed_size(path: Path) -> int:
    """Return the size of a file in a folder, or 0 for a broken link."""
    return path.stat().st_size if path.exists() else 0


def unzipped(file: io.BufferedReader) -> Any:
    """Decompress a file as it is read, if it is gzipped."""
    return gzip.open(file) if file.peek(2).startswith(GZIP) else file


def copy_of(stream: Any, limit: float = math.inf) -> IO[bytes]:
    """Copy the rest of a stream, of up to `limit` bytes, to an unnamed temporary file."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    while copy.write(stream.read(2**20)):
        check_unpacked(copy.tell(), limit)
    copy.flush()
    return copy


class _Cursor(io.RawIOBase):
    """A pass over a shared file."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._at = descriptor, 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def readinto(self, buffer: Any) -> int:
        self._at += (count := os.preadv(self._descriptor, [buffer], self._at))
        return count


def _files_in(folder: Path, prefix: str, above: tuple[Path, ...]) -> Iterator[str]:
    """Yield a folder's files at any depth, except hidden files and clutter such as Thumbs.db."""
    if (real := folder.resolve()) in above:  # a link has led back
        return
    for name in sorted((path.name for path in folder.iterdir()), key=_natural):
        if _CLUTTER.fullmatch(name):
            continue
        if (path := folder / name).is_dir():
            yield from _files_in(path, f"{prefix}{name}/", (*above, real))
        elif path.is_file() or not path.exists():  # a broken link is an item that fails
            yield prefix + name


def _natural(name: str) -> tuple[str, str]:
    """Make a key for natural sorting, by which part-9 comes before part-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} bytes at {status.st_mtime_ns}"


def _digest(file: Any) -> str:
    return hashlib.file_digest(file, "sha256").hexdigest()
