"""What neighbors compare at the handshake: all that decides the optimum, or how frames read."""

import json
from collections.abc import Mapping, Sequence

from p2pagent.config import Label, Network
from p2pagent.config.names import name_key
from p2pagent.wire import SettingsDigest


def training_settings(network: Network, features: Sequence[str]) -> SettingsDigest:
    model, training, data = network.model, network.training, network.data
    hint = "; a relay has those of the first agent that it met" if network.relays else ""
    settings = {
        "agents or edges": [network.graph.names, network.graph.edges, *network.relays],
        "model.loss": [model.loss, model.options],
        "model.classes": [_label_key(label) for label in model.classes or ()],
        "model.l2": network.l2,
        "model.intercept": model.intercept,
        "model.reduction": model.reduction,
        f"features (the columns of the data{hint})": features,
        "data.standardize": data.standardize,
        "data.missing": data.missing,
        "data.categories": _by_name(data.categories),
        "data.label_groups": _by_name(data.label_groups),
        "data.weight, offset or site_effect": [
            bool(data.weight),
            bool(data.offset),
            data.site_effect,
        ],
        "model.standard_errors": model.standard_errors,
        "training.schedule": [_schedule_name(network), *_rounds_settings(network)],
        "training.tolerance": training.tolerance,
        "training.share_curvature": training.share_curvature,
        "quantization.quantizer": network.quantization.quantizer,
    }
    texts = {key: json.dumps(v, sort_keys=True, default=str) for key, v in settings.items()}
    return SettingsDigest(texts)


def _label_key(label: Label) -> float | str:
    return name_key(label) if isinstance(label, str) else float(label)


def _by_name(lists: Mapping[str, Sequence[Label]]) -> dict[str, list[float | str]]:
    return {name_key(name): list(map(_label_key, labels)) for name, labels in lists.items()}


def _schedule_name(network: Network) -> str:
    """In local SGD, the level tells how updates are laid out."""
    level = network.local_sgd.level
    return f"local SGD, {level}" if network.uses_local_sgd else network.training.schedule


def _rounds_settings(network: Network) -> list[object]:
    """In `async` each agent may choose these for itself."""
    training = network.training
    if training.schedule != "rounds":
        return []
    return [
        training.step_size,
        training.penalty,
        training.max_iterations,
        network.rounds.carry_over,
    ]
