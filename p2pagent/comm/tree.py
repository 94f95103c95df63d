"""The spanning tree on which sums travel. It lasts until a link changes.

Every agent knows the graph, so the tree follows from which links are down: it is the breadth-first
tree from the most central agent with rows. The first tree supposes that no link is down, and costs
no message. When a link changes, or has not come up within a timeout, its end starts a survey:

1. SURVEY floods the links that are up. An agent's first one comes from its parent in the survey.
2. REPORT carries the membership back: who took part, and which of their links are down.
3. TREE carries the whole membership out again, and each agent computes the same tree from it.

That is the echo algorithm with extinction. Of two surveys, the one with the higher epoch wins. An
agent whose link changes starts a higher one, so the last runs on links that stood still, and ends.
An agent that reports twice voids the survey. Once, it has restarted; if that goes on for a timeout,
two processes have its name, and the run fails.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from p2pagent.comm.fields import Reader, Writer
from p2pagent.comm.frames import Kind, Message
from p2pagent.comm.interface import Event
from p2pagent.comm.neighborhood import Neighborhood
from p2pagent.config import Graph, Network
from p2pagent.config.checks import listed
from p2pagent.errors import ProtocolError, TrainingError

_RETRY_SECONDS, _SUSPECT, _CERTAIN = 1.0, 3, 6  # The last two count void surveys in a row.
_MOST_ROOTS_TRIED = 32


class UniqueId(NamedTuple):
    """A count, and the incarnation of the process that counted."""

    number: int
    incarnation: int

    def write(self, writer: Writer) -> Writer:
        return writer.natural(self.number).raw(self.incarnation.to_bytes(4, "little"))

    @classmethod
    def read(cls, reader: Reader) -> "UniqueId":
        return cls(reader.natural(2**48), int.from_bytes(reader.raw(4), "little"))


class Membership(NamedTuple):
    """Who is linked, and which of their neighbors are absent. Each field is a set, as bits."""

    members: int
    away: int = 0
    unseen: int = 0
    lost: int = 0
    down: int = 0  # of the graph's edges

    def join(self, other: "Membership") -> "Membership":
        return Membership(*(ours | theirs for ours, theirs in zip(self, other, strict=True)))

    @property
    def awaited(self) -> int:
        """The agents that are absent, but that somebody still has to wait for."""
        return (self.away | self.unseen & ~self.lost) & ~self.members

    def write(self, writer: Writer) -> Writer:
        for bits in self:
            writer.mask(bits)
        return writer

    @classmethod
    def read(cls, reader: Reader, graph: Graph) -> "Membership":
        sizes = [len(graph.names)] * 4 + [len(graph.edges)]
        return cls(*map(reader.mask, sizes))


class Tree:
    """One agent's place in the tree of a membership."""

    def __init__(self, network: Network, name: str, membership: Membership) -> None:
        graph, self.membership = network.graph, membership
        members = graph.outside(~membership.members)
        if membership.down or len(members) < len(graph.names):
            up = [edge for at, edge in enumerate(graph.edges) if not membership.down >> at & 1]
            graph = Graph(members, (edge for edge in up if {*edge}.issubset(members)))
        if name not in graph.index or len(graph.hops_from(name)) < len(members):
            raise ProtocolError("a membership that is not connected")
        self._relays = set(network.relays)
        self.sites = [each for each in members if each not in self._relays]
        self._hops = graph.hops_from(_center(graph, self.sites or list(members)))
        self._graph, self._name = graph, name
        self.parent = self._parent_of(name)
        self.children = [each for each in graph.neighbors[name] if self._parent_of(each) == name]

    def _parent_of(self, name: str) -> str | None:
        nearer = self._hops[name] - 1
        return next((n for n in self._graph.neighbors[name] if self._hops[n] == nearer), None)

    def away_from(self, source: str) -> list[str]:
        """The neighbors in the tree to which this agent passes on what spreads from `source`."""
        nearer, at = None, source
        while at != self._name and (parent := self._parent_of(at)) is not None:
            nearer, at = at, parent
        if at != self._name:
            return self.children
        return [each for each in (self.parent, *self.children) if each and each != nearer]

    @cached_property
    def sites_below(self) -> int:
        """How many agents with rows this one's part of a sum holds, itself included."""
        below = {self._name}
        for name in self._hops:  # Parents come before their children.
            if self._parent_of(name) in below:
                below.add(name)
        return len(below - self._relays)


def _center(graph: Graph, candidates: list[str]) -> str:
    """The candidate whose farthest agent is nearest; of very many, the best of a few.

    Each search raises the lower bounds on the others' depths, and the lowest is tried next.
    """
    least = dict.fromkeys(candidates, 0)
    depths: dict[str, int] = {}
    while (
        len(depths) < _MOST_ROOTS_TRIED
        and (name := min(least, key=least.__getitem__)) not in depths
    ):
        hops = graph.hops_from(name)
        depths[name], farthest = max(hops.values()), next(reversed(hops))
        for other, far in graph.hops_from(farthest).items():
            if other in least:
                least[other] = max(least[other], far, hops[other])
    return min(depths, key=depths.__getitem__)


