"""Where an agent keeps the results and checkpoints of a study. This one keeps results in memory."""

from p2pagent.config import Network
from p2pagent.data import Table
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.results import Result


class Storage:
    """All go by the analysis' name."""

    def __init__(self) -> None:
        self.results: dict[str, Result] = {}

    def begin(self) -> None:
        """Before anything else changes."""

    def clear(self, analysis: str) -> None:
        """Its result is out of date."""
        self.results.pop(analysis, None)

    def store(self, analysis: str, result: Result) -> Result:
        """Returns the result, or a failed one if it cannot be kept."""
        self.results[analysis] = result
        return result

    def resume(self, analysis: str, network: Network, table: Table) -> Snapshot | None:
        """Before a model trains."""
        return None

    def checkpoint(self, agent: Agent, now: float | None) -> None:
        """After a step of that model, or without a time once its training is over."""
