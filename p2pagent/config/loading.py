"""From a TOML file to a Network, or to one message that says what to fix."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from p2pagent.config.data_settings import DescriptionSettings
from p2pagent.config.network import Network
from p2pagent.config.schema import AgentSettings
from p2pagent.config.section import Section
from p2pagent.errors import InputError
from p2pagent.limits import MAX_NETWORK_FILE_BYTES

REFERENCE = Path(__file__).parent.parent / "reference" / "network.toml"

_S = TypeVar("_S", bound=Section)

_TOML_SLIPS = (
    (r"[“”‘’„]", "use straight quotes"),
    (r"[\xa0\u200b\u3000]", "retype that line, which holds an unusual space"),
    (r'".*\\', "write a path with / or in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)", "write true and false in lower case"),
    (r"=\s*-?\d+,\d", "write a decimal point"),
    (r"=\s*[^\W\d]", "put text in quotes"),
)
_SCIKIT_LEARN_KEYS = {"C": "l2 = 1 / (agents x C)", "alpha": "l2 = alpha / agents"}
_TYPE_FIXES = {
    "bool_type": "true or false, without quotes",
    "int_type": "a whole number, without quotes",
    "float_type": "a number, without quotes",
    "string_type": "text in quotes",
    "path_type": "a path in quotes",
    "tuple_type": "a list in square brackets",
    "dict_type": "a table: [{key}] on a line of its own, and its keys below",
    "model_type": "a table: [{key}] on a line of its own, and its keys below",
}


def load_network(path: str | Path) -> Network:
    path = Path(path)
    if path == REFERENCE and not any(path.parent.glob("*.csv")):
        raise InputError(
            "an image holds no tables, not even the reference network's; mount a network file with "
            "its tables and name it, or use `docker compose up` in a clone"
        )
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}; {_toml_fix(text, error)}") from None
    return parse_network(table, folder=path.parent, source=str(path))


def parse_network(
    table: Mapping[str, Any], folder: Path = Path(), source: str = "network"
) -> Network:
    """Validate the keys of a network file. Its paths are relative to `folder`."""
    try:
        network = Network.model_validate(dict(table), context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{source}: {_explain(error)}") from None
    for name in (network.analyses or [""]) if network.is_study else ():
        from p2pagent.config.analyses import analysis_of

        try:
            analysis_of(network, name)
        except ValueError as error:
            problem = _explain(error) if isinstance(error, ValidationError) else str(error)
            raise InputError(f"{source}: {f'analyses.{name}: ' * bool(name)}{problem}") from None
    return network


def parse_section(section: type[_S], table: Mapping[str, Any]) -> _S:
    try:
        return section.model_validate(dict(table))
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_NETWORK_FILE_BYTES + 1)
    except IsADirectoryError:
        raise InputError(
            f"{path}: is a folder; give the network file, such as {path / 'network.toml'}"
        ) from None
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


def _toml_fix(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    fixes = (fix for pattern, fix in _TOML_SLIPS if re.search(pattern, line.partition("#")[0]))
    return next(fixes, "correct that line")


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    kind, found, place = first["type"], first["input"], first["loc"]
    key = ".".join(str(part) for part in place)
    if kind == "value_error":
        problem = _rehome(str(first["ctx"]["error"]))
    elif place[:1] == ("edges",):
        key, problem = "edges", 'write a list of pairs, such as [["a0", "a1"], ["a1", "a2"]]'
    elif place[:2] == ("model", "classes") and len(place) > 2:
        key, problem = "model.classes", f"found {found!r}; a label is a text or a finite number"
    elif place[:2] == ("data", "missing_values") and len(place) > 2:
        key, problem = "data.missing_values", f"found {found!r}; write a text or a finite number"
    elif place[:1] == ("data",) and len(place) > 4:
        key, problem = ".".join(map(str, place[:3])), f"found {found!r}; write texts or numbers"
    elif kind == "missing":
        problem = "missing; add this key"
    elif kind in _TYPE_FIXES:
        problem = f"found {found!r}; write {_TYPE_FIXES[kind].format(key=key)}"
    else:
        problem = f"found {found!r}, but it {first['msg'].removeprefix('Input ')}"
    return f"{key}: {problem}" if key else problem


def _rehome(problem: str) -> str:
    """An unknown key is often a good one that stands under the wrong table."""
    unknown = re.match(r"unknown key '(\w+)'", problem)
    if unknown is None:
        return problem
    if formula := _SCIKIT_LEARN_KEYS.get(unknown[1]):
        return f"{unknown[0]}; for scikit-learn's {unknown[1]}, set {formula} under [model]"
    homes: dict[str, Any] = {"above the first [table]": Network}
    homes |= {f"under [{name}]": field.annotation for name, field in Network.model_fields.items()}
    homes |= {"under [agents.NAME]": AgentSettings, "under [analyses.NAME]": DescriptionSettings}
    fitting = [home for home, of in homes.items() if unknown[1] in getattr(of, "model_fields", ())]
    if unknown[1] == "data":  # At the top it is a table, and never what was meant.
        fitting = fitting[1:]
    return f"{unknown[0]}; it belongs {' or '.join(fitting)}" if fitting else problem
