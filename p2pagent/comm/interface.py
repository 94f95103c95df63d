"""What a driver sees of an agent: bytes and the time go in; bytes, a deadline and events come out.

A driver keeps these rules:
- `now` is seconds since the agent started, and never decreases.
- It hands over everything that has arrived, then calls `poll`, which does at most one step.
- It polls again when something arrives, and at the deadline at the latest.
- Once `outcome` is set, it stores the result before it sends that poll's frames.
- It goes on until `finished`, then flushes for a bounded time.

Frames may be lost, repeated, reordered or cut off. Whether a neighbor is alive is for the driver
to say, because a transport can answer heartbeats while an agent is deep in a step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from p2pagent.arrays import Floats

Status = Literal["converged", "agreed", "partial", "limit", "stopped", "failed"]
COMPLETE = ("converged", "agreed")  # All sites took part, and training came to its end.
LinkState = Literal["unseen", "up", "away", "lost"]
Phase = Literal["waiting", "training", "checking", "done"]


@dataclass(frozen=True)
class Event:
    """Something worth one line of log."""

    kind: str
    text: str
    neighbor: str | None = None
    warning: bool = False


@dataclass(frozen=True)
class Output:
    frames: tuple[tuple[str, bytes], ...]  # (neighbor, frame), only for connected neighbors
    events: tuple[Event, ...]
    deadline: float  # at most `now` while there is work; infinite while there is none
    stepped: bool = False  # whether this poll computed a gradient


@dataclass(frozen=True)
class Outcome:
    status: Status
    reason: str
    exit_code: int
    missing: tuple[str, ...] = ()
    error_bound: float | None = None  # the proven distance from the optimum
    digest: str | None = None  # of the rows and the preprocessing that the model was checked on


@dataclass(frozen=True)
class LinkProgress:
    state: LinkState
    heard_at: float | None
    level: float | None  # the level of the last update sent
    bad_frames: int


@dataclass(frozen=True)
class Progress:
    phase: Phase
    steps: int
    disagreement: float | None  # how far this agent is from its neighbors
    links: dict[str, LinkProgress]
    threshold: float | None = None  # the disagreement at which a convergence check is due
    waited_seconds: float = 0.0  # for which steps of local SGD have waited for a sum
    logged: Mapping[str, float] = field(default_factory=dict)  # the user's latest figures
    curves: Mapping[str, list[tuple[int, float]]] = field(default_factory=dict)  # by step


class StateMachine(Protocol):
    """An agent as a state machine, with no socket, clock, file or global random state."""

    @property
    def name(self) -> str: ...

    @property
    def frame_limit(self) -> int:
        """No honest neighbor sends a longer frame."""

    @property
    def outcome(self) -> Outcome | None: ...

    @property
    def finished(self) -> bool:
        """The outcome is set, and no neighbor still needs this agent."""

    @property
    def vector(self) -> Floats:
        """The current estimate: flat and finite. Later steps do not change the array."""

    def connected(self, neighbor: str, now: float) -> None:
        """A new connection is open. A listener says so just before its first frame."""

    def disconnected(self, neighbor: str, now: float) -> None:
        """The connection closed, or its heartbeats stopped."""

    def receive(self, neighbor: str, frame: bytes, now: float) -> None:
        """Never raises, whatever the frame holds."""

    def poll(self, now: float) -> Output: ...

    def stop(self) -> None:
        """End as `stopped`, unless there is an outcome already. `finished` holds afterwards."""

    def progress(self) -> Progress: ...
