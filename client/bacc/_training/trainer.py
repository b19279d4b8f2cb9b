"""`Trainer`, which computes gradients on the workers for an ordinary PyTorch loop."""

import sys
import time
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, TypedDict

from google.protobuf.message import Message

from bacc._connection.bidi_call import BidiCall, BidiRoute
from bacc._connection.values import as_batch
from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_amount, check_choice, check_count, check_name
from bacc_common.codes.options import LOSSES, Options
from bacc_common.codes.schemes import RAW_SCHEMES, training_scheme
from bacc_common.errors import InputError, UnavailableError
from bacc_common.wire.frames import Received, to_frames
from bacc_common.wire.messages import options_to_message
from bacc_common.wire.params import encode_params
from bacc_common.wire.peers import check_version
from bacc_proto.master_pb2 import TrainRequest, TrainResponse, TrainSetup
from bacc_proto.training_pb2 import Recipe
from bacc_worker.training.batches import batch_groups, steps_per_epoch

if TYPE_CHECKING:
    import torch

_RETRY = 0.5
DEFAULTS = {"loss": "softmax", "batch_size": 32, "seed": 0, "outage": 30.0}
_JOB_OPTIONS = "scheme", "blocks", "arrange", "wait_for", "deadline"


class TrainerOptions(TypedDict, total=False):
    """The keyword arguments of `Client.trainer`. None means the default."""

    loss: str | None
    batch_size: int | None
    scheme: str | None
    arrange: str | None
    workers: int | None
    blocks: int | None
    wait_for: int | None
    deadline: float | None
    params: Mapping[str, Any] | None
    seed: int | None
    outage: float | None


