"""The display of the progress of a batch job or of a long upload, on standard error."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import (
    BarColumn,
    DownloadColumn,
    Progress,
    ProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)

from bacc._cli.output import say
from bacc._connection.master_link import UPLOADED

_LONG = 1.0  # seconds, after which a terminal gets a bar
_JOB_LINES, _UPLOAD_LINES = 30.0, 5.0  # seconds between two lines of a log
_RECENT = 30.0  # seconds, over which the rate is measured

Show = Callable[[int, float], None]
"""A callback that is told how many items are done, and what fraction of the input they are."""


@contextmanager
def showing_progress(may_draw: bool) -> Iterator[Show]:
    """Show how far a batch job is, its rate and the time left, as a bar only if `may_draw`."""
    columns = BarColumn(bar_width=24), TextColumn("{task.description}", markup=False)
    samples: deque[tuple[float, int, float]] = deque()

    def show(done: int, part: float) -> None:
        samples.append((now := time.monotonic(), done, part))
        while len(samples) > 2 and samples[1][0] < now - _RECENT:
            samples.popleft()
        then, done_then, part_then = samples[0]
        if now == then:
            return
        rate = (done - done_then) / (now - then)
        text = f"{int(100 * part)}%, {done:,} items, {rate:,.{1 if rate < 100 else 0}f} a second"
        if part > part_then:
            left = (1 - part) * (now - then) / (part - part_then)
            text += f", {timedelta(seconds=round(min(left, 1e9)))} left"
        update(text, part, 1.0)

    with _display(columns, _JOB_LINES, _JOB_LINES, may_draw) as update:
        yield show


@contextmanager
def showing_upload() -> Iterator[None]:
    """Show how much of a job's input has been sent, if that takes long."""
    columns = "Uploading", BarColumn(), DownloadColumn(binary_units=True), TimeRemainingColumn()

    def show(sent: int, total: int) -> None:
        update(f"Uploaded {sent / 2**20:,.0f} of {total / 2**20:,.0f} MiB", sent, total)

    listening = UPLOADED.set(show)
    try:
        with _display(columns, _LONG, _UPLOAD_LINES) as update:
            yield
    finally:
        UPLOADED.reset(listening)


@contextmanager
def _display(
    columns: Sequence[str | ProgressColumn], first: float, every: float, may_draw: bool = True
) -> Iterator[Callable[[str, float, float], None]]:
    """Draw a bar on a terminal, or else say a line after `first` seconds and then `every` so many.

    The callback takes that line, the amount that is done, and the total.
    """
    console = Console(file=sys.stderr)
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    draws = may_draw and console.is_terminal and not console.is_dumb_terminal
    task, due = bar.add_task(""), time.monotonic() + (_LONG if draws else first)

    def update(text: str, done: float, total: float) -> None:
        nonlocal due
        bar.update(task, completed=done, total=total, description=text)
        if (now := time.monotonic()) >= due and draws:
            bar.start()
        elif now >= due:
            say(text)
            due = now + every

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
