"""Drawing and saving the plots of `bacc plan` and `bacc train`."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bacc._files.atomic import check_suffix, check_writable, replacing
from bacc_common.errors import InputError

_FORMATS = (".png", ".svg", ".pdf")


def can_plot() -> bool:
    """Return whether Matplotlib is installed."""
    return importlib.util.find_spec("matplotlib") is not None


def check_plot(path: Path) -> None:
    """Raise if a plot could not be saved to `path`, before the work for it is done."""
    if not can_plot():
        raise InputError("plots need Matplotlib: install bacc with its `plot` extra")
    check_suffix(path, _FORMATS)
    check_writable(path)


@contextmanager
def plotting(path: Path, x_label: str, y_label: str) -> Iterator[Any]:
    """Yield axes, and save their figure to `path` when the block ends, without opening a window."""
    from matplotlib.figure import Figure

    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.25)
    yield axes
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=120)
