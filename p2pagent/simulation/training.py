"""A whole training run in the simulated world."""

from collections.abc import Callable, Mapping
from functools import partial

from p2pagent.agent import Agent, Snapshot
from p2pagent.agent.interface import Event, Output
from p2pagent.config import Network
from p2pagent.data.table import Shard
from p2pagent.results import Recorder, Result
from p2pagent.simulation.conditions import Conditions, Crash
from p2pagent.simulation.world import World

_STEPS_PER_CHECKPOINT = 5

OnEvent = Callable[[float, str, Event], None]


class Simulation:
    def __init__(
        self,
        network: Network,
        shards: Mapping[str, Shard],
        conditions: Conditions,
        on_event: OnEvent | None = None,
    ) -> None:
        self._network, self._shards, self._on_event = network, shards, on_event
        self._mortal = {crash.agent for crash in conditions.outages if isinstance(crash, Crash)}
        self._checkpoints: dict[str, Snapshot | None] = {}
        self._recorders: dict[str, Recorder] = {}
        self.agents: dict[str, Agent] = {}
        self.world = World(network, self, conditions)

    def start(self, name: str, incarnation: int, *, resume: bool) -> Agent:
        shard, snapshot = self._shards[name], self._checkpoints.get(name) if resume else None
        agent = self.agents[name] = Agent(self._network, name, shard.train, incarnation, snapshot)
        self._recorders[name] = Recorder(self._network, shard, agent)
        return agent

    def polled(self, name: str, now: float, output: Output) -> None:
        agent = self.agents[name]
        self._recorders[name].observe(now, output, partial(self.world.sent_ip_bytes, name))
        if name in self._mortal and agent.progress().steps % _STEPS_PER_CHECKPOINT == 0:
            self._checkpoints[name] = agent.snapshot()
        if self._on_event is not None:
            for event in output.events:
                self._on_event(self.world.clock.now, name, event)

    def run(self) -> dict[str, Result]:
        """An agent that crashed for good leaves no result."""
        self.world.run()
        return {
            name: self._recorders[name].result(self.world.wire(name), simulated=True)
            for name, agent in self.agents.items()
            if agent.outcome is not None
        }


def simulate(
    network: Network, shards: Mapping[str, Shard], conditions: Conditions | None = None
) -> dict[str, Result]:
    return Simulation(network, shards, conditions or Conditions()).run()
