"""The common model of local SGD, and how agents whose copies differ come to hold one.

All agents apply the same moves to it, value by value, so they hold the same bits. But a sum that a
fault cuts short has reached only some of them. So each new tree begins like this:

    find the copy with the most steps behind it; of equals, the first agent's by name
    find who holds that copy
    pass it along the tree, from the first holder to those that lack it
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Singles
from p2pagent.comm import Kind, Reader, Writer
from p2pagent.comm.all_reduce import Communicator, Total, Until
from p2pagent.comm.neighborhood import Neighborhood
from p2pagent.config import Graph
from p2pagent.errors import ProtocolError
from p2pagent.jobs.identity import DIGEST_BYTES
from p2pagent.jobs.local_sgd.census import read_roles, write_roles
from p2pagent.jobs.local_sgd.messages import Vectors
from p2pagent.jobs.local_sgd.tensors import LARGEST_SINGLE
from p2pagent.learning.models.layout import Layout, State, pieces


class Best(NamedTuple):
    """The state with the lowest score so far."""

    state: State
    score: float
    misses: int = 0  # the validations since


@dataclass(frozen=True)
class CommonModel:
    """No array is ever changed in place."""

    layout: Layout
    weights: Singles  # that the sites train from
    average: Singles  # of the recent weights, in which their noise cancels; this one is saved
    buffers: Singles
    steps: int = 0  # of all sites together
    averaged_steps: int = 0  # as of the last weights in the average
    best: Best | None = None

    @classmethod
    def of(cls, state: State, steps: int = 0) -> "CommonModel":
        return cls(state.layout, state.trained, state.trained, state.buffers, steps, steps)

    @property
    def state(self) -> State:
        """The model that is validated and saved."""
        return State(self.layout, self.average, self.buffers)

    @cached_property
    def digest(self) -> bytes:
        digest = hashlib.sha256(self._head())
        for values in (*self._arrays(), self.average):
            digest.update(values.astype("<f4", copy=False).data)
        return digest.digest()[:DIGEST_BYTES]

    def after(self, steps: int, averaging: float, result: Vectors) -> "CommonModel":
        """The average takes in the weights before they move, once a sum has found them sound.

        It takes over the arrays of `result`.
        """
        move, buffers = result.change, result.buffers
        return replace(
            self,
            weights=self.weights if move is None else np.add(move, self.weights, out=move),
            average=self._averaged(averaging),
            buffers=self.buffers if buffers is None else np.add(buffers, self.buffers, out=buffers),
            steps=self.steps + steps,
            averaged_steps=self.steps if averaging else self.averaged_steps,
        )

    def compared(self, candidate: Best) -> "CommonModel":
        if (best := self.best) is None or candidate.score < best.score:
            return replace(self, best=candidate)
        return replace(self, best=best._replace(misses=best.misses + 1))

    def at_best(self) -> "CommonModel":
        if self.best is None:
            return self
        return replace(CommonModel.of(self.best.state, self.steps), best=self.best)

    def widened(self, layout: Layout, values_of: Callable[[str], Singles]) -> "CommonModel":
        weights = self.state._replace(trained=self.weights).widened(layout, values_of).trained
        _, average, buffers = self.state.widened(layout, values_of)
        best = self.best and self.best._replace(state=self.best.state.widened(layout, values_of))
        return CommonModel(layout, weights, average, buffers, self.steps, self.averaged_steps, best)

    def _averaged(self, share: float) -> Singles:
        if share in (0, 1):
            return self.weights if share else self.average
        average = np.empty_like(self.average)
        for place in pieces(len(average)):
            part = np.subtract(self.weights[place], self.average[place], out=average[place])
            part *= np.float32(share)
            part += self.average[place]
        return average

    def _head(self) -> bytes:
        writer = write_roles(Writer(), self.layout.roles).natural(self.steps)
        writer.natural(self.averaged_steps).natural(self.best.misses + 1 if self.best else 0)
        return bytes(writer.real(self.best.score) if self.best else writer)

    def _arrays(self) -> list[Singles]:
        return [self.weights, self.buffers, *(self.best.state[1:] if self.best else ())]

    def encode(self) -> bytes:
        arrays = [*self._arrays(), *[self.average] * (self.average is not self.weights)]
        return joined(self.digest + self._head(), arrays)

    @classmethod
    def decode(cls, body: bytes, catalog: Layout) -> "CommonModel":
        reader = Reader(body)
        digest, layout = reader.raw(DIGEST_BYTES), catalog.part(read_roles(reader, catalog))
        steps, averaged, tries = reader.natural(2**53), reader.natural(), reader.natural()
        score = reader.real() if tries else 0.0
        _, weights, buffers = read_state(reader, layout)
        best = Best(read_state(reader, layout), score, tries - 1) if tries else None
        average = read_singles(reader, layout.trained_size) if reader.remaining else weights
        if (
            model := cls(layout, weights, average, buffers, steps, averaged, best)
        ).digest != digest:
            raise ProtocolError("a model that is damaged")
        return model


def joined(head: bytes, arrays: Iterable[Singles]) -> bytes:
    return b"".join([head, *(each.astype("<f4", copy=False).data for each in arrays)])


def read_state(reader: Reader, layout: Layout) -> State:
    size = layout.trained_size
    return State(layout, read_singles(reader, size), read_singles(reader, layout.size - size))


def read_singles(reader: Reader, count: int) -> Singles:
    values = np.frombuffer(reader.raw(4 * count), "<f4").astype(np.float32)
    if not max(values.max(initial=0), -values.min(initial=0)) < LARGEST_SINGLE:
        raise ProtocolError("weights that are out of range")
    return values


class _Copy(NamedTuple):
    """An agent's copy of the model. The greatest wins."""

    steps: int
    rank: int  # of the holder's name, from the last
    digest: bytes


