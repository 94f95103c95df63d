"""The agents' names and addresses, and the edges between them."""

import ipaddress
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from p2pagent.config import Address
from p2pagent.config.checks import listed
from p2pagent.config.loading import read_text
from p2pagent.data import exact_number
from p2pagent.data.frame import as_text
from p2pagent.data.labels import positions_of
from p2pagent.errors import InputError
from p2pagent.init import graphs
from p2pagent.init.options import InitOptions
from p2pagent.limits import MAX_AGENTS, MAX_DEGREE

Edge = tuple[str, str]

_DEFAULT_AGENTS = 3
_LONGEST_NAME = 56
_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Topology:
    addresses: dict[str, Address | None]  # of the agents with rows, in the order of the sites
    relays: dict[str, Address]
    edges: list[Edge]
    shape: str

    @property
    def is_local(self) -> bool:
        addresses = [*self.addresses.values(), *self.relays.values()]
        return all(address.is_loopback for address in addresses if address)


def make_topology(options: InitOptions, sites: Sequence[str]) -> Topology:
    """The topology that the flags ask for. `sites` names the agents, if the data does."""
    edges = _read_edges(options.edges)
    hosts = [host.rpartition("=") for host in options.hosts]
    host_names = [name for name, _, _ in hosts if name]
    relays = _relay_hosts(options.relay)
    ends = list(dict.fromkeys(end for edge in edges for end in edge if end not in relays))
    count = _count(options, sites, ends)
    names = list(sites) or host_names or ends or [f"a{at}" for at in range(count)]
    if host_names and (len(set(host_names)) != count or set(host_names) != set(names)):
        raise InputError(
            f"--hosts: write every host as NAME=HOST, or none; the {count} agents need a name "
            f"each, and so far they are {listed(names)}"
        )
    if taken := [name for name in names if name in relays]:
        raise InputError(f"--relay: {taken[0]} is the name of an agent with rows; choose another")
    shape = options.graph or ("given" if edges else "star" if relays else "ring")
    if options.degree is not None and shape != "random":
        raise InputError("--degree is for --graph random; add that, or leave it out")
    if not edges and relays and not options.graph:
        edges = [(relay, name) for relay in relays for name in names]
    elif not edges:
        nodes = [*relays, *names]
        pairs = _pairs(shape, len(nodes), options.degree, options.seed)
        edges = [(nodes[a], nodes[b]) for a, b in pairs]
    given = dict(zip(host_names or names, [host for _, _, host in hosts], strict=False))
    peered = {end for edge in edges if not relays.keys() & edge for end in edge}
    listening = [name for name in names if given or not relays or name in peered]
    host_of = relays | {name: given.get(name, _LOOPBACK) for name in listening}
    addresses = _addresses(host_of, options.port, relays)
    if listening and not given and not all(addresses[name].is_loopback for name in relays):
        raise InputError(
            f"{listed(listening)} link to other agents with rows, and so need addresses; give "
            "--hosts, or link them to relays only"
        )
    of_sites = {name: addresses.get(name) for name in names}
    return Topology(of_sites, {name: addresses[name] for name in relays}, edges, shape)


def _relay_hosts(words: Sequence[str]) -> dict[str, str]:
    hosts: dict[str, str] = {}
    for word in words:
        name, equals, host = word.partition("=")
        if not re.fullmatch(r"\w[\w-]*", name) or (equals and not host):
            raise InputError(
                f"--relay: {word!r} is no NAME or NAME=HOST[:PORT]; write one such as "
                "hub=relay.example.org"
            )
        if name in hosts:
            raise InputError(f"--relay: {name} is given twice; give each relay its own name")
        hosts[name] = host or _LOOPBACK
    return hosts


def agent_names(sites: Sequence[str]) -> list[str]:
    """Names that are safe as file names, and differ by more than letter case."""
    names: dict[str, str] = {}
    for site in sites:
        name = stem = re.sub(r"\W+", "-", _as_file_name(site)).strip("-")[:_LONGEST_NAME] or "site"
        number = 1
        while name.casefold() in names:
            number += 1
            name = f"{stem}-{number}"
        names[name.casefold()] = name
    return list(names.values())


