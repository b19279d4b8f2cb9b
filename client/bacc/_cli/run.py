"""`bacc run`, which applies a function to the items of a file or a folder."""

import gc
import sys
from contextlib import ExitStack, redirect_stdout
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from bacc._cli.batch import NO_RESULT, BatchJob
from bacc._cli.cluster_flags import Cluster, cluster_flags
from bacc._cli.flags import Json, Weights, flag, with_flags
from bacc._cli.input_flags import InputFile, input_flags
from bacc._cli.job_flags import coding_flag, job_flags
from bacc._cli.output import print_json
from bacc._cli.progress import showing_upload
from bacc._cli.report import result_json, shape_of, summarise, values_json
from bacc._files.arrays import ARRAY_SUFFIXES
from bacc._files.contents import Kept, NoRows, ReadOptions
from bacc._files.folders import PATH, holds_parquet
from bacc._files.output.table import ResultTable
from bacc._files.output.text import write_table
from bacc._files.output.writing import check_output, kept_for, write_results
from bacc._files.reading import read_whole
from bacc._files.source import Source
from bacc._mapping.sending import PartSender
from bacc_common.batch.result import AUTO, Result
from bacc_common.codes.options import Options
from bacc_common.errors import InputError
from bacc_common.service.resources import keep_heap
from bacc_worker.functions import Code, is_source, load_one

_YOUNG_OBJECTS = 10**5  # as the garbage collector would walk each block's rows again and again


@with_flags(input=input_flags, options=job_flags, cluster=cluster_flags)
def run(
    input: InputFile,
    options: dict[str, Any],
    cluster: Cluster,
    function: Annotated[
        str,
        flag(
            "The name of one of the workers' functions. With --local, also FILE.py:NAME, "
            "MODULE:NAME or FILE.onnx.",
            metavar="NAME",
        ),
    ],
    weights: Weights = None,
    output: Annotated[
        Path | None,
        flag(
            "Write the results to this file instead of printing them as CSV. Its suffix sets the "
            "format.",
            metavar="FILE",
        ),
    ] = None,
    keep: Annotated[
        str | None,
        flag(
            "Columns to copy to the output, such as an id. Select them as with --columns.", "Input"
        ),
    ] = None,
    lines: Annotated[
        bool,
        flag(
            "Treat each line as one item of text, even if the file looks like a table.",
            "Input",
            names=["--lines"],
        ),
    ] = False,
    resume: Annotated[
        bool,
        flag(
            "Continue where an earlier run with the same --output stopped.",
            "Batch jobs",
            names=["--resume"],
        ),
    ] = False,
    skip_errors: Annotated[
        bool,
        flag(
            "Leave failing items out of the output and list them, instead of stopping.",
            "Batch jobs",
            names=["--skip-errors"],
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Apply a function to every item of a file or a folder.

    The results are exact, unless a flag under Coding or When to stop asks for less.
    """
    batch_flag = "--resume" if resume else "--skip-errors" if skip_errors else None
    if batch_flag and (other := coding_flag(options)):
        raise InputError(f"{batch_flag} is for exact jobs, and does not go with {other}")
    if output is not None:
        check_output(output, keep is not None)
        if output.resolve() == (path := Path(input.source).resolve()):
            raise InputError(f"--output {output} would overwrite the input")
        if output.resolve().is_relative_to(path):
            raise InputError(f"--output {output} would become part of the input; put it elsewhere")
    elif resume:
        raise InputError("--resume needs --output, beside which the results so far are kept")
    is_own = cluster.local is not None and is_source(function)
    if weights and not is_own:
        raise InputError("--weights goes with --local and a --function like FILE.py:NAME")

    keep_heap()
    gc.set_threshold(_YOUNG_OBJECTS)
    with ExitStack() as stack:
        source = stack.enter_context(Source(input.source))
        keep = _kept_by_default(source, output) if keep is None else keep
        input = replace(input, dialect=replace(input.dialect, keep=keep, lines=lines))
        function, code = _loaded(function, weights) if is_own else (function, Code())
        connect = cache(lambda: stack.enter_context(cluster.connect(code)))
        look_up = cache(lambda: PartSender(connect()._masters, function, {}).look_up())
        try:
            if coding_flag(options) is None:
                how = options["params"], options["scheme"] or AUTO, output, resume, skip_errors
                if BatchJob(input, source, connect, look_up, function, *how, as_json).run():
                    return
            if batch_flag:
                raise InputError(
                    f"{batch_flag} needs items that can be run in parts, but {function} takes "
                    "each request whole"
                )
            takes_gaps = Options.of(options).scheme_for_numbers == AUTO
            reading = ReadOptions(input.limit, takes_gaps, by_name=lambda: look_up().takes_frame)
            items = read_whole(source, input.dialect, reading)
            kept, client = kept_for(output, items.kept), connect()
            with showing_upload():
                result = client.compute(function, items.values, **options)
        except NoRows as empty:
            result, kept = replace(NO_RESULT, values=np.empty(0)), kept_for(output, empty.kept)
        _deliver(result, kept, output, as_json, skip_errors)


def _kept_by_default(source: Source, output: Path | None) -> str | None:
    """Choose the column to keep without --keep: the file's path, for a folder of files."""
    if source.files is None or (output and output.suffix.lower() in ARRAY_SUFFIXES):
        return None
    with source.naming():
        return None if holds_parquet(source.path, source.files) else PATH


def _loaded(source: str, weights: Path | None) -> tuple[str, Code]:
    """Load the user's function, and return its name and the code for local workers to load."""
    with redirect_stdout(sys.stderr):
        name, _ = load_one(source, weights)
    return name, Code([source], [f"{name}={weights}"] if weights else [])


def _deliver(result: Result, kept: Kept, output: Path | None, as_json: bool, lists: bool) -> None:
    """Write or print the result of a job that was run at once. `lists` is for --skip-errors."""
    table = ResultTable.of(result.values, kept)
    if output is not None:
        write_results(output, table)
    if as_json:
        values = values_json(table) if output is None else {}
        values |= {"failed": []} if lists else {}
        print_json("result", result_json(result, shape_of(table), output) | values)
    elif output is None:
        write_table(sys.stdout.buffer, table)
    summarise(result)
