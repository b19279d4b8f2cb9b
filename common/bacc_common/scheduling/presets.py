"""Preparing a job's input and choosing its scheduling policy, from its options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from bacc_common.data.batch import Batch, called, each, fields_of, is_empty
from bacc_common.data.checks import check_choice
from bacc_common.data.dataframes import numbers_of
from bacc_common.data.packed import PackedList, Unmixable
from bacc_common.data.traits import NO_TRAITS, Traits
from bacc_common.errors import InputError
from bacc_common.job.inputs import Inputs
from bacc_common.job.item_replies import ItemReplies
from bacc_common.job.items import Items, as_auto
from bacc_common.job.job import Job
from bacc_common.job.options import Options
from bacc_common.job.result import AUTO
from bacc_common.job.share_replies import CodedReplies
from bacc_common.job.whole import WholeReply, WholeRequest
from bacc_common.scheduling.policy import Policy
from bacc_common.scheduling.shares import SharePolicy
from bacc_common.scheduling.slices import SlicePolicy
from bacc_common.scheduling.sources import Terms
from bacc_common.scheduling.workers import Worker, place, relieve
from bacc_common.schemes import SCHEMES
from bacc_common.schemes.baselines import Uncoded

_ITEMS = {"TEXT": "text", "BYTES": "bytes", "VALUES": "not an array of equally shaped numbers"}
_FRAME = "a DataFrame that cannot become an array of numbers"
_NAMES = [AUTO, *SCHEMES]


def prepare(
    x: Batch,
    workers: int,
    options: Options,
    traits: Traits = NO_TRAITS,
    *,
    affine: bool = False,
    tensor_types: Mapping[str, str] | None = None,
) -> Items | Inputs:
    """Choose the scheme, and check and arrange the input.

    This can be slow, and may run in any thread.
    """
    check_choice("scheme", options.scheme or AUTO, _NAMES)
    x, constants, is_whole = traits.separate(x)
    data: Items | Inputs
    if is_whole:
        _refuse_mixing(options, "the function needs each request whole, as with split=False")
    if is_whole or is_empty(x):
        data = WholeRequest(x, as_auto(options))
    else:
        x, options = _with_scheme(x, options, traits)
        is_auto = options.scheme == AUTO
        data = Items(x, options) if is_auto else Inputs(x, workers, options, affine=affine)
    data.constants = constants
    if tensor_types and not data.info.as_floats:
        data.info = data.info._replace(tensor_types=tensor_types)
    return data


def policy_for(
    data: Items | Inputs, terms: Terms, workers: Sequence[Worker], *, shared: bool = False
) -> Policy:
    """Build the scheduling policy for a prepared input.

    `shared` workers come and go and serve other jobs, so on them shares are cut into slices and may
    move from one worker to another.
    """
    options = data.options
    if isinstance(data, Items):
        replies = WholeReply(data) if isinstance(data, WholeRequest) else ItemReplies(data)
        return SlicePolicy(Job(replies, options, data.audited, data.check), terms)
    job = Job(CodedReplies(data, options.robust), options, data.audited, data.check)
    scheme = data.scheme
    places = place(workers, terms.function, scheme.expendable)
    if scheme.name == Uncoded.name or scheme.hedges:  # which have no second copy of a block
        places = relieve(places, scheme.blocks, terms.function, terms.arrived)
    raw = shared and isinstance(scheme, Uncoded)
    return SharePolicy(job, terms, places, sliced=shared, movable=shared or scheme.hedges, raw=raw)


def _with_scheme(x: Batch, options: Options, traits: Traits) -> tuple[Batch, Options]:
    """Name a job's scheme, and convert its DataFrames to arrays if that scheme mixes items."""
    asked = replace(options, scheme=options.scheme_for_numbers)
    if not _how_mixed(asked):
        return x, asked
    numbers = x if traits.frame else each(numbers_of, x)
    if not (reason := _why_unmixable(numbers)):
        return numbers, asked
    _refuse_mixing(options, reason)
    return x, replace(options, scheme=AUTO)


def _why_unmixable(x: Batch) -> str | None:
    for name, column in fields_of(x).items():
        if isinstance(column, Unmixable):
            items = _ITEMS[column.kind] if isinstance(column, PackedList) else _FRAME
            return f"the {called('input', name)} is {items}"
    return None


def _how_mixed(options: Options) -> str | None:
    if options.scheme in SCHEMES and not issubclass(SCHEMES[options.scheme], Uncoded):
        return f"the {options.scheme} scheme sends weighted sums of items"
    if options.fill != "none" or options.robust:
        return "fill and robust compare items as numbers"
    return None


def _refuse_mixing(options: Options, reason: str) -> None:
    if how := _how_mixed(options):
        raise InputError(f"{how}, but {reason}; use the default scheme, auto")
