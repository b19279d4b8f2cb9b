"""Atomic writes, after which a file is either complete or unchanged."""

import errno
import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bacc_common.errors import InputError


def check_suffix(path: Path, suffixes: Collection[str]) -> None:
    """Raise unless the suffix of a file to be written names one of these formats."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {path}; end it in {', '.join(suffixes)}")


def check_writable(path: Path) -> None:
    """Raise if `path` cannot be written, so that a command fails before doing its work."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {target.parent} is read-only")


@contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[BinaryIO]:
    """Open a temporary file that atomically replaces `path` if the enclosed block succeeds.

    A caller that is the only writer of `path` can name the temporary file as `draft`, so that
    killed runs do not leave more and more of them behind.
    """
    check_writable(path)
    target = path.resolve()
    draft = draft or target.with_name(f".bacc-{uuid.uuid4().hex}.tmp")
    try:
        draft.unlink(missing_ok=True)
        mode = 0o600 if target.exists() else 0o666
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            if target.exists():
                _copy_access(target.stat(), file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        sync_name(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def sync_name(path: Path) -> None:
    """Write a file's entry in its folder to the disk, so that the file survives a power cut."""
    try:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):  # not every folder can
            raise


def _copy_access(old: os.stat_result, descriptor: int) -> None:
    """Give a new file the group and the mode of the `old` one, and never more readers."""
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    has_group = os.fstat(descriptor).st_gid == old.st_gid
    os.fchmod(descriptor, old.st_mode & (0o777 if has_group else 0o707))
