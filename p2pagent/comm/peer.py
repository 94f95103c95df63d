"""The life cycle that every agent has, whatever it computes: links, limits, outcome and exit."""

import math
from abc import ABC, abstractmethod

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm import Message
from p2pagent.comm.interface import Event, Outcome, Output, Progress
from p2pagent.comm.neighborhood import Neighborhood
from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.errors import ProtocolError, TrainingError

# A ProtocolError outside a neighbor's message is about this agent's numbers, too large to send.
BREAKDOWNS = (TrainingError, ProtocolError, np.linalg.LinAlgError)


class Peer(ABC):
    """The shared part of a `StateMachine`. `incarnation` is 32 bits that are new at each start."""

    frame_limit: int

    def __init__(self, network: Network, name: str, incarnation: int) -> None:
        self._network, self.name = network, name
        self._neighborhood = Neighborhood(network, name, incarnation)
        self.outcome: Outcome | None = None
        self._now, self._leave_at = 0.0, math.inf
        # When it ends as `limit`, and until when it begins new work. A driver whose start and
        # steps take time brings them forward.
        self.cutoff = self.work_until = network.training.max_seconds or math.inf

    @property
    def finished(self) -> bool:
        return self.outcome is not None and (
            self._now >= min(self._leave_at, self.cutoff) or not self._is_awaited()
        )

    def follow(self, earlier: "Peer", position: int) -> None:
        """Take over the links of an earlier job, which ends. Call it first."""
        self._neighborhood.take_over(earlier._neighborhood, position, earlier._now)

    @property
    def latest_position(self) -> int:
        """The highest that a neighbor has named for its job."""
        return self._neighborhood.latest_position

    def connected(self, neighbor: str, now: float) -> None:
        self._neighborhood.connected(neighbor)

    def disconnected(self, neighbor: str, now: float) -> None:
        if now >= self.cutoff:  # A neighbor that leaves at the same limit is not missing.
            self._end(self.out_of_time())
        self._neighborhood.disconnected(neighbor, now)

    def stop(self) -> None:
        self._end(Outcome("stopped", "a signal or a request ended it", 3, self._absent()))
        self._leave_at = 0.0

    @np.errstate(all="ignore")  # Overflow is caught where it matters, and ends the run as failed.
    def receive(self, neighbor: str, frame: bytes, now: float) -> None:
        self._now = now
        delivery = self._neighborhood.receive(neighbor, frame, now)
        try:
            self._pass_on_changes()
            if delivery.opened:
                self._opened(neighbor)
            try:
                for message in delivery.messages:
                    self._take(neighbor, message)
            except ProtocolError as error:
                self._neighborhood.reject(neighbor, error, now)
        except BREAKDOWNS as error:
            self._fail(error)

    @np.errstate(all="ignore")
    def poll(self, now: float) -> Output:
        self._now, neighborhood, stepped = now, self._neighborhood, False
        try:
            agreed = neighborhood.take_agreed(now)
            neighborhood.expire(now)
            self._pass_on_changes()
            for neighbor in agreed:
                self._opened(neighbor)
            if neighborhood.mismatch is not None:
                self._end(Outcome("failed", neighborhood.mismatch, 2, self._absent()))
            elif now >= self.cutoff:
                self._end(self.out_of_time())
            elif self.outcome is None and now < self.work_until:
                stepped = self._work()
        except BREAKDOWNS as error:
            self._fail(error)
        frames = neighborhood.flush(now)
        own = self._leave_at if self.outcome or now >= self.work_until else self._deadline()
        deadline = min(neighborhood.deadline, own, self.cutoff)
        return Output(frames, neighborhood.take_events(), deadline, stepped)

    def _pass_on_changes(self) -> None:
        for neighbor in self._neighborhood.take_changes():
            if self.outcome is None:
                self._link_changed(neighbor)

    def _absent(self) -> tuple[str, ...]:
        return tuple(self._neighborhood.having("unseen", "away", "lost"))

    def out_of_time(self) -> Outcome:
        limit, absent = self._network.training.max_seconds, self._absent()
        waiting = f" while waiting for {listed(absent)}" if absent else ""
        return Outcome("limit", f"training.max_seconds ({limit:g}) ran out{waiting}", 3, absent)

    def _end(self, outcome: Outcome, *, linger: bool = False) -> None:
        """The first outcome counts. With `linger`, neighbors get one timeout to hear of it."""
        if self.outcome is None:
            self.outcome = outcome
            self._leave_at = self._now + linger * self._network.links.timeout_seconds
            text = f"{outcome.status}: {outcome.reason}"
            self._neighborhood.report(Event("done", text, warning=outcome.exit_code != 0))

    @property
    @abstractmethod
    def vector(self) -> Floats: ...

    @abstractmethod
    def progress(self) -> Progress: ...

    @abstractmethod
    def _opened(self, neighbor: str) -> None:
        """A session with this neighbor has begun."""

    @abstractmethod
    def _take(self, neighbor: str, message: Message) -> None:
        """Raises ProtocolError, which ends the session."""

    @abstractmethod
    def _link_changed(self, neighbor: str) -> None: ...

    @abstractmethod
    def _work(self) -> bool:
        """Do what is due. Returns whether that took a gradient step."""

    @abstractmethod
    def _deadline(self) -> float:
        """When `_work` is due next."""

    @abstractmethod
    def _fail(self, error: Exception) -> None: ...

    @abstractmethod
    def _is_awaited(self) -> bool:
        """Whether a neighbor has yet to hear of the outcome."""
