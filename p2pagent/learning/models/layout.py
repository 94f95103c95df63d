"""The layout of a neural network's tensors in one flat float32 vector, its *state*.

The trained tensors come first. The rest, which the code calls *buffers*, also has the frozen
parameters. It takes no part in the outer step, and is only averaged.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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


@dataclass(frozen=True)
class Layout:
    tensors: tuple[TensorSpec, ...]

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


def pieces(end: int, start: int = 0) -> Iterator[slice]:
    """A range of weights, in slices that are quick to work on."""
    return (slice(at, min(at + LONGEST_SEGMENT, end)) for at in range(start, end, LONGEST_SEGMENT))
