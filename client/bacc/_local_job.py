"""What `simulate` and `coded_map` share: a job whose function and scheduler are in this process."""

from collections.abc import Callable
from typing import Any

from bacc._connection.blocking import run_blocking
from bacc._connection.values import deliver
from bacc_common.batch.packing import pack_input, tensor_types
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_master.jobs.cutting import check_for, needs_check, run_checked
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.items import Items
from bacc_master.jobs.neighbours import Verdicts
from bacc_master.jobs.preparing import prepare
from bacc_worker.functions import Function


class LocalJob:
    """A job in this process. It prepares the input, checks the cut and converts the result."""

    def __init__(self, function: Function, x: Any, workers: int, options: Options) -> None:
        self._rules, self._x = function.rules, x
        self._data = prepare(
            pack_input(x),
            workers,
            options,
            function.rules,
            affine=function.is_affine,
            tensor_types=tensor_types(x),
        )
        self.params = {**options.params, **self._data.constants}
        """The keyword arguments for every call of the function."""

    def complete(
        self, run: Callable[[Items | Inputs], Result], verdicts: Verdicts, began: float
    ) -> Result:
        """Have `run` compute the input. `verdicts` are those of the function's earlier jobs."""
        data, check = self._data, None
        if needs_check(data, self._rules):
            check = check_for(data, "", self.params, verdicts)

        async def blocking(own: Items | Inputs) -> Result:
            return run(own)

        result = run_blocking(run_checked(data, check, blocking))
        return deliver(result, self._x, data.is_numeric, began)
