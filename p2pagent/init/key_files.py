"""The agents that `init --keys` names, from the files of their public keys."""

from collections.abc import Sequence
from pathlib import Path

from p2pagent.comm.transport.keys import read_public_key
from p2pagent.errors import InputError


def read_keys(paths: Sequence[str]) -> dict[str, str]:
    """By agent."""
    keys: dict[str, str] = {}
    for path in map(Path, paths):
        name, key = read_public_key(path)
        if name in keys:
            raise InputError(f"--keys: {path} is a second key of {name}; give one for each agent")
        keys[name] = key
    return keys


def check_all_have_keys(keys: dict[str, str], names: Sequence[str]) -> None:
    for name in (name for name in names if keys and name not in keys):
        raise InputError(
            f"--keys: none is of the agent {name}; add the {name}.public that "
            f"`p2pagent keygen {name}` writes"
        )
    for name in keys.keys() - {*names}:
        raise InputError(f"--keys: {name} has no table and is no relay; add --relay {name}=HOST")
