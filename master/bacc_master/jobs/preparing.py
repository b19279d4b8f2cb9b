"""Choosing a job's scheme, and checking and arranging its input for that scheme."""

from collections.abc import Mapping
from dataclasses import replace

from bacc_common.batch.batching_rules import NO_RULES, BatchingRules
from bacc_common.batch.checks import check_choice
from bacc_common.batch.dataframes import numbers_of
from bacc_common.batch.fields import Fields, called, each, is_empty
from bacc_common.batch.packed import PackedList, Unmixable
from bacc_common.batch.result import AUTO
from bacc_common.codes.options import Options
from bacc_common.codes.schemes import SCHEMES
from bacc_common.codes.schemes.baselines import Uncoded
from bacc_common.errors import InputError
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.items import Items, as_auto
from bacc_master.jobs.whole import WholeRequest

_ITEMS = {"TEXT": "text", "BYTES": "bytes", "VALUES": "not an array of equally shaped numbers"}
_FRAME = "a DataFrame that cannot become an array of numbers"
_NAMES = [AUTO, *SCHEMES]


def prepare(
    x: Fields,
    workers: int,
    options: Options,
    rules: BatchingRules = NO_RULES,
    *,
    affine: bool = False,
    tensor_types: Mapping[str, str] | None = None,
) -> Items | Inputs:
    """Choose the scheme, and check and arrange the input.

    This can be slow, and may run in any thread.
    """
    check_choice("scheme", options.scheme or AUTO, _NAMES)
    x, constants, is_whole = rules.separate(x)
    data: Items | Inputs
    if is_whole:
        _refuse_mixing(options, "the function needs each request whole, as with split=False")
    if is_whole or is_empty(x):
        data = WholeRequest(x, as_auto(options))
    else:
        x, options = _with_scheme(x, options, rules)
        is_auto = options.scheme == AUTO
        data = Items(x, options) if is_auto else Inputs(x, workers, options, affine=affine)
    data.constants = constants
    if tensor_types and not data.info.as_floats:
        data.info = data.info._replace(tensor_types=tensor_types)
    return data


def _with_scheme(x: Fields, options: Options, rules: BatchingRules) -> tuple[Fields, Options]:
    """Name a job's scheme, and convert its DataFrames to arrays if that scheme mixes items."""
    asked = replace(options, scheme=options.scheme_for_numbers)
    if not _how_mixed(asked):
        return x, asked
    numbers = x if rules.frame else each(numbers_of, x)
    if not (reason := _why_unmixable(numbers)):
        return numbers, asked
    _refuse_mixing(options, reason)
    return x, replace(options, scheme=AUTO)


def _why_unmixable(x: Fields) -> str | None:
    for name, column in x.items():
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
