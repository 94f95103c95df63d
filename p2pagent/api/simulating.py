"""What `simulate` does alike as a command and as a function."""

from collections.abc import Mapping
from pathlib import Path

from p2pagent.api.inputs import Data, by_agent, shards_of
from p2pagent.config import Network
from p2pagent.results import Result
from p2pagent.runtime.stale_results import replace_results
from p2pagent.runtime.study_files import replace_study
from p2pagent.simulation import Conditions, Simulation
from p2pagent.simulation.study import StudySimulation


def simulation_of(
    network: Network, data: Mapping[str, Data] | None, conditions: Conditions
) -> Simulation | StudySimulation:
    if network.is_study:
        return StudySimulation(network, by_agent(network, data), conditions)
    return Simulation(network, shards_of(network, data), conditions)


def store_simulated(out: Path, network: Network, results: Mapping[str, Result]) -> None:
    (replace_study if network.is_study else replace_results)(out, network, results)