@dataclass
class _Survey:
    parent: str | None
    membership: Membership
    awaited: set[str]
    children: list[str] = field(default_factory=list)
    is_answered: bool = False


class TreeKeeper:
    """Keeps an agent's `tree`, which is None during a survey. Each tree has its own `epoch`."""

    def __init__(
        self, network: Network, name: str, incarnation: int, neighborhood: Neighborhood
    ) -> None:
        self._network, self._graph, self._name = network, network.graph, name
        self._incarnation, self._neighborhood = incarnation, neighborhood
        self.epoch = UniqueId(0, 0)
        self.tree: Tree | None = Tree(network, name, Membership((1 << len(self._graph.names)) - 1))
        self._epochs: dict[str, UniqueId] = {}  # the last that each session has named
        self._survey: _Survey | None = None
        self._voided: list[float] = []  # when surveys were, since the last tree
        self._survey_at = network.links.timeout_seconds if neighborhood.names else math.inf

    def is_current(self, neighbor: str) -> bool:
        """Whether what this neighbor sends now is for this agent's epoch."""
        return self._epochs.get(neighbor) == self.epoch

    def opened(self, neighbor: str) -> None:
        if neighbor in self._epochs or self.epoch.number:
            self._invalidate()
        self._epochs[neighbor] = UniqueId(0, 0)
        if self.tree is not None and len(self._epochs) == len(self._neighborhood.names):
            self._survey_at = math.inf

    def link_changed(self, neighbor: str) -> None:
        """The first tree expects each link to come up once."""
        if self.epoch.number or self._neighborhood.state(neighbor) != "up":
            self._invalidate()

    def _invalidate(self) -> None:
        self.tree, self._survey, self._survey_at = None, None, 0.0

    @property
    def deadline(self) -> float:
        return self._survey_at

    def work(self, now: float) -> None:
        if now >= self._survey_at:
            self._join(UniqueId(self.epoch.number + 1, self._incarnation), None)

    def receive(self, neighbor: str, message: Message, now: float) -> None:
        reader = Reader(message.body)
        epoch = self._epochs[neighbor] = UniqueId.read(reader)
        if message.kind == Kind.SURVEY and epoch > self.epoch:
            self._join(epoch, neighbor)
        elif epoch != self.epoch or (survey := self._survey) is None:
            return
        elif message.kind == Kind.TREE and neighbor == survey.parent and survey.is_answered:
            self._adopt(survey, Membership.read(reader, self._graph))
        elif message.kind == Kind.TREE or neighbor not in survey.awaited:
            raise ProtocolError("a membership that nobody asked for")
        elif message.kind == Kind.SURVEY:
            self._answered(survey, neighbor)
        elif twice := (part := Membership.read(reader, self._graph))[0] & survey.membership[0]:
            self._void(twice, now)
        else:
            survey.membership = survey.membership.join(part)
            survey.children.append(neighbor)
            self._answered(survey, neighbor)

    def _join(self, epoch: UniqueId, parent: str | None) -> None:
        onward = [name for name in self._neighborhood.having("up") if name != parent]
        self.epoch, self.tree, self._survey_at = epoch, None, math.inf
        self._survey = _Survey(parent, self._own_membership(), set(onward))
        for neighbor in onward:
            self._neighborhood.send(neighbor, Kind.SURVEY, epoch.write(Writer()))
        self._answered(self._survey, None)

    def _own_membership(self) -> Membership:
        graph, having = self._graph, self._neighborhood.having
        away, unseen, lost = (
            sum(1 << graph.index[name] for name in having(state))
            for state in ("away", "unseen", "lost")
        )
        ends = having("away", "unseen", "lost")
        down = sum(1 << graph.edge_index(self._name, neighbor) for neighbor in ends)
        return Membership(1 << graph.index[self._name], away, unseen, lost, down)

    def _answered(self, survey: _Survey, neighbor: str | None) -> None:
        survey.awaited -= {neighbor}
        if survey.awaited:
            return
        survey.is_answered = True
        if survey.parent is None:
            self._adopt(survey, survey.membership)
        else:
            report = survey.membership.write(self.epoch.write(Writer()))
            self._neighborhood.send(survey.parent, Kind.REPORT, report)

    def _adopt(self, survey: _Survey, membership: Membership) -> None:
        self.tree, self._survey = Tree(self._network, self._name, membership), None
        self._voided.clear()
        for child in survey.children:
            self._neighborhood.send(child, Kind.TREE, membership.write(self.epoch.write(Writer())))

    def _void(self, twice: int, now: float) -> None:
        self._voided.append(now)
        self._survey, self._survey_at = None, now + _RETRY_SECONDS
        text = f"two processes run as {listed(self._graph.outside(~twice))}; stop one of them"
        if len(self._voided) == _SUSPECT:
            self._neighborhood.report(Event("duplicate", text, warning=True))
        if (
            len(self._voided) >= _CERTAIN
            and now - self._voided[0] >= self._network.links.timeout_seconds
        ):
            raise TrainingError(text)
