"""Parsing a request's JSON a piece at a time.

A JSON library holds the GIL until it is done, which for a large tensor would cost other jobs their
deadlines, and it makes an object of every number before any size can be refused. So the tensors'
data is cut out, the rest is parsed, and the data follows in slices once it has been admitted.
"""

import asyncio
import json
import math
import re
from collections.abc import Sequence
from typing import Any

from bacc_common.errors import InputError
from bacc_master.api.inference.calls import TooLargeError
from bacc_master.api.inference.parameters import MAX_DESCRIPTION_BYTES
from bacc_master.api.inference.protocol_tensors import SLICE, Input

_MAX_DEPTH = 32
_MAX_TOKENS = 2**15  # strings and brackets, each of which costs Python's time
_DATA_DEPTH = 3  # the request, its list of inputs, an input
_SLICE_BYTES = 2**15
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.S)
_ARRAY_FOLLOWS = re.compile(rb"\s{0,999}:\s{0,999}(?=\[)")
_VALUE_ENDS = re.compile(rb"\s{0,999}[,}]")
_OPENING = re.compile(rb"[\s\[]{0,9999}")
_MISPLACED = re.compile(rb"[^\[,]\[|\][^\],]")
_BESIDE = "beside its inputs' data, which must be numbers"
_SPACE = b" \t\r\n"
_NOT_PUNCTUATION = bytes(set(range(256)) - set(b"[],"))
_BRACKETS_TO_SPACES = bytes.maketrans(b"[]", b"  ")


class Document:
    def __init__(self, text: bytearray) -> None:
        self._text = text
        self._cut: dict[str, tuple[int, int]] = {}
        """Where each array of data lies, by the text that took its place."""

    async def outline(self) -> Any:
        """The parsed document, in which each input's `data` is only good for `fill`."""
        text, kept = self._text, bytearray()
        copied = at = depth = tokens = 0
        section = b""
        while token := _TOKEN.search(text, at, copied + MAX_DESCRIPTION_BYTES - len(kept)):
            word, at, tokens = token[0], token.end(), tokens + 1
            depth += (word in (b"[", b"{")) - (word in (b"]", b"}"))
            if depth > _MAX_DEPTH:
                raise InputError(f"the JSON is nested more than {_MAX_DEPTH} deep")
            if tokens > _MAX_TOKENS:
                raise TooLargeError(
                    f"the JSON has over {_MAX_TOKENS} strings and brackets {_BESIDE}"
                )
            if depth == 1:
                section = word
            is_data = (section, depth, word) == (b'"inputs"', _DATA_DEPTH, b'"data"')
            if is_data and (colon := _ARRAY_FOLLOWS.match(text, at)):
                start = colon.end()
                if end := self._end_of_numbers(start):
                    mark = f"\0{len(self._cut)}"
                    self._cut[mark] = start, end
                    kept += text[copied:start] + json.dumps(mark).encode()
                    copied = at = end
            if not tokens % SLICE:
                await asyncio.sleep(0)
        if len(kept) + len(text) - copied > MAX_DESCRIPTION_BYTES:
            raise TooLargeError(f"the JSON has over {MAX_DESCRIPTION_BYTES} bytes {_BESIDE}")
        try:
            return json.loads((kept + text[copied:]).decode())
        except ValueError as error:
            raise InputError(f"the body is not valid JSON: {_reason(error)}") from None

    async def fill(self, tensor: Input, data: Any) -> None:
        """`data` may be flat, or nested as the shape says."""
        if isinstance(data, str) and data in self._cut:
            await _fill(tensor, self._text, *self._cut[data])
        elif isinstance(data, list) and b'"' not in (text := json.dumps(data).encode()):
            await _fill(tensor, text, 0, len(text))
        else:
            raise InputError(f"the data of {tensor.what} must be an array of numbers")

    def _end_of_numbers(self, start: int) -> int:
        """An array of numbers ends before the next key or brace. 0 if this is no such array."""
        text = self._text
        limit = _find(text, b"}", start, _find(text, b'"', start, len(text)))
        end = text.rfind(b"]", start, limit) + 1
        return end if end and _VALUE_ENDS.match(text, end) else 0


async def _fill(tensor: Input, text: bytes | bytearray, start: int, end: int) -> None:
    opening = _OPENING.match(text, start, end)
    depth = opening[0].count(b"[") if opening else 0
    if depth > max(len(tensor.shape), 1):
        raise InputError(f"the data of {tensor.what} is nested deeper than its shape")
    if not tensor.size and not text[start:end].translate(None, _SPACE + b"[],"):
        return
    punctuation = bytearray()
    while start < end:
        stop = _find(text, b",", start + _SLICE_BYTES, end)
        if stop - start > MAX_DESCRIPTION_BYTES:
            raise InputError(f"the data of {tensor.what} has {stop - start} bytes with no comma")
        piece = text[start:stop]
        punctuation += piece.translate(None, _NOT_PUNCTUATION) + (b"," if stop < end else b"")
        try:
            values = json.loads(f"[{piece.translate(_BRACKETS_TO_SPACES).decode()}]")
        except (ValueError, RecursionError) as error:
            raise InputError(f"the data of {tensor.what} is malformed: {_reason(error)}") from None
        if not values or (depth > 1 and _MISPLACED.search(piece.translate(None, _SPACE))):
            raise InputError(f"the data of {tensor.what} is empty or malformed")
        tensor.add_values(values)
        if (start := stop + 1) < end:
            await asyncio.sleep(0)
    if tensor.incoming.missing:
        raise tensor.miscount(punctuation.count(b",") + 1)
    sizes = *tensor.shape[: depth - 1], math.prod(tensor.shape[depth - 1 :])
    if not _is_punctuation_of(punctuation, sizes):
        raise InputError(f"the data of {tensor.what} is not nested as {list(tensor.shape)}")


def _find(text: bytes | bytearray, character: bytes, start: int, end: int) -> int:
    return at if (at := text.find(character, start, end)) >= 0 else end


def _is_punctuation_of(found: bytearray, sizes: Sequence[int]) -> bool:
    """Whether these are the brackets and commas of nested lists of those sizes."""
    expected = b""
    for size in reversed(sizes):
        if (len(expected) + 1) * size + 1 > len(found):
            return False
        expected = b"".join([b"[", (expected + b",") * (size - 1), expected, b"]"])
    return found == expected


def _reason(error: Exception) -> str:
    """With the text at fault, because a position in a piece would mean nothing to the sender."""
    if isinstance(error, json.JSONDecodeError):
        return f"{error.msg} near {error.doc[max(error.pos - 20, 0) : error.pos + 20]!r}"
    return f"{error!s:.200}"