class Trainer:
    """A training run whose gradients are computed by the workers, for your own PyTorch loop.

    Get one from `Client.trainer`, which lists the options and has an example. In your loop,
    `Trainer.backward` takes the place of the forward pass and `loss.backward()`. Use the trainer in
    a `with` block, or call `close`.

    Attributes:
        step: The number of the next step, from 0. Save it with a checkpoint, and set it to resume.
        steps_per_epoch: The number of steps in one pass over the training set.
        workers: The number of shares of the training set, one for each worker.
        responded: The numbers of the shares whose replies made up the latest gradient.
    """

    step: int
    steps_per_epoch: int
    workers: int
    responded: tuple[int, ...]

    def __init__(
        self,
        route: BidiRoute,
        name: str,
        model: "torch.nn.Module",
        x: Any,
        y: Any,
        keywords: TrainerOptions,
    ) -> None:
        torch = sys.modules.get("torch")
        if torch is None or not isinstance(model, torch.nn.Module):
            raise InputError(f"the model must be a torch.nn.Module, not {model!r:.80}")
        from bacc_worker.training.original import OriginalModel

        given: dict[str, Any] = DEFAULTS | {k: v for k, v in keywords.items() if v is not None}
        if unknown := [key for key in given if key not in TrainerOptions.__annotations__]:
            raise InputError(f"unknown option {unknown[0]!r}; see help(bacc.Client.trainer)")
        check_choice("loss", loss := given["loss"], LOSSES)
        options = Options.of({key: given.get(key) for key in _JOB_OPTIONS})
        inputs, targets = as_batch(x), as_batch(y, "targets")
        self._original = OriginalModel(model, inputs)
        if loss == "mse":
            self._original.check_targets(targets)
        recipe = Recipe(
            model=check_name("model", name),
            typed_params=encode_params(given["params"]) if given.get("params") else None,
            layout=self._original.layout,
            class_numbers=_names_classes(targets),
            largest_integer=self._original.largest_integer,
            loss=loss,
            batch_size=check_count("batch_size", given["batch_size"]),
            seed=check_count("seed", given["seed"], least=0),
        )
        self._setup = TrainSetup(
            recipe=recipe,
            options=options_to_message(options),
            workers=check_count("workers", given["workers"]) if "workers" in given else None,
        )
        self._route, self._outage = route, check_amount("outage", given["outage"])
        self._model = model
        self._data = {"inputs": inputs, "targets": targets}
        self._mixes = training_scheme(options) not in RAW_SCHEMES
        self._stream: BidiCall[TrainResponse] | None = None
        self._closed = False
        self.step, self.responded = 0, ()
        if vacant := self._open().count(""):
            message = f"no worker holds {vacant} of the {self.workers} shares; they count as lost"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def backward(self) -> float:
        """Compute the gradient of the next batch, and add it to each parameter's `.grad`.

        It then increments `step`. As in plain PyTorch, call `optimiser.zero_grad()` before it and
        `optimiser.step()` after it.

        Returns:
            The batch's loss, as a float.

        Raises:
            DeadlineError: No worker replied before the step's deadline. You can try again.
            FunctionError: The model raised an exception on the workers.
            UnavailableError: For `outage` seconds, the cluster has been unavailable, or has had too
                few workers for an exact gradient.
            LimitError: The cluster is overloaded.
            InputError: The workers' model does not match yours, or the trainer is closed.
        """
        from bacc_worker.training.state import pack

        if self._closed:
            raise InputError("this trainer is closed")
        step = self._original.describe_step(check_count("step", self.step, least=0), self._mixes)
        response = self._ask_with_retries(TrainRequest(step=step), {"state": pack(self._model)})
        loss = self._original.accept(response["gradient"], self.samples())
        self.responded = tuple(response.head.report.responded)
        self.step += 1
        return loss

    def samples(self) -> Array:
        """Tell which samples the next step will train on.

        Returns:
            An array of indices into the training set, with one row for each block.
        """
        recipe = self._setup.recipe
        groups = batch_groups(
            self._index.shape[1],
            recipe.batch_size,
            recipe.seed,
            self.step,
            self._original.pairs_last,
        )
        return self._index[:, groups]

    def close(self) -> None:
        """End the run, and free the training set on the master and the workers."""
        self._closed = True
        self._drop_stream()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _open(self) -> list[str]:
        """Send the training set, and return the name of the worker that holds each share."""
        self._stream, response = self._route.open(
            TrainResponse,
            lambda call: call.ask(to_frames(TrainRequest(setup=self._setup), self._data)),
        )
        check_version("the master", response.head.report.bacc_version)
        self._index = response["index"]
        # After an outage the run must be coded as before, whoever is there by then.
        self.workers = self._setup.workers = response.head.report.workers
        self.steps_per_epoch = steps_per_epoch(self._index.shape[1], self._setup.recipe.batch_size)
        return list(response.head.report.worker_names)

    def _ask_with_retries(
        self, head: Message, tensors: Mapping[str, Array]
    ) -> Received[TrainResponse]:
        """Send a request, and reconnect and retry for up to `outage` seconds of unavailability."""
        give_up = None
        while True:
            try:
                if self._stream is None:
                    self._open()
                return self._ask(head, tensors)
            except UnavailableError:
                first, give_up = give_up is None, give_up or time.monotonic() + self._outage
                if first and self._route.may_move:
                    continue
                if time.monotonic() >= give_up:
                    raise
                time.sleep(_RETRY)

    def _ask(self, head: Message, tensors: Mapping[str, Array]) -> Received[TrainResponse]:
        assert self._stream is not None
        try:
            return self._route.ask(self._stream, to_frames(head, tensors))
        except BaseException:
            self._drop_stream()  # it has ended, or its next response would be this one's
            raise

    def _drop_stream(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._stream = None


def _names_classes(y: Array) -> bool:
    """Return whether the targets are class numbers, or one-hot rows that say the same."""
    if y.dtype.kind != "f":
        return True
    return (
        y.ndim == 2
        and y.shape[1] > 1
        and bool(((y == 0) | (y == 1)).all() and (y.sum(1) == 1).all())
    )
