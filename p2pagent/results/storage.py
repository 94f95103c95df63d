"""Results on disk: DIR/NAME/result.json."""

import json
from pathlib import Path

from pydantic import ValidationError

from p2pagent.errors import InputError
from p2pagent.files import write_atomically
from p2pagent.results.kinship import contradiction
from p2pagent.results.schema import FORMAT_VERSION, Result

FILE_NAME = "result.json"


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
    """Every result in an output folder, by agent. They must be of one network."""
    results = [read_result(path) for path in sorted(out.glob(f"*/{FILE_NAME}"))]
    if not results:
        raise InputError(f"{out}: holds no NAME/{FILE_NAME}; give the folder that --out named")
    by_agent = {result.agent: result for result in results}
    if evidence := contradiction(by_agent):
        raise InputError(
            f"{out}: holds results of different networks ({evidence}); move the old agents' "
            "folders out of it, or run again with a new --out"
        )
    return by_agent
