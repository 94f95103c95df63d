"""The settings that two neighbors must share, in a few bytes."""

import hashlib
from collections.abc import Mapping

from p2pagent.errors import ProtocolError


class MismatchError(ProtocolError):
    """The neighbor's settings differ. The message names which."""


class Terms:
    """Four bytes detect any difference; one byte for each key tells which.

    The `mark` follows them, and is not compared: it tells a neighbor that the data has changed.
    """

    def __init__(self, settings: Mapping[str, str], mark: bytes = b"") -> None:
        self._keys = list(settings)
        parts = [hashlib.sha256(value.encode()).digest() for value in settings.values()]
        self._shared = hashlib.sha256(b"".join(parts)).digest()[:4] + bytes(p[0] for p in parts)
        self.digest = self._shared + mark

    def check(self, digest: bytes) -> bytes:
        """Returns the neighbor's mark."""
        if digest.startswith(self._shared):
            return digest[len(self._shared) :]
        pairs = zip(self._keys, self.digest[4:], digest[4:], strict=False)
        differing = [key for key, ours, theirs in pairs if ours != theirs]
        raise MismatchError(", ".join(differing) or f"one of {', '.join(self._keys)}")
