"""Rows that are ready for training."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers, Rows
from p2pagent.config.names import distinct_keys, name_key


@functools.lru_cache(maxsize=1)
def numbered_names(span: range) -> tuple[str, ...]:
    """The names of columns that have only numbers. A process's tables share one copy."""
    return tuple([f"x{number}" for number in span])


def column_number(name: str) -> int | None:
    """3 for x3, and None for a name of another form."""
    key = name_key(name)
    return int(key[1:]) if re.fullmatch(r"x[0-9]{1,9}", key) else None


@dataclass(frozen=True)
class Table:
    """Features and targets as numbers: the file's own in its order, and then the indicators.

    All are finite, except that a gap among the features is NaN until it is imputed.
    With classes, a target is the position of the row's label in `model.classes`.
    """

    features: tuple[str, ...]
    rows: Rows  # (rows, features)
    targets: Floats  # (rows,)
    weights: Floats | None = None  # of the rows, all above zero
    offsets: Floats | None = None  # added to the rows' scores
    trials: Floats | None = None  # Then a target is a share of them, and a weight includes them.
    times: Floats | None = None  # Then a target is 1 for an event at that time, and else 0.
    strata: Integers | None = None  # These two number groups of rows, from 0.
    clusters: Integers | None = None

    @property
    def vectors(self) -> dict[str, Any]:
        """The fields that it has with an entry for each row, the targets first."""
        named = ((field.name, getattr(self, field.name)) for field in fields(self)[2:])
        return {name: values for name, values in named if values is not None}

    def take(self, kept: Booleans) -> "Table":
        vectors = {name: values[kept] for name, values in self.vectors.items()}
        return Table(self.features, self.rows[kept], **vectors)

    @functools.cached_property
    def keys(self) -> tuple[str, ...]:
        """What the features are matched by."""
        return distinct_keys(self.features)

    @property
    def dense_entries(self) -> int:
        """How many entries a product with the rows hands to BLAS: none, if they are sparse."""
        return self.rows.size if isinstance(self.rows, np.ndarray) else 0


@dataclass(frozen=True)
class Shard:
    """All that one agent holds. Both tables have the same columns in the same order."""

    train: Table
    test: Table | None = None
    dropped: int = 0  # rows that are left out for their gaps, or their weight of 0
    # By column, those of the numbers that it was read by, to compare with the other sites'.
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
