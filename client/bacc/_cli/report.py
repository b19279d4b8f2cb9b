"""What `bacc run` says about a job: a summary on standard error, and the object of --json."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from bacc._cli.output import error_text, say
from bacc._files.output.table import ResultTable
from bacc_common.batch.result import Result, quality_of


def result_json(result: Result, shape: Any, output: Path | None) -> dict[str, Any]:
    """Convert every field of a result but its values to the form that --json prints."""
    content = {field.name: getattr(result, field.name) for field in fields(result)}
    del content["values"]
    for mask in "exact", "missing":
        content[mask] = np.flatnonzero(content[mask]).tolist()
    content["item_errors"] = result.item_errors.tolist()
    return content | {"shape": shape} | ({"output": str(output)} if output else {})


def shape_of(table: ResultTable) -> Any:
    """Return the output's shape, or a dict of shapes if the outputs have names."""
    return _by_output(table, {n: [table.counts[n], *own.shape] for n, own in table.forms.items()})


def values_json(table: ResultTable) -> dict[str, Any]:
    """Convert the values and the kept columns to lists, for --json."""
    columns: dict[str, list[Any]] = {name: [] for name in table.counts}
    for block in table.blocks():
        for name, column in block.items():
            columns[name] += table.flat(name, column).tolist()
    kept = {"kept": {name: columns[own] for name, own in table.kept.items()}} if table.kept else {}
    return {"values": _by_output(table, {name: columns[name] for name in table.forms})} | kept


def summarise(result: Result) -> None:
    """Say how the job went, and warn of what went wrong."""
    if not len(result.exact):
        say("the input has no rows, and nor has the output")
        return
    audited = (
        "" if result.audited_error is None else f", audited {error_text(result.audited_error)}"
    )
    say(
        f"{quality_of(result)}: {len(result.exact)} items from {len(result.responded)} of "
        f"{result.workers} workers in {result.latency:.3f} s ({result.stop_reason}); "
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


def _by_output(table: ResultTable, entries: dict[str, Any]) -> Any:
    return entries if table.is_named else next(iter(entries.values()))
