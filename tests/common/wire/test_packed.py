import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bacc
from bacc_common.batch.packing import pack_input, unpack
from bacc_common.batch.values import as_array
from bacc_common.wire.frames import Assembler, batch_fields, to_frames
from bacc_common.wire.packed import flattened, opened
from bacc_proto.master_pb2 import ComputeRequest
from tests.support.items import frames

DAMAGED = [
    flattened(pack_input(x)[""])
    for x in (["a", "", "é"], [{"a": np.ones(2)}, None, [1] * 16], frames()["indexed"])
]


def test_a_list_has_the_layout_that_the_proto_describes():
    [frame] = to_frames(ComputeRequest(), batch_fields("input", pack_input(["é", "", "a\0"])))
    tensor = ComputeRequest.FromString(frame).input
    offsets = np.array([32, 35, 36, 39], "<i8").tobytes()
    assert (tensor.datatype, tensor.shape) == ("TEXT", [39])
    assert tensor.raw_data == offsets + b"\xc3\xa9\0" + b"\0" + b"a\0\0"


def test_a_large_list_goes_in_chunks_and_counts_in_full(rng):
    items, sizes = [rng.bytes(5 * 2**20), b"", b"end"], []
    frames = [*to_frames(ComputeRequest(), batch_fields("input", pack_input(items)))]
    assembler = Assembler(ComputeRequest, as_floats=True)
    *_, message = (assembler.feed(frame, lambda _, size: sizes.append(size)) for frame in frames)
    assert max(map(len, frames)) < 4 * 2**20
    assert (unpack(message.batch("input"), as_array)[""], sizes) == (items, [5 * 2**20 + 38])
    with pytest.raises(bacc.InputError, match="must be an array of numbers"):
        message["input"]


@pytest.mark.parametrize("flat", DAMAGED, ids=lambda flat: flat.dtype.names[0])
@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_list_gives_items_or_our_error(flat, damage):
    data = flat.view(np.uint8).copy()
    for position, byte in damage:
        data[position % len(data)] = byte
    with contextlib.suppress(bacc.InputError):
        column = opened(data.view(flat.dtype))
        assert len(unpack({"": column}, as_array)[""]) == len(column)
