"""Masked sums: the one way by which anything about a site's rows leaves it in a secure study.

The rest of this folder gets a `SecureSums` and no link. All agents state each sum's size, from what
all know, before any site looks at its rows. What goes up the tree is then that many uniform bytes.

A *session* is the hash of a fresh nonce from every site, on one tree. Each site checks that its own
is among them, and labels its masks with the session and a count. So no mask comes twice, whatever
restarts or is replayed.

A site that lacks its part gives noise, and raises a flag. So the others' total stays unknown.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Aggregate, Communicator
from p2pagent.errors import InputError, ProtocolError
from p2pagent.jobs.record_sum import RecordSum, read_record, write_record
from p2pagent.secure.fixed_point import WIDE, FixedPoint
from p2pagent.secure.masks import Masks, stream

R = TypeVar("R")
Entropy = Callable[[int], bytes]  # as `os.urandom`

_FLAG = 10  # bytes: eight of noise if it is raised, and room for the sum
_HEADER = 3 * _FLAG  # a fault, an overflow, and zeros that show whether the masks have cancelled
_FAULT = "a site could not go on, and its own result says why"
_OVERFLOW = "a site's sums are beyond 1e73; scale its largest columns down"
_GARBLED = "the masks did not cancel; check that all sites have the same public keys in their files"


class AnalysisError(Exception):
    """The analysis has failed, at all agents."""


@dataclass
class _Nonces(RecordSum[dict[str, str], dict[str, str]]):
    own: tuple[str, str] | None = None

    def read_result(self, reader: Reader) -> dict[str, str]:
        nonces = super().read_result(reader)
        if self.own and self.own not in nonces.items():
            raise ProtocolError("the nonces of another session")
        return nonces


@dataclass
class _MaskedSum(Aggregate[int, tuple[str, R | None]], Generic[R]):
    """Modulo 256 ** `size`. The result is a failure, or else a record."""

    size: int
    kind: Any
    at_root: Callable[[bytes], tuple[str, R | None]]

    def combine(self, a: int, b: int) -> int:
        return a + b

    def _octets(self, value: int) -> bytes:
        return (value & ((1 << 8 * self.size) - 1)).to_bytes(self.size, "little")

    def write(self, writer: Writer, value: int) -> Writer:
        return writer.raw(self._octets(value))

    def read(self, reader: Reader) -> int:
        return int.from_bytes(reader.raw(self.size), "little")

    def conclude(self, total: int) -> tuple[str, R | None]:
        return self.at_root(self._octets(total))

    def write_result(self, writer: Writer, result: tuple[str, R | None]) -> Writer:
        return write_record(writer, self.kind, result)

    def read_result(self, reader: Reader) -> tuple[str, R | None]:
        result: tuple[str, R | None] = read_record(reader, self.kind)
        return result


class SecureSums:
    """The sums of one session. A relay has no `masks`, and its `own` functions are not called.

    `fault` is this site's own, once it has had one.
    """

    def __init__(self, comm: Communicator, masks: Masks | None, session: bytes, key: bytes) -> None:
        self._comm, self._masks, self._session, self._key = comm, masks, session, key
        self.sites, self._labels = len(comm.tree.sites), 0
        self.fault: InputError | None = None

    @classmethod
    async def begin(
        cls, comm: Communicator, name: str, masks: Masks | None, entropy: Entropy
    ) -> "SecureSums":
        own = (name, entropy(16).hex()) if masks else None
        sums = _Nonces(dict[str, str], dict[str, str], lambda nonces: nonces, own=own)
        nonces = await comm.all_reduce(sums, dict([own]) if own else None)
        session = hashlib.sha256(json.dumps(nonces, sort_keys=True).encode()).digest()
        return cls(comm, masks, session, entropy(32))

    def _label(self) -> bytes:
        self._labels += 1
        return self._session + self._labels.to_bytes(8)

    def noise(self, count: int, size: int) -> list[int]:
        """Numbers of `size` bytes that only this site knows."""
        self._key = stream(self._key, b"next", 32).to_bytes(32)
        octets = stream(self._key, b"noise", count * size).to_bytes(count * size)
        return [int.from_bytes(octets[at : at + size]) for at in range(0, len(octets), size)]

    def blurred(self, numbers: Sequence[int], widths: Iterable[int]) -> list[int]:
        """Each moved by up to its width. Otherwise a small site's digits would stand out, below
        the last digit of a large one.
        """
        moves = zip(numbers, widths, self.noise(len(numbers), WIDE.size), strict=True)
        return [number + noise % (2 * width + 1) - width for number, width, noise in moves]

    def units(self, values: Iterable[float], code: FixedPoint = WIDE) -> list[int]:
        """Each to within half a unit and a roundoff."""
        numbers = list(map(code.units, values))
        return self.blurred(numbers, (abs(each) >> 53 for each in numbers))

    async def reduce(
        self,
        size: int,
        own: Callable[[], bytes],
        kind: object,
        at_root: Callable[[bytes], R],
        at_overflow: Callable[[], R] | None = None,
    ) -> R:
        """Only the root sees the total of the sites' `own` slots. All get what it makes of that.

        `kind` is the type of that.
        """

        def conclude(total: bytes) -> tuple[str, R | None]:
            fault, overflow, garbled = (
                any(total[at : at + _FLAG]) for at in range(0, _HEADER, _FLAG)
            )
            if garbled or fault or (overflow and at_overflow is None):
                return _GARBLED if garbled else _FAULT if fault else _OVERFLOW, None
            try:
                return "", at_overflow() if overflow and at_overflow else at_root(total[_HEADER:])
            except InputError as error:
                return str(error), None

        label, value = self._label(), None
        if self._masks is not None:
            value = self._part(size, own) + self._masks.mask(label, _HEADER + size)
        sums = _MaskedSum(_HEADER + size, tuple[str, kind | None], conclude)  # type: ignore[valid-type]
        failure, result = await self._comm.all_reduce(sums, value)
        if result is None:
            raise AnalysisError(failure)
        return result

    def _part(self, size: int, own: Callable[[], bytes]) -> int:
        try:
            with np.errstate(all="ignore"):
                slots = own()
            assert len(slots) == size
            return int.from_bytes(slots, "little") << 8 * _HEADER
        except OverflowError:
            place = _FLAG
        except (InputError, MemoryError) as error:
            self.fault, place = InputError(str(error) or "it is out of memory"), 0
        flag, *noise = *self.noise(1, 8), *(self.noise(1, size) if size else [0])
        return (flag + 1) << 8 * place | noise[0] << 8 * _HEADER

    async def gather(
        self,
        count: int,
        own: Callable[[], Iterable[int]],
        kind: object,
        at_root: Callable[[list[int]], R],
        code: FixedPoint = WIDE,
        at_overflow: Callable[[], R] | None = None,
    ) -> R:
        """The same, for `count` numbers in the units of `code`."""
        return await self.reduce(
            count * code.size,
            lambda: code.pack(own()),
            kind,
            lambda total: at_root(code.unpack(total, self.sites)),
            at_overflow,
        )

    async def total(
        self, count: int, own: Callable[[], Iterable[float]], code: FixedPoint = WIDE
    ) -> Floats:
        """A sum that all agents get."""
        totals = await self.gather(
            count,
            lambda: self.units(own(), code),
            list[float],
            lambda numbers: list(map(code.value, numbers)),
            code,
        )
        return np.array(totals, float)

    def flags(self, raised: Iterable[bool]) -> list[int]:
        """For `gather`. A total is 0 or noise, which blurs how many sites have raised it."""
        raised = list(raised)
        sizes = self.noise(len(raised), 1)  # A sum of like sizes would tell their count.
        pairs = zip(raised, self.noise(len(raised), 40), sizes, strict=True)
        return [((noise >> size) + 1) * is_raised for is_raised, noise, size in pairs]
