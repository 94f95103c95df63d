"""A meeting: a job of sums alone, which ends with a decision that all agents share.

The decision is the agenda's last result, and so comes down the tree. It also spreads over every
link, ahead of whatever its sender does next, so that no agent has to wait for the tree.
"""

from collections.abc import Awaitable, Callable

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm import Kind, Message, SettingsDigest
from p2pagent.comm.all_reduce import KINDS, Communicator
from p2pagent.comm.interface import Event, Outcome, Phase, Progress
from p2pagent.comm.peer import Peer
from p2pagent.config import Network
from p2pagent.errors import ProtocolError
from p2pagent.jobs import outcomes

LAST = b"last"  # A decision that starts so has no job after it.


class Meeting(Peer):
    """`agenda` runs on each tree. `accepts` tells whether this agent can follow a decision."""

    def __init__(
        self,
        network: Network,
        name: str,
        incarnation: int,
        settings: SettingsDigest,
        agenda: Callable[[Communicator], Awaitable[bytes]],
        accepts: Callable[[bytes], bool],
    ) -> None:
        super().__init__(network, name, incarnation)
        self._neighborhood.begin(settings)
        self._agenda, self._accepts = agenda, accepts
        self._comm = Communicator(network, name, incarnation, self._neighborhood, self._job)
        self._departed: set[str] = set()
        self.decision: bytes | None = None

    def expect_neighbors(self) -> None:
        """Wait one timeout for them, and not for a whole start-up."""
        self._neighborhood.expect(self._neighborhood.names)

    async def _job(self, comm: Communicator) -> None:
        self._conclude(await self._agenda(comm))

    def _conclude(self, decision: bytes) -> None:
        self.decision = decision
        self._end(Outcome("converged", "all have decided", 0), linger=True)
        if decision.startswith(LAST):
            self._neighborhood.linger(LAST)
        for neighbor in self._neighborhood.names:
            self._opened(neighbor)

    @property
    def vector(self) -> Floats:
        return np.zeros(0)

    def progress(self) -> Progress:
        phase: Phase = "waiting" if self._neighborhood.having("unseen", "away") else "checking"
        links = self._neighborhood.progress(lambda name: None)
        return Progress("done" if self.outcome else phase, 0, None, links)

    def _opened(self, neighbor: str) -> None:
        if self.decision is not None:
            self._neighborhood.send(neighbor, Kind.TERMINATION, self.decision)
        elif self.outcome is None:
            self._comm.opened(neighbor)

    def _take(self, neighbor: str, message: Message) -> None:
        if message.kind == Kind.TERMINATION:
            self._take_decision(neighbor, message.body)
        elif message.kind not in KINDS:
            raise ProtocolError("a message that a meeting does not use")
        elif self.outcome is None:
            self._comm.receive(neighbor, message, self._now)

    def _take_decision(self, neighbor: str, decision: bytes) -> None:
        if self.outcome is None and self._accepts(decision):
            self._conclude(decision)
        if self.outcome is not None:
            self._departed.add(neighbor)
        elif decision.startswith(LAST):
            self._neighborhood.send(neighbor, Kind.TERMINATION, b"")  # It need not stay.
            self._neighborhood.await_restart(neighbor, self._now)
            text = f"{neighbor} has ended the study without this agent; start it again"
            self._neighborhood.report(Event("earlier_run", text, neighbor))

    def _link_changed(self, neighbor: str) -> None:
        self._comm.keeper.link_changed(neighbor)

    def _work(self) -> bool:
        self._comm.work(self._now)
        if self._comm.is_stranded:
            self._end(outcomes.stranded(self._network))
        return False

    def _deadline(self) -> float:
        return self._comm.deadline

    def _fail(self, error: Exception) -> None:
        self._end(Outcome("failed", str(error), 1))

    def _is_awaited(self) -> bool:
        return not self._departed.issuperset(self._neighborhood.having("up", "away"))
