"""Results on disk: DIR/NAME/result.json."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from p2pagent.errors import InputError
from p2pagent.files import write_atomically
from p2pagent.results.consistency import mixed_networks, mixed_runs
from p2pagent.results.schema import FORMAT_VERSION, Result

FILE_NAME = "result.json"
MODEL_FILE = "model.safetensors"  # beside it, where the user's own program trains
STATUS_FILE = "status.json"  # beside it, while the agent runs or after it was killed

_VERSION_1_RUN = "0" * 16  # Results of version 1 have no run id.


def write_result(out: Path, result: Result) -> Path:
    path = out / result.agent / FILE_NAME
    write_atomically(path, result.model_dump_json(indent=1).encode() + b"\n")
    return path


def read_result(path: Path) -> Result:
    advice = f"give a {FILE_NAME} that an agent wrote"
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}; {advice}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}; {advice}") from None
    version = record.get("version") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path}: version {version} is newer than this program; upgrade p2pagent")
    try:
        return Result.model_validate(record)
    except ValidationError as error:
        first = error.errors()[0]
        field = first["loc"][0] if first["loc"] else "the file"
        raise InputError(f"{path}: {field}: {first['msg'].lower()}; {advice}") from None


def read_results(out: Path) -> dict[str, Result]:
    """Every result in an output folder, by agent. They must be of one run, the latest there."""
    results = [read_result(path) for path in sorted(out.glob(f"*/{FILE_NAME}"))]
    _check_under_way(out, results)
    if analyses := _analyses(out):
        raise InputError(
            f"{out}: holds a study; name one of its analyses, such as {out / analyses[-1]}"
        )
    if not results:
        raise InputError(f"{out}: holds no NAME/{FILE_NAME}; give the folder that --out named")
    by_agent = {result.agent: result for result in results}
    if mismatch := mixed_networks(by_agent):
        raise InputError(
            f"{out}: holds results of different networks ({mismatch}); move the old agents' "
            "folders out of it, or run again with a new --out"
        )
    if mismatch := mixed_runs(by_agent):
        raise InputError(
            f"{out}: holds results of different runs ({mismatch}); collect every agent's result "
            "of one run, or run again with a new --out"
        )
    return by_agent


def read_study(out: Path) -> dict[str, dict[str, Result]]:
    """Each analysis' results, with descriptions first. Empty unless the latest run is a study."""
    study = {name: read_results(out / name) for name in _analyses(out)}

    def place(name: str) -> tuple[bool, int]:
        first = next(iter(study[name].values()))
        return bool(first.loss), first.study.position if first.study else 0

    if study:
        _check_under_way(out, [])
    return {name: study[name] for name in sorted(study, key=place)}


def _analyses(out: Path) -> list[str]:
    found = {}
    latest = max((path.stat().st_mtime for path in out.glob(f"*/{FILE_NAME}")), default=0)
    for path in sorted(out.glob(f"*/*/{FILE_NAME}")):
        if (name := path.parent.parent.name) not in found:
            with contextlib.suppress(OSError, ValueError, RecursionError, LookupError, TypeError):
                if json.loads(path.read_bytes())["study"]["analysis"]:
                    found[name] = path.stat().st_mtime
    return list(found) if max(found.values(), default=-1) >= latest else []


def read_agent_result(folder: Path) -> Result | None:
    """The result in DIR/NAME, or None if that is no agent's folder."""
    if (folder / FILE_NAME).exists():
        return read_result(folder / FILE_NAME)
    if (folder / STATUS_FILE).exists():
        raise _unfinished(folder, folder.name)
    return None


def _check_under_way(out: Path, results: Sequence[Result]) -> None:
    """Refuse the results if an agent has since started another run, and not finished it."""
    runs = {result.run or _VERSION_1_RUN for result in results}
    paths = *out.glob(f"*/{FILE_NAME}"), *out.glob(f"*/*/{FILE_NAME}")
    latest = max((path.stat().st_mtime for path in paths), default=0.0)
    for path in sorted(out.glob(f"*/{STATUS_FILE}")):
        try:
            run = json.loads(path.read_bytes()).get("run") or _VERSION_1_RUN
            is_later = path.stat().st_mtime >= latest
        except (OSError, ValueError, AttributeError):  # Its agent may have just exited.
            continue
        if run not in runs and is_later and not (path.parent / FILE_NAME).exists():
            raise _unfinished(out, path.parent.name)


def _unfinished(folder: Path, name: str) -> InputError:
    return InputError(
        f"{folder}: the latest run has no result yet: {name} is still at work, or was killed; see "
        "`p2pagent status`, and wait for it or start it again. To use an earlier result, name its "
        "file, such as NAME/result.aside-1.json"
    )