def site_named(text: str, sites: Sequence[str], decimal: str | None = None) -> str:
    """The one of `sites` that a table spells so, as 1.0 does 1; or else the text itself."""
    spellings = [text, *agent_names([text])]
    if (number := exact_number(text, decimal)) is not None:  # The name of 1.0 is 1-0.
        spellings += agent_names([as_text(float(number))]) + agent_names([str(float(number))])
    return next((sites[at] for at in positions_of(spellings, sites, decimal) if at >= 0), text)


def _as_file_name(text: str) -> str:
    """Without its accents, where the locale allows only ASCII in file names."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return text


def _count(options: InitOptions, sites: Sequence[str], ends: Sequence[str]) -> int:
    lists = {
        "the data" if options.sources else "--keys": sites,
        "--hosts": options.hosts,
        "--edges": ends,
    }
    counts = {origin: len(each) for origin, each in lists.items() if each}
    if options.agents is not None:
        counts["--agents"] = options.agents
    if len(set(counts.values())) > 1:
        told = ", ".join(f"{count} by {origin}" for origin, count in counts.items())
        raise InputError(f"the number of agents is {told}; make them agree")
    usual = 10 - len(options.relay) if options.graph == "petersen" else _DEFAULT_AGENTS
    count = next(iter(counts.values()), usual)
    if not 1 <= count <= MAX_AGENTS:
        raise InputError(f"{next(iter(counts))} gives {count} agents; choose 1 to {MAX_AGENTS}")
    return count


def _pairs(shape: str, count: int, degree: int | None, seed: int) -> graphs.Pairs:
    most = count - 1 if shape in ("star", "complete") else degree or 0
    if most > MAX_DEGREE:
        raise InputError(f"an agent would have over {MAX_DEGREE} neighbors; choose another graph")
    if shape != "random":
        return graphs.GRAPHS[shape](count)
    if degree is None:
        degree = min(3 + count % 2, count - 1)  # An odd count needs an even degree.
    return graphs.random_regular(count, degree, seed)


def _read_edges(words: Sequence[str]) -> list[Edge]:
    """Pairs such as a:b, or one file with a pair on each line."""
    if len(words) == 1 and not re.search("[:,]", words[0]) and Path(words[0]).is_file():
        lines = (line.partition("#")[0] for line in read_text(Path(words[0])).splitlines())
        edges = [
            _edge(line, f"{words[0]}, line {n}") for n, line in enumerate(lines, 1) if line.strip()
        ]
        if not edges:
            raise InputError(f"{words[0]}: holds no edge; write two names on each line")
        return edges
    return [_edge(word, "--edges") for word in words]


def _edge(text: str, place: str) -> Edge:
    ends = re.split(r"\s*[:,;\s]\s*", text.strip())
    if len(ends) != 2 or not all(ends):
        raise InputError(f"{place}: {text!r} is no edge or file; write two names, such as a0:a1")
    return ends[0], ends[1]


def _addresses(
    hosts: dict[str, str], first_port: int, relays: Collection[str]
) -> dict[str, Address]:
    """A host with no port gets the first one that no other agent on it has."""
    flags = {name: "--relay" if name in relays else "--hosts" for name in hosts}
    fixed = {name: _address(host, flags[name]) for name, host in hosts.items() if _has_port(host)}
    taken = {address.canonical for address in fixed.values()}
    next_port: dict[str, int] = {}
    for name, host in hosts.items():
        while name not in fixed:
            port = next_port.get(host, first_port)
            if not 0 < port < 2**16:
                raise InputError(f"--port: {name} would get port {port}; stay within 1 to 65535")
            next_port[host] = port + 1
            text = f"[{host.strip('[]')}]:{port}" if ":" in host else f"{host}:{port}"
            address = _address(text, flags[name])
            if address.canonical not in taken:
                fixed[name] = address
                taken.add(address.canonical)
    return {name: fixed[name] for name in hosts}


def _has_port(host: str) -> bool:
    with suppress(ValueError):
        ipaddress.IPv6Address(host.strip("[]"))
        return False
    return ":" in host


def _address(text: str, flag: str) -> Address:
    try:
        address = Address.parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if address.is_wildcard:
        raise InputError(
            f"{flag}: {address.host} means every interface, which no neighbor can dial; give the "
            "name or IP address at which they reach the agent, and to listen on every interface "
            f'add bind = "{address}" to the network file'
        )
    return address
