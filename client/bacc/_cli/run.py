"""`bacc run`."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from bacc._cli.flags import (
    Deadline,
    InputFile,
    Json,
    Params,
    WaitFor,
    Weights,
    flag,
    input_flags,
    parse_params,
    with_flags,
)
from bacc._cli.output import error_text, print_json, say
from bacc._cli.target import Cluster, cluster_flags
from bacc._cli.upload_bar import showing_upload
from bacc._files.contents import FileWarning
from bacc._files.writing import (
    as_columns,
    as_text,
    check_output,
    with_kept,
    write_array,
    write_table,
)
from bacc_common.data.batch import each
from bacc_common.errors import InputError
from bacc_common.functions import Code, is_source, load_one
from bacc_common.job.options import Options
from bacc_common.job.result import AUTO, Result
from bacc_common.schemes import SCHEMES


def job_flags(
    context: typer.Context,
    param: Params = None,
    scheme: Annotated[str, flag(", ".join([AUTO, *SCHEMES]) + ".", "Coding")] = "berrut",
    blocks: Annotated[int | None, flag("Items that are coded together.", "Coding")] = None,
    arrange: Annotated[str, flag("similar or none.", "Coding")] = "similar",
    points: Annotated[str, flag("chebyshev or equidistant.", "Coding")] = "chebyshev",
    degree: Annotated[
        int | None, flag("lagrange, parity: the function's degree.", "Coding")
    ] = None,
    smoothing: Annotated[float, flag("spline: the roughness penalty.", "Coding")] = 0.0,
    fill: Annotated[str, flag("Baselines: none, nearest or kriging.", "Coding")] = "none",
    hedge_after: Annotated[float | None, flag("hedged: seconds to a resend.", "Coding")] = None,
    wait_for: WaitFor = None,
    deadline: Deadline = None,
    tolerance: Annotated[
        float | None, flag("Stop at this estimated error.", "When to stop")
    ] = None,
    audit: Annotated[int, flag("Measure the error on this many raw items.", "Checks")] = 0,
    robust: Annotated[int, flag("Drop up to this many outlying replies.", "Checks")] = 0,
) -> dict[str, Any]:
    options = dict(locals())
    del options["context"]
    if getattr(context.get_parameter_source("scheme"), "name", "") == "DEFAULT":
        options["scheme"] = None  # so that a job which cannot be coded uses auto
    options["params"] = parse_params(options.pop("param"))
    Options.of(options)  # before a cluster is started for nothing
    return options


@contextmanager
def saying_warnings(source: str) -> Iterator[None]:
    """Around the reading of a file."""
    with warnings.catch_warnings(record=True, action="always", category=FileWarning) as caught:
        yield
    for warning in caught or ():
        say(f"warning: {source}: {warning.message}")


@with_flags(input=input_flags, options=job_flags, cluster=cluster_flags)
def run(
    input: InputFile,
    options: dict[str, Any],
    cluster: Cluster,
    function: Annotated[
        str,
        flag("A name; with --local also FILE.py:NAME, MODULE:NAME or FILE.onnx.", metavar="NAME"),
    ],
    weights: Weights = None,
    output: Annotated[
        Path | None, flag("Write the values here instead of printing them as CSV.", metavar="FILE")
    ] = None,
    keep: Annotated[
        str | None, flag("Columns to carry to the output, chosen like --columns.", "Input")
    ] = None,
    as_json: Json = False,
) -> None:
    """Apply a function to every item of a file."""
    if output is not None:
        check_output(output, keep is not None)
        if output.resolve() == Path(input.source).resolve():
            raise InputError(f"--output {output} would overwrite the input")
    with saying_warnings(input.source):
        (x, kept), code = input.read(keep), Code()
    if output is None or output.suffix.lower() != ".parquet":
        kept = as_text(kept)  # which can fail, so not after the job
    if cluster.local is not None and is_source(function):
        with redirect_stdout(sys.stderr):
            name, _ = load_one(function, weights)
        code, function = Code([function], [f"{name}={weights}"] if weights else []), name
    elif weights:
        raise InputError("--weights goes with --local and a --function like FILE.py:NAME")
    with cluster.connect(code) as client, showing_upload():
        result = client.compute(function, x, **options)
    result = replace(result, values=as_columns(result.values))

    if output is not None:
        write_array(output, result.values, kept)
    if as_json:
        carried = {"kept": kept} if kept and output is None else {}
        print_json("result", _as_json(result, output) | carried)
    elif output is None:
        write_table(sys.stdout.buffer, with_kept(result.values, kept))
        sys.stdout.flush()
    _summarise(result)


def _as_json(result: Result, output: Path | None) -> dict[str, Any]:
    content = {field.name: getattr(result, field.name) for field in fields(result)}
    for mask in "exact", "missing":
        content[mask] = np.flatnonzero(content[mask]).tolist()
    content["item_errors"] = result.item_errors.tolist()
    values = content.pop("values")
    where = (
        {"values": each(np.ndarray.tolist, values)} if output is None else {"output": str(output)}
    )
    return {**content, "shape": each(np.shape, values), **where}


def _summarise(result: Result) -> None:
    audited = (
        "" if result.audited_error is None else f", audited {error_text(result.audited_error)}"
    )
    say(
        f"{len(result.exact)} items from {len(result.responded)} of {result.workers} workers in "
        f"{result.latency:.3f} s ({result.stop_reason}); "
        f"estimated error {error_text(result.error_estimate)}{audited}"
    )
    if result.explanation:
        say(result.explanation)
    if result.missing.any():
        say(f"warning: {result.missing.sum()} items are missing, and hold NaN or no real label")
    if result.tolerance_met is False:
        say("warning: the tolerance was not met")
    for share in result.suspects:
        say(f"warning: dropped the outlying reply of {result.worker_names[share]}")
    for share, reason in result.failures.items():
        say(f"warning: no reply from {result.worker_names[share]}: {reason}")
