"""What an image needs for a user's own loss or script, found by following its imports.

A module that came from a package index becomes a requirement. Any other is copied: only its Python
source, as a folder of code may hold the agents' data too.
"""

import ast
import importlib.util
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

from p2pagent.errors import InputError

_IN_EVERY_IMAGE = {"p2pagent", "numpy", "scipy", "sklearn", *sys.stdlib_module_names}


@dataclass(frozen=True)
class OwnCode:
    files: dict[str, Path] = field(default_factory=dict)  # By their paths in the image.
    requirements: set[str] = field(default_factory=set)


def find_script_code(command: Sequence[str]) -> OwnCode:
    """The script becomes a module of the image, with the modules beside it that it imports."""
    script = _script(command)
    owners = metadata.packages_distributions()
    sys.path.insert(0, str(script.resolve().parent))
    try:
        code = _follow_imports([script.stem], owners)
    finally:
        del sys.path[0]
    names = {each.split("=")[0] for each in code.requirements}
    if "transformers" in names:  # Its `Trainer` needs these, and does not require them.
        code.requirements.update(_pins([*owners.get("torch", []), *owners.get("accelerate", [])]))
    if names & {"torch", "transformers", "lightning", "pytorch-lightning"}:
        code.requirements.add("safetensors")
    return code


def command_in_image(command: Sequence[str]) -> list[str]:
    return ["python", "-m", _script(command).stem, *command[2:]]


def _script(command: Sequence[str]) -> Path:
    script = Path(command[1] if len(command) > 1 else "")
    if not (Path(command[0]).name.startswith("python") and script.suffix == ".py"):
        raise InputError("only a Python script can be exported; write -- python SCRIPT.py ...")
    if not script.is_file():
        raise InputError(f"{script}: there is no such script; check the command after --")
    if not script.stem.isidentifier() or script.stem in _IN_EVERY_IMAGE:
        raise InputError(f"{script}: it must be importable under its name; call it train.py, say")
    return script


def find_own_code(*modules: str) -> OwnCode:
    return _follow_imports(modules, metadata.packages_distributions())


def _follow_imports(modules: Sequence[str], owners: Mapping[str, list[str]]) -> OwnCode:
    code, waiting, seen = OwnCode(), list(modules), set()
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or top in _IN_EVERY_IMAGE:
            continue
        seen.add(name)
        if pins := _pins(owners.get(top, [])):
            code.requirements.update(pins)
        elif (path := _source(name)) is not None:
            is_package = path.name == "__init__.py"
            code.files[name.replace(".", "/") + ("/__init__.py" if is_package else ".py")] = path
            waiting += _imports(path, package=name if is_package else name.rpartition(".")[0])
        if name != top:
            waiting.append(name.rpartition(".")[0])
    return code


def _pins(distributions: list[str]) -> list[str]:
    found = filter(_is_published, map(metadata.distribution, distributions))
    return [f"{each.name}=={each.version.partition('+')[0]}" for each in found]


def _is_published(distribution: metadata.Distribution) -> bool:
    """Whether a package manager fetched it. Otherwise it is the user's own code."""
    installer = (distribution.read_text("INSTALLER") or "").strip()
    # pip records a source only if that was no index. In conda's packages, it is the build's folder.
    if distribution.read_text("direct_url.json") is not None:
        return installer == "conda"
    folder = Path(str(distribution.locate_file("")))
    return bool(installer) or folder.name in ("site-packages", "dist-packages")


def _source(name: str) -> Path | None:
    """None for an attribute, a namespace package, or an optional import that is not installed."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None or spec.origin is None:
        return None
    if not spec.origin.endswith(".py"):
        raise InputError(
            f"model.loss: it imports {name}, which is not Python source and cannot be copied "
            "into an image; install that module from a package index"
        )
    return Path(spec.origin)


def _imports(path: Path, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in node.names)
