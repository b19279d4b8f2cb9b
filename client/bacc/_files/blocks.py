"""Converting a file's records to blocks of items, in the same way for every format."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from bacc._files.contents import FileBatch, ReadOptions
from bacc_common.errors import InputError

BLOCK_ROWS = 2**16
BLOCK_BYTES = 2**23


def block_rows(rows: int, size: int) -> int:
    """Return how many rows make a block, if `rows` of them have `size` bytes."""
    return min(max(BLOCK_BYTES * rows // max(size, 1), 1), BLOCK_ROWS)


def converted(
    groups: Iterable[Any],
    convert: Callable[[Any], FileBatch],
    place_of: Callable[[Any], int | str],
    reading: ReadOptions,
) -> Iterator[FileBatch]:
    """Convert groups of records to blocks, except for the records that are to be skipped.

    If errors are skipped, a bad record becomes a block that holds its error. `place_of` locates
    the first record of a group.
    """

    def isolating(group: Any) -> Iterator[FileBatch]:
        try:
            block = convert(group)
        except InputError as error:
            if not reading.skips_errors:
                raise
            block = FileBatch(InputError(str(error)), {}, [place_of(group)], 0.0)
        if isinstance(block.values, InputError) and (half := len(group) // 2):
            yield from isolating(group[:half])
            yield from isolating(group[half:])
        else:
            yield block

    skip = reading.skip
    for group in groups:
        if skip < len(group):
            yield from isolating(group[skip:])
        skip = max(skip - len(group), 0)
