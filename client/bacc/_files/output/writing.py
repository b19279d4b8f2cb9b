"""Writing results to a file, in the format that its suffix names."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

from bacc._files.atomic import check_suffix, check_writable, replacing
from bacc._files.cells import json_values
from bacc._files.contents import Kept
from bacc._files.libraries import load_arrow
from bacc._files.output.arrays import write_npy, write_npz, write_safetensors
from bacc._files.output.parquet import write_parquet
from bacc._files.output.table import ResultTable
from bacc._files.output.text import write_json_lines, write_table
from bacc_common.errors import InputError

WRITERS: dict[str, Callable[[IO[bytes], ResultTable], None]] = {
    ".npy": write_npy,
    ".npz": write_npz,
    ".safetensors": write_safetensors,
    ".csv": write_table,
    ".tsv": partial(write_table, delimiter="\t"),
    ".parquet": write_parquet,
    ".jsonl": write_json_lines,
}


def check_output(path: Path, keeps: bool = False) -> None:
    """Check the output's format and folder, so that a bad output fails before the job runs."""
    check_suffix(path, WRITERS)
    if keeps_types(path):
        load_arrow()
    if keeps and path.suffix.lower() == ".safetensors":
        raise InputError("a .safetensors file cannot hold the text of --keep; write .npz or .csv")
    check_writable(path)


def keeps_types(path: Path | None) -> bool:
    """Return whether an output's format has Arrow's types. The others get text and JSON."""
    return path is not None and path.suffix.lower() == ".parquet"


def kept_for(path: Path | None, kept: Kept) -> Kept:
    """Convert kept columns for the output's format. This can fail, so it is done before the job."""
    if keeps_types(path):
        return kept
    return {name: json_values(column, name) for name, column in kept.items()}


def write_results(path: Path, table: ResultTable, draft: Path | None = None) -> None:
    """Write the table to a checked output, atomically, through a `draft` as in `replacing`."""
    with replacing(path, draft) as file:
        WRITERS[path.suffix.lower()](file, table)
