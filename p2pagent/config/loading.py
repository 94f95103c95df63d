"""From a TOML file to a Network, or to one message that says what to fix."""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from p2pagent.config.schema import Network
from p2pagent.errors import InputError
from p2pagent.limits import MAX_NETWORK_FILE_BYTES

REFERENCE = Path(__file__).parent.parent / "reference" / "network.toml"


def load_network(path: str | Path) -> Network:
    path = Path(path)
    try:
        table = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}; correct that line") from None
    return parse_network(table, folder=path.parent, source=str(path))


def parse_network(
    table: Mapping[str, Any], folder: Path = Path(), source: str = "network"
) -> Network:
    """Validate the keys of a network file. Its paths are relative to `folder`."""
    try:
        return Network.model_validate(dict(table), context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{source}: {_explain(error)}") from None


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_NETWORK_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the network file: {error.strerror}; check the path, "
            "or write one with `p2pagent init`"
        ) from None
    if len(raw) > MAX_NETWORK_FILE_BYTES:
        raise InputError(
            f"{path}: over {MAX_NETWORK_FILE_BYTES >> 20} MiB, too large for a network file; "
            "check the path"
        )
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    key = ".".join(str(part) for part in first["loc"])
    if first["type"] == "value_error":
        problem = str(first["ctx"]["error"])
    elif first["loc"][:1] == ("edges",):
        key, problem = "edges", 'write a list of pairs, such as [["a0", "a1"], ["a1", "a2"]]'
    elif first["type"] == "missing":
        problem = "missing; add this key"
    else:
        problem = f"found {first['input']!r}, but it {first['msg'].removeprefix('Input ')}"
    return f"{key}: {problem}" if key else problem
