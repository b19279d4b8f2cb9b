"""Pickling functions for this program's own child processes, or for an executor's."""

import io
from typing import Any

from bacc_worker.functions.torch_graphs import reduce_graph


def pickled(value: object) -> bytes:
    """Pickle a value for `pickle.loads`, even if it holds lambdas or PyTorch's recorded graphs."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            return reduce_graph(value) or super().reducer_override(value)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()
