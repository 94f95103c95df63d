"""What is slow to make is kept outside the checkout: environments, data and sweep results."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from p2pagent.files import write_atomically


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "p2pagent-benchmarks"


def fingerprint(settings: object, files: Iterable[Path] = ()) -> str:
    """A name that changes whenever the settings or the files' contents do."""
    digest = hashlib.sha256(repr(settings).encode())
    for path in files:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """The JSON value stored under `name`, computed on first use."""
    path = cache_folder() / f"{name}.json"
    if not path.exists():
        write_atomically(path, json.dumps(compute()).encode())
    return json.loads(path.read_bytes())
