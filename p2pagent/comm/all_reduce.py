"""All-reduce on the spanning tree: one message up each of its links, and one down.

A job is a coroutine that every agent runs:

    total = await comm.all_reduce(Count(), len(rows))

The rules:
- `all_reduce` returns at once. Only `await` waits, and the agent goes on training meanwhile.
- Any number of sums may be under way. A sum is known by its class, and by how many of that class
  came before it, so all agents must begin those of one class in the same order.
- Only `_WINDOW` sums of a class travel at once, so that a slow parent is not flooded. Nothing
  holds back signals: an agent may be at most `_MOST_EARLY` of them ahead of a neighbor.
- The root alone turns the total into the result, and all use it as decoded. So all agents have
  the same bits, and take the same branches.
- When a link changes, every sum and coroutine is dropped. The job starts from its top on the next
  tree on which nobody is awaited. So a sum holds each member exactly once.
"""

import binascii
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Coroutine, Generator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Generic, TypeVar

from p2pagent.comm.fields import Reader, Writer
from p2pagent.comm.frames import Kind, Message
from p2pagent.comm.neighborhood import Neighborhood
from p2pagent.comm.tree import Tree, TreeKeeper
from p2pagent.config import Network
from p2pagent.errors import ProtocolError

T = TypeVar("T")
R = TypeVar("R")
Job = Coroutine[Callable[[], bool], None, None]

_Key = tuple[bytes, int]  # a hash of a sum's class, and its count
_WINDOW = 8
_MOST_EARLY = 4096  # messages of one neighbor that wait here, as counted by `_weight`


class Broadcast(ABC, Generic[R]):
    """How a result travels from the root. Reading raises ProtocolError."""

    @abstractmethod
    def write_result(self, writer: Writer, result: R) -> Writer: ...

    @abstractmethod
    def read_result(self, reader: Reader) -> R: ...


class Aggregate(Broadcast[R], Generic[T, R]):
    """A kind of sum: values of the type T go up the tree, and a result of the type R comes down."""

    @abstractmethod
    def combine(self, a: T, b: T) -> T: ...

    @abstractmethod
    def write(self, writer: Writer, value: T) -> Writer: ...

    @abstractmethod
    def read(self, reader: Reader) -> T: ...

    @abstractmethod
    def conclude(self, total: T) -> R | None:
        """At the root. None sends nothing, for a job that ends there and says so by other means."""


class Total(Aggregate[T, T]):
    """A sum whose result is its total."""

    def conclude(self, total: T) -> T:
        return total

    def write_result(self, writer: Writer, result: T) -> Writer:
        return self.write(writer, result)

    def read_result(self, reader: Reader) -> T:
        return self.read(reader)


class Signal(Broadcast[R]):
    """A sum by OR, which is complete as soon as any agent raises it."""

    @abstractmethod
    def is_raised(self) -> bool:
        """At this agent."""

    @abstractmethod
    def conclude(self) -> R:
        """At the root."""


class Pending(Generic[R]):
    """The handle of a sum under way."""

    is_done = False
    result: R

    def __await__(self) -> Generator[Callable[[], bool], None, R]:
        yield lambda: self.is_done
        return self.result


@dataclass(frozen=True)
class Until:
    """What a job awaits for a condition of its own agent."""

    holds: Callable[[], bool]

    def __await__(self) -> Generator[Callable[[], bool], None, None]:
        yield self.holds


@dataclass
class _Sum:
    kind: Aggregate[Any, Any] | Signal[Any]
    own: Any
    pending: Pending[Any] = field(default_factory=Pending)
    parts: dict[str, Any] = field(default_factory=dict)  # of the children
    is_sent: bool = False


