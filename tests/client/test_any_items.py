"""Text, bytes, ragged arrays, records and DataFrames go in and come out, in every engine."""

import asyncio
import collections
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bacc
from bacc_common.codes.schemes import SCHEMES
from tests.support import functions
from tests.support.items import KINDS, frames, spelled

FRAMES = frames()
BASELINES = ["uncoded", "replication", "hedged"]
CUTS = st.fixed_dictionaries(
    {}, optional={"deadline": st.just(60), "audit": st.just(3)}
) | st.builds(dict, scheme=st.sampled_from(BASELINES), blocks=st.integers(1, 6))
WORDS = [f"word {number}" * (number % 4) for number in range(50)]


@st.composite
def batches(draw):
    """Dicts of a list of each kind and an array. Two items keep any list from being an array."""
    count = draw(st.integers(0, 12))
    ends = {"tokens": [[], [1]], "recordings": [np.ones(1), np.ones(2)], "anything": [None, 1]}
    names = draw(st.lists(st.sampled_from([*KINDS]), min_size=1, max_size=3, unique=True))
    lists = {name: draw(st.lists(KINDS[name], min_size=count, max_size=count)) for name in names}
    x = {name: own + ends.get(name, [draw(KINDS[name])] * 2) for name, own in lists.items()}
    return x[names[0]] if len(x) == 1 else x | {"number": np.arange(count + 2)}


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(batches(), st.sampled_from(["echo", "echo_in_threes"]), CUTS)
def test_every_kind_of_item_comes_back_unchanged_from_every_cut(run, x, name, cut):
    result = run(name, x, **cut)
    assert spelled(result.values) == spelled(x)
    assert result.exact.all()
    assert result.scheme == cut.get("scheme", "auto")


