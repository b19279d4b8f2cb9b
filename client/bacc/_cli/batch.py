"""`bacc run` for an exact job of any size, which is read, run and saved part by part."""

import sys
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bacc._cli.destinations import (
    FUNCTION_VERSION,
    Destination,
    JobIdentity,
    OutputFile,
    destination,
)
from bacc._cli.input_flags import InputFile
from bacc._cli.output import print_json, say
from bacc._cli.progress import showing_progress
from bacc._cli.report import result_json, summarise
from bacc._client import Client
from bacc._files.blocks import BLOCK_ROWS
from bacc._files.contents import FileBatch, ReadOptions, is_numeric
from bacc._files.output.table import Block, unchanged_types
from bacc._files.output.writing import keeps_types, kept_for
from bacc._files.reading import read_blocks
from bacc._files.source import Source
from bacc._mapping.feed import Feed
from bacc._mapping.job import MapJob, in_background
from bacc._mapping.nulls import NullSender
from bacc._mapping.reading import count_of
from bacc._mapping.sending import FunctionInfo
from bacc_common.batch.result import AUTO, Result
from bacc_common.errors import BaccError, DependentItemsError, FunctionError, InputError

NO_RESULT = Result(
    values=None,
    error_estimate=0.0,
    responded=(),
    stop_reason="complete",
    scheme=AUTO,
    workers=0,
    blocks=0,
    exact=np.empty(0, bool),
    missing=np.empty(0, bool),
)


