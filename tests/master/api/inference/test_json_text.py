import asyncio
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from bacc_common.errors import InputError
from bacc_master.api.inference import json_text
from bacc_master.api.inference.inputs import declare_input


async def read(text, shape, datatype="FP64"):
    document = json_text.Document(bytearray(text.encode()))
    outline = await document.outline()
    tensor = declare_input("x", datatype, shape, 16)
    raw = await document.encode(tensor, outline["inputs"][0].pop("data"))
    return outline, tensor.column(raw)


@given(
    arrays.arrays("f8", arrays.array_shapes(max_dims=3), elements=st.floats(allow_nan=False)),
    st.text('"\\[]{}:, data'),
    st.sampled_from([None, 0, 4]),
    st.integers(1, 50),
    st.booleans(),
)
def test_it_reads_what_a_json_library_does(x, name, indent, slice_bytes, flat):
    others = {"id": name, "parameters": {"params": {"data": [1, 2]}}}
    tensor = {"name": name, "data": (x.ravel() if flat else x).tolist(), "shape": [3]}
    text = json.dumps({"inputs": [tensor], **others}, indent=indent, sort_keys=flat)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_text, "_SLICE_BYTES", slice_bytes)
        outline, found = asyncio.run(read(text, x.shape))
    assert outline == {"inputs": [{"name": name, "shape": [3]}], **others}
    np.testing.assert_array_equal(found, x)


@pytest.mark.parametrize("slice_bytes", [1, 1000])
@pytest.mark.parametrize(
    "data",
    [
        *("[]", "[1,2,3]", "[1,2,3,4,5]", "[1,2,3,4,]", "[1,2,,3,4]", "[1,2,3 4]", "[1,2,3,4]]"),
        *("[[1,2,3],[4]]", "[[1,2][3,4]]", "[[[1,2]],[[3,4]]]", "[[1,2],3[,4]]", "[1,[2],3,4]"),
        *('[1,2,3,"4"]', "[1,2,3,{}]", "[1,2,3,true]", "[1,2,3,0x4]", "7", "[1,2,3,4", "[1,2,3,é]"),
    ],
)
def test_data_that_is_malformed_or_of_another_shape(data, slice_bytes, monkeypatch):
    monkeypatch.setattr(json_text, "_SLICE_BYTES", slice_bytes)
    with pytest.raises(InputError):
        asyncio.run(read(f'{{"inputs": [{{"data": {data}}}]}}', [2, 2]))


def test_other_work_goes_on_while_a_large_tensor_is_read():
    text = json.dumps({"inputs": [{"data": [0.123456789] * 300_000}]})

    async def turns():
        reading, count = asyncio.create_task(read(text, [300_000])), 0
        while not reading.done():
            count += 1
            await asyncio.sleep(0)
        assert reading.result()[1][-1] == 0.123456789
        return count

    assert asyncio.run(turns()) > 100
