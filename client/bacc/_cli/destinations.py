"""The destinations of a batch job's results: an output file, standard output, or --json."""

import hashlib
import io
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bacc._cli.output import say
from bacc._cli.report import shape_of, values_json
from bacc._files.output.resume import ResumeFile, locked
from bacc._files.output.table import Block, ResultTable
from bacc._files.output.text import write_table
from bacc._files.output.writing import WRITERS, write_results
from bacc_common.batch.fields import count_items
from bacc_common.batch.packed import PackedList
from bacc_common.errors import InputError

JobIdentity = dict[str, Any]
"""Everything that a job's results depend on.

Each key is the name that error messages use for it.
"""

FUNCTION_VERSION = "the function's version"

_FINISHED, _NOTE_VERSION = "user.bacc.finished", 1
_MOST_NOTED = 1000  # failures, which no attribute has room for
_LONG_TO_WRITE = 2**24  # bytes of results, which take seconds to become text
_LONGEST_NAME = 240  # bytes, which leave room for a suffix


class Destination:
    """Collects results in a resume file.

    This base class keeps them all until the end, for --json.
    """

    def __init__(self, saved: ResumeFile) -> None:
        self.saved, self.job = saved, saved.job
        self.done, self.failed = saved.done, saved.failed
        self._table = ResultTable(saved.blocks)

    def add(self, job: JobIdentity, outcome: Block | str) -> None:
        """Take the results of the next items, or the failure of one."""
        if isinstance(outcome, str):
            self.saved.add(job, outcome)
            self.done, self.failed = self.done + 1, self.failed + 1
            return
        if not self._table.forms:
            self._begin(outcome)
        self._table.add(outcome)
        self._keep(job, outcome)
        self.done += count_items(outcome.values)

    def finish(self) -> dict[str, Any]:
        """Complete the output, and return the fields that --json reports about it."""
        return {"shape": shape_of(self._table), **values_json(self._table)}

    def failures(self) -> list[str]:
        """List the place and the cause of each failed item."""
        return [*self.saved.failures()]

    def _begin(self, first: Block) -> None:
        """Inspect the first results, before they are kept. Subclasses override this."""

    def _keep(self, job: JobIdentity, block: Block) -> None:
        self.saved.add(job, block)


class StandardOutput(Destination):
    """Prints results as CSV on standard output, as they arrive.

    Lists of anything but text are printed at the end, because their form depends on all of them.
    """

    _header: list[str] | None = None
    """The names of the cells in a line, if lines are printed as they come."""
    _has_printed = False

    def finish(self) -> dict[str, Any]:
        if self._header is None:
            write_table(sys.stdout.buffer, self._table)
        return {}

    def _begin(self, first: Block) -> None:
        lists = [own for own in first.values.values() if isinstance(own, PackedList)]
        if all(own.kind == "TEXT" for own in lists):
            self._header = ResultTable(lambda: [first]).header()

    def _keep(self, job: JobIdentity, block: Block) -> None:
        if self._header is None:
            self.saved.add(job, block)
            return
        if (table := ResultTable(lambda: [block])).header() != self._header:
            raise InputError(
                f"the function's results had {len(self._header)} values for each item, and now "
                f"have {len(table.header())}; write them with --output"
            )
        write_table(sys.stdout.buffer, table, header=not self._has_printed)
        self._has_printed = True


class OutputFile(Destination):
    """Writes a file that appears only when it is complete, and until then saves to OUTPUT.resume.

    The finished file gets an extended attribute that identifies its job, so that a run which was
    killed just before it could exit does not start again.
    """

    def __init__(self, saved: ResumeFile, path: Path, resumes: bool) -> None:
        self._path = path
        self._note: dict[str, Any] | None = None
        if not resumes and saved.done > saved.failed:
            raise InputError(
                f"{saved.name} holds {saved.done:,} items of an earlier run; add --resume to go on "
                "from there, or delete that file to start again"
            )
        if not resumes:
            saved.clear()
        super().__init__(saved)

    def adopt_finished(self, job: JobIdentity, versions: set[str], may_lack: bool) -> str | None:
        """Accept an output that this job has already written, and return the function's version.

        It returns None if there is no such output. `may_lack` is whether an output that leaves out
        failed items is acceptable.
        """
        with suppress(OSError, AttributeError, ValueError, KeyError):  # only Linux has getxattr
            note = json.loads(os.getxattr(self._path, _FINISHED))
            for version in versions if may_lack or not note["failures"] else ():
                if note["signature"] == self._signature(job | {FUNCTION_VERSION: version}):
                    self._note, self.done, self.failed = note, note["done"], len(note["failures"])
                    return version
        return None

    def finish(self) -> dict[str, Any]:
        if self._note is not None:
            return {"shape": self._note["shape"]}
        if Path(self.saved.name).stat().st_size > _LONG_TO_WRITE:
            say(f"all items are done; writing {self._path}")
        table = self._table
        write_results(self._path, table, _beside(self._path, ".{}.draft"))
        with suppress(OSError, AttributeError):  # not every file system has room for it
            note = {"signature": self._signature(self.saved.job or {}), "shape": shape_of(table)}
            if self.failed <= _MOST_NOTED:
                note |= {"done": self.done, "failures": self.failures()}
                os.setxattr(self._path, _FINISHED, json.dumps(note).encode())
        Path(self.saved.name).unlink(missing_ok=True)
        return {"shape": shape_of(table)}

    def failures(self) -> list[str]:
        return super().failures() if self._note is None else [*self._note["failures"]]

    def _begin(self, first: Block) -> None:
        """Try writing the first results, to fail early if the format cannot hold them."""
        WRITERS[self._path.suffix.lower()](io.BytesIO(), ResultTable(lambda: [first]))

    def _signature(self, job: JobIdentity) -> str:
        status = self._path.stat()
        described = json.dumps(
            [_NOTE_VERSION, job, status.st_size, status.st_mtime_ns], sort_keys=True
        )
        return hashlib.sha256(described.encode()).hexdigest()


@contextmanager
def destination(output: Path | None, resumes: bool, as_json: bool) -> Iterator[Destination]:
    """Open the destination that --output, --resume and --json ask for."""
    if output is None:
        with tempfile.TemporaryFile(buffering=0) as file:
            saved = ResumeFile(file, f"a file in {tempfile.gettempdir()}")
            yield Destination(saved) if as_json else StandardOutput(saved)
        return
    with locked(_beside(output, "{}.resume")) as saved:
        yield OutputFile(saved, output, resumes)


def _beside(output: Path, pattern: str) -> Path:
    """Name a file in the output's folder, by putting the output's name into `pattern`."""
    target = output.resolve() if output.is_symlink() else output
    name = os.fsencode(target.name)
    own = target.name if len(name) < _LONGEST_NAME else hashlib.sha256(name).hexdigest()
    return target.with_name(pattern.format(own))
