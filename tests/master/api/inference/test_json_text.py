import asyncio
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from bacc_common.errors import InputError
from bacc_master.api.inference import json_text
from bacc_master.api.inference.inputs import declare_input
from bacc_master.api.inference.json_messages import read_request
from bacc_master.api.inference.plans import TooLargeError

AWKWARD = st.lists(st.sampled_from([*'"\\[]{}:, é', "data", '"data":['])).map("".join)
ANY_JSON = st.recursive(
    st.integers() | st.none() | AWKWARD,
    lambda inner: st.lists(inner) | st.dictionaries(st.just("data") | AWKWARD, inner),
    max_leaves=6,
)


async def read(text, shape, datatype="FP64"):
    request = await read_request(bytearray(text.encode()))
    tensor = declare_input("x", datatype, shape, 16)
    return request, await json_text.encode_array(tensor, request.arrays[0])


def read_in_pieces(size, *arguments):
    """Read with pieces of about `size` bytes of numbers, or of `size` texts."""
    pattern = re.sub(rb"\b(32768|1024)\b", b"%d" % size, json_text._PIECE.pattern)
    assert pattern != json_text._PIECE.pattern
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_text, "_PIECE", re.compile(pattern, json_text._PIECE.flags))
        return asyncio.run(read(*arguments))


@given(
    arrays.arrays("f8", arrays.array_shapes(max_dims=3))
    | arrays.arrays(object, arrays.array_shapes(max_dims=3), elements=AWKWARD),
    AWKWARD,
    ANY_JSON,
    st.sampled_from([None, 0, 4, 20]),
    st.integers(0, 50),
    st.booleans(),
)
def test_it_reads_what_a_json_library_does(x, name, params, indent, size, flat):
    others = {"parameters": {"params": {"data": [2**70, params], "other": params}}}
    tensor = {"name": name, "data": (x.ravel() if flat else x).tolist(), "shape": [3]}
    text = json.dumps({"inputs": [tensor], "id": name, **others}, indent=indent, sort_keys=flat)
    datatype = "BYTES" if x.dtype == object else "FP64"
    request, raw = read_in_pieces(size, text, x.shape, datatype)
    assert request.document == {"inputs": [{"name": name, "shape": [3]}], **others}
    assert (request.identity, type(request.arrays[0])) == (name, json_text.ArrayText)
    values = json.loads(json.dumps(x.ravel().tolist()))
    assert raw == declare_input("x", datatype, x.shape, 16).encode(values)


@pytest.mark.parametrize("size", [0, 1000])
@pytest.mark.parametrize(
    "data",
    [
        *("[]", "[1,2,3]", "[1,2,3,4,5]", "[1,2,3,4,]", "[1,2,,3,4]", "[1,2,3 4]", "[1,2,3,4]]"),
        *("[[1,2,3],[4]]", "[[1,2][3,4]]", "[[[1,2]],[[3,4]]]", "[[1,2],3[,4]]", "[1,[2],3,4]"),
        *('[1,2,3,"4"]', "[1,2,3,{}]", "[1,2,3,true]", "[1,2,3,0x4]", "7", "[1,2,3,4", "[1,2,3,é]"),
    ],
)
def test_data_that_is_malformed_or_of_another_shape(data, size):
    with pytest.raises(InputError):
        read_in_pieces(size, f'{{"inputs": [{{"data": {data}}}]}}', [2, 2])


def test_a_key_may_have_escapes():
    _, raw = asyncio.run(read(r'{"inputs": [{"d\u0061ta": [[1], [2]]}]}', [2, 1], "UINT8"))
    assert raw == b"\1\2"


def test_only_the_inputs_data_is_exempt_from_the_limits():
    def request(data):
        return json.dumps({"inputs": [{"data": [1]}], "other": {"data": data}})

    asyncio.run(read(request(["a"] * (2**15 - 14)), [1]))
    for data, why in (["a"] * (2**15 - 13), "strings and brackets"), ([1] * 2**19, "bytes beside"):
        with pytest.raises(TooLargeError, match=why):
            asyncio.run(read(request(data), [1]))


@pytest.mark.parametrize(("value", "datatype"), [(0.123456789, "FP64"), ("a, b", "BYTES")])
def test_other_work_goes_on_while_a_large_tensor_is_read(value, datatype):
    text = json.dumps({"inputs": [{"data": [value] * 300_000}]})

    async def turns():
        reading, count = asyncio.create_task(read(text, [300_000], datatype)), 0
        while not reading.done():
            count += 1
            await asyncio.sleep(0)
        assert reading.result()[1] == declare_input("x", datatype, [1], 1).encode([value]) * 300_000
        return count

    assert asyncio.run(turns()) > 200
