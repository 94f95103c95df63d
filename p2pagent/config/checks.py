"""Checks that span several keys of the network file. Each raises ValueError."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping, Sequence

from p2pagent.config.address import Address
from p2pagent.config.graph import Graph
from p2pagent.config.names import name_key
from p2pagent.limits import MAX_AGENTS, MAX_ANALYSES, MAX_DEGREE

Edges = Sequence[tuple[str, str]]


def listed(names: Collection[str], most: int = 12) -> str:
    shown = ", ".join(list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def near_match(word: str, choices: Collection[str]) -> str:
    """The fix for a misspelled word."""
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {listed(choices)}"


def check_distinct(
    key: str, values: Collection[object], spelling: Callable[[str], str] = name_key
) -> None:
    """Refuses an empty list, and one that holds a value twice, however it is spelled."""
    if not values:
        raise ValueError(f"{key} is empty; fill it in, or remove it")
    seen: set[object] = set()
    for value in values:
        spellings = {spelling(str(value)), value}
        if spellings & seen:
            raise ValueError(f"{key} holds {value!r} twice; list each once")
        seen |= spellings


def check_graph(names: Sequence[str], edges: Edges) -> None:
    _check_names(names, "agents", MAX_AGENTS)
    known = set(names)
    for a, b in edges:
        for end in (a, b):
            if end not in known:
                raise ValueError(
                    f"edges: unknown agent {end!r}; add [agents.{end}], or {near_match(end, names)}"
                )
        if a == b:
            raise ValueError(f"edges: [{a!r}, {b!r}] links an agent to itself; remove it")
    graph = Graph(names, edges)
    for name, neighbors in graph.neighbors.items():
        if len(neighbors) > MAX_DEGREE:
            raise ValueError(f"edges: {name} has over {MAX_DEGREE} neighbors; remove some edges")
    if apart := sorted(known - graph.hops_from(names[0]).keys()):
        raise ValueError(
            f"edges: the graph is not connected: no path leads from {names[0]} to "
            f'{listed(apart)}; add an edge such as ["{names[0]}", "{apart[0]}"]'
        )


def check_analysis_names(names: Sequence[str], agents: Collection[str]) -> None:
    _check_names(names, "analyses", MAX_ANALYSES)
    taken = set(map(str.casefold, agents))
    for name in (name for name in names if name.casefold() in taken):  # They share one folder.
        raise ValueError(f"analyses: {name} is also the name of an agent; rename the analysis")


def _check_names(names: Sequence[str], table: str, most: int) -> None:
    if not 1 <= len(names) <= most:
        raise ValueError(f"{table}: found {len(names)}; list 1 to {most} as [{table}.NAME]")
    for name in names:  # A name becomes a folder, and must not lead out of the output folder.
        if not re.fullmatch(r"\w[\w.-]{0,62}", name):
            raise ValueError(
                f"{table}: {name!r} cannot be a name; use up to 63 letters, digits, '_', '-' and "
                "'.', starting with a letter or digit"
            )
    if twins := _first_repeat({name: name.casefold() for name in names}):
        raise ValueError(f"{table}: {twins[0]} and {twins[1]} differ only in case; rename one")


def check_agents(
    edges: Edges, addresses: Mapping[str, Address | None], keys: Mapping[str, str | None]
) -> None:
    fixed = {name: address for name, address in addresses.items() if address and address.port}
    if twins := _first_repeat({name: address.canonical for name, address in fixed.items()}):
        raise ValueError(
            f"agents.{twins[1]}.address: {fixed[twins[1]]} is also the address of {twins[0]}; "
            "give each agent its own port"
        )
    for a, b in edges:
        if addresses[a] is None and addresses[b] is None:
            raise ValueError(
                f"agents.{a}.address: neither {a} nor its neighbor {b} has an address, so neither "
                'can dial the other; give one of them address = "host:port"'
            )
    keyless = [name for name, key in keys.items() if key is None]
    if 0 < len(keyless) < len(keys):
        raise ValueError(
            f"agents.{keyless[0]}.public_key: missing, while other agents have one; "
            "give every agent a key from `p2pagent keygen`"
        )
    if not keyless and (twins := _first_repeat(keys)):
        raise ValueError(
            f"agents.{twins[1]}.public_key: the same as {twins[0]}'s; "
            "give each agent its own key from `p2pagent keygen`"
        )


def _first_repeat(values: Mapping[str, object]) -> tuple[str, str] | None:
    owners: dict[object, str] = {}
    for name, value in values.items():
        if owners.setdefault(value, name) != name:
            return owners[value], name
    return None
