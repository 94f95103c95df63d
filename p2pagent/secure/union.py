"""The union of the sites' sets of texts, with no sign of which sites hold each, or how many.

It is an invertible Bloom table. A site gives each text a random multiplier r, and adds r and
r × text to three cells, modulo a power of two. In a cell with one text, the totals' quotient is
that text. The total of the r is uniform, however many sites have added to it. Noise above the
modulus hides the carries. If the table is too small or too narrow, all try a larger one.
"""

import hashlib
import json
from collections.abc import Collection, Sequence
from typing import Any

from p2pagent.secure.fixed_point import FixedPoint
from p2pagent.secure.sums import AnalysisError, SecureSums

Item = tuple[Any, ...]  # of what JSON holds

_PARTS, _FIRST_CELLS, _FIRST_LENGTH = 3, 16, 48
_MOST_BYTES = 2**25
_CHECK = 8  # bytes: of a text's hash, of what an even multiplier may take off, and of the noise
_TOO_LONG, _TOO_MANY = "too long", "too many"


async def union(sums: SecureSums, own: Collection[Item]) -> list[Item]:
    texts = {json.dumps(item, ensure_ascii=False, separators=(",", ":")).encode() for item in own}
    cells, length = _FIRST_CELLS, _FIRST_LENGTH
    while _PARTS * cells * length < _MOST_BYTES:
        found = await _Table(cells, length).sum(sums, sorted(texts))
        if isinstance(found, list):
            return [tuple(json.loads(text)) for text in found]
        cells, length = (cells, 4 * length) if found == _TOO_LONG else (4 * cells, length)
    raise AnalysisError("the sites have too many different levels and names; use fewer columns")


class _Table:
    def __init__(self, cells: int, length: int) -> None:
        self._cells, self._length = cells, length
        self._size = length + 2 * _CHECK  # of the modulus
        self._modulus, self._code = 1 << 8 * self._size, FixedPoint(self._size + _CHECK + 2)

    async def sum(self, sums: SecureSums, texts: Sequence[bytes]) -> list[str] | str:
        def own() -> list[int]:
            if max(map(len, texts), default=0) > self._length:
                raise OverflowError
            slots = [0] * count
            for text, multiplier in zip(texts, sums.noise(len(texts), self._size), strict=True):
                self._add(slots, text, multiplier)
            pairs = zip(slots, sums.noise(count, _CHECK), strict=True)
            return [slot + noise * self._modulus for slot, noise in pairs]

        count, kind = 2 * _PARTS * self._cells, list[str] | str
        found: list[str] | str = await sums.gather(
            count,
            own,
            kind,
            self._peeled,
            self._code,
            lambda: _TOO_LONG,
        )
        return found

    def _number(self, text: bytes) -> int:
        return int.from_bytes(hashlib.sha256(text).digest()[:_CHECK] + text, "little")

    def _add(self, slots: list[int], text: bytes, multiplier: int) -> None:
        digest = hashlib.sha256(self._cells.to_bytes(4) + text).digest()
        for part in range(_PARTS):
            cell = (
                part * self._cells + int.from_bytes(digest[4 * part : 4 * part + 4]) % self._cells
            )
            for at, factor in enumerate([1, self._number(text)], 2 * cell):
                slots[at] = (slots[at] + multiplier * factor) % self._modulus

    def _peeled(self, totals: list[int]) -> list[str] | str:
        slots, texts, count = [each % self._modulus for each in totals], list[str](), -1
        while count < (count := len(texts)):
            for at in range(0, len(slots), 2):
                if text := self._lone_text(*slots[at : at + 2]):
                    self._add(slots, text, -slots[at])
                    texts.append(text.decode())
        return _TOO_MANY if any(slots) else sorted(texts)

    def _lone_text(self, multiplier: int, product: int) -> bytes | None:
        zeros, size = (multiplier & -multiplier).bit_length() - 1, self._size - _CHECK
        if not 0 <= zeros < 8 * _CHECK:
            return None
        number = (product >> zeros) * pow(multiplier >> zeros, -1, 1 << 8 * size) % (1 << 8 * size)
        text = number.to_bytes(size, "little")[_CHECK:].rstrip(b"\0")
        return text if self._number(text) == number else None
