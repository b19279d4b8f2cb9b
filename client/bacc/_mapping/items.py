"""Unpacking the results of a map's parts into one result for each item."""

from collections.abc import Generator, Iterable
from contextlib import closing
from typing import Any

from bacc._connection.values import deliver
from bacc._mapping.job import MapJob, Part
from bacc._mapping.reading import Reader, count_of
from bacc_common.errors import BaccError, DependentItemsError, InputError, as_public


def item_results(job: MapJob, read: Reader) -> Generator[Any, None, None]:
    """Yield the result of each item of a map, or its error if the job skips errors."""
    with closing(part_results(job, read)) as parts:
        for results in parts:
            yield from results


def part_results(job: MapJob, read: Reader) -> Generator[Iterable[Any], None, None]:
    """Yield the items' results for one part of a map at a time."""
    if job.sender.look_up().is_whole:
        raise InputError(
            f"{job.sender.function} needs each request whole, as with split=False, and "
            "a map cuts its items as it sees fit; use compute"
        )
    number = 0
    try:
        with closing(job.parts(read)) as parts:
            for part in parts:
                if isinstance(error := part.outcome, BaccError) and not job.skips_errors:
                    raise type(error)(f"item {number}: {error}")
                yield _results(part)
                number += count_of(part.items)
    except DependentItemsError as error:
        raise as_public(error) from None


def _results(part: Part) -> Iterable[Any]:
    if isinstance(part.outcome, BaccError):
        return [part.outcome]
    values = deliver(part.outcome, part.items, numeric_input=False, began=0.0).values
    if isinstance(values, dict):
        return (dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True))
    results: Iterable[Any] = values
    return results
