"""What an audit sums over the agents, and how that travels."""

from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.curvature import Dense
from p2pagent.errors import ProtocolError
from p2pagent.wire import Quantized, Reader, Writer

EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Evidence:
    """One agent's facts at a candidate, or the sum of several, with bounds on their rounding."""

    gradient: Floats
    gradient_error: Floats  # of each coordinate
    block: Floats  # the Hessian at some coordinates: all, or the unpenalized ones
    block_error: float = 0.0  # relative, in every direction
    score_error: float = 0.0  # what rounded scores did to the gradient, in the norm of H⁻¹
    trace: float = 0.0  # of the loss's Hessian, where the block is not all of it
    reach: float = 0.0  # a move of length d changes the Hessian by a factor of exp(reach × d)
    white_reach: float = 1e100  # the same, with the length in the Hessian's own norm

    def __add__(self, other: "Evidence") -> "Evidence":
        gradient = self.gradient + other.gradient
        return Evidence(
            gradient,
            self.gradient_error + other.gradient_error + EPSILON / 2 * abs(gradient),
            self.block + other.block,
            max(self.block_error, other.block_error),
            self.score_error + other.score_error,
            self.trace + other.trace,
            max(self.reach, other.reach),
            max(self.white_reach, other.white_reach),
        )


@dataclass(frozen=True)
class EvidenceCode:
    """Every hop rounds again, so a larger network rounds more finely."""

    size: int
    width: int  # of the block
    agents: int

    @property
    def hop_error(self) -> float:
        return 2.0**-10 / max(1, self.agents / 16)

    def write(self, writer: Writer, evidence: Evidence, level: float) -> Writer:
        # A huge coordinate can force a coarser level than the small ones bear. Then a second
        # vector brings the rest.
        first = Quantized.of(evidence.gradient, level)
        first.write(writer).natural(coarse := first.level > 2 * level)
        sent = first.values
        if coarse:
            second = Quantized.of(evidence.gradient - sent, level)
            second.write(writer)
            sent = sent + second.values
        errors = evidence.gradient_error + np.maximum(abs(sent - evidence.gradient), level / 2)
        _write_bounds(writer, errors, self.agents)
        block_error = evidence.block_error
        if self.width:
            exact = Dense(evidence.block)
            coded = bytes(exact.write(Writer(), self.hop_error))
            ratios = Dense.read(Reader(coded), self.width).ratios(exact)
            block_error += (1 + block_error) * float(abs(ratios - 1).max())
            writer.raw(coded)
        rest = evidence.score_error, evidence.trace, evidence.reach, evidence.white_reach
        return _write_bounds(writer, np.array([block_error, *rest]), 4 * self.agents)

    def read(self, reader: Reader) -> Evidence:
        gradient = Quantized.read(reader, self.size).values
        if reader.natural(2):
            gradient = gradient + Quantized.read(reader, self.size).values
        errors = _read_bounds(reader, self.size, self.agents)
        block = Dense.read(reader, self.width).matrix if self.width else np.zeros((0, 0))
        return Evidence(gradient, errors, block, *_read_bounds(reader, 5, 4 * self.agents).tolist())


def _write_bounds(writer: Writer, values: Floats, per_octave: int) -> Writer:
    """Logarithms, rounded up."""
    clipped = np.clip(np.nan_to_num(values, nan=1e100), 1e-100, 1e100)
    logs = np.ceil(per_octave * np.log2(clipped)).astype(np.int64)
    return writer.signed(least := int(logs.min())).integers(logs - least)


def _read_bounds(reader: Reader, count: int, per_octave: int) -> Floats:
    logs = (float(reader.signed()) + reader.integers(count)) / per_octave
    if abs(logs).max() > 334:
        raise ProtocolError("a bound is out of range")
    return np.asarray(2**logs)
