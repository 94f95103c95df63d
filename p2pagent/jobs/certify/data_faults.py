"""The faults of the data that leave a fit without an optimum, and that need no arithmetic to see.

A Newton step only shows in which direction the weights grow. For a reference level, that is the
direction of all the other levels. And an offset far too large makes any Hessian look singular. So
each Newton check also gathers flags, by OR: one for such an offset, and one for each level and
outcome that some row has.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from p2pagent.arrays import Booleans
from p2pagent.config import Network
from p2pagent.data.coding import Coding
from p2pagent.jobs.empty_levels import level_columns
from p2pagent.jobs.task import SiteTask, Task
from p2pagent.learning.certificate.diagnosis import Cause, Diagnosis

_MOST_LOGARITHM, _WIDEST_LOGARITHMS = 30, 20  # An exposure of 1e13, and a ratio of 5e8.


class DataFaults:
    """A level is counted as its column, and the reference levels after the last column."""

    def __init__(self, network: Network, task: Task) -> None:
        self._network, self._task, model = network, task, network.model
        self._counts = model.has_counts or model.is_survival
        self._outcomes = len(model.classes or ()) or 2  # A count is zero, or above.
        may_separate = model.spec and not network.l2 and (model.classes or self._counts)
        groups = level_columns(Coding.of(network), task.keys).values() if may_separate else ()
        self._groups = [[len(task.keys) + at, *columns] for at, columns in enumerate(groups)]
        self._levels = [level for group in self._groups for level in group]
        self.flag_count = 1 + len(self._levels) * self._outcomes

    @cached_property
    def flags(self) -> int:
        """This agent's own, as the bits of a number."""
        if not isinstance(task := self._task, SiteTask):
            return 0
        seen = (bool(bit) for group in self._groups for bit in self._seen(task, group).flat)
        return sum(bit << at for at, bit in enumerate([self._has_raw_offset(task), *seen]))

    def _has_raw_offset(self, task: SiteTask) -> bool:
        offsets = task.table.offsets
        if offsets is None or not (self._network.model.has_counts and self._network.data.offset):
            return False
        return bool(offsets.max() > _MOST_LOGARITHM or np.ptp(offsets) > _WIDEST_LOGARITHMS)

    def _seen(self, task: SiteTask, group: list[int]) -> Booleans:
        targets, seen = task.table.targets, np.zeros((len(group), self._outcomes), bool)
        levels = task.values_in(group[1:]) @ np.arange(1.0, len(group))
        for outcomes in [targets > 0] if self._counts else [np.floor(targets), np.ceil(targets)]:
            seen[levels.astype(int), outcomes.astype(int)] = True  # A share has both.
        return seen

    def explain(self, diagnosis: Diagnosis, flags: int) -> Diagnosis:
        """A Newton search's diagnosis, corrected by the whole network's flags."""
        if flags & 1:
            return Diagnosis(Cause.OFFSET)
        bits = [flags >> (1 + at) & 1 for at in range(len(self._levels) * self._outcomes)]
        seen = np.array(bits, bool).reshape(-1, self._outcomes)
        is_faulty = seen.any(axis=1) & ~(seen[:, 1] if self._counts else seen.all(axis=1))
        faulty = [self._levels[at] for at in np.flatnonzero(is_faulty)]
        if not self._network.model.has_baseline:  # Then a reference level has no weight.
            faulty = [level for level in faulty if level < len(self._task.keys)]
        if not faulty:
            return diagnosis
        if diagnosis.cause != Cause.SEPARATION:
            return Diagnosis(Cause.SEPARATION, levels=tuple(faulty))
        others = tuple(column for column in diagnosis.culprits if column not in self._levels)
        return replace(diagnosis, culprits=others, levels=tuple(faulty))
