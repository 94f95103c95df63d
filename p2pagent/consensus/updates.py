"""How the `async` schedule codes the change of a link."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.config import Network
from p2pagent.errors import TrainingError
from p2pagent.wire import Quantized, Reader, Writer
from p2pagent.wire.fields import LARGEST
from p2pagent.wire.vectors import exponent_of


class Update(NamedTuple):
    body: bytes
    change: Floats  # as the neighbor will decode it
    level: float


class UpdateCode(Protocol):
    def encode(self, change: Floats, *, first: bool) -> Update: ...

    def decode(self, body: bytes) -> Floats: ...


@dataclass(frozen=True)
class Integer:
    """The level follows the size of the change, so it zooms in and out by itself."""

    size: int
    coarseness: float  # the level, over the root mean square of the change
    delta: float | None
    zoom: bool

    def encode(self, change: Floats, *, first: bool) -> Update:
        if self.delta is not None and (first or not self.zoom):
            update = Quantized.of(change, self.delta)
        else:
            level = self.coarseness * math.sqrt(change @ change / self.size)
            update = _projected(Quantized.of(change, min(level, np.abs(change).max())), change)
        return Update(bytes(update.write(Writer())), update.values, update.level)

    def decode(self, body: bytes) -> Floats:
        reader = Reader(body)
        change = Quantized.read(reader, self.size).values
        reader.end()
        return change


def _projected(update: Quantized, change: Floats) -> Quantized:
    """Refit the level by least squares. A coarse update then never overshoots."""
    integers = update.integers.astype(np.float64)
    if not integers.any():
        return update
    level = float(integers @ change / (integers @ integers))
    return Quantized(exponent_of(level), update.integers)


@dataclass(frozen=True)
class Float64:
    """No quantization: the yardstick for what quantization buys."""

    size: int

    def encode(self, change: Floats, *, first: bool) -> Update:
        if not np.abs(change).max() < LARGEST:
            raise TrainingError("training diverged")
        return Update(bytes(Writer().floats(change)), change, 0.0)

    def decode(self, body: bytes) -> Floats:
        reader = Reader(body)
        change = reader.floats(self.size)
        reader.end()
        return change


def update_code(network: Network, name: str, size: int) -> UpdateCode:
    settings = network.quantization
    if settings.quantizer == "none":
        return Float64(size)
    # A small model pays for packets, not for bits; a large one the other way round. Under a
    # penalty that is one number, coarse rounding would leak into the flattest directions.
    coarseness = min(2.6, size**0.75 / 40)
    if not network.training.share_curvature:
        coarseness = 2.0**-7
    return Integer(size, coarseness, network.agents[name].delta or settings.delta, settings.zoom)
