"""The display of a long upload's progress, on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from bacc._cli.output import say
from bacc._connection.master_link import UPLOADED

_LONG = 1.0  # seconds
_LINE_EVERY = 5.0  # seconds, in a log


@contextmanager
def showing_upload() -> Iterator[None]:
    """Show a long upload as a bar on a terminal, and otherwise as an occasional line."""
    console = Console(stderr=True)
    columns = "Uploading", BarColumn(), DownloadColumn(binary_units=True), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, due = bar.add_task(""), time.monotonic() + _LONG

    def show(sent: int, total: int) -> None:
        nonlocal due
        bar.update(task, completed=sent, total=total)
        if time.monotonic() >= due and console.is_terminal:
            bar.start()
        elif time.monotonic() >= due:
            say(f"Uploaded {sent / 2**20:,.0f} of {total / 2**20:,.0f} MiB")
            due = time.monotonic() + _LINE_EVERY

    listening = UPLOADED.set(show)
    try:
        yield
    finally:
        UPLOADED.reset(listening)
        if bar.live.is_started:
            bar.stop()
