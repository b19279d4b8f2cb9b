"""Selecting columns by name or by number from 1, as in "2-5,price", or "^id" for all but one."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bacc._files.contents import Dialect
from bacc_common.batch.arrays import check_unrounded, largest_integer
from bacc_common.errors import InputError


class Selection(NamedTuple):
    """The positions of the columns that the flags select."""

    items: list[int]
    kept: dict[str, int]
    """The columns to keep, by their names in the output."""
    texts: list[int]
    """The columns that --text names."""


def select(
    dialect: Dialect,
    present: Sequence[int],
    headers: Sequence[Sequence[str]] = (),
    aside: Collection[int] = (),
) -> Selection:
    """Apply the flags to a table's columns. Those set `aside` are items only if they are named."""
    to_keep, texts = (
        [] if choice is None else choose_columns(choice, present, headers)
        for choice in (dialect.keep, dialect.text)
    )
    kept = {name_of(column, headers): column for column in to_keep}
    if len(kept) < len({*to_keep}):
        raise InputError("two of the columns to keep have the same name")
    items = [column for column in present if column not in to_keep and column not in aside]
    if dialect.columns is not None:
        items = choose_columns(dialect.columns, items, headers, [*to_keep, *aside])
    if not items:
        raise InputError("no column is left for the items; name them with --columns")
    return Selection(items, kept, texts)


def name_of(column: int, headers: Sequence[Sequence[str]]) -> str:
    """Return a column's name in the last of the `headers`, or else one made from its number."""
    name = headers[-1][column] if headers and column < len(headers[-1]) else ""
    name = name if column else name.removeprefix("# ")  # NumPy writes its header as a comment
    return name or f"column_{column + 1}"


def choose_columns(
    choice: str,
    present: Sequence[int],
    headers: Sequence[Sequence[str]] = (),
    others: Iterable[int] = (),
) -> list[int]:
    """Return the positions that `choice` selects among those `present`, by names from `headers`.

    The columns in `others` can be selected explicitly too, but a `choice` that only excludes
    columns does not include them.
    """
    usual, present = present, sorted({*present, *others})
    whole = any(_plain(choice) == _plain(name) for names in headers for name in names)
    terms = [choice] if whole else [term.strip() for term in choice.split(",")]
    wanted = [c for term in terms if term[:1] != "^" for c in _find(term, present, headers)]
    unwanted = {c for term in terms if term[:1] == "^" for c in _find(term[1:], present, headers)}
    chosen = [column for column in wanted or usual if column not in unwanted]
    if not chosen:
        raise InputError(f"{choice!r} leaves no column")
    return chosen


def named_terms(choice: str | None) -> list[str]:
    """Return the terms of a choice that select columns, without those that exclude columns."""
    terms = [term.strip() for term in choice.split(",")] if choice is not None else []
    return [term for term in terms if term[:1] != "^"]


def side_by_side(names: list[str], columns: list[Any], by_name: bool) -> Any:
    """Combine columns into items: one column as it is, numbers as an array, others as a dict.

    `by_name` makes a dict of any columns.
    """
    if len(columns) == 1 and not by_name:
        return columns[0]
    if by_name or not all(isinstance(column, np.ndarray) for column in columns):
        if len({*names}) < len(names):
            raise InputError("two of the columns for the items have the same name")
        return dict(zip(names, columns, strict=True))
    if (dtype := np.result_type(*{column.dtype for column in columns})).kind == "f":
        for name, column in zip(names, columns, strict=True):
            check_unrounded(
                largest_integer(np.ma.filled(column, 0)), dtype.name, f"column {name!r:.40}"
            )
    stack: Any = np.ma.hstack if any(map(np.ma.is_masked, columns)) else np.hstack
    return stack([column.reshape(len(column), -1) for column in columns])


def _find(term: str, present: Sequence[int], headers: Sequence[Sequence[str]]) -> list[int]:
    for fold in _plain, lambda name: _plain(name).casefold():
        for names in reversed(headers):
            named = [c for c in present if c < len(names) and fold(names[c]) == fold(term)]
            if len(named) > 1:
                raise InputError(f"{len(named)} columns are called {term!r}; choose by number")
            if named and term.isdecimal() and int(term) - 1 in set(present) - set(named):
                raise InputError(
                    f"{term} is one column's name and another's number; write {term}-{term}"
                )
            if named:
                return named
    last = present[-1] + 1
    if span := re.fullmatch(r"(\d{1,9})(-(\d{0,9}))?", term):
        first, end = int(span[1]), int((span[3] or last) if span[2] else span[1])
        if (
            columns := [c for c in present if first <= c + 1 <= end]
            if 1 <= first <= end <= last
            else []
        ):
            return columns
    known = f", called {', '.join(map(repr, headers[-1][:30]))}" if headers else ""
    raise InputError(f"there is no column {term!r}: the columns are 1 to {last}{known}")


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).lstrip("#").split())
