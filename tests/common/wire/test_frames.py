import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import bacc
from bacc_common.codes.options import Options
from bacc_common.transport.shared_memory.segments import Address, Lent
from bacc_common.wire.frames import CHUNK_BYTES, INLINE_BYTES, Assembler, to_frames
from bacc_common.wire.messages import options_from_message, options_to_message
from bacc_common.wire.tensors import Sharing
from bacc_proto import master_pb2
from bacc_proto.master_pb2 import ComputeRequest, ComputeResponse
from bacc_proto.tensor_pb2 import Tensor


def assemble(frames, kind=ComputeRequest, admit=None, **more):
    assembler = Assembler(kind, **more)
    messages = [assembler.feed(frame, admit) for frame in frames]
    return messages[-1] or assembler.finish()


def request(*chunks, **tensor):
    messages = [ComputeRequest(input=Tensor(**tensor)), *(ComputeRequest(chunk=c) for c in chunks)]
    return [message.SerializeToString() for message in messages]


TYPES = (
    hnp.boolean_dtypes()
    | hnp.integer_dtypes()
    | hnp.unsigned_integer_dtypes()
    | hnp.floating_dtypes()
)


@given(hnp.arrays(TYPES, hnp.array_shapes(min_dims=0, max_dims=4)), st.booleans())
def test_every_array_survives(array, transposed):
    array = array.T if transposed else array
    received = assemble(to_frames(ComputeRequest(function="f"), {"input": array}))["input"]
    np.testing.assert_array_equal(received, array)
    assert (received.shape, received.dtype) == (array.shape, array.dtype.newbyteorder("<"))
    assert (received.flags.writeable, received.flags.owndata) == (True, True)


@pytest.mark.parametrize(
    "size", [INLINE_BYTES, INLINE_BYTES + 1, CHUNK_BYTES + 1, 2 * CHUNK_BYTES + 130]
)
def test_frames_are_plain_protobuf_messages(rng, size):
    output, states = rng.integers(256, size=(2, size), dtype=np.uint8)
    frames = list(to_frames(ComputeResponse(), {"item_states": states, "output": output}))
    assert max(map(len, frames)) < 4 * 2**20  # what other clients take by default
    head, *rest = map(ComputeResponse.FromString, frames)
    data = head.output.raw_data + head.item_states.raw_data + b"".join(m.chunk for m in rest)
    assert data == output.tobytes() + states.tobytes()
    np.testing.assert_array_equal(assemble(frames, ComputeResponse)["item_states"], states)


@given(st.lists(st.integers(1, 799), unique=True, max_size=6))
def test_chunks_may_be_cut_anywhere(cuts):
    array, edges = np.arange(100.0), [0, *sorted(cuts), 800]
    chunks = [array.tobytes()[start:end] for start, end in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    np.testing.assert_array_equal(
        assemble(request(*chunks, datatype="FP64", shape=[100]))["input"], array
    )


def test_bfloat16_and_typed_values():
    bfloat = assemble(request(datatype="BF16", shape=[2], raw_data=bytes.fromhex("c03f20c1")))
    assert bfloat["input"].tolist() == [1.5, -10.0]
    assert assemble(request(values=[1, 2.5]))["input"].tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (request(datatype="FP128", shape=[1]), "unknown datatype"),
        (request(datatype="FP32", shape=[-1, -1]), "negative"),
        (request(datatype="FP32", shape=[2**60, 0]), "empty"),
        (request(datatype="FP32", shape=[1] * 17), "max_rank"),
        (request(datatype="FP32", shape=[2], raw_data=b"1234"), "8 bytes but holds 4"),
        (request(datatype="INT8", values=[1.5]), "do not fit"),
        (request(shape=[3], values=[1, 2]), "holds 2 values"),
        (request(b"1234", datatype="FP32", shape=[2]), "only 4 came"),
        (request(b"123456789", datatype="FP32", shape=[2]), "a chunk of 9"),
        (request(b"", datatype="FP32", shape=[2]), "a chunk of 0"),
        ([b"\xff\xff"], "not a valid ComputeRequest"),
    ],
)
def test_malformed_tensors_are_named(frames, cause):
    with pytest.raises(bacc.InputError, match=cause):
        assemble(frames, max_rank=16)


def refuse_large(head, size):
    if size > 2**20:
        raise bacc.LimitError(str(size))


def test_the_size_as_floats_is_known_before_anything_is_allocated():
    with pytest.raises(bacc.LimitError, match=str(9 * 2**60)):
        assemble(
            request(datatype="UINT8", shape=[2**30, 2**30]), admit=refuse_large, as_floats=True
        )


@given(st.lists(st.tuples(st.integers(0, 70), st.integers(0, 255)), min_size=1, max_size=4))
def test_damaged_frames_give_an_array_or_our_error(damage):
    frame = bytearray(next(to_frames(ComputeRequest(function="f"), {"input": np.ones((3, 2))})))
    for position, byte in damage:
        frame[position % len(frame)] = byte
    with contextlib.suppress(bacc.BaccError):
        assert assemble([bytes(frame)], admit=refuse_large)["input"].size > 0


def test_options_survive():
    options = Options("hedged", 3, "none", deadline=1.5, hedge_after=0, tolerance=0)
    assert options_from_message(options_to_message(options)) == options


def test_hand_written_params_have_integers_for_whole_numbers():
    params = {"axis": 1, "rate": 0.5, "rows": [[1, 2], [3.5]], "more": {"a": None, "b": True}}
    received = options_from_message(master_pb2.Options(params=params))
    assert (received.params, type(received.params["axis"])) == (params, int)


def test_a_stream_of_alike_and_unlike_messages(rng):
    assembler, sizes = Assembler(ComputeRequest), []
    for function, shape, dtype in [("f", (2, 3), "f8")] * 3 + [
        ("g", (2, 3), "f8"),
        ("g", (3, 2), "f8"),
        ("g", (3, 2), "i8"),
    ]:
        array = rng.integers(99, size=shape).astype(dtype)
        [frame] = to_frames(ComputeRequest(function=function), {"input": array})
        message = assembler.feed(frame, lambda _, size: sizes.append(size))
        np.testing.assert_array_equal(message["input"], array, strict=True)
        assert (message.head.function, message["input"].flags.writeable) == (function, True)
    assert sizes == [48] * 6


def test_a_lent_tensor_is_admitted_and_opened_each_time_that_its_frame_comes():
    first, other = (Lent(np.dtype("f4"), (2, 3), Address(1, fd, "s")) for fd in (3, 4))
    assembler, sizes, opened = Assembler(ComputeRequest), [], []
    assembler.sharing = Sharing(lambda lent: opened.append(lent) or lent)
    for lent in first, first, other, first:
        [frame] = to_frames(ComputeRequest(function="f"), {"input": lent})
        message = assembler.feed(frame, lambda _, size: sizes.append(size))
        assert (message["input"], assembler.borrowed) == (lent, 24)
    assert (opened, sizes) == ([first, first, other, first], [24] * 4)
    assembler.sharing = Sharing()
    with pytest.raises(bacc.UnavailableError):
        assembler.feed(frame)
