"""What neighbors compare at the handshake: every key of the network file that is not local.

So a new key is compared until someone gives a reason here why sites may differ in it.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pydantic import BaseModel

from p2pagent.comm import SettingsDigest
from p2pagent.comm.mismatch import COLUMNS, TENSORS
from p2pagent.config import AgentSettings, Network
from p2pagent.config.names import distinct_keys, name_key
from p2pagent.data.numerals import exact_number

if TYPE_CHECKING:
    from p2pagent.config.analyses import Analysis

# A key of [agents.NAME] stands here as agents.KEY.
LOCAL_KEYS = frozenset((
    # How and where a site keeps its table. The columns that come of it are compared.
    "data.encoding", "data.delimiter", "data.decimal", "data.sheet", "data.columns", "data.ignore",
    "data.features", "data.feature_count", "data.first_index", "agents.data", "agents.test",
    "agents.encoding", "agents.delimiter", "agents.decimal", "agents.sheet", "agents.derive",
    # How it is reached, and how long it waits.
    "version", "insecure", "agents.address", "agents.bind", "agents.public_key",
    "agents.secret_key", "links.timeout_seconds", "links.startup_seconds", "training.max_seconds",
    "training.checkpoint_seconds",
    # Its own way to the common model.
    "training.batch_size", "training.start", "training.seed", "training.steps",
    "quantization.delta", "quantization.zoom", "rounds.threshold", "rounds.zoom_every",
    "rounds.zoom_factor", "local_sgd.interval", "local_sgd.pull", "local_sgd.wait",
    "agents.steps", "agents.step_seconds", "agents.activation", "agents.delta",
))  # fmt: skip
_LOCAL_UNLESS_ROUNDS = frozenset(("training.step_size", "training.penalty", "rounds.carry_over"))


def training_settings(network: Network, features: Sequence[str]) -> SettingsDigest:
    """`features` are the keys of the model's columns, or of its tensors."""
    names = TENSORS if network.model.is_external else COLUMNS
    return SettingsDigest({"the command": "agent", **_compared(network), names: features})


def study_settings(network: Network, analyses: Sequence["Analysis"]) -> SettingsDigest:
    """Each analysis has all its keys, under its own name."""
    settings = {"the command": "agent", **_compared(network), "analyses": list(network.analyses)}
    for analysis in (each for each in analyses if each.name):
        keys = _compared(analysis.network).items()
        own = {k.partition(".")[2]: v for k, v in keys if k.startswith(("data.", "model."))}
        own |= {"describe": None, "by": None, **dict(analysis.description or ())}
        settings |= {f"analyses.{analysis.name}.{key}": value for key, value in own.items()}
    return SettingsDigest(settings)


def _compared(network: Network) -> dict[str, object]:
    local = LOCAL_KEYS
    if network.training.schedule != "rounds":
        local |= _LOCAL_UNLESS_ROUNDS
    settings = {key: value for key, value in keys_of(network) if key not in local}
    data = network.data
    settings |= {  # Each of these can be written in several ways.
        "edges": network.graph.edges,
        "model.l2": network.l2,
        "model.classes": _labels(network.model.classes or ()),
        "data.label": name_key(data.label),
        "data.categories": {name_key(n): _labels(each) for n, each in data.categories.items()},
        "data.label_groups": {name_key(n): _as_set(each) for n, each in data.label_groups.items()},
        "data.missing_values": _as_set(data.missing_values),
        "data.missing_codes": {
            name_key(n): _as_set(each) for n, each in data.missing_codes.items()
        },
    }
    return settings | {f"data.{key}": name_key(name) for key, name in data.roles.items()}


def keys_of(network: Network) -> Iterator[tuple[str, object]]:
    """Every key with its value. A key of [agents.NAME] has those that differ from its default."""
    for section in Network.model_fields:
        table = getattr(network, section)
        if section == "agents":
            yield section, network.graph.names
            agents = [(name, vars(agent)) for name, agent in table.items()]
            for key, field in AgentSettings.model_fields.items():
                yield f"agents.{key}", {n: of[key] for n, of in agents if of[key] != field.default}
        elif isinstance(table, BaseModel):
            yield from ((f"{section}.{key}", value) for key, value in table)
        else:
            yield section, table


def _labels(labels: Sequence[object]) -> list[object]:
    keys = distinct_keys([str(label) for label in labels])
    return [
        _number(label) if isinstance(label, int | float) else key
        for label, key in zip(labels, keys, strict=True)
    ]


def _as_set(spellings: Sequence[object]) -> list[object]:
    """Texts that match by name or by value, in no order."""
    numbers = {str(each): exact_number(str(each)) for each in spellings}
    keys = {name_key(text) if n is None else _number(float(n)) for text, n in numbers.items()}
    return sorted(keys, key=str)


def _number(value: float) -> float:
    return int(value) if value % 1 == 0 else value
