"""The input of an automatic job, and the exact results that have come for it."""

import math
from functools import cached_property

import numpy as np

from bacc_common.data.arrays import (
    Array,
    as_floats,
    check_batch,
    empty_result,
    first_non_finite,
    missing_value,
)
from bacc_common.data.batch import Batch, Fields, called, check_same_items, count_items, fields_of
from bacc_common.job import runs
from bacc_common.job.runs import Runs


class Items:
    """Policies speak of positions. `order` has the item at each, unless that is its own number.

    Integers stay integers if the workers can take them, and NaN stays too.
    """

    def __init__(self, x: Batch, *, integers: bool = True) -> None:
        given = fields_of(x)
        for name, array in given.items():
            check_batch(array, called("input", name))
        check_same_items(given)
        self.fields = {
            name: np.ascontiguousarray(array, array.dtype.newbyteorder("="))
            if integers and array.dtype.kind != "f"
            else as_floats(array, called("input", name))
            for name, array in given.items()
        }
        self.count = count_items(given)
        self.width: int = sum(array[:1].size for array in given.values())
        self.order: Array | None = None
        self.results: list[tuple[Runs, Fields]] = []

    @cached_property
    def are_finite(self) -> bool:
        return all(first_non_finite(array) is None for array in self.fields.values())

    @property
    def can_be_mixed(self) -> bool:
        return all(array.dtype.kind == "f" for array in self.fields.values()) and self.are_finite

    @property
    def table(self) -> Array:
        """All inputs side by side."""
        tables = [array.reshape(self.count, -1) for array in self.fields.values()]
        return tables[0] if len(tables) == 1 else np.hstack(tables)

    def scatter(self) -> None:
        """Spread each run over the batch, so that a lost one leaves no hole in sorted data."""
        step = round(self.count * 0.618)
        while math.gcd(step, self.count) != 1:
            step += 1
        self.order = np.arange(self.count) * step % self.count

    def numbers(self, positions: Runs) -> slice | Array:
        index = runs.as_index(positions)
        return index if self.order is None else self.order[index]

    def values(self) -> tuple[Fields, Array]:
        """The results so far in input order, with the rest missing, and a mask of the former."""
        exact, values = np.zeros(self.count, bool), {}
        placed = [(self.numbers(positions), reply) for positions, reply in self.results]
        for numbers, _ in placed:
            exact[numbers] = True
        for name, typical in self.results[0][1].items():
            dtype = np.result_type(*{reply[name].dtype for _, reply in placed})
            values[name] = empty_result((self.count, *typical.shape[1:]), dtype)
            for numbers, reply in placed:
                values[name][numbers] = reply[name]
            values[name][~exact] = missing_value(dtype)
        return values, exact

    def ranking(self, errors: Array) -> Runs:
        """The positions with an error, the largest first, in no more than a few thousand runs."""
        step = -(-self.count // 4096)
        starts = np.arange(0, self.count, step)
        worst = np.maximum.reduceat(errors if self.order is None else errors[self.order], starts)
        ranked = starts[np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]]
        return tuple((start, min(start + step, self.count)) for start in ranked.tolist())
