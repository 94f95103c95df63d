"""A whole study in the simulator."""

import random
from collections.abc import Callable, Mapping
from functools import partial

from p2pagent.comm.interface import Output
from p2pagent.config import Network
from p2pagent.results import Result
from p2pagent.simulation.conditions import Conditions
from p2pagent.simulation.simulator import Simulator
from p2pagent.study.agenda import Agenda, Participant
from p2pagent.study.agent import StudyAgent
from p2pagent.study.site_table import site_table
from p2pagent.study.storage import Storage


class StudySimulation:
    """An agent's results outlast a crash if its checkpoint would. One not in `data` has a file."""

    def __init__(
        self,
        network: Network,
        data: Mapping[str, object],
        conditions: Conditions,
        min_counts: Mapping[str, int] = {},
    ) -> None:
        self._network, self._min_counts = network, min_counts
        self._tables = {name: site_table(network, name, data.get(name)) for name in network.agents}
        self._storages: dict[str, Storage] = {}
        self._random = random.Random(conditions.seed)
        self.agents: dict[str, StudyAgent] = {}
        self.after_poll: Callable[[], None] = lambda: None
        self.simulator = Simulator(network, self, conditions)

    def start(self, name: str, incarnation: int, *, resume: bool) -> StudyAgent:
        storage = self._storages[name] = self._storages[name] if resume else Storage()
        wire, table = partial(self.simulator.wire, name), self._tables[name]
        min_count = self._min_counts.get(name)
        participant = Participant(self._network, name, incarnation, table, storage, wire, min_count)
        agent = self.agents[name] = StudyAgent(self._agenda(participant))
        agent.begin(fresh=False)
        return agent

    def _agenda(self, participant: Participant) -> Agenda:
        """Nothing leaves the process, so the keys and the noise are made up, and repeat."""
        if not self._network.secure_aggregation:
            return Agenda(participant)
        from p2pagent.secure.agenda import SecureAgenda
        from p2pagent.secure.masks import public_key_of

        secrets = {each: random.Random(each).randbytes(32) for each in self._network.agents}
        public = {site: public_key_of(secrets[site]) for site in self._network.sites}
        return SecureAgenda(participant, secrets[participant.name], public, self._random.randbytes)

    def polled(self, name: str, now: float, output: Output) -> None:
        self.after_poll()

    def run(self) -> dict[str, Result]:
        """Run to the end, and return the results. An agent that crashed for good has none."""
        self.simulator.run()
        return {name: agent.result() for name, agent in self.agents.items() if agent.outcome}
