"""DIR/NAME/checkpoint.npz: an agent's snapshot, tied to its data and its problem."""

import hashlib
import io
import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p2pagent.agent import Snapshot
from p2pagent.config import Network
from p2pagent.data import Table, name_key
from p2pagent.files import write_atomically

FORMAT_VERSION = 1
FILE_NAME = "checkpoint.npz"

_HEADER = "header"


class UnusableCheckpointError(Exception):
    """The message completes the sentence "the checkpoint ..."."""


@dataclass(frozen=True)
class Checkpoint:
    snapshot: Snapshot
    finished: bool  # The run that wrote it ended with its full result.


def fingerprint(network: Network, name: str, table: Table) -> dict[str, str]:
    """What a checkpoint depends on. Addresses, keys, limits and the tolerance may change."""
    model, training = network.model, network.training
    parts = {
        "agent": name,
        "edges": [network.graph.names, network.graph.edges],
        "model": [
            *(model.loss, model.classes, network.l2, model.intercept, model.reduction),
            *(model.options, network.data.standardize),
        ],
        "training": [training.schedule, training.step_size, training.penalty],
        "data": [[name_key(feature) for feature in table.features], _digest_rows(table)],
    }
    return {
        key: hashlib.sha256(json.dumps(part, sort_keys=True, default=str).encode()).hexdigest()
        for key, part in parts.items()
    }


def write_checkpoint(path: Path, checkpoint: Checkpoint, problem: Mapping[str, str]) -> None:
    header = {"version": FORMAT_VERSION, "finished": checkpoint.finished, "problem": dict(problem)}
    arrays = {_HEADER: np.array(json.dumps(header)), **checkpoint.snapshot.to_arrays()}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    write_atomically(path, buffer.getvalue())


def read_checkpoint(path: Path, problem: Mapping[str, str]) -> Checkpoint | None:
    """None if there is no file. Changes nothing."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive[_HEADER]))
            _check_header(header["version"], header.get("problem", {}), problem)
            arrays = {key: archive[key] for key in archive.files if key != _HEADER}
        return Checkpoint(Snapshot.from_arrays(arrays), bool(header["finished"]))
    except FileNotFoundError:
        return None
    except UnusableCheckpointError:
        raise
    except PermissionError as error:
        raise UnusableCheckpointError(f"cannot be read ({error.strerror})") from None
    except Exception:  # zipfile, numpy and json each have several ways to refuse damaged bytes.
        raise UnusableCheckpointError("is torn or damaged") from None


def set_aside(path: Path) -> Path:
    """Rename a file to a name that nothing has, and return that."""
    names = (path.with_stem(f"{path.stem}.aside-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def _check_header(version: int, stored: Mapping[str, str], problem: Mapping[str, str]) -> None:
    if version != FORMAT_VERSION:
        raise UnusableCheckpointError(f"has version {version}, which this program cannot read")
    if differing := [key for key in problem if stored.get(key) != problem[key]]:
        raise UnusableCheckpointError(f"belongs to another problem (other {', '.join(differing)})")


def _digest_rows(table: Table) -> str:
    digest = hashlib.sha256()
    for array in (table.rows, table.targets):
        step = max(1, 2**20 * len(array) // max(array.size, 1))  # In slices, to copy little.
        for start in range(0, len(array), step):
            digest.update(np.ascontiguousarray(array[start : start + step], dtype="<f8").data)
    return digest.hexdigest()
