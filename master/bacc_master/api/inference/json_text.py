"""Parsing a request's JSON a piece at a time.

A JSON library holds the GIL until it is done, which for a large tensor would cost other jobs their
deadlines, and it makes an object of every number before any size can be refused. So the tensors'
data is cut out, the rest is parsed, and the data follows in pieces once it has been admitted.
"""

import asyncio
import json
import math
import re
from array import array as typed_array
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import orjson

from bacc_common.errors import InputError
from bacc_master.api.inference.inputs import Input, Raw
from bacc_master.api.inference.parameters import MAX_DESCRIPTION_BYTES
from bacc_master.api.inference.plans import TooLargeError

_MAX_DEPTH = 32
_MAX_TOKENS = 2**15  # strings and brackets, each of which costs Python's time
_ARRAYS_PER_TURN = 32
_BESIDE = "beside its inputs' data"

# The closing quote is optional, or each escaped quote after an open one would start another search.
_QUOTED = rb'"(?:[^"\\]++|\\.)*+"?+'
_STRING = re.compile(rb"(%b)" % _QUOTED, re.S)
# A quote that follows no backslash and precedes a letter can only open a string.
_DATA_KEY = re.compile(rb'"data"(?<!\\"data")\s*+:\s*+(?=\[)')
_PIECE = re.compile(
    rb"""
    [^"{}]{0,32768}+ (?: %(text)b [^"{}]{0,32}+ ){0,1024}  # about a millisecond's work,
    (?: [^"{},]%(gap)b %(text)b )? [^"{},]%(gap)b          # and on to the next comma or key
    """
    % {
        b"text": rb"%b(?!\s{0,%d}+:)" % (_QUOTED, MAX_DESCRIPTION_BYTES),
        b"gap": b"{0,%d}+" % MAX_DESCRIPTION_BYTES,
    },
    re.S | re.X,
)
_MISPLACED = re.compile(rb"[^\[,]\[|\][^\],]")
_SPACE = b" \t\r\n"
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_NOT_PUNCTUATION = bytes(set(range(256)) - set(b"[],"))
_BRACKETS_TO_SPACES = bytes.maketrans(b"[]", b"  ")
_BRACKETS_TO_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # up and down, as signed bytes


class ArrayText(NamedTuple):
    """A JSON array that has not been parsed, and where it lies in a `text`."""

    text: Raw
    start: int
    stops: list[int]
    """Where each of its pieces ends: at a comma, or after the last bracket."""


async def find_arrays(text: Raw) -> dict[str, ArrayText]:
    """Find the arrays without objects under any key "data", and give each a placeholder."""
    found: dict[str, ArrayText] = {}
    at, end = 0, MAX_DESCRIPTION_BYTES  # a text with more than that around its arrays is refused
    for number in range(1, _MAX_TOKENS):
        if not (key := _DATA_KEY.search(text, at, end)):
            break
        start, commas = key.end(), []
        at = _end_of_piece(text, start)
        while text.startswith(b",", at):
            commas.append(at)
            await asyncio.sleep(0)
            at = _end_of_piece(text, at + 1)
        if text.startswith((b'"', b"}"), at) and (last := text.rfind(b"]", start, at) + 1):
            if commas and commas[-1] >= last:  # which is the comma before the next key
                commas.pop()
            found[f"\0{number}"] = ArrayText(text, start, [*commas, last])
            end += last - start
        if not number % _ARRAYS_PER_TURN:
            await asyncio.sleep(0)
    return found


def parse_around(text: Raw, arrays: Mapping[str, ArrayText]) -> Any:
    """Parse a JSON document with placeholders instead of some `arrays`, given in their order."""
    kept, at, size, view = list[bytes | memoryview](), 0, len(text), memoryview(text)
    for mark, (_, start, stops) in arrays.items():
        kept += view[at:start], orjson.dumps(mark)
        at, size = stops[-1], size - (stops[-1] - start)
    if size > MAX_DESCRIPTION_BYTES:
        raise TooLargeError(f"the JSON has over {MAX_DESCRIPTION_BYTES} bytes {_BESIDE}")
    rest = b"".join([*kept, view[at:]])
    _check_structure(rest, len(arrays))
    # orjson would make floats of very long integers among a function's parameters.
    return _parse(rest, "the body", exactly=b'"params"' in rest)


