"""Before training with data.standardize: the columns' means and deviations over all agents.

They are averaged in one echo wave, and then handed to every neighbor that links up. No row travels.
"""

from collections.abc import Callable

import numpy as np

from p2pagent.agent.echo import Census, WaveId
from p2pagent.arrays import Floats
from p2pagent.errors import ProtocolError
from p2pagent.learning import Moments
from p2pagent.wire import Reader, Writer

QUESTION = b"\x01"
_BITS = 52


def write_moments(writer: Writer, moments: Moments) -> Writer:
    """Columns differ in scale, so each number has a level of its own."""
    fractions, exponents = np.frexp(np.concatenate([moments.means, moments.deviations]))
    writer.natural(moments.count).integers(exponents.astype(np.int64))
    return writer.integers(np.rint(np.ldexp(fractions, _BITS)).astype(np.int64))


def read_moments(reader: Reader, width: int) -> Moments:
    count, exponents = reader.natural(2**48), reader.integers(2 * width)
    if count == 0 or exponents.max() > 300 or exponents.min() < -1100:
        raise ProtocolError("a mean or deviation is out of range")
    values: Floats = np.ldexp(reader.integers(2 * width).astype(np.float64), exponents - _BITS)
    return Moments(count, values[:width], np.abs(values[width:]))


class Survey:
    question = QUESTION

    def __init__(self, own: Moments, found: Callable[[Moments, Census], None]) -> None:
        self._sum, self._found = own, found

    def add(self, reader: Reader) -> None:
        self._sum += read_moments(reader, len(self._sum.means))

    def answer(self, writer: Writer, census: Census) -> Writer:
        return write_moments(writer, self._sum)

    def conclude(self, wave: WaveId, census: Census) -> bytes | None:
        coded = bytes(self.answer(Writer(), census))  # The caller must use what the others will.
        self._found(read_moments(Reader(coded), len(self._sum.means)), census)
        return b""

    def resume(self, verdict: bytes) -> None:
        """The moments have come ahead of the verdict, in a message of their own."""
