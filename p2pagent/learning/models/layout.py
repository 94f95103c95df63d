"""The layout of a neural network's tensors in one flat float32 vector, its *state*.

The trained tensors come first. The rest, which the code calls *buffers*, is only averaged.
A model's whole layout is its *catalog*. A run shares only a part of that, by the tensors' roles:
a frozen tensor that all sites have alike stays out of the state, until it begins to train.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Singles

LONGEST_SEGMENT = 2**16  # It bounds the temporary arrays, and stays in the cache.
_SAMPLE = 8192
_DESCRIPTION = re.compile(r"(.*) \[([\d, ]*)\] (trained|untrained(?: (\w+))?)", re.DOTALL)


class TensorSpec(NamedTuple):
    name: str
    shape: tuple[int, ...]
    is_trained: bool
    constant: str = ""  # the hash of one that float32 cannot hold, which is not in the state

    @property
    def size(self) -> int:
        return 0 if self.constant else math.prod(self.shape)

    def __str__(self) -> str:
        kind = "trained" if self.is_trained else f"untrained {self.constant}".rstrip()
        return f"{self.name} {list(self.shape)} {kind}"


class Segment(NamedTuple):
    """A tensor, or a piece of a large one."""

    place: slice
    tensor: TensorSpec

    @property
    def size(self) -> int:
        return int(self.place.stop - self.place.start)


class Roles(NamedTuple):
    """Sets of a catalog's tensors, as bits."""

    trained: int = 0
    shared: int = 0  # all that are in the state

    def join(self, other: "Roles") -> "Roles":
        return Roles(self.trained | other.trained, self.shared | other.shared | other.trained)

    def covers(self, other: "Roles") -> bool:
        return self.join(other) == self


@dataclass(frozen=True)
class Layout:
    tensors: tuple[TensorSpec, ...]
    roles: Roles = Roles()  # noqa: RUF009  # by which it was taken from a catalog

    @classmethod
    def of(cls, tensors: Sequence[TensorSpec]) -> "Layout":
        """In an order that does not depend on how a site has built its model."""
        return cls(tuple(sorted(tensors, key=lambda each: (not each.is_trained, each.name))))

    @classmethod
    def parse(cls, descriptions: Sequence[str]) -> "Layout":
        """The inverse of `descriptions`. Raises ValueError."""
        tensors = []
        for text in descriptions:
            if not (match := _DESCRIPTION.fullmatch(text)):
                raise ValueError(f"{text!r:.80} describes no tensor")
            shape = tuple(map(int, re.findall(r"\d+", match[2])))
            tensors.append(TensorSpec(match[1], shape, match[3] == "trained", match[4] or ""))
        return cls.of(tensors)

    def bits(self, holds: Callable[[TensorSpec], object]) -> int:
        return sum(1 << at for at, tensor in enumerate(self.tensors) if holds(tensor))

    def part(self, roles: Roles | None = None) -> "Layout":
        """The state for these roles, or else with all that float32 can hold."""
        roles = roles or Roles(
            self.bits(lambda t: t.is_trained), self.bits(lambda t: not t.constant)
        )
        tensors = [
            tensor._replace(is_trained=bool(roles.trained >> at & 1))
            for at, tensor in enumerate(self.tensors)
            if roles.shared >> at & 1
        ]
        return Layout(tuple(sorted(tensors, key=lambda each: not each.is_trained)), roles)

    @cached_property
    def places(self) -> list[slice]:
        ends = itertools.accumulate((tensor.size for tensor in self.tensors), initial=0)
        return [slice(start, end) for start, end in itertools.pairwise(ends)]

    @cached_property
    def size(self) -> int:
        return sum(tensor.size for tensor in self.tensors)

    @cached_property
    def trained_size(self) -> int:
        return sum(tensor.size for tensor in self.tensors if tensor.is_trained)

    @property
    def sample(self) -> slice:
        """Evenly spread trained weights, which stand for all in lengths and angles."""
        return slice(0, self.trained_size, self.trained_size // _SAMPLE | 1)

    def segments(self, *, trained: bool) -> Iterator[Segment]:
        """Of the trained tensors or of the others, each part counted from 0."""
        end = 0
        for tensor in (each for each in self.tensors if each.is_trained == trained):
            start, end = end, end + tensor.size
            yield from (Segment(place, tensor) for place in pieces(end, start))

    @property
    def descriptions(self) -> tuple[str, ...]:
        return tuple(map(str, self.tensors))


class State(NamedTuple):
    layout: Layout
    trained: Singles
    buffers: Singles

    @classmethod
    def of(cls, layout: Layout, values: Singles) -> "State":
        return cls(layout, values[: layout.trained_size], values[layout.trained_size :])

    def named(self) -> dict[str, Singles]:
        """A flat view of each tensor."""
        views, first = {}, self.layout.trained_size
        for tensor, place in zip(self.layout.tensors, self.layout.places, strict=True):
            at = place if tensor.is_trained else slice(place.start - first, place.stop - first)
            views[tensor.name] = (self.trained if tensor.is_trained else self.buffers)[at]
        return views

    def widened(self, layout: Layout, values_of: Callable[[str], Singles]) -> "State":
        """In a layout with more tensors."""
        own = self.named()
        parts = [own[t.name] if t.name in own else values_of(t.name) for t in layout.tensors]
        return State.of(layout, np.concatenate(parts))


def pieces(end: int, start: int = 0) -> Iterator[slice]:
    """A range of weights, in slices that are quick to work on."""
    return (slice(at, min(at + LONGEST_SEGMENT, end)) for at in range(start, end, LONGEST_SEGMENT))
