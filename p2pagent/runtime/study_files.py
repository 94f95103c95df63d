"""A study's files at one agent. Each analysis has DIR/ANALYSIS/NAME."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from p2pagent.comm.interface import COMPLETE, Event
from p2pagent.config import Network
from p2pagent.data import Table
from p2pagent.errors import InputError
from p2pagent.files import set_aside, write_atomically
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.process.control import peak_memory_bytes
from p2pagent.reports.study_summary import by_analysis
from p2pagent.reports.study_tables import TABLE_FILES, table_files
from p2pagent.results import Result
from p2pagent.results.result_file import ResultFile
from p2pagent.results.storage import FILE_NAME, read_result
from p2pagent.runtime import checkpoint
from p2pagent.runtime.agent_files import store_or_fail
from p2pagent.runtime.checkpoint import Checkpoint, CheckpointFile, fingerprint
from p2pagent.runtime.stale_results import replace_results
from p2pagent.study.storage import Storage


class StudyFiles(Storage):
    """Whoever holds `writing` keeps every other thread from changing a file."""

    def __init__(
        self, out: Path, network: Network, name: str, on_event: Callable[[Event], None], fresh: bool
    ) -> None:
        super().__init__()
        self._out, self._network, self._name, self._on_event = out, network, name, on_event
        self._tolerance, self._fresh = network.training.tolerance, fresh
        self._files = {each: self._file(each) for each in network.analyses or [""]}
        self.results = {each: file.earlier for each, file in self._files.items() if file.earlier}
        self._checkpoints: CheckpointFile | None = None
        self.writing = threading.RLock()

    def _file(self, analysis: str) -> ResultFile:
        return ResultFile(self._out / analysis, self._name, self._tolerance)

    def begin(self) -> None:
        self._emit(_set_aside_removed(self._out, self._network, self._name))

    def clear(self, analysis: str) -> None:
        with self.writing, contextlib.suppress(OSError):  # `store` tries again, and reports it.
            if self.results.pop(analysis, None):
                self._files[analysis] = self._file(analysis)
            self._files[analysis].clear()
            write_tables(self._files[analysis].path.parent, None)

    def store(self, analysis: str, result: Result) -> Result:
        file = self._files[analysis]

        def store(result: Result) -> None:
            write_tables(file.path.parent, result)
            file.store(result)
            if result.status in COMPLETE:
                (file.path.parent / checkpoint.FILE_NAME).unlink(missing_ok=True)

        result = result.model_copy(update={"peak_memory_bytes": peak_memory_bytes()})
        with self.writing:
            return super().store(analysis, store_or_fail(store, result, file.path.parent))

    def resume(self, analysis: str, network: Network, table: Table) -> Snapshot | None:
        folder, problem = self._out / analysis / self._name, fingerprint(network, self._name, table)
        seconds = network.training.checkpoint_seconds
        found = CheckpointFile(folder, problem, seconds, "never" if self._fresh else "unfinished")
        self._checkpoints = found
        with self.writing:
            self._emit(found.begin())
        return found.found.snapshot if found.found else None

    def checkpoint(self, agent: Agent, now: float | None) -> None:
        def take() -> Checkpoint | None:
            is_complete = agent.outcome is not None and agent.outcome.status in COMPLETE
            snapshot = None if is_complete else agent.snapshot()
            return Checkpoint(snapshot, finished=False) if snapshot else None

        assert self._checkpoints is not None
        with self.writing:
            if now is not None:
                self._emit(self._checkpoints.save_if_due(now, take))
            elif last := take():
                self._emit(self._checkpoints.save(last))

    def _emit(self, events: Iterable[Event]) -> None:
        for event in events:
            self._on_event(event)


def write_tables(folder: Path, result: Result | None) -> None:
    """The result's tables take the place of any earlier ones."""
    tables = table_files(result) if result else {}
    for name in TABLE_FILES:
        if name in tables:
            write_atomically(folder / name, tables[name])
        else:
            (folder / name).unlink(missing_ok=True)


def _set_aside_removed(out: Path, network: Network, agent: str = "*") -> Iterator[Event]:
    """Rename the results of analyses that the file no longer has, so that no report shows them."""
    for path in sorted(out.glob(f"*/{agent}/{FILE_NAME}")) if network.analyses else ():
        if (name := path.parent.parent.name) in network.analyses:
            continue
        try:
            if (study := read_result(path).study) is None or study.analysis != name:
                continue
            for file in filter(Path.exists, map(path.with_name, (*TABLE_FILES, FILE_NAME))):
                set_aside(file)
            fate = "are set aside"
        except InputError:  # Another program's file is not ours to move.
            continue
        except OSError as error:
            fate = f"cannot be renamed ({error.strerror}); move them away"
        text = f"the network file no longer has {name}, and its files in {path.parent} {fate}"
        yield Event("left_over", text, warning=True)


def replace_study(out: Path, network: Network, results: Mapping[str, Result]) -> None:
    """Store a whole study at once, as a simulation does."""
    for event in _set_aside_removed(out, network):
        logging.getLogger("p2pagent").warning("%s", event.text)
    for analysis, own in by_analysis(results).items():
        replace_results(out / analysis, network, own)
        for name, result in own.items():
            write_tables(out / analysis / name, result)
