"""Host names for agents, whose own names may have capitals, dots or any alphabet."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence

_TAKEN = {"prepare", "summary", "localhost", "kubernetes"}
_LONGEST = 50  # Of a DNS label's 63; the rest is for suffixes such as "-results".


def host_names(names: Sequence[str]) -> dict[str, str]:
    """Distinct DNS labels that start with a letter. A name that is one already is kept."""
    hosts = {name: name for name in names if _label(name) == name and name not in _TAKEN}
    taken = _TAKEN | set(hosts)
    for name in sorted(set(names) - set(hosts)):
        host = _label(name)
        while host in taken:
            digest = hashlib.sha256(f"{host} {name}".encode()).hexdigest()[:6]
            host = f"{_label(name)[: _LONGEST - 7]}-{digest}"
        hosts[name] = host
        taken.add(host)
    return {name: hosts[name] for name in names}


def _label(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    label = re.sub(r"[^a-z0-9-]+", "-", letters).strip("-")
    if not label[:1].isalpha():  # A resolver reads "1" and "0x7f" as IP addresses.
        label = f"agent-{label}"
    return label[:_LONGEST].rstrip("-")
