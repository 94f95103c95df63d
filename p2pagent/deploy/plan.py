"""Which files each container gets, and the network file that they all share."""

import re
import tomllib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Literal

import tomli_w

from p2pagent import limits
from p2pagent.comm.transport.keys import read_secret_key, secret_file
from p2pagent.config import Address, Network, load_network
from p2pagent.config.loading import read_text
from p2pagent.data import MemoryBudget, load_shard
from p2pagent.data.compatibility import check_features, check_value_labels
from p2pagent.deploy.container import INPUTS, PORT, RESULTS, metrics_address
from p2pagent.deploy.hosts import host_names
from p2pagent.errors import InputError
from p2pagent.jobs.task import task_for
from p2pagent.runtime import environment
from p2pagent.study.site_table import SiteTable

Key = Literal["data", "test", "secret_key"]

_MEMORY_A_BYTE = 10  # of a study's table: a guess, as only its sites can agree on its columns
_NETWORK_FILE = PurePosixPath("network.toml")
_HEADER = "# Written by `p2pagent export`: the network file, with the containers' addresses.\n"


@dataclass(frozen=True)
class InputFile:
    """A file that only one agent may read."""

    key: Key  # under [agents.NAME]
    source: Path
    place: PurePosixPath  # below container.INPUTS

    @property
    def size(self) -> int:
        return sum(path.stat().st_size for path in self.copies.values())

    @property
    def copies(self) -> dict[PurePosixPath, Path]:
        """By their places. The data of a user's own program may be a folder."""
        if not self.source.is_dir():
            return {self.place: self.source}
        files = (path for path in sorted(self.source.rglob("*")) if path.is_file())
        return {self.place / path.relative_to(self.source).as_posix(): path for path in files}


@dataclass(frozen=True)
class AgentPlan:
    """One agent's container: its host name, the files that it mounts, and its size."""

    name: str
    host: str
    inputs: tuple[InputFile, ...]
    memory_bytes: int  # an estimate, for its rows and its model


@dataclass(frozen=True)
class Plan:
    """What a deployment holds, on either platform."""

    network: Network
    members: tuple[AgentPlan, ...]
    network_file: PurePosixPath  # below container.INPUTS
    network_text: str
    command: tuple[str, ...] = ()  # the user's own program, if that trains
    metrics: int | None = None  # the port at which each agent serves them

    @property
    def is_encrypted(self) -> bool:
        return all(agent.public_key for agent in self.network.agents.values())

    @property
    def outsiders(self) -> list[str]:
        """The agents that get no container, and are started by hand."""
        inside = {member.name for member in self.members}
        return [name for name in self.network.agents if name not in inside]

    @property
    def inputs(self) -> list[InputFile]:
        return [each for member in self.members for each in member.inputs]

    def runs_command(self, member: AgentPlan) -> bool:
        return bool(self.command) and member.name in self.network.sites


def program_variables(plan: Plan, member: AgentPlan) -> dict[str, object]:
    """What tells the user's own program which agent it is."""
    variables: dict[str, object] = {environment.NETWORK: INPUTS / plan.network_file}
    variables |= {environment.NAME: member.name, environment.OUT: RESULTS}
    if data := next((each for each in member.inputs if each.key == "data"), None):
        variables[environment.DATA] = INPUTS / data.place
    if plan.metrics:
        variables[environment.METRICS] = metrics_address(plan.metrics)
    return variables


def make_plan(
    path: Path,
    command: Sequence[str] = (),
    metrics: int | None = None,
    without: Collection[str] = (),
) -> Plan:
    """Plans a network file. What an agent would refuse later, in its log, is InputError now."""
    network = load_network(path)
    if network.model.is_external != bool(command):
        raise InputError(
            'model.loss = "external" goes with a command, and only that does; write '
            "`p2pagent export compose NETWORK -- python train.py`"
        )
    for name in without:
        network.agent(name)
    hosts = {n: host for n, host in host_names(list(network.agents)).items() if n not in without}
    if not hosts:
        raise InputError("--without: it names every agent; leave at least one in a container")
    memory = _check_inputs(network, hosts, path.parent)
    members = tuple(
        AgentPlan(name, host, tuple(_inputs(network, name, host, path.parent)), memory[name])
        for name, host in hosts.items()
    )
    text = _rewritten(path, members)
    return Plan(network, members, _NETWORK_FILE, text, tuple(command), metrics)


def _check_inputs(network: Network, names: Collection[str], folder: Path) -> dict[str, int]:
    """Loads what these agents will load, and returns the bytes of memory that each needs."""
    features, value_labels, memory, weights = {}, {}, dict.fromkeys(names, 0), 0
    for name in names:
        read_secret_key(network, name, folder)
    for name in (name for name in network.sites if name in names):
        if network.model.is_external:  # Only the user's program can read its data.
            if (data := network.agents[name].data) and not data.exists():
                raise InputError(f"agents.{name}.data: there is no {data}; check the path")
            continue
        if network.is_study:  # An analysis that fails is named when it runs.
            memory[name] = _MEMORY_A_BYTE * SiteTable(network, name).file_bytes
            continue
        budget = MemoryBudget(network, [name])
        shard = load_shard(network, name, budget)
        table, value_labels[name] = shard.train, shard.value_labels
        weights = task_for(network, table).size
        features[name], memory[name] = table.features, budget.counted_bytes
    if features:
        check_features(network, features)
        check_value_labels(value_labels)
    for name in names:
        links = len(network.graph.neighbors[name]) * limits.BYTES_PER_FURTHER_NEIGHBOR
        memory[name] += weights * (limits.BYTES_PER_WEIGHT + links)
    return memory


def _inputs(network: Network, name: str, host: str, folder: Path) -> Iterator[InputFile]:
    """Each gets a plain name, so that no character of a user's path reaches a manifest."""
    agent, home = network.agents[name], PurePosixPath("agents", host)
    tables: dict[Key, Path | None] = {"data": agent.data, "test": agent.test}
    for key, source in tables.items():
        if source is not None:
            suffix = source.suffix if re.fullmatch(r"\.[A-Za-z0-9]{1,10}", source.suffix) else ""
            yield InputFile(key, source, home / f"{key}{suffix}")
    if agent.public_key is not None:
        source = agent.secret_key or secret_file(folder, name)
        yield InputFile("secret_key", source, home / "key.secret")


def _rewritten(path: Path, members: tuple[AgentPlan, ...]) -> str:
    table = tomllib.loads(read_text(path))
    for member in members:
        agent = table["agents"][member.name]
        agent.pop("bind", None)
        agent.update({each.key: str(each.place) for each in member.inputs})
        if "address" in agent:
            agent["address"] = str(Address(member.host, PORT))
        if "public_key" not in agent:  # Each platform decides whether that may be, and says so.
            table["insecure"] = True
    return _HEADER + tomli_w.dumps(table)
