"""A site's validation of the common model. The agent asks for it, and the loop's thread does it."""

import math
import threading
from collections.abc import Callable

from p2pagent.learning.models.layout import State
from p2pagent.learning.optimizer_hook import OptimizerHook

_WORST = 1e30  # stands for any score that is not finite


class Validator:
    """`score` rates a state, and leaves the loop's own as it was. Lower is better."""

    def __init__(self, hook: OptimizerHook, score: Callable[[State], float], patience: int) -> None:
        self._hook, self._score, self.patience = hook, score, patience
        self._lock = threading.Lock()
        self._asked: State | None = None
        self._answer: tuple[float, float] | None = None

    def ask(self, state: State | None) -> None:
        """In place of any earlier request."""
        with self._lock:
            self._asked, self._answer = state, None

    @property
    def is_asked(self) -> bool:
        return self._asked is not None

    def take(self) -> tuple[float, float] | None:
        """The score and its seconds, once."""
        answer, self._answer = self._answer, None
        return answer

    def serve(self) -> float | None:
        """Scores the state that was asked for, if any."""
        if (asked := self._asked) is None:
            return None
        started, score = self._hook.clock(), self._score(asked)
        score = min(max(score, -_WORST), _WORST) if math.isfinite(score) else _WORST
        seconds = self._hook.paused_since(started)
        with self._lock:
            if self._asked is asked:
                self._answer, self._asked = (score, seconds), None
        self._hook.wake()
        return score
