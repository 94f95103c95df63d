"""An agent's links: a channel to each neighbor, and how long each has been silent.

    unseen ──► up ◄──► away ──► lost      Any of them becomes `up` when the neighbor answers.
       └───────────────────────►

A link is `away` for links.timeout_seconds before it is lost, and keeps its session meanwhile.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from p2pagent.agent.interface import Event, LinkProgress, LinkState
from p2pagent.config import Network
from p2pagent.errors import ProtocolError
from p2pagent.wire import Channel, Delivery, Kind, Message, MismatchError, Terms, Writer

_FIRST_REMINDER, _LONGEST_REMINDER = 1.0, 60.0


@dataclass
class _Link:
    channel: Channel
    give_up_at: float
    state: LinkState = "unseen"
    connected: bool = False
    heard_at: float | None = None
    bad_frames: int = 0
    mismatch: str | None = None
    ended: bool = False  # in this session


class Neighborhood:
    def __init__(self, network: Network, name: str, terms: Terms, incarnation: int) -> None:
        self._network = network
        self._name = name
        self.names = network.graph.neighbors[name]
        self._links = {
            neighbor: _Link(Channel(terms, incarnation), network.links.startup_seconds)
            for neighbor in self.names
        }
        self._events: list[Event] = []
        self._changed: dict[str, None] = {}
        self._remind_at = _FIRST_REMINDER

    def state(self, neighbor: str) -> LinkState:
        return self._links[neighbor].state

    def having(self, *states: LinkState) -> list[str]:
        return [name for name, link in self._links.items() if link.state in states]

    @property
    def refusal(self) -> str | None:
        """Set when every neighbor has other settings, so that the fault is likely here."""
        links = self._links.values()
        if links and all(link.mismatch and link.heard_at is None for link in links):
            return self._links[self.names[0]].mismatch
        return None

    def progress(self, neighbor: str, level: float | None) -> LinkProgress:
        link = self._links[neighbor]
        return LinkProgress(link.state, link.heard_at, level, link.bad_frames)

    def report(self, event: Event) -> None:
        self._events.append(event)

    def send(self, neighbor: str, kind: Kind, body: Writer | bytes) -> None:
        """The message arrives once and in order, unless the session ends first."""
        self._links[neighbor].channel.send(Message(kind, bytes(body)))

    def connected(self, neighbor: str) -> None:
        self._links[neighbor].connected = True
        self._links[neighbor].channel.connect()

    def disconnected(self, neighbor: str, now: float) -> None:
        self._links[neighbor].connected = False
        self._leave(neighbor, now)

    def receive(self, neighbor: str, frame: bytes, now: float) -> Delivery:
        link = self._links[neighbor]
        try:
            delivery = link.channel.receive(frame)
        except MismatchError as error:
            self._note_mismatch(neighbor, error)
            return Delivery()
        except ProtocolError as error:
            self._count_bad_frame(neighbor, error)
            return Delivery()
        link.heard_at, link.mismatch = now, None
        link.ended &= not delivery.opened
        if not link.channel.is_open:
            self._leave(neighbor, now)
        elif link.connected and link.state != "up" and not link.ended:
            self._enter(neighbor, "up", math.inf)
            self.report(Event("up", f"linked to {neighbor}", neighbor))
        return delivery

    def reject(self, neighbor: str, error: ProtocolError, now: float) -> None:
        """A message made no sense, so the two ends may differ: start a new session."""
        self._count_bad_frame(neighbor, error)
        self._links[neighbor].channel.close()
        self._leave(neighbor, now)

    def expect(self, neighbors: Iterable[str]) -> None:
        """These were up before this agent restarted, so they get a timeout, not a start-up."""
        for link in (self._links[name] for name in neighbors if name in self._links):
            if link.state == "unseen":
                link.give_up_at = min(link.give_up_at, self._network.links.timeout_seconds)

    def mark(self, neighbor: str) -> bytes:
        return self._links[neighbor].channel.mark

    def give_up(self, neighbor: str) -> None:
        """Wait no longer for a neighbor that has ended."""
        self._links[neighbor].ended = True
        if self._links[neighbor].state != "lost":
            self._enter(neighbor, "lost", math.inf)

    def expire(self, now: float) -> None:
        for neighbor, link in self._links.items():
            if now >= self._give_up_at(link):
                link.channel.close()
                self._enter(neighbor, "lost", math.inf)
                text = f"gave up on {self._describe(neighbor)}; going on without that link"
                self.report(Event("lost", text, neighbor, warning=True))
        if now >= self._remind_at:
            self._remind_at = now + min(max(now, 5.0), _LONGEST_REMINDER)
            for neighbor in self.having("unseen", "away"):
                self.report(Event("waiting", f"waiting for {self._describe(neighbor)}", neighbor))

    def take_changes(self) -> list[str]:
        """The neighbors whose state has changed since the last call."""
        changed, self._changed = list(self._changed), {}
        return changed

    def take_events(self) -> tuple[Event, ...]:
        events, self._events = tuple(self._events), []
        return events

    def flush(self, now: float) -> tuple[tuple[str, bytes], ...]:
        out = []
        for neighbor, link in self._links.items():
            if link.connected:
                out += [(neighbor, frame) for frame in link.channel.flush(now)]
            if not link.channel.is_open:
                self._leave(neighbor, now)
        return tuple(out)

    @property
    def deadline(self) -> float:
        deadline = 0.0 if self._changed else math.inf
        for link in self._links.values():
            deadline = min(deadline, self._give_up_at(link))
            if link.connected:
                deadline = min(deadline, link.channel.deadline)
            if link.state in ("unseen", "away"):
                deadline = min(deadline, self._remind_at)
        return deadline

    def _give_up_at(self, link: _Link) -> float:
        """A neighbor that holds a connection is alive, though a long step may keep it silent."""
        busy = link.connected and link.state == "away" and link.mismatch is None
        return link.give_up_at + busy * self._network.links.startup_seconds

    def _enter(self, neighbor: str, state: LinkState, give_up_at: float) -> None:
        link = self._links[neighbor]
        link.state, link.give_up_at = state, give_up_at
        self._changed[neighbor] = None

    def _leave(self, neighbor: str, now: float) -> None:
        if self._links[neighbor].state == "up":
            self._enter(neighbor, "away", now + self._network.links.timeout_seconds)
            self._remind_at = now + _FIRST_REMINDER

    def _describe(self, neighbor: str) -> str:
        address = self._network.agents[neighbor].address
        if self._network.dials(self._name, neighbor):
            return f"{neighbor} at {address}"
        where = f" at {address}" if address else ""
        return f"{neighbor}{where}, which dials {self._network.agents[self._name].address}"

    def _note_mismatch(self, neighbor: str, error: MismatchError) -> None:
        text = (
            f"{neighbor} and {self._name} differ in {error}; "
            "give both the same network file, columns and p2pagent release"
        )
        if self._links[neighbor].mismatch is None:
            self.report(Event("mismatch", text, neighbor, warning=True))
        self._links[neighbor].mismatch = text

    def _count_bad_frame(self, neighbor: str, error: ProtocolError) -> None:
        link = self._links[neighbor]
        link.bad_frames += 1
        if link.bad_frames.bit_count() == 1:  # The 1st, 2nd, 4th, ...: a flood cannot fill a log.
            text = f"ignored bad frame number {link.bad_frames} from {neighbor}: {error}"
            self.report(Event("bad_frame", text, neighbor, warning=True))