@dataclass
class BatchJob:
    """One batch job of `bacc run`. `connect` returns the client, and may start a cluster first."""

    input: InputFile
    source: Source
    connect: Callable[[], Client]
    look_up: Callable[[], FunctionInfo]
    function: str
    params: dict[str, Any]
    scheme: str
    output: Path | None
    resumes: bool
    skips_errors: bool
    as_json: bool

    def __post_init__(self) -> None:
        self._last = NO_RESULT
        self._workers: dict[str, bool] = {}
        """Whether each worker has replied."""
        self._parts, self._is_under_way = 0, False

    def run(self) -> bool:
        """Run the job, or return False if its function needs the whole input at once."""
        with destination(self.output, self.resumes, self.as_json) as results:
            try:
                return self._run(results)
            except (BaccError, KeyboardInterrupt) as error:
                if isinstance(error, DependentItemsError) and not results.done:
                    return False
                if not (self._is_under_way and self.output and results.done > results.failed):
                    raise
                saved = f"{results.done:,} items are saved, and --resume goes on from there"
                if isinstance(error, BaccError):
                    raise type(error)(f"{error} ({saved})") from None
                say(saved)
                raise

    def _run(self, results: Destination) -> bool:
        described = in_background(self._described)
        if results.job is not None:
            self._check_same(results, described.result())
        with self._reading(results.done) as read:
            blocks = (block._replace(kept=kept_for(self.output, block.kept)) for block in read)
            feed = Feed(blocks, results.done)
            if (info := self.look_up()).is_whole:
                return False
            sender = NullSender(self.connect()._masters, self.function, self.params, as_lists=True)
            job, began = described.result(), time.monotonic()
            if results.job is not None:
                sender.version = version = results.job[FUNCTION_VERSION]
                if version and version not in info.versions:
                    now = ", ".join(sorted(info.versions))
                    self._check_same(results, {FUNCTION_VERSION: now})
                say(f"going on after {results.done:,} items")
            elif self.resumes and isinstance(results, OutputFile):
                sender.version = results.adopt_finished(job, info.versions, self.skips_errors)
            for failure in results.failures():
                say(f"failed: {failure}")
            if results.done and results.job is None:
                say(f"{self.output} is complete already")
            else:
                self._is_under_way = True
                mapping = MapJob(sender, self.skips_errors, self._canary(results), BLOCK_ROWS)
                self._compute(mapping, feed, results, job)
        self._report(results, feed, sender.version, began)
        return True

    def _reading(self, skip: int) -> closing[Generator[FileBatch, None, None]]:
        """Open the input as blocks of items, leaving out the first `skip` items."""
        how = ReadOptions(
            self.input.limit,
            takes_gaps=True,
            in_blocks=True,
            skip=skip,
            skips_errors=self.skips_errors,
            by_name=lambda: self.look_up().takes_frame,
        )
        return closing(read_blocks(self.source, self.input.dialect, how))

    def _canary(self, results: Destination) -> Any:
        """Read an item that has succeeded before, to tell bad items from a broken function."""
        if not self.skips_errors or (first := results.saved.first_success()) is None:
            return None
        with self._reading(first) as blocks:
            return next(blocks).between(0, 1).values

    def _described(self) -> JobIdentity:
        """Describe everything that determines the results, except the function's version."""
        flags = {f"--{name}": value for name, value in asdict(self.input.dialect).items()}
        return flags | {
            "the input": self.source.fingerprint() if self.output else "",
            "--function": self.function,
            "--param": repr(sorted(self.params.items())),
            "--scheme": self.scheme,
        }

    def _check_same(self, results: Destination, job: JobIdentity) -> None:
        if results.job is None:
            return
        anew = f"since {results.saved.name} was begun; delete that file to start again"
        for what, now in job.items():
            if (before := results.job.get(what)) != now:
                values = "" if what == "the input" else f" from {before!s:.100} to {now!s:.100}"
                raise InputError(f"{what} has changed{values} {anew}")
        if results.failed and not self.skips_errors:
            raise InputError(f"--skip-errors has left out {results.failed:,} items {anew}")

    def _compute(self, mapping: MapJob, feed: Feed, results: Destination, job: JobIdentity) -> None:
        may_draw = self.output is not None or self.as_json or not sys.stdout.isatty()
        is_typed = keeps_types(self.output)
        with closing(mapping.parts(feed.read)) as parts, showing_progress(may_draw) as show:
            show(results.done, feed.progress)
            for part in parts:
                rows = feed.take(count_of(part.items))
                job[FUNCTION_VERSION] = mapping.sender.version
                if isinstance(part.outcome, Result):
                    self._note(part.outcome)
                    values, numeric = part.outcome.values, is_numeric(part.items)
                    types = unchanged_types(rows.types, part.items, values) if is_typed else {}
                    results.add(job, Block(values, rows.kept, numeric, types))
                else:
                    failure = self._failure(part.items, part.outcome, rows.place(0))
                    results.add(job, failure)
                    say(f"failed: {failure}")
                show(results.done, feed.progress)
        if results.done == results.failed:
            raise FunctionError(f"all {results.done:,} items have failed")

    def _failure(self, items: Any, error: BaccError, place: str) -> str:
        """Describe where an item is and why it failed, or raise that unless errors are skipped."""
        is_placed = isinstance(items, InputError) and place in str(error)
        failure = str(error) if is_placed else f"{place}: {error}"
        if not self.skips_errors:
            raise type(error)(f"{failure}; --skip-errors leaves such items out")
        return failure

    def _note(self, result: Result) -> None:
        self._last, self._parts = replace(result, values=None), self._parts + 1
        for number, name in enumerate(result.worker_names):
            self._workers[name] = self._workers.get(name, False) or number in result.responded

    def _report(self, results: Destination, feed: Feed, version: str | None, began: float) -> None:
        content, count = results.finish(), results.done - results.failed
        result = replace(
            self._last,
            scheme=self.scheme,
            exact=np.broadcast_to(True, count),
            missing=np.broadcast_to(False, count),
            item_errors=np.broadcast_to(0.0, count),
            latency=time.monotonic() - began,
            function_version=version,
        )
        if self._parts > 1:
            result = replace(
                result,
                workers=len(self._workers),
                worker_names=tuple(self._workers),
                responded=tuple(np.flatnonzero([*self._workers.values()]).tolist()),
                failures={},
                explanation=f"exact: run as {self._parts:,} jobs, each on a part of the input",
            )
        if self.as_json:
            content |= {"failed": results.failures()} if self.skips_errors else {}
            print_json("result", result_json(result, content.pop("shape"), self.output) | content)
        if self._parts:
            summarise(result)
        if feed.gaps:
            say(
                f"warning: the function got NaN or an empty cell in {feed.gaps:,} of the items, "
                f"first in {feed.first_gap}"
            )
        if results.failed:
            say(f"warning: {results.failed:,} of {results.done:,} items failed, and are left out")
