"""The training job at one agent: preprocess, and then train by a schedule until its stop rule ends.

A schedule's messages are in the sender's coordinates. So an agent names its pooled moments before
anything that depends on them, and holds back a neighbor's messages until both have the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from p2pagent.arrays import Floats
from p2pagent.comm import Kind, Message
from p2pagent.comm.all_reduce import KINDS, Communicator, Job
from p2pagent.comm.interface import Event, Outcome
from p2pagent.comm.neighborhood import Neighborhood
from p2pagent.comm.tree import UniqueId
from p2pagent.config import Network
from p2pagent.errors import ProtocolError
from p2pagent.jobs.identity import Identity, Member
from p2pagent.jobs.preprocess import PooledMoments, pool_moments
from p2pagent.jobs.schedule import Schedule
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.jobs.stop_rule import StopRule
from p2pagent.jobs.task import SiteTask, Task
from p2pagent.jobs.termination import Candidate, Reason, Termination

_CANDIDATES_KEPT, _CHECKS_KEPT = 2, 64
_MOST_HELD = 256  # messages of one neighbor


@dataclass(frozen=True)
class Method:
    """A way to train.

    `beside` is a job that runs beside the stop rule's. `interim` runs in place of both while an
    absent agent is awaited.
    """

    schedule: Schedule
    stop_rule: StopRule
    beside: Callable[[Communicator], Job] | None = None
    interim: Callable[[Communicator], Job] | None = None


@dataclass
class _PastCheck:
    """What this process remembers of a check that it took part in."""

    candidate: Candidate | None
    moments: bytes
    neighbors: dict[str, Member]
    tree: object


@dataclass
class _Session:
    """What a neighbor has said of its moments, and the messages that wait for the same here."""

    moments: bytes
    held: list[Message]


class Trainer:
    """`method_for` makes the method for a task, from the state to go on with."""

    def __init__(
        self,
        network: Network,
        name: str,
        task: Task,
        neighborhood: Neighborhood,
        identity: Identity,
        incarnation: int,
        snapshot: Snapshot | None,
        method_for: Callable[[Task, Snapshot | None], Method],
    ) -> None:
        self._network, self._name, self._neighborhood = network, name, neighborhood
        self._identity, self._incarnation, self._method_for = identity, incarnation, method_for
        self.task = self._raw_task = task
        fits = snapshot is not None and (snapshot.roles or len(snapshot.weights) == task.size)
        self._saved = snapshot if fits else None
        self.comm = Communicator(network, name, incarnation, neighborhood, self._job, self._interim)
        self._method: Method | None = None
        self._pooled: PooledMoments | None = None
        self._sessions: dict[str, _Session] = {}
        self._past_checks: dict[UniqueId, _PastCheck] = {}
        self._checks = self.steps = 0
        self._now = self._next_step_at = 0.0

    def start(self) -> None:
        """Begin to train, unless the task has to wait for the network's moments."""
        if not self.task.needs_moments:
            self._begin(None)

    async def _job(self, comm: Communicator) -> None:
        raw, digest = self._raw_task, self._identity.digest
        own = raw.moments if isinstance(raw, SiteTask) else None
        self._adopt(await pool_moments(comm, raw, digest, self._pooled, own))
        assert self._method is not None
        if self._method.beside:
            comm.spawn(self._method.beside(comm))
        await self._method.stop_rule.run(comm, self)

    async def _interim(self, comm: Communicator) -> None:
        if self._method and self._method.interim:
            await self._method.interim(comm)

    @property
    def schedule(self) -> Schedule | None:
        return self._method.schedule if self._method else None

    @property
    def stop_rule(self) -> StopRule | None:
        return self._method.stop_rule if self._method else None

    @property
    def vector(self) -> Floats:
        return self._method.schedule.vector if self._method else self.task.start()

    @property
    def termination(self) -> Termination | None:
        """Set once the schedule, or a check with its root here, has ended the run."""
        if self._method is None:
            return None
        if self._method.schedule.outcome is not None:
            return Termination(Reason.LEFT, 0)
        ended = self._method.stop_rule.termination
        return ended and replace(ended, moments=self._coded_moments)

    def outcome(self, termination: Termination) -> Outcome:
        assert self._method is not None
        return self._method.schedule.outcome or self._method.stop_rule.outcome(termination)

    def snapshot(self) -> Snapshot | None:
        """For the raw columns, so that it suits whichever moments a later start finds."""
        if self._method is None:
            return self._saved
        return self._method.schedule.snapshot().rebased(self.task, self._raw_task)

    @property
    def _coded_moments(self) -> bytes:
        return self._pooled.coded if self._pooled else b""

    def _begin(self, pooled: PooledMoments | None) -> Schedule:
        """Make a schedule for these moments, which goes on from the present state."""
        saved, raw = self.snapshot() if self.steps else self._saved, self._raw_task
        self._pooled, self.task = pooled, raw.preprocessed(pooled.moments) if pooled else raw
        self._moments_id = pooled.id if pooled else b""
        if saved and saved.is_scaled and pooled:  # Version 1 did not center the targets.
            saved = saved.rebased(raw.preprocessed(replace(pooled.moments, offset=0)), raw)
        self._method = self._method_for(self.task, saved and saved.rebased(raw, self.task))
        return self._method.schedule

    def _adopt(self, pooled: PooledMoments | None) -> None:
        if pooled is None or pooled.coded == self._coded_moments:
            return
        if self._pooled is not None and self._pooled.digest != pooled.digest:
            text = "the network's rows have changed; starting over with their new means and scaling"
            self._neighborhood.report(Event("rescaled", text, warning=True))
        schedule = self._begin(pooled)
        for neighbor in self._neighborhood.having("lost"):
            schedule.lost(neighbor)
        for neighbor, session in self._sessions.items():
            self._open_schedule(neighbor)
            try:
                while session.held and session.moments == self._moments_id:
                    schedule.receive(neighbor, session.held.pop(0), self._now)
            except ProtocolError as error:
                self._neighborhood.reject(neighbor, error, self._now)

    @property
    def digest(self) -> bytes:
        return self._identity.digest

    def new_check(self) -> UniqueId:
        self._checks += 1
        return UniqueId(self._checks, self._incarnation)

    def remember(self, check: UniqueId, candidate: Candidate) -> None:
        linked = self._neighborhood.having("up")
        neighbors = {name: who for name, who in self._identity.neighbors.items() if name in linked}
        past = _PastCheck(candidate, self._coded_moments, neighbors, self.comm.tree)
        self._past_checks[check] = past
        checks = list(self._past_checks)
        for older in checks[:-_CANDIDATES_KEPT]:
            self._past_checks[older].candidate = None
        for oldest in checks[:-_CHECKS_KEPT]:
            del self._past_checks[oldest]

    def has_candidate(self, check: UniqueId, neighbor: str) -> bool:
        """Whether the neighbor took part in a check that has ended, in its present session."""
        past = self._past_checks.get(check)
        return (
            past is not None and past.tree is self.comm.keeper.tree and neighbor in past.neighbors
        )

    def seen_member(self, check: UniqueId, neighbor: str) -> Member | None:
        """Who that neighbor was when the check passed here, if it was linked then."""
        past = self._past_checks.get(check)
        return past.neighbors.get(neighbor) if past else None

    def accept(self, termination: Termination) -> Termination | None:
        """The termination with its model, if the check was of the rows that this agent holds now.

        That is so if this process took part, or if it has resumed the one that the sender saw.
        """
        past = self._past_checks.get(termination.check) if termination.check else None
        if termination.candidate is None:
            if past is None or past.candidate is None:  # The next session brings it.
                raise ProtocolError("a termination about a candidate that this agent does not have")
            termination = replace(termination, candidate=past.candidate, moments=past.moments)
        if past is None and termination.seen_member != self._identity.member:
            return None
        if self._method is None or termination.moments != self._coded_moments:
            coded = termination.moments
            self._begin(PooledMoments.decode(coded, len(self.task.keys)) if coded else None)
        return termination

    def opened(self, neighbor: str) -> None:
        self._sessions[neighbor] = _Session(b"", [])
        self.comm.opened(neighbor)
        self._open_schedule(neighbor)

    def _open_schedule(self, neighbor: str) -> None:
        if self._pooled is not None:
            self._neighborhood.send(neighbor, Kind.SCALING, self._moments_id)
        if self._method:
            self._method.schedule.opened(neighbor)

    def link_changed(self, neighbor: str) -> None:
        self.comm.keeper.link_changed(neighbor)
        if self._neighborhood.state(neighbor) == "lost":
            self._sessions.pop(neighbor, None)
            if self._method:
                self._method.schedule.lost(neighbor)

    def receive(self, neighbor: str, message: Message, now: float) -> None:
        if (session := self._sessions.get(neighbor)) is None:
            raise ProtocolError("a message on a link that was given up")
        if message.kind in KINDS:
            self.comm.receive(neighbor, message, now)
        elif message.kind == Kind.SCALING:
            session.moments, session.held = message.body, []
        elif self._method and session.moments == self._moments_id:
            self._method.schedule.receive(neighbor, message, now)
        elif len(session.held) < _MOST_HELD:
            session.held.append(message)
        else:
            raise ProtocolError("too many messages for other moments")

    def work(self, now: float) -> bool:
        """Returns whether it took a gradient step."""
        self._now = now
        self.comm.work(now)
        if self._method is None or self._is_paused:
            return False
        stepped = self._method.schedule.work(now, may_step=now >= self._next_step_at)
        if stepped:
            self.steps += 1
            self._next_step_at = now + self._network.agents[self._name].step_seconds
        if self._method.schedule.outcome is None:
            self.comm.work(now)
        return stepped

    @property
    def _is_paused(self) -> bool:
        """Relays that are cut off from all sites have nothing to pass on."""
        tree = self.comm.keeper.tree
        is_cut_off = tree is not None and not tree.sites
        return is_cut_off or (self._method is not None and self._method.stop_rule.pauses_training)

    @property
    def deadline(self) -> float:
        if self._method is None or self._is_paused:
            return self.comm.deadline
        return min(self.comm.deadline, self._method.schedule.deadline(self._next_step_at))
