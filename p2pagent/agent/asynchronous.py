"""The `async` schedule: local steps and ADMM exchanges on the agent's own clock.

The two ends of a link take turns, so one update at most is under way on it, and each builds on
the one before. An agent that holds turns solves its local problem and sends on all of them:
- at once, if it holds every turn;
- after a short patience, if the news that it holds is not much smaller than the updates that it
  is still waiting to have answered. Otherwise it sleeps, which is why fast agents do not chatter
  while they wait for a slow one.

The largest update in the network always passes the second test, so the network cannot stall.
"""

import math
from dataclasses import dataclass

import numpy as np

from p2pagent.agent.interface import Outcome
from p2pagent.agent.opening import Memory, Offer
from p2pagent.agent.penalty import Half, Penalty, E
from p2pagent.agent.schedule import Setting
from p2pagent.agent.snapshot import Snapshot
from p2pagent.arrays import Floats
from p2pagent.consensus.admm import Accord
from p2pagent.consensus.updates import update_code
from p2pagent.curvature import Curvature
from p2pagent.errors import ProtocolError, TrainingError
from p2pagent.learning import Descent
from p2pagent.wire import Kind, Message, Reader, Writer
from p2pagent.wire.fields import LARGEST

_RELAXATION = E("BETA",0.9)
_WORTH = E("WORTH",0.5)
_PATIENCE = E("PAT",0.05)
_ACCURACY = E("ACC",0.2)  # of a local solve, relative to the disagreement
_MOST_TRIES = 25  # full gradients in one local solve


@dataclass
class _Link:
    ours: Half
    offer: Offer | None  # until the neighbor's arrives
    theirs: Half | None = None
    accord: Accord | None = None
    turn: bool = False
    news: float = math.inf  # the size of the last update, in either direction
    level: float | None = None


@dataclass(frozen=True)
class _LocalProblem:
    accords: list[Accord]
    preconditioner: Curvature

    def pull(self, w: Floats) -> Floats:
        return sum((accord.pull(w) for accord in self.accords), np.zeros_like(w))

    def stiffness(self, move: Floats) -> Floats:
        return sum((accord.penalty.apply(move) for accord in self.accords), np.zeros_like(move))

    def precondition(self, gradient: Floats) -> Floats:
        return self.preconditioner.solve(gradient)


