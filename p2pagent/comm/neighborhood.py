"""An agent's links: a channel to each neighbor, and how long each has been silent.

    unseen ──► up ◄──► away ──► lost      Any of them becomes `up` when the neighbor answers.
       └───────────────────────►

A link is `up` while its ends agree on the job. It is `away` for links.timeout_seconds before it is
lost, and keeps its session meanwhile.

A link can also connect and yet carry no progress. Each way has its own end:
- Packets never arrive: the link is refused until the neighbor restarts.
- Two processes take it from each other: it is refused for as long as they do.
- The neighbor is silent, though its transport is alive: a long step or a hang. That is reported
  after one timeout, and the link is lost after ten.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from p2pagent.comm import (
    Channel,
    Delivery,
    Kind,
    Message,
    MismatchError,
    Refusal,
    SettingsDigest,
    Writer,
)
from p2pagent.comm.interface import Event, LinkProgress, LinkState
from p2pagent.comm.job_agreement import JobAgreement, JobSpec
from p2pagent.comm.link_health import DuplicateDetector, StallDetector
from p2pagent.comm.mismatch import COLUMNS, TENSORS, describe_mismatch, graph_settings
from p2pagent.config import Network
from p2pagent.errors import ProtocolError

_FIRST_REMINDER, _LONGEST_REMINDER = 1.0, 60.0
_TIMEOUTS_IN_A_STEP, _SECONDS_IN_A_STEP = 10, 30.0  # A step may last the longer of these.
_REFUSALS = {
    Refusal.STALLED: (
        "the link between {sender} and {receiver} connects, but what {sender} sends does not "
        "arrive, so it counts as down; most likely the path drops large packets (check the MTU "
        "of tunnels and VPNs), or it is too slow for links.timeout_seconds"
    ),
    Refusal.DUPLICATE: (
        "two processes claim to be {receiver}, so {sender} takes neither; stop one of them"
    ),
}


@dataclass
class _Link:
    channel: Channel
    agreement: JobAgreement
    give_up_at: float
    stall: StallDetector
    duplicate: DuplicateDetector = field(default_factory=DuplicateDetector)
    state: LinkState = "unseen"
    connected: bool = False
    heard_at: float | None = None
    bad_frames: int = 0
    mismatch: str | None = None
    ended: bool = False  # in this session
    asked_at: float | None = None  # for a sign of life, which has not come
    is_overdue: bool = False
    is_following: bool = False  # It was there in the job before, and may be slow to leave that.
    reported: Refusal = Refusal.NONE  # the neighbor's


class Neighborhood:
    """All of an agent's links, and the events that they have to report."""

    def __init__(self, network: Network, name: str, incarnation: int) -> None:
        self._network, self._name = network, name
        self.names = network.graph.neighbors[name]
        self._timeout, startup = network.links.timeout_seconds, network.links.startup_seconds
        self._longest_step = max(_TIMEOUTS_IN_A_STEP * self._timeout, _SECONDS_IN_A_STEP)
        self._job, self._links, graph = JobSpec(), {}, graph_settings(network)
        for neighbor in self.names:
            channel, stall = Channel(graph, incarnation), StallDetector(self._timeout)
            agreement = JobAgreement(channel)
            self._links[neighbor] = _Link(channel, agreement, startup, stall)
        self._events: list[Event] = []
        self._changed: dict[str, None] = {}
        self._remind_at = _FIRST_REMINDER
        self._expire_at = 0.0  # No timeout comes earlier. Whatever may bring one forward resets it.
        self._has_new_job = False
        self.mismatch: str | None = None  # set if all neighbors differ: the fault is likely here
        self.deadline = 0.0  # as of the last flush

    def begin(self, settings: SettingsDigest, outline: Callable[[], bytes] = bytes) -> None:
        """Name this agent's job. Until then it asks its neighbors for an outline of theirs."""
        self._job = self._job._replace(settings=settings, outline=outline)
        for link in self._links.values():
            link.agreement.begin(self._job)
        self._has_new_job = True

    def take_over(self, earlier: "Neighborhood", position: int, now: float) -> None:
        """Go on with the sessions of an earlier job. The clock starts anew, from that job's `now`.

        A neighbor that is absent is waited for no longer than that job would have.
        """
        self._job = self._job._replace(position=position)
        for neighbor, link in self._links.items():
            old = earlier._links[neighbor]
            link.channel, link.agreement, link.connected = old.channel, old.agreement, old.connected
            link.channel.deadline, link.channel.has_changed = math.inf, True
            link.agreement.begin(self._job)
            if old.connected and old.channel.is_open:
                link.is_following, link.give_up_at = True, self._timeout
            else:
                self._enter(neighbor, old.state, old.give_up_at - now)

    @property
    def latest_position(self) -> int:
        return max((link.agreement.their_position for link in self._links.values()), default=0)

    def take_agreed(self, now: float) -> list[str]:
        """The neighbors that had named this agent's job before it did."""
        if not self._has_new_job:
            return []
        self._has_new_job = False
        agreed = [name for name, link in self._links.items() if link.agreement.catch_up()]
        for neighbor in self.names:
            self._follow_agreement(neighbor, now, opened=neighbor in agreed)
        return agreed

    def state(self, neighbor: str) -> LinkState:
        return self._links[neighbor].state

    def having(self, *states: LinkState) -> list[str]:
        return [name for name, link in self._links.items() if link.state in states]

    def progress(self, level: Callable[[str], float | None]) -> dict[str, LinkProgress]:
        return {
            name: LinkProgress(link.state, link.heard_at, level(name), link.bad_frames)
            for name, link in self._links.items()
        }

    def report(self, event: Event) -> None:
        self._events.append(event)

    def send(self, neighbor: str, kind: Kind, body: Writer | bytes) -> None:
        """The message arrives once and in order, unless the session ends first."""
        if (link := self._links[neighbor]).agreement.holds:
            link.channel.send(Message(kind, bytes(body)))

    def connected(self, neighbor: str) -> None:
        self._links[neighbor].connected, self._expire_at = True, 0.0
        self._links[neighbor].channel.connect()

    def disconnected(self, neighbor: str, now: float) -> None:
        link = self._links[neighbor]
        link.connected, self._expire_at = False, 0.0
        if link.state == "up" and link.channel.backlog and link.stall.failed(now, broke=True):
            self._refuse(neighbor, Refusal.STALLED, now)
        self._leave(neighbor, now)

    def receive(self, neighbor: str, frame: bytes, now: float) -> Delivery:
        link = self._links[neighbor]
        try:
            delivery = link.agreement.receive(frame)
        except MismatchError as error:
            if error.args and not link.agreement.is_between_runs:
                self._note_mismatch(neighbor, error)
            return Delivery()
        except ProtocolError as error:
            self.count_bad_frame(neighbor, error)
            return Delivery()
        if link.is_overdue or not delivery.messages:
            self._expire_at = 0.0
        link.asked_at, link.is_overdue = None, False
        self._check_health(neighbor, delivery, now)
        if link.channel.refusal:
            return Delivery()
        self._follow_agreement(neighbor, now, opened=delivery.opened)
        return delivery

    def _follow_agreement(self, neighbor: str, now: float, *, opened: bool) -> None:
        link = self._links[neighbor]
        link.ended &= not opened
        if not link.agreement.holds:
            self._leave(neighbor, now)
            if link.agreement.is_overtaken and link.state != "lost":
                link.give_up_at, self._expire_at = min(link.give_up_at, now + self._timeout), 0.0
            if link.agreement.mismatch:
                self._note_mismatch(neighbor, link.agreement.mismatch)
            return
        link.heard_at, link.mismatch = now, None
        if link.connected and link.state != "up" and not link.ended:
            self._enter(neighbor, "up", math.inf)
            self.report(Event("up", f"linked to {neighbor}", neighbor))

    def _check_health(self, neighbor: str, delivery: Delivery, now: float) -> None:
        link = self._links[neighbor]
        if delivery.acknowledged:
            link.stall.reset()
        elif delivery.lost and link.stall.failed(now, broke=False):
            self._refuse(neighbor, Refusal.STALLED, now)
        if delivery.greeter is not None:
            is_new = link.duplicate.greeted(delivery.greeter, now)
            if now < link.duplicate.clear_at:
                self._refuse(neighbor, Refusal.DUPLICATE, now)
            elif is_new:
                link.channel.set_refusal(Refusal.NONE)
        earlier, link.reported = link.reported, link.channel.their_refusal
        if link.reported and link.reported != earlier:
            self._hold_down(neighbor, link.reported, now, sender=neighbor, receiver=self._name)

    def _refuse(self, neighbor: str, refusal: Refusal, now: float) -> None:
        channel = self._links[neighbor].channel
        if channel.refusal != refusal:
            channel.set_refusal(refusal)
            self._hold_down(neighbor, refusal, now, sender=self._name, receiver=neighbor)

    def _hold_down(self, neighbor: str, refusal: Refusal, now: float, **ends: str) -> None:
        text = _REFUSALS[refusal].format(**ends)
        self.report(Event(refusal.name.lower(), text, neighbor, warning=True))
        if refusal == Refusal.STALLED:  # It has had its timeout.
            self.give_up(neighbor)
        elif self.state(neighbor) != "lost":  # Its operator gets a whole timeout to stop one.
            self._enter(neighbor, "away", now + self._timeout)

    def reject(self, neighbor: str, error: ProtocolError, now: float) -> None:
        """A message made no sense, so the two ends may differ: start a new session."""
        self.count_bad_frame(neighbor, error)
        self._links[neighbor].channel.close()
        self._leave(neighbor, now)

    def expect(self, neighbors: Iterable[str]) -> None:
        """These were up before this agent restarted, so they get a timeout, not a start-up."""
        for link in (self._links[name] for name in neighbors if name in self._links):
            if link.state == "unseen":
                link.give_up_at, self._expire_at = min(link.give_up_at, self._timeout), 0.0

    def linger(self, run: bytes) -> None:
        """Tell whoever connects from now on that this agent's run has ended."""
        for link in self._links.values():
            link.agreement.linger(run)

    def await_restart(self, neighbor: str, now: float) -> None:
        """The neighbor is left over from another run, so this one has yet to see it."""
        self._links[neighbor].ended = True
        self._enter(neighbor, "unseen", now + self._network.links.startup_seconds)

    def give_up(self, neighbor: str) -> None:
        """Wait no longer for a neighbor that has ended."""
        self._links[neighbor].ended = True
        if self._links[neighbor].state != "lost":
            self._enter(neighbor, "lost", math.inf)

    def expire(self, now: float) -> None:
        if now < self._expire_at:
            return
        for neighbor, link in self._links.items():
            if now >= self._check_at(link):
                self._check_silence(neighbor, now)
            if link.channel.refusal == Refusal.DUPLICATE and now >= link.duplicate.clear_at:
                link.channel.set_refusal(Refusal.NONE)
            if now >= self._give_up_at(link):
                link.channel.close()
                self._enter(neighbor, "lost", math.inf)
                text = f"gave up on {self._describe(neighbor)}; going on without that link"
                self.report(Event("lost", text, neighbor, warning=True))
        if now >= self._remind_at:
            self._remind_at = now + min(max(now, 5.0), _LONGEST_REMINDER)
            for neighbor in self.having("unseen", "away"):
                self.report(Event("waiting", f"waiting for {self._describe(neighbor)}", neighbor))
        self._expire_at = min(map(self._next_timeout, self._links.values()), default=math.inf)

    def _check_silence(self, neighbor: str, now: float) -> None:
        link = self._links[neighbor]
        if link.asked_at is None:
            link.asked_at = now
            link.channel.probe(now)
            return
        link.is_overdue = True
        text = (
            f"{neighbor} is connected, but has not answered for {self._timeout:g} s: it is in a "
            f"long step, or hangs; it counts as down after {self._longest_step:g} s"
        )
        self.report(Event("silent", text, neighbor, warning=True))

    def take_changes(self) -> list[str]:
        """The neighbors whose state has changed since the last call."""
        changed, self._changed = list(self._changed), {}
        return changed

    def take_events(self) -> tuple[Event, ...]:
        events, self._events = tuple(self._events), []
        return events

    def flush(self, now: float) -> tuple[tuple[str, bytes], ...]:
        out, deadline = [], math.inf
        for neighbor, link in self._links.items():
            channel = link.channel
            if link.connected and (channel.has_changed or now >= channel.deadline):
                out += [(neighbor, frame) for frame in channel.flush(now)]
            if link.connected and channel.deadline < deadline:
                deadline = channel.deadline
            if not channel.is_open:
                self._leave(neighbor, now)
        self.deadline = 0.0 if self._changed else min(deadline, self._expire_at)
        return tuple(out)

    def _next_timeout(self, link: _Link) -> float:
        is_duplicate = link.channel.refusal == Refusal.DUPLICATE
        clear_at = link.duplicate.clear_at if is_duplicate else math.inf
        remind_at = self._remind_at if link.state in ("unseen", "away") else math.inf
        return min(self._give_up_at(link), self._check_at(link), clear_at, remind_at)

    def _check_at(self, link: _Link) -> float:
        """Half a timeout of silence brings a probe, and another half a warning."""
        if link.state != "up" or link.heard_at is None or link.is_overdue:
            return math.inf
        return (link.heard_at if link.asked_at is None else link.asked_at) + self._timeout / 2

    def _give_up_at(self, link: _Link) -> float:
        """A neighbor that holds a connection is alive, though a long step may keep it silent."""
        if link.asked_at is not None:
            return link.asked_at + self._longest_step
        refused = link.mismatch or link.channel.refusal or link.channel.their_refusal
        is_known = link.state == "away" or link.is_following
        busy = link.connected and is_known and not refused
        return link.give_up_at + (busy and not link.agreement.is_overtaken) * self._longest_step

    def _enter(self, neighbor: str, state: LinkState, give_up_at: float) -> None:
        link = self._links[neighbor]
        link.state, link.give_up_at, link.asked_at = state, give_up_at, None
        self._changed[neighbor], self._expire_at = None, 0.0

    def _leave(self, neighbor: str, now: float) -> None:
        if self._links[neighbor].state == "up":
            self._enter(neighbor, "away", now + self._timeout)
            self._remind_at = now + _FIRST_REMINDER

    def _describe(self, neighbor: str) -> str:
        address = self._network.agents[neighbor].address
        if self._network.dials(self._name, neighbor):
            return f"{neighbor} at {address}"
        where = f" at {address}" if address else ""
        return f"{neighbor}{where}, which dials {self._network.agents[self._name].address}"

    def _note_mismatch(self, neighbor: str, error: MismatchError) -> None:
        text = describe_mismatch(error, self._name, neighbor)
        if error.values.keys() & {COLUMNS, TENSORS} and self._network.relays:
            text += "; a relay has those of the first agent that it met"
        if self._links[neighbor].mismatch is None:
            self.report(Event("mismatch", text, neighbor, warning=True))
        self._links[neighbor].mismatch, self._expire_at = text, 0.0
        if all(link.mismatch and link.heard_at is None for link in self._links.values()):
            self.mismatch = self._links[self.names[0]].mismatch

    def count_bad_frame(self, neighbor: str, error: ProtocolError) -> None:
        link = self._links[neighbor]
        link.bad_frames += 1
        if link.bad_frames.bit_count() == 1:  # The 1st, 2nd, 4th, ...: a flood cannot fill a log.
            text = f"ignored bad frame number {link.bad_frames} from {neighbor}: {error}"
            self.report(Event("bad_frame", text, neighbor, warning=True))
