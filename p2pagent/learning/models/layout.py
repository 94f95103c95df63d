"""The layout of a neural network's tensors in one flat float32 vector, its *state*.

The trained tensors come first. The rest are buffers and frozen parameters, which take no part in
training, and are averaged at the end if they have changed.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

_LONGEST_SEGMENT = 2**18  # It bounds the temporary arrays, and stays in the cache.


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


@dataclass(frozen=True)
class Layout:
    tensors: tuple[TensorSpec, ...]

    @classmethod
    def of(cls, tensors: Sequence[TensorSpec]) -> "Layout":
        """In an order that does not depend on how a site has built its model."""
        return cls(tuple(sorted(tensors, key=lambda each: (not each.is_trained, each.name))))

    @cached_property
    def places(self) -> list[slice]:
        ends = itertools.accumulate((tensor.size for tensor in self.tensors), initial=0)
        return [slice(start, end) for start, end in itertools.pairwise(ends)]

    @property
    def size(self) -> int:
        return sum(tensor.size for tensor in self.tensors)

    @cached_property
    def trained_size(self) -> int:
        return sum(tensor.size for tensor in self.tensors if tensor.is_trained)

    def segments(self) -> Iterator[Segment]:
        for tensor, place in zip(self.tensors, self.places, strict=True):
            for start in range(place.start, place.stop, _LONGEST_SEGMENT):
                yield Segment(slice(start, min(start + _LONGEST_SEGMENT, place.stop)), tensor)

    @property
    def descriptions(self) -> tuple[str, ...]:
        return tuple(map(str, self.tensors))


def first_difference(ours: Sequence[str], theirs: Sequence[str]) -> tuple[str, str, str]:
    """From two layouts' descriptions: the name of a tensor that differs, and what each has."""
    parts = [dict(each.rsplit(" [", 1) for each in side if " [" in each) for side in (ours, theirs)]
    names = (name for name in parts[0] | parts[1] if parts[0].get(name) != parts[1].get(name))
    name = next(names, "?")
    here, there = (f"[{side[name]}" if name in side else "none" for side in parts)
    return name, here, there
