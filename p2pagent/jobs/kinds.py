"""Which class runs an agent of the network file."""

from p2pagent.config import Network
from p2pagent.jobs.agent import Agent


def agent_class(network: Network, name: str) -> type[Agent]:
    if network.uses_local_sgd:
        from p2pagent.jobs.local_sgd_agent import LocalSgdAgent, LocalSgdRelay

        return LocalSgdRelay if network.agent(name).relay else LocalSgdAgent
    if not network.agent(name).relay:
        return Agent
    from p2pagent.jobs.relay import Relay  # A site saves the memory of its modules.

    return Relay
