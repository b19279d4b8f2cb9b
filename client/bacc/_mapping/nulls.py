"""Giving nulls among numbers to a function as NaN, without changing any other row."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bacc._files.contents import is_numeric, with_nan
from bacc._files.output.forms import entries_of, stacked
from bacc._mapping.sending import PartSender
from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import bare_or_dict, each, fields_of
from bacc_common.batch.lists import join_lists, pack_list
from bacc_common.batch.result import Result
from bacc_common.errors import BaccError, FunctionError, InputError


def rows_with(flags: Array) -> Array:
    """Return whether each row of an array of booleans has a true entry."""
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


@dataclass
class NullSender(PartSender):
    """A `PartSender` for items with nulls, which it replaces by NaN.

    Integers cannot be NaN, so rows with a null integer are sent as floats, in a separate job. In
    the results, NaN for a null becomes null again, and other values get the output's usual type.
    """

    _types: dict[str, np.dtype[Any]] = field(default_factory=dict)
    """The type of each output, for rows without a null."""

    def send(self, items: Any) -> Result | BaccError:
        masked = [own for own in fields_of(items).values() if np.ma.is_masked(own)]
        flags = [rows_with(own.mask) for own in masked if own.dtype.kind != "f"]
        if not flags or (is_apart := np.any(flags, axis=0)).all():
            return self._sent(items)
        groups, results = [np.flatnonzero(~is_apart), np.flatnonzero(is_apart)], []
        for rows in groups:
            some = bare_or_dict(each(partial(_taken, rows), fields_of(items)))
            if not isinstance(outcome := self._sent(some), Result):
                return outcome
            results.append(outcome)
        whole, others = (result.values for result in results)
        if whole.keys() != others.keys():
            return FunctionError("the function's outputs have other names for a row with a null")
        order = np.argsort(np.concatenate(groups))
        numeric = is_numeric(items)
        values = {name: _joined(whole[name], others[name], numeric)[order] for name in whole}
        return replace(results[0], values=values)

    def _sent(self, items: Any) -> Result | BaccError:
        try:
            filled = bare_or_dict(each(with_nan, fields_of(items)))
        except InputError as error:
            return error
        if not isinstance(result := super().send(filled), Result):
            return result
        given, outputs = fields_of(items), dict(result.values)
        masked, numeric = [own for own in given.values() if np.ma.is_masked(own)], is_numeric(items)
        if all(own.dtype.kind == "f" for own in masked):
            self._types = {name: stacked(own[:1], numeric).dtype for name, own in outputs.items()}
        elif "" not in self._types and getattr(outputs.get(""), "shape", ())[1:] == (
            len(self._types),
        ):
            # With floats for its booleans, a returned DataFrame has passed for one array.
            outputs = dict(zip(self._types, outputs[""].T, strict=True))
        for name, output in outputs.items() if masked else ():
            if (floats := stacked(output, numeric)).dtype.kind == "f" and np.ma.count(floats):
                usual = self._types.get(name, getattr(given.get(name), "dtype", floats.dtype))
                outputs[name] = _narrowed(_with_nulls(floats, given.get(name), masked), usual)
        return replace(result, values=outputs)


def _with_nulls(output: Array, namesake: Any, masked: list[Any]) -> Array:
    """Mask an output's NaN where the input of its name has a null, or else where its row has."""
    if getattr(namesake, "shape", None) == output.shape:
        may_be_null: Any = np.ma.getmaskarray(namesake)
    else:
        may_be_null = np.any([rows_with(own.mask) for own in masked], axis=0)
    return np.ma.array(output, mask=(np.ma.filled(np.isnan(output), False).T & may_be_null.T).T)


@np.errstate(invalid="ignore")
def _narrowed(floats: Any, usual: np.dtype[Any]) -> Any:
    """Convert masked floats to an output's usual type, if that changes none of them."""
    known = floats.compressed()
    fits = usual.kind in "biuf" and np.array_equal(known.astype(usual), known)
    return floats.astype(usual) if fits else floats


def _taken(rows: Array, column: Any) -> Any:
    return [column[row] for row in rows.tolist()] if isinstance(column, list) else column[rows]


def _joined(first: Any, second: Any, numeric_input: bool) -> Any:
    if isinstance(second, np.ndarray):
        usual = stacked(first, numeric_input)
        if (usual.dtype.kind, usual.shape[1:]) == (second.dtype.kind, second.shape[1:]):
            return np.ma.concatenate([usual, second])
    return join_lists([pack_list(entries_of(own), "") for own in (first, second)])
