"""From an agent's files to its shard."""

import csv

import numpy as np

from p2pagent.config import Network
from p2pagent.data.table import Shard, Table, name_key
from p2pagent.errors import InputError


def load_shard(network: Network, name: str) -> Shard:
    path = network.agent(name).data
    if path is None:
        raise InputError(f'agents.{name}.data: missing; add data = "{name}.csv"')
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *cells = csv.reader(file)
        at = [name_key(column) for column in header].index(name_key(network.data.label))
        labels = [row.pop(at) for row in cells]
        rows = np.array(cells, dtype=float)
        if network.model.classes is None:
            targets = np.array(labels, dtype=float)
        else:
            keys = [name_key(str(label)) for label in network.model.classes]
            targets = np.array([keys.index(name_key(label)) for label in labels], dtype=float)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    return Shard(Table(tuple(header[:at] + header[at + 1 :]), rows, targets))
