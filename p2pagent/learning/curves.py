"""The figures that a training loop logs, each as a short curve over the steps."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field

VALIDATION, NETWORK_VALIDATION = "validation", "network_validation"  # a site's, and the sites' mean
MOST_CURVES = 32
_MOST_POINTS = 256

Points = list[tuple[int, float]]


@dataclass
class _Curve:
    """A point is the mean of `stride` values. A full curve merges its points in pairs."""

    latest: float = 0.0
    points: Points = field(default_factory=list)
    stride: int = 1
    count: int = 0  # of the values in the last point, unless that is full

    def add(self, step: int, value: float) -> None:
        if not self.count and len(self.points) >= _MOST_POINTS:
            pairs = zip(self.points[::2], self.points[1::2], strict=False)
            self.points = [(b[0], a[1] / 2 + b[1] / 2) for a, b in pairs]
            self.stride *= 2
        earlier, self.latest = self.points.pop()[1] if self.count else 0.0, value
        share = 1 / (self.count + 1)
        self.points.append((step, (1 - share) * earlier + share * value))
        self.count = (self.count + 1) % self.stride


class Curves:
    """Safe in any thread. It leaves out values that are not finite, and names beyond its most."""

    def __init__(self) -> None:
        self._curves: dict[str, _Curve] = {}
        self._lock = threading.Lock()

    def note(self, step: int, values: Mapping[str, float]) -> None:
        with self._lock:
            for name, value in values.items():
                has_room = len(self._curves) < MOST_CURVES or name.endswith(VALIDATION)
                if math.isfinite(value) and (has_room or name in self._curves):
                    self._curves.setdefault(name, _Curve()).add(step, value)

    def latest(self) -> dict[str, float]:
        with self._lock:
            return {name: curve.latest for name, curve in self._curves.items()}

    def points(self) -> dict[str, Points]:
        with self._lock:
            return {name: list(curve.points) for name, curve in self._curves.items()}
