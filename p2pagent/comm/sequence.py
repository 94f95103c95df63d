"""Jobs that one agent runs one after another, on the same links."""

from abc import ABC, abstractmethod
from dataclasses import replace

from p2pagent.arrays import Floats
from p2pagent.comm.interface import Output, Progress
from p2pagent.comm.peer import Peer
from p2pagent.limits import MAX_RELAY_FRAME_BYTES


class JobSequence(ABC):
    """The shared part of a `StateMachine` with several jobs. A job's clock starts with the job.

    A transport takes its `frame_limit` before the later jobs exist, so that is a relay's.
    """

    frame_limit = MAX_RELAY_FRAME_BYTES

    def __init__(self, first: Peer) -> None:
        self.job, self.name, self.position, self._start = first, first.name, 0, 0.0
        self.cutoff = self.work_until = first.cutoff  # as a `Peer`'s, for all jobs together

    @abstractmethod
    def _following(self, now: float, output: Output) -> tuple[Peer, int] | None:
        """After each poll: the job to go on with, if it is time for one, and its position."""

    @property
    def vector(self) -> Floats:
        return self.job.vector

    def connected(self, neighbor: str, now: float) -> None:
        self.job.connected(neighbor, now - self._start)

    def disconnected(self, neighbor: str, now: float) -> None:
        self.job.disconnected(neighbor, now - self._start)

    def receive(self, neighbor: str, frame: bytes, now: float) -> None:
        self.job.receive(neighbor, frame, now - self._start)

    def poll(self, now: float) -> Output:
        job, start = self.job, self._start
        job.cutoff, job.work_until = self.cutoff - start, self.work_until - start
        output = job.poll(now - start)
        if (following := self._following(now, output)) is None:
            # Rounding must not put the deadline just before the job's own.
            return replace(output, deadline=(output.deadline + start) * (1 + 2**-50))
        self.job, self.position = following
        self.job.follow(job, self.position)
        self.job.cutoff, self._start = self.cutoff - now, now
        return replace(output, deadline=now)

    def progress(self) -> Progress:
        progress = self.job.progress()
        links = {
            name: replace(link, heard_at=link.heard_at + self._start)
            for name, link in progress.links.items()
            if link.heard_at is not None
        }
        return replace(progress, links=progress.links | links)
