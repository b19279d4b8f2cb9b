"""Reading JSON Lines, which has a value on each line. The keys of objects are its columns."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, count, islice
from types import NoneType
from typing import Any

import numpy as np

from bacc._files.blocks import converted
from bacc._files.cells import cell_text
from bacc._files.columns import named_terms, select, side_by_side
from bacc._files.contents import GAP_HINT, Dialect, FileBatch, NoRows, ReadOptions
from bacc._files.text import TextFile
from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError

Line = tuple[int, str]
"""A line's number, from 1, and the line as it is written."""

_SUFFIXES = ".jsonl", ".ndjson", ".json"
_GROUP_CHARACTERS = 2**21
_OPENING = re.compile(r"[\[{ ]+|\[ *\{.*\},")  # the first line of a document of several
_MOST_AXES = 16
_NUMBERS = {bool: np.bool_, int: np.int64, float: np.float64}


def is_json_lines(text: TextFile, suffix: str) -> bool:
    """Return whether a file is JSON Lines, judging by its suffix and by its first line."""
    lines = [line.strip() for line in text.sample if line.strip()]
    first = None
    with suppress(InputError, IndexError):
        first = _parsed((1, lines[0]))
    is_one_list = len(lines) == 1 and isinstance(first, list) and suffix not in _SUFFIXES[:2]
    if is_one_list or (lines and first is None and _OPENING.fullmatch(lines[0])):
        raise InputError(
            "it is one JSON document, and JSON Lines has a value on each line; "
            "convert it, for example with jq -c '.[]'"
        )
    return isinstance(first, dict | list) or suffix in _SUFFIXES


def json_blocks(text: TextFile, dialect: Dialect, reading: ReadOptions) -> Iterator[FileBatch]:
    """Read JSON Lines as blocks of items.

    Numbers become an array, columns that the user has named become a list or a dict, and other
    objects stay records.
    """
    if not (first := next(_groups(text), None)):
        raise NoRows
    if not (sample := _outlines(first)):
        _parsed(first[0])  # to say why
    columns = _Columns(sample, map(_outlines, islice(_groups(text), 1, None)), dialect, reading)

    def convert(group: list[Line]) -> FileBatch:
        rows = [number for number, _ in group]
        return columns.batch(_values(group), rows)._replace(progress=text.progress)

    return converted(_groups(text), convert, lambda group: group[0][0], reading)


class _TypeCounter:
    """Counts a column's kinds of values, at each depth of their lists, to find its type."""

    def __init__(self) -> None:
        self._kinds = defaultdict[int, Counter[type]](Counter)
        self._lengths = defaultdict[int, set[int]](set)

    def add(self, values: list[Any], depth: int = 0) -> None:
        classes = [*map(type, values)]
        kinds = Counter({float if own is type else own: classes.count(own) for own in {*classes}})
        self._kinds[depth] += kinds
        if kinds[int]:  # which no array holds beyond 64 bits
            self._kinds[depth][object] += max(abs(v) for v in values if type(v) is int) >= 2**63
        if kinds[list] and depth < _MOST_AXES:
            lists = [value for value in values if type(value) is list]
            self._lengths[depth].update(map(len, lists))
            self.add([*chain.from_iterable(lists)], depth + 1)

    @property
    def is_open(self) -> bool:
        """Whether further values may change the type."""
        return self.dtype() is not None or not self._kinds[0].keys() - {NoneType}

    def dtype(self) -> np.dtype[Any] | None:
        """Return the type, with an item's shape, if most values are numbers or lists of them."""
        shape: list[int] = []
        for depth in count():
            kinds, lengths = self._kinds[depth], self._lengths[depth]
            numbers = [own for kind, own in _NUMBERS.items() if kinds[kind]]
            is_mixed = (numbers and kinds[list]) or (kinds[object] and not kinds[float])
            counted = sum(kinds[kind] for kind in (list, *_NUMBERS))
            if is_mixed or len(lengths) > 1 or 2 * counted <= kinds.total() - kinds[NoneType]:
                break
            if numbers:
                return np.dtype((numbers[-1], tuple(shape)))
            shape += lengths
        return None


