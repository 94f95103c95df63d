"""The folder that an exported network's image is built from: this very code, and no data."""

import hashlib
import re
from importlib import metadata
from pathlib import Path

import tomli_w

from p2pagent.data import Source
from p2pagent.data.reading import needs_tables_extra
from p2pagent.deploy.own_code import OwnCode, find_own_code, find_script_code
from p2pagent.deploy.plan import Plan

FOLDER = "image"

_PACKAGE = Path(__file__).parent.parent
_DOCKERFILE = Path(__file__).with_name("Dockerfile")


def image_files(plan: Plan) -> dict[str, bytes]:
    """The build context, by path in the export."""
    modules = plan.network.own_modules
    own = find_own_code(*modules) if modules else OwnCode()
    if plan.command:
        own = find_script_code(plan.command)
    sources = own.files | {
        path.relative_to(_PACKAGE.parent).as_posix(): path
        for path in _PACKAGE.rglob("*")
        # As in .dockerignore: not even the reference network's tables enter an image.
        if path.is_file() and path.suffix not in (".csv", ".secret", ".pyc")
    }
    files = {name: path.read_bytes() for name, path in sorted(sources.items())}
    files["pyproject.toml"] = _project(
        sorted({name.partition("/")[0] for name in sources}),
        sorted(_requirements(needs_tables(plan)) | own.requirements),
    )
    files["Dockerfile"] = _DOCKERFILE.read_bytes()
    return {f"{FOLDER}/{name}": content for name, content in files.items()}


def image_name(files: dict[str, bytes]) -> str:
    """A tag from a hash of the files, so that an image of other code is never taken for it."""
    return f"p2pagent:{hashlib.sha256(repr(files).encode()).hexdigest()[:12]}"


def default_base_image() -> str:
    [base] = re.findall(r"^ARG BASE_IMAGE=(\S+)", _DOCKERFILE.read_text(), re.MULTILINE)
    return str(base)


def needs_tables(plan: Plan) -> bool:
    """Whether a table needs the `tables` extra."""
    tables = (each.source for each in plan.inputs if each.key != "secret_key")
    return not plan.command and any(needs_tables_extra(Source(path)) for path in tables)


def _requirements(tables: bool) -> set[str]:
    split = (line.partition(";") for line in metadata.requires("p2pagent") or ())
    return {
        requirement.strip() + ("" if "extra" in marker else sign + marker)
        for requirement, sign, marker in split
        if "extra" not in marker or (tables and "tables" in marker)
    }


def _project(included: list[str], dependencies: list[str]) -> bytes:
    project = {
        "name": "p2pagent",
        "version": metadata.version("p2pagent"),
        "dependencies": dependencies,
        "scripts": {"p2pagent": "p2pagent.cli:main"},
    }
    table = {
        "build-system": {"requires": ["hatchling"], "build-backend": "hatchling.build"},
        "project": project,
        "tool": {"hatch": {"build": {"targets": {"wheel": {"only-include": included}}}}},
    }
    return tomli_w.dumps(table).encode()
