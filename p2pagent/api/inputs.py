"""Turning a Python caller's arguments into a network and its shards."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from numpy.typing import ArrayLike

from p2pagent import config
from p2pagent.comm.transport.keys import secret_file
from p2pagent.config import Network
from p2pagent.data import MemoryBudget, Shard, load_shard, shard_from_arrays
from p2pagent.data.compatibility import (
    check_classes,
    check_features,
    check_value_labels,
    classes_held,
    warn_of_shared_files,
)
from p2pagent.data.shards import Matrix
from p2pagent.errors import InputError

AnyPath = str | os.PathLike[str]
NetworkSource = Network | AnyPath | Mapping[str, Any]


class DataFrame(Protocol):
    """A site's whole table, for a study."""

    @property
    def columns(self) -> Any: ...


Data = tuple[Matrix, ArrayLike] | DataFrame  # The pair is scikit-learn's X and y.


def load_network(source: NetworkSource | None = None) -> Network:
    """A network, from its file or from its keys as a dict. With neither, the reference network."""
    if isinstance(source, Network):
        return source
    if isinstance(source, Mapping):
        return config.parse_network(source)
    path = config.REFERENCE if source is None else Path(source)
    return _with_secret_files(config.load_network(path), path.parent)


def _with_secret_files(network: Network, folder: Path) -> Network:
    """A Network does not remember its file, beside which the keys are by default."""
    keyed = {
        name: agent.model_copy(update={"secret_key": secret_file(folder, name)})
        for name, agent in network.agents.items()
        if agent.public_key and not agent.secret_key
    }
    return network.model_copy(update={"agents": network.agents | keyed})


def shard_of(
    network: Network, name: str, data: Data | None, budget: MemoryBudget | None = None
) -> Shard:
    """An agent's shard. Without a `budget`, it is the only agent on this machine."""
    budget = budget or MemoryBudget(network, [name])
    if data is None:
        return load_shard(network, name, budget)
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError(f"the data of {name} is not a pair; give (rows, labels)")
    return shard_from_arrays(network, name, data[0], data[1], budget)


def by_agent(network: Network, data: Mapping[str, Data] | None) -> Mapping[str, Data]:
    if not isinstance(data, Mapping | None):
        raise InputError('data goes by agent; give a dict, such as {"a0": (rows, labels)}')
    for name in data or ():
        network.agent(name)
    return data or {}


def shards_of(network: Network, data: Mapping[str, Data] | None) -> dict[str, Shard]:
    """Every agent's shard, checked against the others. One not in `data` reads its file."""
    given, budget = by_agent(network, data), MemoryBudget(network, network.agents)
    shards = {name: shard_of(network, name, given.get(name), budget) for name in network.agents}
    check_features(network, {name: shard.train.features for name, shard in shards.items()})
    check_classes(network, {at for s in shards.values() for at in classes_held(network, s.train)})
    check_value_labels({name: shard.value_labels for name, shard in shards.items()})
    warn_of_shared_files(network, (name for name in shards if given.get(name) is None))
    return shards
