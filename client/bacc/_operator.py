"""A stored matrix as a SciPy `LinearOperator`, whose products are jobs on the cluster."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bacc._connection.blocking import run_blocking
from bacc._connection.session import Session
from bacc_common.batch.arrays import Array, float_type
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_proto.dataset_pb2 import DatasetReference

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def linear_operator(session: Session, name: str) -> "LinearOperator":
    """Make an operator that is tied to the dataset's present version."""
    try:
        from scipy.sparse.linalg import LinearOperator
    except ImportError:
        raise InputError("as_operator needs SciPy: pip install scipy") from None
    info = run_blocking(session.describe(name))
    forms = datasets.forms_of(info)
    dtype, shape = forms.get(datasets.ITEMS, (np.dtype(float), ()))
    if len(shape) != 2:
        raise InputError(f"the dataset {name} is not a matrix, with a vector for each item")

    if info.scheme not in datasets.EXACT_SCHEMES:
        raise InputError(
            f"{info.scheme} gives only approximate products, which would mislead a solver; "
            f"put {name} with the parity scheme"
        )

    def times(v: Array, transposed: bool = False) -> Array:
        if np.iscomplexobj(v):
            return times(v.real, transposed) + 1j * times(v.imag, transposed)
        data = DatasetReference(
            name=name,
            id=info.id,
            edition=info.edition,
            stamp=info.stamp,
            transposed=transposed,
        )
        params = {"v": np.asarray(v, float_type(dtype))}
        result = run_blocking(session.compute("dot", data, {"params": params}))
        values: Array = result.values
        values[result.missing] = 0
        return values

    adjoint = partial(times, transposed=True)
    return LinearOperator(
        shape, matvec=times, matmat=times, rmatvec=adjoint, rmatmat=adjoint, dtype=float_type(dtype)
    )
