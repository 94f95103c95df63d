"""The hook between a training loop and its agent, which may be two threads.

The loop keeps an *anchor*: what its weights w would be without the steps that it has yet to report.

    every so many steps:          report the change w − anchor, and set anchor = w
    when the common z has moved:  set w = z + (w − anchor), and anchor = z

So the loop goes on while a sum is under way, and keeps what it learns meanwhile. Those steps start
from an old model, which costs accuracy. After a few of them the loop waits, for a bounded time.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from p2pagent.arrays import Singles
from p2pagent.learning.models.layout import State


class Weights(Protocol):
    """A model and its optimizer, as flat vectors. Only the loop's thread calls it."""

    def trained(self) -> Singles:
        """The trained tensors, as a new array."""

    def buffers(self) -> Singles:
        """All other tensors, as a new array."""

    def write(self, state: State) -> None:
        """From then on, all vectors have this state's layout. Without buffers, it keeps its own."""

    def shift(self, source: Singles, target: Singles) -> None:
        """Add target − source to the trained tensors."""

    def moments(self) -> Singles | None:
        """The second moments by which the optimizer divides gradients, if it has any."""

    def set_moments(self, moments: Singles, least_share: float) -> None:
        """Take these, but at least this share of the optimizer's own."""

    def learning_rate(self) -> float: ...

    def momentum(self) -> float:
        """The share of its last step that the optimizer carries into the next."""


class SyncSettings(NamedTuple):
    """When the loop reports next, what it adds, and how far it may then run ahead."""

    steps: int = 1
    most_lag: int = 1  # in steps
    patience: float = 0.0  # the seconds after a report, for which a step may wait
    wants_moments: bool = False
    wants_buffers: bool = False


@dataclass(frozen=True)
class Target:
    """What the agent asks of the loop. No array is ever changed in place."""

    weights: Singles
    sync: SyncSettings
    anew: State | None = None  # With this, the loop drops its own state.
    moments: tuple[Singles, float] | None = None  # as `set_moments` takes them


@dataclass(frozen=True)
class LocalUpdate:
    """What the loop reports. Its change is weights − anchor."""

    weights: Singles
    anchor: Singles
    steps: int
    seconds: float  # that those took, without waits
    lag: float  # the steps that began before the last sum's result, and the optimizer's memory
    learning_rate: float
    moments: Singles | None
    buffers: Singles | None
    is_last: bool


class OptimizerHook:
    def __init__(self, weights: Weights, clock: Callable[[], float] = time.monotonic) -> None:
        self.weights, self.clock = weights, clock
        self.steps, self.waited_seconds = 0, 0.0
        self.is_ready = False  # The agent has set the first weights.
        self.failure: str | None = None
        self.wake: Callable[[], None] = lambda: None  # the agent
        self._changed = threading.Condition()
        self._target: Target | None = None
        self._updates: list[LocalUpdate] = []
        self._anchor: Singles | None = None
        self._sync = SyncSettings()
        self._is_under_way = self._is_released = False
        self._unreported = self._lag = 0
        self._reported_at = self._steered_at = self._busy_since = 0.0
        self._waiting_since: float | None = None

    # The agent's side

    def steer(self, target: Target) -> None:
        with self._changed:
            if target.anew is not None:
                self._updates = [_void(each) for each in self._updates]
            if (unread := self._target) is not None:
                anew = target.anew or (unread.anew and unread.anew._replace(trained=target.weights))
                moments = target.moments or (None if target.anew else unread.moments)
                target = replace(target, anew=anew, moments=moments)
            self._target, self._steered_at = target, self.clock()
            self._is_under_way, self.is_ready = bool(self._updates), True
            self._changed.notify()

    @property
    def has_update(self) -> bool:
        return bool(self._updates)

    def take(self) -> list[LocalUpdate]:
        """One at most, and then the loop's last."""
        with self._changed:
            updates, self._updates = self._updates, []
        return updates

    def release(self) -> None:
        """No further sum will end, so no step may wait for one."""
        with self._changed:
            self._is_released = True
            self._changed.notify()

    # The loop's side

    @property
    def resumes_at(self) -> float:
        """The time before which the next step should not begin, unless the sum ends."""
        is_ahead = self._is_under_way and self._unreported >= self._sync.most_lag
        return self._reported_at + self._sync.patience if is_ahead else 0.0

    def stepped(self, *, is_last: bool = False) -> None:
        """After each step of the optimizer."""
        self.steps += 1
        self._unreported += 1
        self.follow()
        if is_last or (self._unreported >= self._sync.steps and not self._is_under_way):
            self._report(is_last=is_last)
        elif self.resumes_at > (now := self.clock()):
            self._waiting_since = now

    def wait(self) -> None:
        """Block until the next step may begin."""
        if self._waiting_since is not None:
            with self._changed:
                seconds = self.resumes_at - self.clock()
                self._changed.wait_for(lambda: self._is_released or not self.resumes_at, seconds)
            self.follow()

    def follow(self) -> None:
        """Take up what the agent has left."""
        if self._waiting_since is not None:
            until = min(self.resumes_at or self._steered_at, self.clock())
            waited, self._waiting_since = max(until - self._waiting_since, 0.0), None
            self.waited_seconds += waited
            self._busy_since += waited
        if self._target is None:
            return
        with self._changed:
            target, self._target = self._target, None
        if target.anew is not None:
            self.weights.write(target.anew)
            self._unreported, self._busy_since = 0, self.clock()
        elif self._anchor is not None and self._anchor is not target.weights:
            self.weights.shift(self._anchor, target.weights)
        if target.moments is not None:
            self.weights.set_moments(*target.moments)
        self._anchor, self._sync, self._lag = target.weights, target.sync, self._unreported

    def finish(self, *, is_void: bool = False) -> None:
        """The loop has ended, and its last step did not say so. Its last steps may not count."""
        if not is_void:
            self.follow()
        if self._anchor is not None:
            self._report(is_last=True, is_void=is_void)

    def paused_since(self, started: float) -> float:
        """The loop has spent the time since on something other than steps. Returns how long."""
        self._busy_since += (seconds := self.clock() - started)
        return seconds

    def fail(self, reason: str) -> None:
        self.failure = reason
        self.wake()

    def _report(self, *, is_last: bool, is_void: bool = False) -> None:
        assert self._anchor is not None
        weights, sync, now = self.weights, self._sync, self.clock()
        momentum = min(weights.momentum(), 0.999)
        update = LocalUpdate(
            weights.trained(),
            self._anchor,
            self._unreported,
            now - self._busy_since,
            self._lag + momentum / (1 - momentum),
            weights.learning_rate(),
            weights.moments() if sync.wants_moments else None,
            weights.buffers() if sync.wants_buffers or is_last else None,
            is_last,
        )
        self._anchor, self._unreported = update.weights, 0
        self._reported_at = self._busy_since = now
        with self._changed:
            is_stale = self._target is not None and self._target.anew is not None
            self._updates.append(_void(update) if is_stale or is_void else update)
            self._is_under_way = True
        self.wake()


def _void(update: LocalUpdate) -> LocalUpdate:
    """The update of a model that has been replaced."""
    return replace(update, anchor=update.weights, steps=0, buffers=None)
