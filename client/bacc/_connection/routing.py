"""Load balancing and failover: which master gets a call, and which gets it next if that fails."""

import itertools
import math
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bacc._connection.failure_detector import FailureDetector, Master, WatchedCall
from bacc_common.errors import (
    BaccError,
    DeadlineError,
    DeclinedError,
    InputError,
    UnavailableError,
    UnknownFunctionError,
    as_public,
)
from bacc_common.transport.access import Access
from bacc_common.transport.channels import MAY_DECLINE
from bacc_common.transport.masters import Endpoint, Resolver

# All in seconds.
_LOOK_UP = 2.0
_PATIENCE = 0.5  # with a silent master, while another answers
_LEAST_PATIENCE = 0.05
_SMALL_BYTES = 2**17  # a transfer below this keeps no answer waiting
_BYTES_PER_SECOND = 5e7  # at which a transfer may keep a master's answers waiting


class Masters:
    """The masters that a client knows, kept up to date by DNS look-ups in the background."""

    def __init__(self, addresses: str, access: Access) -> None:
        self.access, self.closed = access, False
        self._resolver = Resolver(addresses)
        self._known: dict[Endpoint, Master] = {}
        self._lock = threading.Lock()
        self._turns = itertools.count(random.randrange(2**16))
        self._looked_up = -math.inf
        self._looking = False
        self.all: list[Master] = []
        self._update()
        self.detector = FailureDetector(lambda: self.all)

    @property
    def may_be_several(self) -> bool:
        return len(self.all) > 1 or bool(self._resolver.names)

    def choose(self, tried: list[Master]) -> Master | None:
        """Pick the next master round-robin, preferring healthy ones and skipping those `tried`."""
        if (
            self._resolver.names
            and not self._looking
            and time.monotonic() > self._looked_up + _LOOK_UP
        ):
            self._looking = True
            threading.Thread(target=self._look_up, name="bacc-look-up", daemon=True).start()
        left = [master for master in self.all if master not in tried]
        left = [master for master in left if not master.down] or left
        if left:
            return left[next(self._turns) % len(left)]
        # All that are known may have been replaced while this client was idle.
        names = {*map(Endpoint, self._resolver.names)} - {master.endpoint for master in tried}
        return Master(min(names), self.access) if names else None

    def close(self) -> None:
        self.closed = True
        self.detector.close()
        with self._lock:
            for master in self._known.values():
                master.link.close()

    def _look_up(self) -> None:
        try:
            self._resolver.look_up()
            self._update()
        finally:
            self._looked_up, self._looking = time.monotonic(), False

    def _update(self) -> None:
        """Update the known masters from the resolver.

        A master that has gone keeps its channel for as long as a call still uses it.
        """
        with self._lock:
            self._known = {
                endpoint: self._known.get(endpoint) or Master(endpoint, self.access)
                for endpoint in self._resolver.endpoints
            }
            self.all = [*self._known.values()]


