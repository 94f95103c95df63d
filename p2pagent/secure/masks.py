"""Pairwise masks, as in Bonawitz et al. (2017), for a membership that never changes.

Each pair of sites has a secret from X25519, on the keys that their links already use. Keyed BLAKE2b
turns it into a seed for each sum, and ChaCha20 stretches that. Of a pair, the site whose name sorts
first adds the stream, and the other subtracts it. All three primitives are libsodium's.
"""

from collections.abc import Mapping

from nacl.encoding import RawEncoder
from nacl.exceptions import CryptoError
from nacl.hash import blake2b
from nacl.public import Box, PrivateKey, PublicKey
from nacl.utils import randombytes_deterministic

from p2pagent.errors import InputError

_PURPOSE = b"p2pagent masks 1"  # It keeps these seeds apart from any other use of the keys.


def stream(key: bytes, label: bytes, size: int) -> int:
    """A number of `size` random bytes. Another label gives another."""
    seed = blake2b(label, key=key, person=_PURPOSE, encoder=RawEncoder)
    return int.from_bytes(randombytes_deterministic(size, seed), "little")


def public_key_of(secret: bytes) -> bytes:
    return bytes(PrivateKey(secret).public_key)


class Masks:
    """One site's. The keys are raw, and `public` has those of all sites."""

    def __init__(self, name: str, secret: bytes, public: Mapping[str, bytes]) -> None:
        self._pairs = []
        for site, key in public.items():
            try:
                shared = Box(PrivateKey(secret), PublicKey(key)).shared_key()
            except CryptoError:
                raise InputError(
                    f"agents.{site}.public_key: not a key; copy it whole from `p2pagent keygen`"
                ) from None
            self._pairs += [(1 if name < site else -1, shared)] * (site != name)

    def mask(self, label: bytes, size: int) -> int:
        """Those of all sites add up to zero. No label may come twice."""
        return sum(sign * stream(shared, label, size) for sign, shared in self._pairs)