class _NewestCopy(Total[_Copy]):
    def combine(self, a: _Copy, b: _Copy) -> _Copy:
        return max(a, b)

    def write(self, writer: Writer, value: _Copy) -> Writer:
        return writer.natural(value.steps).natural(value.rank).raw(value.digest)

    def read(self, reader: Reader) -> _Copy:
        return _Copy(reader.natural(), reader.natural(), reader.raw(DIGEST_BYTES))


@dataclass
class Agents(Total[int]):
    """A set of agents, as bits."""

    graph: Graph

    def combine(self, a: int, b: int) -> int:
        return a | b

    def write(self, writer: Writer, value: int) -> Writer:
        return writer.mask(value)

    def read(self, reader: Reader) -> int:
        return reader.mask(len(self.graph.names))


class ModelExchange:
    """One agent's part in bringing all copies of the model to the newest."""

    def __init__(
        self, graph: Graph, name: str, neighborhood: Neighborhood, catalog: Layout
    ) -> None:
        self._graph, self._name, self._neighborhood = graph, name, neighborhood
        self._catalog = catalog
        self._received: dict[str, CommonModel] = {}
        self.sum_seconds = 0.0  # that the last small sum took

    def receive(self, neighbor: str, body: bytes) -> None:
        self._received[neighbor] = CommonModel.decode(body, self._catalog)

    def forget(self, neighbor: str) -> None:
        self._received.pop(neighbor, None)

    async def newest(self, comm: Communicator, own: CommonModel | None) -> CommonModel:
        """It is `own` itself if that is the newest. A relay may have none."""
        graph, index = self._graph, self._graph.index[self._name]
        self._received.clear()
        copy = _Copy(own.steps, len(graph.names) - index, own.digest) if own else None
        wanted = (await comm.all_reduce(_NewestCopy(), copy)).digest
        own, started = own if own and own.digest == wanted else None, comm.now
        holders = graph.outside(~await comm.all_reduce(Agents(graph), bool(own) << index))
        self.sum_seconds = comm.now - started
        if own is None or not holders:
            await Until(lambda: bool(holders and self._find(wanted)))
        model = own or self._find(wanted)
        assert model is not None
        self._received.clear()
        if lacking := [each for each in comm.tree.away_from(holders[0]) if each not in holders]:
            body = model.encode()
            for neighbor in lacking:
                self._neighborhood.send(neighbor, Kind.MODEL, body)
        return model

    def _find(self, digest: bytes) -> CommonModel | None:
        return next((each for each in self._received.values() if each.digest == digest), None)
