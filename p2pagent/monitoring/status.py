"""A running agent's status, and the file DIR/NAME/status.json that shows it to other processes.

A file, because it crosses container mounts, has no limit on its path, and costs no TCP byte.
"""

import contextlib
import json
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from pydantic import BaseModel, ConfigDict

from p2pagent.comm.interface import LinkState, Phase, Progress
from p2pagent.comm.traffic import Traffic
from p2pagent.comm.transport.transport import Transport
from p2pagent.config import Network
from p2pagent.errors import InputError
from p2pagent.monitoring.forecast import Forecast, Forecaster
from p2pagent.results.storage import STATUS_FILE

FORMAT_VERSION = 1

_WRITE_SECONDS = 1.0
_STALE_SECONDS = 5.0


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class LinkStatus(_Record):
    address: str | None  # None for a neighbor that only dials
    state: LinkState
    heard_at: float | None  # in the agent's `seconds`
    level: float | None
    bad_frames: int
    sent: Traffic
    received: Traffic


class AgentStatus(_Record):
    version: int = FORMAT_VERSION
    agent: str
    run: str | None = None
    analysis: str | None = None  # of a study
    updated_at: float  # Unix time
    seconds: float  # since the agent started
    phase: Phase
    steps: int
    disagreement: float | None
    share_done: float | None = None  # an estimate, as is `seconds_left`
    seconds_left: float | None = None
    logged: dict[str, float] = {}  # the latest figures of a user's loop
    refusals: int
    links: dict[str, LinkStatus]

    def advanced(self) -> "AgentStatus":
        """The same state, with its clocks moved on to now."""
        gap = max(time.time() - self.updated_at, 0.0)
        return self.model_copy(
            update={"updated_at": self.updated_at + gap, "seconds": self.seconds + gap}
        )

    @property
    def forecast(self) -> Forecast:
        return Forecast(self.share_done, self.seconds_left)

    @property
    def sent_ip_bytes(self) -> int:
        return sum(link.sent.ip_bytes for link in self.links.values())

    @property
    def is_stale(self) -> bool:
        """Its process has stopped writing: it was killed, or is frozen."""
        return time.time() - self.updated_at > _STALE_SECONDS


class Watched(Protocol):
    name: str

    @property
    def run(self) -> str | None: ...

    def progress(self) -> Progress: ...


def current_status(
    network: Network, agent: Watched, transport: Transport, forecaster: Forecaster, now: float
) -> AgentStatus:
    progress, wire = agent.progress(), transport.wire()
    forecast = forecaster.update(now, progress)
    links = {
        neighbor: LinkStatus(
            address=str(address) if (address := network.agents[neighbor].address) else None,
            state=link.state,
            heard_at=link.heard_at,
            level=link.level,
            bad_frames=link.bad_frames,
            sent=wire.links[neighbor].sent,
            received=wire.links[neighbor].received,
        )
        for neighbor, link in progress.links.items()
    }
    return AgentStatus(
        agent=agent.name,
        run=agent.run,
        updated_at=time.time(),
        seconds=now,
        phase=progress.phase,
        steps=progress.steps,
        disagreement=progress.disagreement,
        share_done=forecast.share_done,
        seconds_left=forecast.seconds_left,
        logged=dict(progress.logged),
        refusals=transport.refusals,
        links=links,
    )


@contextlib.contextmanager
def writing_status(folder: Path, current: Callable[[], AgentStatus]) -> Iterator[None]:
    """Rewrite status.json every second, from a thread so that a long step does not delay it."""
    path, draft = folder / STATUS_FILE, folder / f".{STATUS_FILE}.draft"
    done = threading.Event()

    def write() -> None:
        with contextlib.suppress(OSError):  # The checkpoint reports a full disk.
            draft.write_bytes(current().model_dump_json().encode())
            draft.replace(path)

    def keep_writing() -> None:
        while not done.wait(_WRITE_SECONDS):
            write()

    write()
    writer = threading.Thread(target=keep_writing, daemon=True)
    writer.start()
    try:
        yield
    finally:
        done.set()
        writer.join()
        for each in (path, draft):
            with contextlib.suppress(OSError):
                each.unlink()


def read_statuses(folder: Path) -> list[AgentStatus]:
    """The status of the agent in DIR/NAME, or of every agent in DIR."""
    paths = [folder / STATUS_FILE, *sorted(folder.glob(f"*/{STATUS_FILE}"))]
    return [status for path in paths if (status := _read(path)) is not None]


def _read(path: Path) -> AgentStatus | None:
    try:
        record = json.loads(path.read_bytes())
        if record["version"] <= FORMAT_VERSION:
            return AgentStatus.model_validate(record)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path}: not an agent's status; give the folder that --out named"
        ) from None
    raise InputError(f"{path}: version {record['version']} is newer than this program; upgrade it")
