"""Reading a dataset's items back, from the database."""

import math
from collections.abc import Iterator

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_common.wire.frames import Tensors, batch_fields
from bacc_master.datasets.layouts import check_has_items
from bacc_master.storage.catalogue import Catalogue

_BATCH_BYTES = 2**23


def read_responses(catalogue: Catalogue, name: str, rows: Array | None) -> Iterator[Tensors]:
    """Yield the tensors of each response to a `Read`, all from one transaction. This blocks."""
    with catalogue.database.reading() as transaction:
        version = catalogue.version_in(transaction, name)
        check_has_items(version.info)
        inputs = datasets.inputs_of(version.info)
        places = np.arange(version.count) if rows is None else np.unique(version.places_of(rows))
        is_removed = version.is_removed(places)
        if rows is not None and is_removed.any():
            row = version.rows_at(places[is_removed]).min()
            raise InputError(f"row {row} of the dataset {name} has been removed")
        places = places[~is_removed]

        def response(some: Array, numbers: Array) -> Tensors:
            fields = {
                field: version.array(transaction, array)
                .take(some)
                .reshape(-1, *version.forms[array][1][1:])
                for field, array in inputs.items()
            }
            return {"rows": numbers, **batch_fields("output", fields)}

        yield response(places[:0], np.sort(version.rows_at(places)))
        forms = map(version.forms.__getitem__, inputs.values())
        size = sum(dtype.itemsize * math.prod(shape[1:]) for dtype, shape in forms)
        for start in range(0, len(places), step := max(_BATCH_BYTES // (size + 8), 1)):
            some = places[start : start + step]
            yield response(some, version.rows_at(some))