def _weight(message: Message) -> int:
    """One for each kibibyte begun, up to 64, so that there is room for any model's sums."""
    return min(1 + len(message.body) // 1024, 64)


class Communicator:
    """One agent's sums, and the coroutines that await them.

    `job` is called for each new tree, or `interim` if an absent agent is still awaited there.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        incarnation: int,
        neighborhood: Neighborhood,
        job: Callable[["Communicator"], Job],
        interim: Callable[["Communicator"], Job] | None = None,
    ) -> None:
        self._neighborhood, self._job, self._interim = neighborhood, job, interim
        self.now, self._alarms = 0.0, list[float]()
        self.keeper = TreeKeeper(network, name, incarnation, neighborhood)
        self._epoch, self._tree = self.keeper.epoch, self.keeper.tree
        self._inbox: list[tuple[str, _Key, Message]] = []
        self._early: Counter[str] = Counter()  # the weight of each neighbor's part of the inbox
        self._outbox: dict[str, list[Message]] = {name: [] for name in neighborhood.names}
        self._counts: Counter[bytes] = Counter()
        self._sums: dict[_Key, _Sum] = {}
        self._waiting: dict[Job, Callable[[], bool]] = {}
        self._has_begun = False

    @property
    def tree(self) -> Tree:
        """The one that the job runs on."""
        assert self._tree is not None
        return self._tree

    @property
    def deadline(self) -> float:
        return min([self.keeper.deadline, *self._alarms])

    @property
    def is_stranded(self) -> bool:
        """Whether no site is left among the agents that this one can reach or wait for."""
        tree = self.keeper.tree
        return tree is not None and not (tree.sites or tree.membership.awaited)

    def all_reduce(self, aggregate: Aggregate[T, R], value: T | None) -> Pending[R]:
        """An agent without rows gives None, and adds nothing."""
        return self._begin(_Sum(aggregate, value))

    def listen(self, signal: Signal[R]) -> Pending[R]:
        return self._begin(_Sum(signal, None))

    async def wait(self, holds: Callable[[], bool], seconds: float) -> None:
        """Until a condition of this agent holds, but no longer than this."""
        self._alarms.append(end := self.now + seconds)
        try:
            await Until(lambda: holds() or self.now >= end)
        finally:
            self._alarms.remove(end)

    def spawn(self, job: Job) -> None:
        """Run one more coroutine, for as long as the tree lasts."""
        self._waiting[job] = lambda: True

    def _begin(self, begun: _Sum) -> Pending[Any]:
        kind = binascii.crc_hqx(type(begun.kind).__name__.encode(), 0).to_bytes(2)
        self._sums[kind, self._counts[kind]] = begun
        self._counts[kind] += 1
        return begun.pending

    def opened(self, neighbor: str) -> None:
        self.keeper.opened(neighbor)
        for message in self._outbox.pop(neighbor, ()) if self.keeper.tree is self._tree else ():
            self._neighborhood.send(neighbor, *message)

    def receive(self, neighbor: str, message: Message, now: float) -> None:
        """Takes the kinds in `KINDS`. Raises ProtocolError."""
        if message.kind not in (Kind.SUM, Kind.RESULT):
            self.keeper.receive(neighbor, message, now)
            self._follow_tree()
        elif self.keeper.is_current(neighbor):
            if self._early[neighbor] >= _MOST_EARLY:
                raise ProtocolError("too many sums that nobody asked for")
            reader = Reader(message.body)
            key = reader.raw(2), reader.natural()
            message = Message(message.kind, reader.raw(reader.remaining))
            self._inbox.append((neighbor, key, message))
            self._early[neighbor] += _weight(message)

    def _follow_tree(self) -> None:
        if self.keeper.epoch != self._epoch:
            self._epoch, self._inbox, self._outbox = self.keeper.epoch, [], {}
            self._early.clear()
        if self.keeper.tree is not self._tree:
            self.close()
            self._tree, self._has_begun = self.keeper.tree, False

    def close(self) -> None:
        """Drop all sums and coroutines."""
        for job in self._waiting:
            job.close()
        self._waiting, self._sums, self._counts = {}, {}, Counter()

    def work(self, now: float) -> None:
        """Go on with every sum and coroutine as far as it can."""
        self.now = now
        self.keeper.work(now)
        self._follow_tree()
        if self._tree is None or not self._tree.sites:
            return
        if not self._has_begun:
            self._has_begun = True
            if job := self._interim if self._tree.membership.awaited else self._job:
                self.spawn(job(self))
        while self._resume_one() or (self._inbox and self._take_one(now)) or self._pass_one_up():
            pass

    def _resume_one(self) -> bool:
        for job, is_ready in self._waiting.items():
            if is_ready():
                del self._waiting[job]
                with suppress(StopIteration):
                    self._waiting[job] = job.send(None)
                return True
        return False

    def _take_one(self, now: float) -> bool:
        for at, (neighbor, key, message) in enumerate(self._inbox):
            if key[1] < self._counts[key[0]]:
                del self._inbox[at]
                self._early[neighbor] -= _weight(message)
                try:
                    self._take(neighbor, key, message)
                except ProtocolError as error:
                    self._neighborhood.reject(neighbor, error, now)
                return True
        return False

    def _take(self, neighbor: str, key: _Key, message: Message) -> None:
        if (begun := self._sums.get(key)) is None:  # A signal that another has raised first.
            return
        kind = begun.kind
        if message.kind == Kind.RESULT and neighbor == self.tree.parent:
            if isinstance(kind, Aggregate) and not begun.is_sent:
                raise ProtocolError("a result without this agent's part")
            self._finish(key, message.body)
        elif message.kind == Kind.SUM and neighbor in self.tree.children:
            if neighbor in begun.parts or (isinstance(kind, Aggregate) and begun.is_sent):
                raise ProtocolError("a second part of one sum")
            part = None
            if message.body and isinstance(kind, Aggregate):
                part = kind.read(Reader(message.body[1:]))
            begun.parts[neighbor] = part
        else:
            raise ProtocolError("a sum or a result off the tree")

    def _pass_one_up(self) -> bool:
        for key, begun in self._sums.items():
            if begun.is_sent:
                continue
            if isinstance(kind := begun.kind, Aggregate):
                has_room = (key[0], key[1] - _WINDOW) not in self._sums
                if has_room and len(begun.parts) == len(self.tree.children):
                    self._pass_total(key, begun, kind)
            elif begun.parts or kind.is_raised():
                self._pass_signal(key, begun, kind)
            if begun.is_sent:
                return True
        return False

    def _pass_total(self, key: _Key, begun: _Sum, kind: Aggregate[Any, Any]) -> None:
        """In the children's order, so that equal values give equal bits."""
        values = [begun.own, *(begun.parts.pop(child) for child in self.tree.children)]
        values = [value for value in values if value is not None]
        total = reduce(kind.combine, values) if values else None
        begun.own, begun.is_sent = None, True
        del values  # They may be large.
        if (parent := self.tree.parent) is not None:
            body = b"" if total is None else bytes(kind.write(Writer().natural(0), total))
            self._send(parent, Kind.SUM, key, body)
        elif (result := kind.conclude(total)) is not None:
            self._finish(key, bytes(kind.write_result(Writer(), result)))

    def _pass_signal(self, key: _Key, begun: _Sum, kind: Signal[Any]) -> None:
        begun.is_sent = True
        if (parent := self.tree.parent) is not None:
            self._send(parent, Kind.SUM, key, b"")
        else:
            self._finish(key, bytes(kind.write_result(Writer(), kind.conclude())))

    def _finish(self, key: _Key, coded: bytes) -> None:
        result = self._sums[key].kind.read_result(Reader(coded))
        pending = self._sums.pop(key).pending
        pending.result, pending.is_done = result, True
        for child in self.tree.children:
            self._send(child, Kind.RESULT, key, coded)

    def _send(self, neighbor: str, kind: Kind, key: _Key, body: bytes) -> None:
        """On the first tree, a link may have yet to open."""
        message = Message(kind, bytes(Writer().raw(key[0]).natural(key[1]).raw(body)))
        if neighbor in self._outbox:
            self._outbox[neighbor].append(message)
        else:
            self._neighborhood.send(neighbor, *message)


KINDS = (Kind.SURVEY, Kind.REPORT, Kind.TREE, Kind.SUM, Kind.RESULT)
