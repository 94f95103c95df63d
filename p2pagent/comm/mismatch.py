"""What a link compares before it opens, and the message for a neighbor whose settings differ."""

import json
from collections.abc import Iterator

from p2pagent.comm import MismatchError, SettingsDigest
from p2pagent.config import Network
from p2pagent.config.checks import listed

# The settings whose value is a list of names, and what each name is of.
COLUMNS, TENSORS = "features (the columns of the data)", "the model's tensors"
_LISTS = {COLUMNS: "column", TENSORS: "tensor"}

_LONGEST_VALUE = 80


def graph_settings(network: Network) -> SettingsDigest:
    graph, relays = network.graph, dict.fromkeys(sorted(network.relays), True)
    return SettingsDigest({"agents": graph.names, "edges": graph.edges, "agents.relay": relays})


def describe_mismatch(error: MismatchError, name: str, neighbor: str) -> str:
    parts = [f"{neighbor} and {name} differ in {error}"]
    for agent, side in ((neighbor, 1), (name, 0)):
        if own := list(_own_values(error, side)):
            parts.append(f"only {agent} has {' and '.join(own)}")
    same = "model" if TENSORS in error.values else "columns"
    return "; ".join([*parts, f"give both the same network file, {same} and p2pagent release"])


def _own_values(error: MismatchError, side: int) -> Iterator[str]:
    """What one side has and the other lacks, where that is short enough to show."""
    for key, values in error.values.items():
        own, other = values[side], values[1 - side]
        if key in _LISTS and isinstance(own, list) and isinstance(other, list):
            shared = set(map(str, other))
            names = [repr(str(each)[:_LONGEST_VALUE]) for each in own if str(each) not in shared]
            if names:
                yield f"the {_LISTS[key]}{'s' * (len(names) > 1)} {listed(names)}"
        elif key not in _LISTS and own not in (None, [], {}):
            text = json.dumps(own, ensure_ascii=False)
            if len(text) <= _LONGEST_VALUE and text.isprintable():
                yield f"{key} = {text}"
