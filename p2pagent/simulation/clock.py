"""Virtual time: actions run in the order of their times, and then of their booking."""

import heapq
import itertools
import math
from collections.abc import Callable


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def at(self, time: float, action: Callable[[], None]) -> None:
        if time < math.inf:
            heapq.heappush(self._agenda, (max(time, self.now), next(self._order), action))

    def advance(self, horizon: float) -> bool:
        """Run the next action. Returns False if there is none before the horizon."""
        if not self._agenda or self._agenda[0][0] > horizon:
            return False
        self.now, _, action = heapq.heappop(self._agenda)
        action()
        return True