class AsyncSchedule:
    outcome: Outcome | None = None

    def __init__(self, setting: Setting) -> None:
        network, training = setting.network, setting.network.training
        self._setting, self._neighborhood = setting, setting.neighborhood
        self._form = setting.objective.form
        self._descent = Descent(
            setting.objective, setting.start, setting.random, training.batch_size, training.step_size
        )
        self._penalty = Penalty(network, setting.objective, setting.start)
        self._code = update_code(network, setting.name, setting.objective.size)
        self._saved = dict(setting.snapshot.links) if setting.snapshot else {}
        self._links: dict[str, _Link] = {}
        self._problem: _LocalProblem | None = None
        self._unopened = set(self._neighborhood.names)
        self._impatient_at = 0.0
        self._tries: int | None = None  # in the local solve that is under way
        self.exchanges = 0
        self.disagreement = math.inf

    @property
    def vector(self) -> Floats:
        return self._descent.w

    def level(self, neighbor: str) -> float | None:
        return self._links[neighbor].level if neighbor in self._links else None

    def snapshot(self) -> Snapshot:
        live = {
            neighbor: np.array([link.accord.model, link.accord.dual])
            for neighbor, link in self._links.items()
            if link.accord is not None
        }
        return Snapshot(self.vector, self._saved | live)

    def opened(self, neighbor: str) -> None:
        accord = self._links[neighbor].accord if neighbor in self._links else None
        if accord is not None:
            offer = Offer.of(Memory.LIVE, accord.model, accord.dual)
        elif neighbor in self._saved:
            offer = Offer.of(Memory.CHECKPOINT, *self._saved.pop(neighbor))
        else:
            offer = Offer.of(Memory.NONE, self.vector, np.zeros_like(self.vector))
        link = self._links[neighbor] = _Link(self._penalty.half, offer, accord=accord)
        self._unopened.discard(neighbor)
        self._neighborhood.send(neighbor, Kind.OPENING, offer.write(Writer()).raw(link.ours.coded))

    def lost(self, neighbor: str) -> None:
        self._links.pop(neighbor, None)
        self._unopened.discard(neighbor)
        self._problem = None

    def receive(self, neighbor: str, message: Message, now: float) -> None:
        link, reader = self._links.get(neighbor), Reader(message.body)
        if link is None:
            raise ProtocolError("a message on a link that was given up")
        if message.kind == Kind.OPENING and link.offer is not None:
            self._open(neighbor, link, link.offer, reader)
        elif link.accord is None or link.offer is not None:
            raise ProtocolError("a message before the opening")
        elif message.kind == Kind.CURVATURE:
            link.theirs = Half.decode(message.body, self._form)
            link.accord.penalty = self._joint_penalty(link.ours, link.theirs)
        elif message.kind == Kind.UPDATE and not link.turn:
            self._move(link, link.accord, self._code.decode(message.body), ours=False)
        else:
            raise ProtocolError("a message out of turn")
        self._impatient_at = now + _PATIENCE

    def _open(self, neighbor: str, link: _Link, offer: Offer, reader: Reader) -> None:
        model, dual = offer.settle(Offer.read(reader, len(self.vector)))
        link.theirs = Half.decode(reader.raw(reader.remaining), self._form)
        link.accord = Accord(model, dual, self._joint_penalty(link.ours, link.theirs))
        link.offer = None
        # By color, so that many agents work at once, and each on fresh news.
        colors = self._setting.network.graph.colors
        link.turn = colors[self._setting.name] < colors[neighbor]

    def _joint_penalty(self, ours: Half, theirs: Half) -> Curvature:
        self._problem = None
        first, second = sorted((ours, theirs), key=lambda half: half.coded)
        return self._form.kind.mix([first.matrix, second.matrix], 1.0)

    def _move(self, link: _Link, accord: Accord, change: Floats, *, ours: bool) -> None:
        accord.move(change, ours=ours)
        link.turn, link.news = not ours, float(np.linalg.norm(change))

    def deadline(self, next_step_at: float) -> float:
        return max(self._due_at(), next_step_at)

    def _due_at(self) -> float:
        if self._tries is not None:
            return 0.0
        held = [link.news for link in self._links.values() if link.turn]
        awaited = [link.news for link in self._links.values() if not link.turn]
        if awaited and not (held and max(held) >= _WORTH * max(awaited)):
            return math.inf
        if self._unopened:  # A neighbor that never shows up holds this agent for one timeout.
            return self._setting.network.links.timeout_seconds
        return self._impatient_at if awaited else 0.0

    def work(self, now: float, *, may_step: bool) -> bool:
        if not may_step or now < self._due_at():
            return False
        self._unopened.clear()
        problem = self._local_problem()
        self._tries = (self._tries or 0) + self._descent.step(problem)
        if not self._descent.in_epoch:
            gaps = [self.vector - accord.model for accord in problem.accords]
            residual = self._descent.residual(problem)
            remaining = problem.precondition(residual)
            energy = sum(gap @ a.penalty.apply(gap) for gap, a in zip(gaps, problem.accords, strict=True))
            if not gaps or residual @ remaining <= _ACCURACY**2 * energy or self._tries >= _MOST_TRIES:
                self.disagreement = max(float(np.linalg.norm(v)) for v in (remaining, *gaps))
                self._exchange()
        return True

    def _local_problem(self) -> _LocalProblem:
        if self._problem is None:
            accords = [link.accord for link in self._links.values() if link.accord is not None]
            parts = [self._penalty.curvature, *(accord.penalty for accord in accords)]
            self._problem = _LocalProblem(accords, self._form.kind.mix(parts, 1.0))
            self._descent.forget()
        return self._problem

    def _exchange(self) -> None:
        self._tries = None
        self.exchanges += 1
        if self._penalty.review(self.vector, self.exchanges):
            self._problem = None
        for neighbor, link in self._links.items():
            if link.turn and link.accord is not None and link.theirs is not None:
                change = link.accord.change(self.vector, _RELAXATION)
                body, change, link.level = self._code.encode(change, first=link.level is None)
                self._move(link, link.accord, change, ours=True)
                self._neighborhood.send(neighbor, Kind.UPDATE, body)
                if link.ours is not self._penalty.half:
                    link.ours = self._penalty.half
                    link.accord.penalty = self._joint_penalty(link.ours, link.theirs)
                    self._neighborhood.send(neighbor, Kind.CURVATURE, link.ours.coded)
