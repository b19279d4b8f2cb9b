"""The map between a batch of items and its layout as K blocks of G groups."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.units import offset_ratio

Span = tuple[slice, slice]
"""A range of groups and a range of columns, cut so that it is contiguous within a share."""

_TILE = 8192  # values of one block; K of these, and their products, stay in the CPU's cache


def spans(groups: int, width: int, size: int) -> Iterator[Span]:
    """Cover `groups` rows of `width` values, in row-major order, by spans of at most `size`."""
    rows = max(size // width, 1)
    for row in range(0, groups, rows):
        for column in range(0, width, size):
            yield slice(row, min(row + rows, groups)), slice(column, min(column + size, width))


class Grouping:
    """A layout of the rows of `items`, taken in `order`, as groups of one item from each block.

    Copies of the last item pad the last group. If the items themselves are elsewhere, as for a
    dataset, `items` has no columns, and `sampled` has some groups' numbers and standardised items.
    """

    def __init__(
        self,
        items: Array,
        blocks: int,
        order: Array | None = None,
        sampled: tuple[Array, Array] | None = None,
    ) -> None:
        self.sampled = sampled
        self.items = items
        self.blocks = blocks
        self.count: int = len(items)
        self.width: int = items.shape[1]
        self.groups = -(-self.count // blocks)
        self._order = order

    def index(self, groups: slice | Array = slice(None)) -> Array:
        """Return the item numbers of some groups, with shape (blocks, groups)."""
        places: Array = np.minimum(self.places(groups), self.count - 1)
        return places if self._order is None else self._order[places]

    def places(self, groups: slice | Array) -> Array:
        """Return some groups' positions in the order, shaped like `index`.

        Positions from `count` on are padding.
        """
        numbers = np.arange(*groups.indices(self.groups)) if isinstance(groups, slice) else groups
        places: Array = numbers * self.blocks + self._block_numbers
        return places

    def items_of(self, blocks: Sequence[int]) -> Array:
        """Return a mask of the items that lie in `blocks`."""
        chosen = np.zeros(self.blocks, bool)
        chosen[list(blocks)] = True
        mask = np.tile(chosen, self.groups)[: self.count]
        if self._order is not None and 0 < len(blocks) < self.blocks:
            mask[self._order] = mask.copy()
        return mask

    def by_item(self, table: Array) -> Array:
        """Return the entries of a (groups, blocks) table in input order, without the padding."""
        placed = table.reshape(-1)[: self.count]
        if self._order is None:
            return placed
        entries = np.empty_like(placed)
        entries[self._order] = placed
        return entries

    def block_index(self, number: int, groups: slice = slice(None)) -> Array:
        """Return the item numbers of one block, which are one row of `index`."""
        places = np.arange(*groups.indices(self.groups)) * self.blocks + number
        np.minimum(places, self.count - 1, out=places)
        return places if self._order is None else self._order[places]

    def block(self, number: int, span: Span) -> Array:
        """Return a span of one block, uncoded."""
        return self.items[self.block_index(number, span[0]), span[1]]

    def encode(self, matrix: Array, span: Span | None = None, wide: bool = False) -> Array:
        """Multiply the blocks, or a span of them, by `matrix`, giving (rows, groups, columns).

        With `wide`, the sums are taken in float64.
        """
        groups, columns = span or (slice(0, self.groups), slice(0, self.width))
        items = self.items[:, columns]
        matrix = matrix if wide else matrix.astype(items.dtype)
        shares = np.empty((len(matrix), groups.stop - groups.start, items.shape[1]), items.dtype)
        for rows, part in spans(shares.shape[1], shares.shape[2], _TILE):
            tile = slice(groups.start + rows.start, groups.start + rows.stop)
            out = shares[:, rows, part]
            if (view := self._view(items, tile)) is not None:
                np.matmul(matrix, view[..., part], out=out.swapaxes(0, 1))
            else:
                blocks = items[self.index(tile), part].reshape(self.blocks, -1)
                np.matmul(matrix, blocks, out=out.reshape(len(matrix), -1))
        return shares

    def decode(self, matrix: Array, replies: Sequence[Array], wide: bool = False) -> Array:
        """Multiply `replies` by `matrix` to get blocks, and return their items in input order."""
        values = self.empty(replies)
        matrix = matrix if wide else matrix.astype(values.dtype)
        scratch = np.empty((len(replies), min(_TILE, replies[0].size)), values.dtype)
        for groups, part in spans(self.groups, values.shape[1], _TILE):
            shape = replies[0][groups, part].shape
            flat = scratch[:, : shape[0] * shape[1]]
            stack = flat.reshape(len(replies), *shape)
            for row, reply in enumerate(replies):
                stack[row] = reply[groups, part]
            if (view := self._view(values, groups)) is not None:
                np.matmul(matrix, stack.swapaxes(0, 1), out=view[..., part])
            else:
                self.put(values[:, part], groups, (matrix @ flat).reshape(self.blocks, *shape))
        return values

    def empty(self, replies: Sequence[Array]) -> Array:
        """Allocate an uninitialised table for the results of all items."""
        dtype: np.dtype[Any] = np.result_type(*{reply.dtype for reply in replies})
        return np.empty((self.count, replies[0].shape[1]), dtype)

    def put(
        self, values: Array, groups: slice, results: Array, blocks: slice | list[int] = slice(None)
    ) -> None:
        """Write the `results` of some blocks and groups to their items, leaving out the padding."""
        start, stop, _ = groups.indices(self.groups)
        if stop * self.blocks > self.count:
            real = self.places(groups)[blocks] < self.count
            values[self.index(groups)[blocks][real]] = results[real]
        elif self._order is None:
            rows = values[start * self.blocks : stop * self.blocks]
            rows.reshape(stop - start, self.blocks, -1).swapaxes(0, 1)[blocks] = results
        else:
            items = self._order[start * self.blocks : stop * self.blocks].reshape(-1, self.blocks)
            if values.shape[1] == 1:  # NumPy scatters much faster along a single axis
                values[:, 0][items[:, blocks].ravel()] = results[..., 0].T.ravel()
            else:
                values[items.T[blocks]] = results

    def put_block(self, values: Array, number: int, results: Array) -> None:
        """Write the `results` of one whole block to its items, as `put` does."""
        places = slice(number, None, self.blocks)
        real = len(range(number, self.count, self.blocks))
        values[places if self._order is None else self._order[places]] = results[:real]

    def _view(self, rows: Array, groups: slice) -> Array | None:
        """View some groups as (groups, blocks, columns) for BLAS, or return None if impossible."""
        if self._order is not None or groups.stop * self.blocks > self.count or rows.shape[1] < 64:
            return None
        items = rows[groups.start * self.blocks : groups.stop * self.blocks]
        return items.reshape(-1, self.blocks, rows.shape[1])

    @cached_property
    def offset_ratio(self) -> float:
        return offset_ratio(self.items[:: -(-self.count // 32)])

    @cached_property
    def _block_numbers(self) -> Array:
        return np.arange(self.blocks)[:, None]
