"""The argument and the flags that say what `bacc run` and `bacc plan` read, and how."""

from dataclasses import dataclass
from typing import Annotated

import typer

from bacc._cli.flags import flag, parse_size
from bacc._files.contents import Dialect
from bacc_common.service.limits import Limits


def input_flags(
    input: Annotated[
        str,
        typer.Argument(
            help="CSV, TSV, JSON Lines, text, .xlsx, Parquet, .npy, .npz or .safetensors; "
            "a folder; or - for standard input."
        ),
    ],
    key: Annotated[
        str | None, flag("The array or sheet to read, if the file has several.", "Input")
    ] = None,
    columns: Annotated[
        str | None,
        flag(
            "The columns that make up an item, by name or by number from 1: 'a,b', '2-5', or "
            "'^id' for all but id.",
            "Input",
        ),
    ] = None,
    text: Annotated[
        str | None,
        flag(
            "Columns that are text, whatever they look like. Select them as with --columns.",
            "Input",
        ),
    ] = None,
    delimiter: Annotated[
        str | None,
        flag("What separates cells: a character, 'tab' or 'space'. Detected by default.", "Input"),
    ] = None,
    decimal: Annotated[
        str | None, flag("The decimal mark: '.' or ','. Detected by default.", "Input")
    ] = None,
    encoding: Annotated[
        str | None, flag("The text encoding, such as cp1250. Detected by default.", "Input")
    ] = None,
    header: Annotated[
        bool | None, flag("Whether the first row names the columns. Detected by default.", "Input")
    ] = None,
    max_job_bytes: Annotated[
        str,
        flag(
            "The most data that the input may decompress to in memory.",
            "Input",
            "BACC_MAX_JOB_BYTES",
            metavar="SIZE",
        ),
    ] = f"{Limits().max_job_bytes // 2**30}GiB",
) -> "InputFile":
    """Describe the input from its argument and the flags for reading it."""
    dialect = Dialect(columns, delimiter, decimal, encoding, header, text, key=key)
    return InputFile(input, dialect, parse_size(max_job_bytes))


@dataclass(frozen=True)
class InputFile:
    """The input of a command, with the flags that say how to read it."""

    source: str
    dialect: Dialect
    limit: int