class CallRoute:
    """The failover state of one request, which moves on to another master if one is unavailable.

    A master that has only just started may decline. If no other serves, those that declined get a
    second turn, beginning with the one that has the most workers. `size` is the request's bytes.

    Every call to a master is made in this loop:

        while route.advance():
            with route.attempt():
                ...  # a call on route.master.link
    """

    def __init__(self, masters: Masters, size: int = 0, *, blocking: bool = True) -> None:
        self._masters, self.blocking = masters, blocking
        self.ends = math.inf
        """The request's deadline, on the monotonic clock."""
        self._allowance = size / _BYTES_PER_SECOND if size >= _SMALL_BYTES else 0.0
        self._tried: list[Master] = []
        self._decliners: dict[Master, int] = {}
        """The masters that are owed a second turn, and how many workers each has reported."""
        self._watched: WatchedCall | None = None
        self._next = masters.choose([])
        self._cancel: Callable[[], object] | None = None
        self._is_cancelled = False
        self.failure: type[BaccError] | None = None
        """The class of the latest attempt's error, before it was converted to a public class."""
        self.master: Master
        self.metadata = masters.access.metadata

    @property
    def has_moved(self) -> bool:
        return len(self._tried) > 1

    @property
    def goes_on(self) -> bool:
        """Whether the latest attempt has failed, and another attempt will follow."""
        return self._next is not None

    def advance(self) -> bool:
        """Select the master for the next attempt, or return False if the request is done."""
        if self._next is None:
            return False
        self.master, self._next = self._next, None
        self._tried.append(self.master)
        self.metadata = self._masters.access.metadata
        if len(self._masters.all) > 1 and self._tried.count(self.master) == 1:
            self.metadata += (MAY_DECLINE,)
        return True

    @property
    def note_activity(self) -> Callable[[], None]:
        return self.master.note_activity

    def settle(self) -> None:
        """Forget earlier failures after a success, so that those masters may be tried again."""
        self._tried, self._decliners = [self.master], {}

    def watch(self, cancel: Callable[[], object]) -> None:
        """Arrange for `cancel` to be called if the current master turns out to be frozen."""
        self._stop_watching()
        self._cancel = cancel
        if self._is_cancelled:
            cancel()
        if self.ends < math.inf or self._masters.may_be_several:
            patience = max(min(_PATIENCE, (self.ends - time.monotonic()) / 4), _LEAST_PATIENCE)
            # The masters may only be slow, and each move starts the job afresh.
            patience *= 3 ** (len(self._tried) - 1)
            self._watched = WatchedCall(self.master, cancel, self.ends, patience, self._allowance)
            self._masters.detector.add(self._watched)

    def cancel(self) -> None:
        """Cancel the request. This is safe from any thread."""
        self._is_cancelled = True
        if cancel := self._cancel:
            cancel()

    @contextmanager
    def unwatched(self) -> Iterator[None]:
        """Pause the detection of a frozen master while the caller handles a result.

        The remaining responses may have arrived already, so the master's silence means nothing
        then.
        """
        if watched := self._watched:
            self._masters.detector.discard(watched)
        yield
        if watched and watched.verdict is None:
            watched.began = time.monotonic()
            self._masters.detector.add(watched)

    @property
    def gave_up(self) -> bool:
        """Whether the current attempt was cancelled because its master went silent."""
        return self._watched is not None and self._watched.verdict is not None

    @contextmanager
    def attempt(self, *, moving: bool = True) -> Iterator[None]:
        """Wrap one attempt, and translate gRPC's errors to bacc's.

        If `moving`, an error is suppressed when `advance` has another master to try.
        """
        if self._masters.closed:
            raise InputError("this client is closed")
        try:
            with self.master.link.explaining():
                yield
        except BaccError as failure:
            error = self._explain(failure)
            self.failure = type(error)
            if self._another_may_serve(error) and not (self._masters.closed or self._is_cancelled):
                self._move_on(error)
            if not (moving and self.goes_on):
                raise as_public(error) from error.__cause__
        finally:
            self._stop_watching()

    async def ask(self, method: str, request: bytes = b"") -> bytes:
        """Make a short unary call, and wait for its response."""
        while self.advance():
            with self.attempt():
                response = await self.master.link.ask(method, request, self)
        return response

    def _stop_watching(self) -> None:
        self._cancel = None
        if self._watched:
            self._masters.detector.discard(self._watched)
            self._watched = None

    def _explain(self, failure: BaccError) -> BaccError:
        peer = self.master.link.peer
        if self._watched and self._watched.verdict == "overdue":
            return DeadlineError(f"{peer} was silent when the deadline ran out")
        return UnavailableError(f"{peer} has stopped answering") if self.gave_up else failure

    def _another_may_serve(self, error: BaccError) -> bool:
        """Return whether another master may serve a request that has failed with this error.

        A master on its second turn may refuse a valid job, because it still lacks workers.
        """
        if isinstance(error, InputError | UnknownFunctionError):
            return self._tried.count(self.master) > 1 and bool(self._decliners)
        return isinstance(error, UnavailableError)

    def _move_on(self, error: BaccError) -> None:
        master = self.master
        master.down = len(self._masters.all) > 1
        if self._tried.count(master) == 1:
            if isinstance(error, DeclinedError):
                self._decliners[master] = error.workers
            elif self.gave_up:  # it may only have been slow, and may be all there is in the end
                self._decliners[master] = 0
        if time.monotonic() < self.ends:
            self._next = self._masters.choose(self._tried)
            if self._next is None and self._decliners:
                self._next = max(reversed(self._decliners), key=self._decliners.__getitem__)
                del self._decliners[self._next]
