"""The `Train` RPC, whose stream lasts as long as its training run."""

from typing import Any

from bacc_common.errors import InputError
from bacc_common.service.limits import Reservation
from bacc_common.wire.stream import MessageStream
from bacc_master.api.state import MasterState
from bacc_master.training.training_run import TrainingRun
from bacc_proto import master_pb2 as pb


class TrainingHandlers:
    """Sets a training run up, and serves its steps."""

    def __init__(self, master: MasterState) -> None:
        self._master = master

    async def train(self, context: Any) -> None:
        stream = self._master.accept(context, pb.TrainRequest)
        with Reservation(self._master.usage) as reservation:
            request = await stream.receive(reservation.admit_input)
            if request is None or not request.head.HasField("setup"):
                raise InputError("a training stream must begin with its setup")
            master, setup = self._master, request.head.setup
            run = TrainingRun(setup, master.engine, master.registry, master.limits, master.metrics)
            with run.holding():
                index = await run.load(request["inputs"], request["targets"], reservation)
                await stream.send(pb.TrainResponse(report=run.report()), {"index": index})
                while await self._train_step(stream, run, setup.recipe.model):
                    pass

    async def _train_step(
        self, stream: MessageStream[pb.TrainRequest], run: TrainingRun, model: str
    ) -> bool:
        """Serve the next step, or return False if the client has finished."""
        with Reservation(self._master.usage) as reservation:
            request = await stream.receive(reservation.admit_input, idle=True)
            if request is None:
                return False
            with self._master.job() as job:
                job.function = model
                result = await run.step(request.head.step, request["state"], reservation)
                response = pb.TrainResponse(report=run.report(result))
                await stream.send(response, {"gradient": result.values[""]})
                job.outcome = str(result.stop_reason)
        return True