async def encode_array(tensor: Input, data: Any) -> Raw:
    """Encode an input's `data`, which is flat or nested as its shape says, as raw bytes.

    The values are parsed without their brackets, whose places are checked apart from them.
    """
    what = f"the data of {tensor.what}"
    text: Raw
    if type(data) is list:  # which `find_arrays` has passed over
        data = ArrayText(text := json.dumps(data).encode(), 0, [len(text)])
    if type(data) is not ArrayText:
        raise InputError(f"{what} must be an array")
    (text, start, stops), raw, count, punctuation = data, bytearray(), 0, bytearray()
    for stop in stops:
        if count > tensor.size:
            raise tensor.miscount("more")
        if punctuation:
            punctuation += b","
            await asyncio.sleep(0)
        parts = _STRING.split(text[start:stop])
        bare = b"0".join(between := parts[::2])
        parts[::2] = [part.translate(_BRACKETS_TO_SPACES) for part in between]
        values = _parse(b"[%b]" % b"".join(parts), what)
        punctuation += bare.translate(None, _NOT_PUNCTUATION)
        if punctuation.startswith(b"[[") and _MISPLACED.search(bare.translate(None, _SPACE)):
            raise InputError(f"{what} is not nested as {list(tensor.shape)}")
        raw += tensor.encode(values)
        start, count = stop + 1, count + len(values)
    depth = len(punctuation) - len(punctuation.lstrip(b"["))
    if depth > max(len(tensor.shape), 1):
        raise InputError(f"{what} is nested deeper than its shape")
    if count != tensor.size:
        raise tensor.miscount(count)
    sizes = *tensor.shape[: depth - 1], math.prod(tensor.shape[depth - 1 :])
    if not _is_punctuation_of(punctuation, sizes):
        raise InputError(f"{what} is not nested as {list(tensor.shape)}")
    return raw


def _end_of_piece(text: Raw, start: int) -> int:
    piece = _PIECE.match(text, start)
    assert piece is not None  # as it may be empty
    return piece.end()


def _check_structure(text: bytes, placeholders: int) -> None:
    """Refuse a text that is nested too deeply, or would be parsed into too many objects."""
    most = _MAX_TOKENS + placeholders
    bare, strings = _STRING.subn(b"", text, most + 1)
    steps = bare.translate(_BRACKETS_TO_STEPS, _NOT_BRACKETS)
    if max(accumulate(typed_array("b", steps[:most]), initial=0)) > _MAX_DEPTH:
        raise InputError(f"the JSON is nested more than {_MAX_DEPTH} deep")
    if strings + len(steps) > most:
        raise TooLargeError(f"the JSON has over {_MAX_TOKENS} strings and brackets {_BESIDE}")


def _parse(text: Raw, what: str, *, exactly: bool = False) -> Any:
    """Parse JSON with orjson, or with Python's parser if that fails or `exactly` is set.

    Python's parser also reads NaN and Infinity, keeps long integers exact, and explains errors
    better.
    """
    if not exactly:
        try:
            return orjson.loads(text)
        except orjson.JSONDecodeError:
            pass
    try:
        return json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is not valid JSON: {_reason(error)}") from None


def _is_punctuation_of(found: bytearray, sizes: Sequence[int]) -> bool:
    """Return whether `found` is the brackets and commas of nested lists of these `sizes`."""
    expected = b""
    for size in reversed(sizes):
        if (len(expected) + 1) * size + 1 > len(found):
            return False
        expected = b"".join([b"[", (expected + b",") * (size - 1), expected, b"]"])
    return found == expected


def _reason(error: Exception) -> str:
    """Describe a parsing error by quoting the text at fault.

    A position within a piece would mean nothing to the sender.
    """
    if isinstance(error, json.JSONDecodeError):
        return f"{error.msg} near {error.doc[max(error.pos - 20, 0) : error.pos + 20]!r}"
    return f"{error!s:.200}"
