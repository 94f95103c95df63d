"""CURVE keys, in ZeroMQ's 40-character Z85 form."""

import codecs
import contextlib
import os
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from p2pagent.config import Network
from p2pagent.config.checks import check_graph
from p2pagent.errors import InputError

_KEY_LENGTH = 40
_HEADER = "# p2pagent secret key, version 1. Keep it on its agent's machine.\n"
_PUBLIC_HEADER = "# p2pagent public key, version 1. Send it to whoever writes the network file.\n"
_PUBLIC_FILE = re.compile(r"# p2pagent public key, version (\d+)\b.*\n\s*(\S+)\s+(\S+)\s*")


@dataclass(frozen=True)
class Keys:
    """An agent's own pair, and its neighbors' public keys."""

    public: bytes
    secret: bytes = field(repr=False)
    neighbors: dict[str, bytes]


def generate_keys(names: Sequence[str], folder: Path) -> dict[str, str]:
    """Write NAME.secret and NAME.public for each name, or for none, and return the public keys."""
    for name in names:
        try:
            check_graph([name], edges=())
        except ValueError as error:
            raise InputError(str(error).removeprefix("agents: ")) from None
        if os.path.lexists(path := secret_file(folder, name)):
            raise InputError(f"{path}: exists, and no key is overwritten; move it away first")
    folder.mkdir(parents=True, exist_ok=True)
    public: dict[str, str] = {}
    try:
        for name in dict.fromkeys(names):
            public[name] = write_secret_key(secret_file(folder, name))
            text = f"{_PUBLIC_HEADER}{name}\n{public[name]}\n"
            public_file(folder, name).write_text(text, "utf-8")  # An older one is of a lost secret.
    except OSError:
        for name in public:
            secret_file(folder, name).unlink()
            with contextlib.suppress(OSError):
                public_file(folder, name).unlink()
        raise
    return public


def secret_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.secret"


def public_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.public"


def read_public_key(path: Path) -> tuple[str, str]:
    """The agent's name, and its key."""
    fix = "give the NAME.public that `p2pagent keygen NAME` wrote"
    try:
        with path.open("rb") as file:
            raw = file.read(1024)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}; {fix}") from None
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").lstrip()
    if text.startswith(_HEADER[:21]):
        raise InputError(f"{path}: is a secret key, which must stay on its agent's machine; {fix}")
    found = _PUBLIC_FILE.fullmatch(text.replace("\r", "\n"))
    if found and found[1] != "1":
        raise InputError(f"{path}: version {found[1]} is newer than this program; upgrade p2pagent")
    if not (found and _is_key(found[3])):
        raise InputError(f"{path}: holds no public key; {fix}")
    return found[2], found[3]


def write_secret_key(path: Path) -> str:
    """Make a pair, store its secret half in a new file, and return its public half."""
    public, secret = zmq.curve_keypair()
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(_HEADER.encode() + secret + b"\n")
    except OSError:
        path.unlink()
        raise
    return public.decode()


def read_secret_key(network: Network, name: str, folder: Path) -> str | None:
    """The key in `agents.NAME.secret_key`, else in NAME.secret in `folder`; None without keys."""
    settings = network.agent(name)
    if settings.public_key is None:
        if settings.secret_key is not None:
            raise InputError(
                f"agents.{name}.public_key: missing, while secret_key is set; "
                "give every agent the public key that `p2pagent keygen` printed"
            )
        return None
    path = settings.secret_key or secret_file(folder, name)
    try:
        with path.open("rb") as file:
            text = file.read(1024).decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the secret key of {name}: {error.strerror}; put the file that "
            f"`p2pagent keygen {name}` wrote there, or set agents.{name}.secret_key"
        ) from None
    secret = (text.strip().splitlines() or [""])[-1]  # By position: a key may begin with "#".
    _check_pair(name, settings.public_key, secret, source=str(path))
    return secret


def link_keys(network: Network, name: str, secret: str | None) -> Keys | None:
    """The checked keys for the links of agent `name`; None if the network uses none."""
    public = network.agent(name).public_key
    if public is None:
        if secret is not None:
            raise InputError(
                f"agents.{name}.public_key: missing, but a secret key is given; add it"
            )
        return None
    if secret is None:
        raise InputError(f"the network uses keys; give the secret key of {name}")
    _check_pair(name, public, secret, source="secret_key")
    neighbors = {other: _public_key(network, other) for other in network.graph.neighbors[name]}
    return Keys(public.encode(), secret.encode(), neighbors)


def raw_keys(network: Network, name: str, secret: str | None) -> tuple[bytes, dict[str, bytes]]:
    """As X25519 has them: the agent's secret key, and the public keys of all sites."""
    keys = link_keys(network, name, secret)
    assert keys is not None
    public = {site: z85.decode(_public_key(network, site)) for site in network.sites}
    return z85.decode(keys.secret), public


def _public_key(network: Network, name: str) -> bytes:
    key = network.agents[name].public_key or ""
    if not _is_key(key):
        raise InputError(
            f"agents.{name}.public_key: not a key; copy it whole from `p2pagent keygen`"
        )
    return key.encode()


def _check_pair(name: str, public: str, secret: str, source: str) -> None:
    if not _is_key(secret):
        raise InputError(f"{source}: not a secret key; use the file that `p2pagent keygen` wrote")
    derived = zmq.curve_public(secret.encode()).decode()
    if derived != public:
        raise InputError(
            f"{source}: this secret key does not belong to agents.{name}.public_key; use the "
            f"secret key of {name}, or set public_key = '{derived}' in every copy of the "
            "network file"
        )


def _is_key(text: str) -> bool:
    try:
        return len(text) == _KEY_LENGTH and bool(z85.decode(text))
    except (KeyError, ValueError, struct.error):
        return False