def large_batch(rng):
    """Each list is too large for one message, and so goes in chunks or in shared memory."""
    sizes = [0, 3 * 2**20, *rng.integers(9000, size=300)]
    return {
        "text": ["\0é😀"[: size % 4] + "x" * size for size in sizes],
        "bytes": [rng.bytes(size) for size in sizes],
        "recordings": [rng.normal(size=size // 8) for size in sizes],
        "records": [{"data": rng.bytes(size), "size": size} for size in sizes],
    }


@pytest.mark.parametrize("scheme", ["auto", "uncoded"])
def test_large_lists_come_back_unchanged(run, rng, scheme):
    assert spelled(run("echo", x := large_batch(rng), scheme=scheme).values) == spelled(x)


def test_lists_pass_through_asyncio_streams_and_process_pools(cluster, client, rng):
    async def compute():
        async with bacc.AsyncClient(cluster.address) as own:
            frame = await own.compute("rows_of_numbers", pd.DataFrame({"a": [1, 2]}))
            return await own.compute("echo", x), frame

    x = large_batch(rng)
    (in_asyncio, frame), (*_, streamed) = asyncio.run(compute()), client.stream("echo", x)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pooled = bacc.coded_map(functions.ALL["echo"], x, executor=pool, workers=3)
    for result in in_asyncio, streamed, pooled:
        assert spelled(result.values) == spelled(x)
    assert frame.values == functions.rows(pd.DataFrame({"a": [1, 2]}))


@pytest.mark.parametrize("scheme", [None, "hedged"])
def test_a_frame_arrives_as_it_was_sent(run, scheme):
    for frame in FRAMES.values():
        assert run("rows", frame, scheme=scheme).values == functions.rows(frame)
    x = {"table": FRAMES["columns"], "weight": np.arange(7)}
    values = run("rows_of_table", x, scheme=scheme).values
    assert (values["rows"], values["weight"].tolist()) == (functions.rows(x["table"]), [*range(7)])


def test_a_frame_of_numbers_stays_a_frame_unless_it_is_coded(run):
    frame = pd.DataFrame({"id": np.arange(9) + 2**60, "x": np.float32(0.5)}, np.arange(9) * 2)
    for name, scheme in ("rows", None), ("rows", "uncoded"), ("rows_of_numbers", None):
        assert run(name, frame, scheme=scheme).values == functions.rows(frame)
    with pytest.raises(bacc.InputError, match="cannot become an array"):
        run("echo", frame, scheme="berrut")
    small = frame.assign(id=pd.Categorical(np.arange(9) ** 2), n=np.arange(9, dtype="i2"))
    coded = [run("echo", x, wait_for=6) for x in (small, np.asarray(small))]
    np.testing.assert_array_equal(coded[0].values, coded[1].values, strict=True)
    with pytest.raises(bacc.InputError, match="cannot become an array"):
        run("rows_of_numbers", small, scheme="berrut")
    x = {"a": np.arange(3), "b": ["x", "y", "z"]}
    [row] = run("rows_of_numbers", {name: own[:1] for name, own in x.items()}).values
    assert [row] == functions.rows(pd.DataFrame(x)[:1])


def test_a_frame_of_results_is_a_dict_of_its_columns(run):
    values = run("echo", FRAMES["columns"][["id", "text", "category", "optional"]]).values
    assert values["id"].tolist() == (np.arange(7) + 2**60).tolist()
    assert values["text"] == values["category"] == ["a\0", "", None, "é😀", "b", "b", "c" * 99]
    assert values["optional"] == [1, None, 2**62, 4, 5, 6, 7]


@pytest.mark.parametrize(
    "x", [tuple("ab"), np.array(["a", "b"]), np.array(["a", "b"], "T"), pd.Series(["a", "b"])]
)
def test_any_sequence_of_text_arrives_as_a_list(x):
    assert bacc.simulate(
        lambda own: [own == ["a", "b"]] * 2, x, workers=1, scheme="uncoded"
    ).values.all()


@pytest.mark.parametrize("kind", ["arrays", "lists", "records"])
@pytest.mark.parametrize("options", [{}, {"scheme": "auto", "deadline": 60}, {"scheme": "uncoded"}])
def test_a_ragged_result_is_a_list_even_if_most_slices_look_rectangular(run, kind, options):
    for hits in [1, 2, 0, 3], [2] * 70 + [1]:
        x = np.stack([hits, np.arange(len(hits)) / 4], axis=1)
        result = run("boxes", x, params={"kind": kind}, **options)
        assert spelled(result.values) == spelled(functions.boxes(x, kind))
        assert (result.exact.all(), result.scheme) == (True, options.get("scheme", "auto"))


def test_labels_for_numbers_stay_an_array_and_are_never_cut_or_padded(run):
    for texts, kind in (["a", "bc"], "U"), (["a\0", ""], "O"), (["a"] * 99 + ["x" * 10**5], "O"):
        values = run("captions", np.arange(len(texts)), params={"texts": texts}).values
        assert (values.tolist(), values.dtype.kind) == (texts, kind)


@pytest.mark.parametrize("scheme", sorted(SCHEMES.keys() - set(BASELINES)))
def test_a_coded_scheme_says_why_it_refuses(scheme):
    for x, why in (
        (WORDS, "is text"),
        ({"a": [[1], []]}, "'a' is not an array"),
        (FRAMES["columns"], "DataFrame"),
    ):
        with pytest.raises(
            bacc.InputError, match=f"{scheme} scheme sends weighted sums.*{why}.*auto"
        ):
            bacc.simulate("identity", x, workers=4, scheme=scheme)


def test_neither_filling_nor_a_named_code_takes_lists(run):
    with pytest.raises(bacc.InputError, match="fill and robust"):
        run("echo", WORDS, scheme="uncoded", fill="nearest")
    with pytest.raises(bacc.InputError, match="weighted sums"):
        run("echo", WORDS, scheme="berrut")
    with pytest.raises(bacc.FunctionError, match="cannot be interpolated; use the scheme auto"):
        run("boxes", np.ones((9, 2)), params={"kind": "records"}, scheme="berrut")


def test_late_items_are_missing_and_never_invented():
    """In tasks of five items, of which one hangs on two workers and leaves the third free."""
    served = {"lengths": bacc.function(functions.lengths, max_batch=5)}
    with bacc.LocalCluster(3, functions=served) as cluster, bacc.Client(cluster.address) as client:
        client.compute("lengths", WORDS)
        result = client.compute("lengths", WORDS, params={"hang_on": WORDS[-1]}, deadline=3)
    missing, values = result.missing, result.values
    assert (missing[0], missing[-1]) == (False, True)
    assert (missing == ~result.exact).all()
    assert values["items"] == [None if late else w for w, late in zip(WORDS, missing, strict=True)]
    np.testing.assert_array_equal(values["length"], np.where(missing, np.nan, [*map(len, WORDS)]))


def test_the_items_of_a_lost_block_are_none():
    result = bacc.simulate(functions.lengths, WORDS, workers=2, scheme="uncoded", stragglers=[1])
    assert result.values["items"] == [None if n % 2 else word for n, word in enumerate(WORDS)]
    assert result.missing.tolist() == [False, True] * 25


@pytest.mark.parametrize("scheme", [None, "auto", "berrut", "hedged"])
def test_an_empty_batch_gives_an_empty_result(run, scheme):
    result = run("price", {"spot": np.zeros(0), "volatility": np.zeros((0, 1))}, scheme=scheme)
    assert {name: own.shape for name, own in result.values.items()} == {
        "price": (0,),
        "greeks": (0, 2),
    }
    assert (result.exact.shape, result.error_estimate, result.stop_reason) == ((0,), 0, "complete")
    assert run("raises", np.zeros((0, 3)), scheme=scheme).values.shape == (0,)
    assert run("one_number", np.zeros(0), scheme=scheme).values.shape == (0,)
    for name, x in ("echo", []), ("first", []), ("rows", FRAMES["columns"][:0]):
        assert run(name, x, scheme=scheme).values == []


def test_a_result_that_cannot_travel_is_named():
    with pytest.raises(bacc.FunctionError, match="of the function's result cannot be sent"):
        bacc.simulate(lambda texts: [{*text} for text in texts], WORDS, workers=2)


def test_a_frame_of_results_has_one_form_and_keeps_its_integers():
    def flagged(frame):
        return frame[["id"]].assign(score=0.5, note=frame["flag"].map({True: "high"}))

    frame = FRAMES["columns"]
    values = bacc.simulate(bacc.function(flagged, max_batch=2), frame, workers=2).values
    assert (values["id"].tolist(), values["note"][-1]) == (frame["id"].tolist(), "high")
    ids = pd.Series([None, 2**62 + 1], dtype="Int64")
    whole = partial(bacc.simulate, workers=1, scheme="uncoded")
    assert whole(lambda x: ids, ["a", "b"]).values == [None, 2**62 + 1]
    for result in ids, flagged(frame[:2])[["id", "score"]]:
        with pytest.raises(bacc.FunctionError, match="would round them"):
            whole(lambda x, result=result: result, [1.0, 2.0])


@pytest.mark.parametrize(
    "f",
    [
        lambda x: [pd.Series(row, dtype="f4") for row in x],
        lambda x: [bytearray(row.astype("u1")) for row in x],
        lambda x: [collections.deque(row) for row in x],
        lambda x: pd.DataFrame(x).assign(n=1),
        lambda x: pd.DataFrame(x.astype(str)),
    ],
)
def test_for_numbers_a_result_is_what_numpy_makes_of_it(f):
    x = np.arange(27.0).reshape(9, 3)
    values, expected = bacc.simulate(f, x, workers=2, scheme="auto").values, np.asarray(f(x))
    assert values.tolist() == expected.tolist()
    assert values.dtype == expected.dtype or (values.dtype.kind, expected.dtype) == ("U", object)