class _Columns:
    """The columns of a JSON Lines file, whose first values are `sample`, and their types.

    A column of numbers gets its type from the whole file, which `later` goes through.
    """

    def __init__(
        self, sample: list[Any], later: Iterator[list[Any]], dialect: Dialect, reading: ReadOptions
    ) -> None:
        self._has_records = 2 * sum(isinstance(value, dict) for value in sample) >= len(sample)
        if not self._has_records and (dialect.columns or dialect.keep or dialect.text):
            raise InputError("its lines are no objects, so it has no columns to choose or keep")
        self._is_named = bool(named_terms(dialect.columns))
        self._by_name = self._has_records and reading.by_name()
        wants_columns = self._is_named or self._by_name or dialect.text is not None
        counters, known = defaultdict[str, _TypeCounter](_TypeCounter), dict[str, None]()
        names = unknown = None
        for values in chain([sample], later):
            records = [own for own in self._records(values) if isinstance(own, dict)]
            if names is None:  # a column that the flags name may first come in a later line
                known |= dict.fromkeys(chain.from_iterable(records))
                try:
                    chosen, kept, texts = select(dialect, range(len(known)), [keys := [*known]])
                    names = [keys[column] for column in chosen]
                except InputError as error:
                    unknown = error
            for name in names or known:
                counters[name].add([record.get(name) for record in records])
            is_open = any if wants_columns else all  # or the items are records
            if names and not is_open(counters[name].is_open for name in names):
                break
        if names is None:
            raise unknown if known and unknown else InputError("its objects are empty")
        self._names, self._known, self._texts = names, known.keys(), {keys[c] for c in texts}
        self._kept = {name: keys[column] for name, column in kept.items()}
        self._types = {name: counters[name].dtype() for name in names if name not in self._texts}
        is_numeric = all(self._types.get(name) is not None for name in names)
        self._takes_gaps = reading.takes_gaps or not is_numeric
        self._gives_records = self._has_records and not (is_numeric or wants_columns)

    def batch(self, values: list[Any], rows: list[int]) -> FileBatch:
        """Convert parsed lines to a block of items. `rows` are their line numbers, for errors."""
        takes_all = not (self._gives_records or self._is_named)
        for record, row in zip(records := self._records(values), rows, strict=True):
            if not isinstance(record, dict):
                raise InputError(f"row {row}: {record!r:.40} is no object, as the other lines are")
            if takes_all and (new := record.keys() - self._known):
                raise InputError(
                    f"row {row}: the first rows have no {min(new)!r:.40}; "
                    "choose the columns with --columns"
                )
        kept = {name: [record.get(key) for record in records] for name, key in self._kept.items()}
        if self._gives_records:
            unwanted = self._known - {*self._names}
            items = [{k: v for k, v in record.items() if k not in unwanted} for record in records]
            return FileBatch(items, kept, rows)
        columns = [self._column([own.get(n) for own in records], n, rows) for n in self._names]
        return FileBatch(side_by_side(self._names, columns, self._by_name), kept, rows)

    def _records(self, values: list[Any]) -> list[Any]:
        return values if self._has_records else [{"": value} for value in values]

    def _column(self, values: list[Any], name: str, rows: list[int]) -> Any:
        if name in self._texts:
            return [None if value is None else cell_text(value) for value in values]
        if (dtype := self._types[name]) is None:
            return values
        if (array := _numbers(values, dtype, self._takes_gaps)) is not None:
            return array
        pairs = zip(values, rows, strict=True)
        value, row = next(p for p in pairs if _numbers([p[0]], dtype, self._takes_gaps) is None)
        usually = f"numbers of shape {dtype.shape}" if dtype.shape else "a number"
        problem = f"{value!r:.40} is not {usually}, as in the other rows"
        if value is None:
            problem = f"a value is missing{GAP_HINT}"
        elif type(value) is int and not dtype.shape:
            problem = f"{value} would be rounded, as the column also has floats"
        raise InputError(f"row {row}{name and f', column {name!r:.40}'}: {problem}")


def _groups(text: TextFile) -> Iterator[list[Line]]:
    first = 1
    for chunk in text.chunks(_GROUP_CHARACTERS):
        if group := [line for line in enumerate(chunk, first) if not line[1].isspace()]:
            yield group
        first += len(chunk)


def _values(lines: list[Line], **how: Any) -> list[Any]:
    """Parse lines, which is fastest as one list."""
    with suppress(ValueError, RecursionError):
        values = json.loads(f"[{','.join([text for _, text in lines])}]", **how)
        if len(values) == len(lines):
            return list(values)
    return [*map(_parsed, lines)]


def _outlines(lines: list[Line]) -> list[Any]:
    """Parse the lines that are sound, for a `_TypeCounter`. For speed, a float becomes a class."""
    try:
        return _values(lines, parse_float=type, parse_constant=type)
    except InputError:
        half = len(lines) // 2
        return _outlines(lines[:half]) + _outlines(lines[half:]) if half else []


def _parsed(line: Line) -> Any:
    number, text = line
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        where = f"row {number}, character {error.pos + 1}"
        raise InputError(f"{where}: it is not JSON ({error.msg.lower()})") from None
    except (ValueError, RecursionError):
        raise InputError(f"row {number}: it has too long a number, or is nested too deep") from None


def _numbers(values: list[Any], dtype: np.dtype[Any], takes_gaps: bool) -> Array | None:
    """Convert values to an array with nulls masked, or return None unless `dtype` holds them."""
    absent = np.full(dtype.shape, None).tolist()
    with suppress(ValueError, OverflowError):
        entries = np.array([absent if value is None else value for value in values], object)
        kinds = set(map(type, entries.flat))
        if entries.shape[1:] != dtype.shape or kinds - {*_NUMBERS, *[NoneType] * takes_gaps}:
            return None
        nulls = np.equal(entries, None) if NoneType in kinds else False  # type: ignore[call-overload]
        entries[nulls] = 0
        array = entries.astype(dtype.base)
        if int in kinds and dtype.base.kind == "f":
            large = np.abs(array) >= 2**53
            if (entries[large] != array[large].astype(object)).any():
                return None
        return np.ma.array(array, mask=nulls) if NoneType in kinds else array
    return None
