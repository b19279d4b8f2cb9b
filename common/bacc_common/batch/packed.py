"""Packed columns: items of unequal size as bytes with offsets, cut and joined without parsing."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from bacc_common.batch.arrays import Array

Kind = Literal["TEXT", "BYTES", "VALUES"]

# Few items, or large ones, are copied one by one, and others with all that have their size.
_FEW_ITEMS, _LARGE_ITEM = 2048, 512


class Unmixable:
    """The base class of columns that cannot be coded, as they are not equally shaped numbers.

    Such a column is indexed like a vector.
    """

    dtype: ClassVar = np.dtype(object)
    ndim: ClassVar = 1

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self),)


@dataclass(frozen=True, eq=False)
class PackedList(Unmixable):
    """A list in which item i is `data[offsets[i]:offsets[i + 1]]`.

    An item is stored as its bytes and then a zero byte. An item without even the zero is absent,
    and reads as None.
    """

    kind: Kind
    """Whether the items' bytes are UTF-8, the items themselves, or serialised `Value` messages."""
    offsets: Array
    data: Array

    @classmethod
    def of(cls, kind: Kind, items: Sequence[bytes]) -> "PackedList":
        sizes = np.fromiter(map(len, items), np.int64, len(items)) + 1
        return cls(kind, _offsets(sizes), np.frombuffer(b"\0".join([*items, b""]), np.uint8))

    @classmethod
    def of_rows(cls, kind: Kind, *blocks: Array) -> "PackedList":
        """Build a list with an item for each row of some byte matrices, laid side by side."""
        table = np.hstack([*blocks, np.zeros((len(blocks[0]), 1), np.uint8)])
        return cls(kind, np.arange(len(table) + 1) * table.shape[1], table.reshape(-1))

    @classmethod
    def joined(cls, parts: Sequence["PackedList"]) -> "PackedList":
        """Concatenate lists that are all of one kind."""
        if len(parts) == 1:
            return parts[0]
        offsets, at = np.zeros(sum(map(len, parts)) + 1, np.int64), 0
        for part in parts:
            own = offsets[at : at + len(part) + 1]
            np.add(part.offsets, own[0] - part.offsets[0], out=own)
            at += len(part)
        return cls(parts[0].kind, offsets, np.concatenate([part.content for part in parts]))

    @classmethod
    def absent(cls, kind: Kind, count: int) -> "PackedList":
        """Build a list of `count` absent items."""
        return cls(kind, np.zeros(count + 1, np.int64), np.empty(0, np.uint8))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def nbytes(self) -> int:
        return int(self.offsets[-1] - self.offsets[0]) + self.offsets.nbytes

    @property
    def content(self) -> Array:
        """The bytes of all items. In a slice of a longer list, `data` holds more than these."""
        return self.data[self.offsets[0] : self.offsets[-1]]

    def __getitem__(self, index: slice | Array) -> "PackedList":
        """Select items, as a view for a slice and as a copy for an array of item numbers."""
        if isinstance(index, slice):
            start, stop, _ = index.indices(len(self))
            return PackedList(self.kind, self.offsets[start : max(stop, start) + 1], self.data)
        starts = self.offsets[index]
        offsets = _offsets(sizes := self.offsets[index + 1] - starts)
        data = np.empty(offsets[-1], np.uint8)
        if len(index) < _FEW_ITEMS or len(data) > _LARGE_ITEM * len(index):
            source, target = self.data.data, data.data
            for to, start, size in zip(offsets.tolist(), starts.tolist(), sizes.tolist()):  # noqa: B905
                target[to : to + size] = source[start : start + size]
            return PackedList(self.kind, offsets, data)
        order = np.argsort(sizes.astype(np.min_scalar_type(sizes.max())), kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
            if size := sizes[alike[0]]:
                _windows(data, size)[offsets[alike]] = _windows(self.data, size)[starts[alike]]
        return PackedList(self.kind, offsets, data)

    def items(self) -> list[memoryview | None]:
        """Return each item's bytes without copying them, or None for an absent item."""
        data, edges = self.data.data, itertools.pairwise(self.offsets.tolist())
        return [data[start : stop - 1] if start < stop else None for start, stop in edges]

    def rows(self) -> Array | None:
        """Return the items' bytes as a matrix, or None unless there are items, all of one size."""
        sizes = np.diff(self.offsets)
        if not len(sizes) or not sizes[0] or (sizes != sizes[0]).any():
            return None
        return self.content.reshape(len(sizes), -1)[:, :-1]


@dataclass(frozen=True, eq=False)
class PackedFrame(Unmixable):
    """A DataFrame, as lists that have an item for each of its rows."""

    layout: bytes
    """The description of how the lists make up the frame. Only `data.dataframes` reads it."""
    parts: Sequence[PackedList]

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def nbytes(self) -> int:
        return len(self.layout) + sum(part.nbytes for part in self.parts)

    def __getitem__(self, index: slice | Array) -> "PackedFrame":
        return PackedFrame(self.layout, [part[index] for part in self.parts])


def _windows(data: Array, size: int) -> Array:
    """View bytes as a vector in which entry i is the `size` bytes from position i on."""
    return np.ndarray(len(data) - size + 1, f"V{size}", data, strides=(1,))


def _offsets(sizes: Array) -> Array:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets
