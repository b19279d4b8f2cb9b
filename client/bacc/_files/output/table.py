"""A job's results as a table in which each column has one type across all blocks."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bacc._files.cells import cell_text, json_values
from bacc._files.contents import KEY, Kept
from bacc._files.output.forms import Form, entries_of, objects, stacked
from bacc_common.batch.fields import Fields, each, fields_of
from bacc_common.batch.lists import pack_list
from bacc_common.batch.packed import PackedList
from bacc_common.errors import InputError


class Block(NamedTuple):
    """The results of consecutive items, with their kept columns."""

    values: Fields
    kept: Kept
    numeric_input: bool = False
    """Whether the items were arrays."""
    types: Mapping[str, bytes] = {}
    """The serialised Arrow schema of each column of a Parquet input that came back unchanged."""


class ResultTable:
    """A table of results that is read in passes, so that it need not fit in memory.

    Each call of `blocks` starts a new pass. The table is told of each block once, with `add`.
    """

    def __init__(self, blocks: Callable[[], Iterable[Block]]) -> None:
        self._blocks, self.is_named, self.bytes = blocks, False, 0
        self.forms: dict[str, Form] = {}
        self.types: dict[str, bytes] = {}
        """The `Block.types` on which all blocks agree."""
        self._counts: dict[str, int] = {}
        self._kept_counts: dict[str, int] = {}
        for block in blocks():
            self.add(block)

    @classmethod
    def of(cls, values: Any, kept: Kept | None = None) -> "ResultTable":
        """Make a table from the results of one job, which may be lists."""
        block = Block(each(_packed, fields_of(values)), kept or {})
        return cls(lambda: [block])

    def add(self, block: Block) -> None:
        """Take a further block into account."""
        outputs, types = _named(block.values), {n or KEY: own for n, own in block.types.items()}
        if self.forms and outputs.keys() != self.forms.keys():
            raise InputError(
                f"the function's outputs were {sorted(self.forms)!r:.200}, and are now "
                f"{sorted(outputs)!r:.200}; a table needs the same for all items"
            )
        self.types = dict(self.types.items() & types.items()) if self.forms else types
        self.is_named = "" not in block.values
        for name, column in outputs.items():
            if (form := self.forms.get(name, Form())).kind != "objects":
                column = stacked(column, block.numeric_input)
                self.forms[name] = form.joined(Form.of(column), block.numeric_input)
            self._counts[name] = self._counts.get(name, 0) + len(column)
            self.bytes += column.nbytes
        for name, column in block.kept.items():
            self._kept_counts[name] = self._kept_counts.get(name, 0) + len(column)
            self.bytes += len(str(column)) if isinstance(column, list) else column.nbytes

    @property
    def kept(self) -> dict[str, str]:
        """The name of each kept column in the output, with "input_" before it if that is taken."""
        renamed, taken = dict[str, str](), {*self.forms, *self.header()}
        for name in self._kept_counts:
            own = name
            while own in taken or (own != name and own in self._kept_counts):
                own = f"input_{own}"
            renamed[name] = own
            taken.add(own)
        return renamed

    @property
    def counts(self) -> dict[str, int]:
        """The number of rows in each column. They differ only for a function with `split=False`."""
        return self._counts | {own: self._kept_counts[name] for name, own in self.kept.items()}

    @property
    def rows(self) -> int:
        """The number of rows that all columns have."""
        if len(counts := {*self.counts.values()}) > 1:
            raise InputError(
                f"the outputs and kept columns have {sorted(counts)} rows, which make no table; "
                "write an .npz file"
            )
        return counts.pop()

    def header(self) -> list[str]:
        """List a column name for each number or text in a row's outputs."""
        widths = {name: math.prod(form.shape) for name, form in self.forms.items()}
        return [
            name if width == 1 else f"{name}_{column + 1}"
            for name, width in widths.items()
            for column in range(width)
        ]

    def blocks(self) -> Iterator[dict[str, Any]]:
        """Yield each block as its kept columns, followed by its outputs in their settled forms."""
        names = self.kept
        for values, kept, numeric_input, _ in self._blocks():
            outputs = _named(values)
            yield {own: kept[name] for name, own in names.items()} | {
                name: form.holding(outputs[name], numeric_input)
                for name, form in self.forms.items()
            }

    def flat(self, name: str, column: Any) -> Any:
        """Convert a block's column to an array of numbers with nulls masked, or of text objects."""
        if (form := self.forms.get(name)) is None:
            return objects([*map(cell_text, json_values(column, name))])
        if form.kind in ("null", "numbers"):
            return np.asanyarray(column)
        if form.shape:
            return np.asarray(np.ma.filled(column.astype(object), ""))
        return objects([*map(cell_text, entries_of(column))])


def unchanged_types(types: Mapping[str, bytes], items: Any, outputs: Fields) -> dict[str, bytes]:
    """Select the `types` of the input's columns that the function has returned as they were."""
    given = fields_of(items)
    return {n: own for n, own in types.items() if n in outputs and _are_same(given[n], outputs[n])}


def _are_same(column: Any, output: Any) -> bool:
    def content(own: Any) -> Any:
        if isinstance(own, PackedList):
            return own.kind, own.content.tobytes()
        return own.dtype, own.shape, np.ma.filled(own, 0).tobytes()

    def repacked(own: Any) -> Any:  # equal entries are packed differently among other neighbours
        return content(pack_list(entries_of(own), "") if isinstance(own, PackedList) else own)

    if repacked(column[:1]) != repacked(output[:1]):
        return False
    given = content(column)
    return bool(
        given == content(output) or given == (own := repacked(output)) or own == repacked(column)
    )


def _packed(column: Any) -> Any:
    is_list = isinstance(column, list) or (column.dtype == object and column.ndim == 1)
    return pack_list([*column], "result") if is_list else column


def _named(values: Fields) -> Fields:
    return {name or KEY: column for name, column in values.items()}
