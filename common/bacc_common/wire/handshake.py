"""Both sides of the handshake in which two peers find out whether they share memory."""

import math
import time
from typing import Any

from bacc_common.transport.channels import header
from bacc_common.transport.shared_memory import proof
from bacc_common.wire.tensors import address_from_message, address_to_message
from bacc_proto.memory_pb2 import IntroduceRequest, IntroduceResponse

INTRODUCE = "/bacc.v1.Memory/Introduce"
_PAUSE = 10.0  # seconds without shared memory after it has failed
_APART = 600.0  # and after it has been found not to be shared


class MemoryHandshake:
    """A caller's side of the handshake that finds out whether a server shares its memory."""

    def __init__(self) -> None:
        self.challenge: proof.Challenge | None = None
        """The server's challenge, if its memory is shared."""
        self._due = -math.inf

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The metadata that proves shared memory, for the calls that may use it."""
        return ((proof.HEADER, self.challenge.answer),) if self.challenge else ()

    def request(self) -> bytes | None:
        """Return the serialised request that opens a handshake, or None if none is due."""
        if time.monotonic() < self._due or (own := proof.challenge_for_peers()) is None:
            return None
        self._due = time.monotonic() + _PAUSE
        return IntroduceRequest(challenge=address_to_message(own.address)).SerializeToString()

    def conclude(self, frame: bytes) -> None:
        response, own = IntroduceResponse.FromString(frame), proof.own_challenge()
        shared = own is not None and response.answer == own.answer
        address = address_from_message(response.challenge)
        if shared and (answer := proof.answer(address)):
            self.challenge, self._due = proof.Challenge(address, answer), math.inf
        else:
            self._due = time.monotonic() + _APART

    def suspend(self) -> None:
        """Stop sharing memory for a while: the server may have restarted, or be short of files."""
        self.challenge, self._due = None, time.monotonic() + _PAUSE


class MemoryService:
    """The server's side of the handshake that memory.proto describes."""

    async def introduce(self, request: IntroduceRequest, context: Any) -> IntroduceResponse:
        own = proof.challenge_for_peers()
        if own and (answer := proof.answer(address_from_message(request.challenge))):
            return IntroduceResponse(answer=answer, challenge=address_to_message(own.address))
        return IntroduceResponse()


def is_proven(context: Any) -> bool:
    """Return whether a caller has proved that it can read this process's shared memory."""
    return proof.is_answer(header(context, proof.HEADER))
