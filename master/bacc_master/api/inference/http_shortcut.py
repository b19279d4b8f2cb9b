"""The fast path for a small HTTP request that is like an earlier one that was merged.

It has the same plan, limits and queue as the general path through `InferenceCall`, but runs in two
plain callbacks, since coroutines would add half to its cost. Any other request takes the general
path.
"""

from functools import partial
from typing import Any

from bacc_common.errors import BaccError
from bacc_common.service.limits import Reservation
from bacc_master.api.counting import outcome_of
from bacc_master.api.inference.calls import Inference
from bacc_master.api.inference.http_connection import HttpRequest
from bacc_master.api.inference.http_inputs import read_small
from bacc_master.api.inference.http_responses import (
    error_response,
    response_head,
    send_error,
    send_outputs,
    small_response,
)
from bacc_master.api.inference.models import Model
from bacc_master.api.inference.outputs import INLINE_BYTES, outputs_in_turn, outputs_of
from bacc_master.api.inference.plans import Merged, Plan
from bacc_master.scheduler.requests import Answer, Request


def take_shortcut(shared: Inference, request: HttpRequest, name: str, version: str) -> bool:
    """Put a request in its merge queue and return True, or leave it untouched and return False."""
    try:
        model = shared.models.find(name, version)
        if not model.group.merges or (small := read_small(request, model)) is None:
            return False
        plan, identity, data = small
        columns = plan.columns(data)
    except Exception:  # which the long way reports, after all of its checks
        return False
    merged = plan.merged.get(plan.form(columns))
    if merged is None or plan.settings.timeout or not merged.queue_handle.suits(request.arrived):
        return False
    waiting = _Waiting(shared, request, model, plan, merged, identity)
    shared.count_bytes(size := len(request.chunks[0]), "received")
    try:
        waiting.reservation.start_job(may_merge=True)
        waiting.reservation.reserve(size)
        plan.admit(waiting.reservation, size if plan.texts else 0, shared.limits)
        waiting.ticket = merged.queue_handle.enter(merged.fields(columns), request.arrived, waiting)
        request.on_hang_up = waiting.cancel
    except Exception as error:
        waiting.fail(error)
    return True


class _Waiting:
    """A request that waits in its merge queue. It stands in for the future that the queue sets."""

    __slots__ = (
        "_identity", "_merged", "_model", "_plan", "_request", "_shared", "reservation", "ticket",
    )  # fmt: skip
    ticket: Request | None

    def __init__(
        self,
        shared: Inference,
        request: HttpRequest,
        model: Model,
        plan: Plan,
        merged: Merged,
        identity: str,
    ) -> None:
        self._shared, self._request, self._model, self._plan = shared, request, model, plan
        self._merged, self._identity = merged, identity
        self.reservation, self.ticket = Reservation(shared.usage), None

    def done(self) -> bool:
        return self.ticket is None

    def set_result(self, outcome: Answer | BaccError) -> None:
        """Send the response at once if it is small, or else have the connection's task send it."""
        ticket, self.ticket = self.ticket, None
        assert ticket is not None
        try:
            answer = self._merged.queue_handle.leave(ticket, outcome, self.reservation)
            small = None
            if answer.nbytes <= INLINE_BYTES:
                outputs = outputs_of(
                    answer.values, self._plan.description, self._model.output_types
                )
                small = small_response(self._head(answer), outputs, self._plan.description)
        except Exception as error:  # which must not reach the other requests of the call
            self.fail(error)
            return
        if small:
            self._end("complete")
            self._shared.count_bytes(len(small[1]), "sent")
            if answer.call_rows == ticket.rows:
                self._request.finish(200, *small)
            else:  # with no system call between them, a call's responses are made a tenth faster
                self._shared.loop.call_soon(self._request.finish, 200, *small)
        else:
            self._request.hand_over(partial(self._send_large, answer))

    def fail(self, error: Exception) -> None:
        self._end(outcome_of(error))
        self._request.finish(*error_response(error))

    def cancel(self) -> None:
        ticket, self.ticket = self.ticket, None
        if ticket:
            self._merged.queue_handle.cancel(ticket)
        self._end("cancelled")

    async def _send_large(self, answer: Answer) -> None:
        asked, shared = self._plan.description, self._shared
        try:
            outputs = await outputs_in_turn(answer.values, asked, self._model.output_types)
            head = self._head(answer)
            shared.count_bytes(
                await send_outputs(self._request, head, outputs, asked, self.reservation), "sent"
            )
        except Exception as error:
            self._end(outcome_of(error))
            await send_error(self._request, error)
        else:
            self._end("complete")

    def _head(self, answer: Answer) -> dict[str, Any]:
        group, parameters = self._model.group, self._merged.report(answer)
        return response_head(group.name, group.version, self._identity, parameters)

    def _end(self, outcome: str) -> None:
        self._request.on_hang_up = None
        self.reservation.release()
        self._shared.metrics.jobs.add(1, self._model.group.name, outcome)
