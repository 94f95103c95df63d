"""An agent's checkpoint and result together: what a start resumes, keeps and replaces."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from p2pagent.comm.interface import COMPLETE, Event
from p2pagent.config import Network
from p2pagent.data import Table
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.identity import RUN_BYTES, RunRecord
from p2pagent.results import Result
from p2pagent.results.result_file import ResultFile
from p2pagent.runtime.checkpoint import Checkpoint, CheckpointFile, Resume, fingerprint


def as_failed(result: Result, reason: str) -> Result:
    return result.model_copy(update={"status": "failed", "reason": reason, "exit_code": 1})


def store_or_fail(store: Callable[[Result], None], result: Result, folder: Path) -> Result:
    """Write the result and return it, or return a failed one if it cannot be written."""
    try:
        store(result)
    except OSError as error:
        reason = (
            f"it ended as {result.status}, but cannot write to {folder}: "
            f"{error.strerror}; any earlier result is kept. Make room, and run it again"
        )
        return as_failed(result, reason)
    return result


class AgentFiles:
    """The checkpoint and the result in DIR/NAME. Nothing on disk changes before `begin`."""

    def __init__(
        self, out: Path, network: Network, name: str, table: Table, resume: Resume
    ) -> None:
        self.folder, self._network = out / name, network
        training, problem = network.training, fingerprint(network, name, table)
        as_dense = partial(fingerprint, network, name, table, as_dense=True)
        self._checkpoints = CheckpointFile(
            self.folder, problem, training.checkpoint_seconds, resume, as_dense
        )
        self._result_file = ResultFile(out, name, training.tolerance)
        found = self._checkpoints.found
        is_scaled = found is not None and found.run_record is None and network.data.standardize
        self.snapshot = replace(found.snapshot, is_scaled=is_scaled) if found else None
        self.run_record = self._run_record(found) if found else None
        self._keeps_result = self.run_record is not None and self.run_record.finished

    def _run_record(self, found: Checkpoint) -> RunRecord | None:
        """The run to rejoin. A finished one needs its result, and no more may be asked now."""
        if not found.finished:
            return found.run_record
        result = self._result_file.earlier
        if result is None or result.status not in COMPLETE or result.simulated:
            return None
        reached = found.tolerance or result.error_bound
        if reached is None or reached > self._network.training.tolerance:
            return None
        if self._network.model.standard_errors and result.inference is None:
            return None
        if result.steps < self._network.steps_of(result.agent):
            return None
        run_record = found.run_record or RunRecord(bytes(RUN_BYTES), 0)  # Version 1 has no run.
        return replace(run_record, finished=True)

    def begin(self) -> Iterator[Event]:
        if not self._keeps_result:
            yield from self._checkpoints.begin()
            yield from self._clear()
            return
        text = (
            f"it has finished this run already, and keeps its model in {self._result_file.path}. "
            f"If no neighbor begins a new run within {self._network.links.timeout_seconds:g} s, it "
            "exits; --fresh begins one"
        )
        yield Event("finished", text)

    def _clear(self) -> Iterator[Event]:
        self._keeps_result = False
        with contextlib.suppress(OSError):  # `store` tries again, and reports it.
            self._result_file.clear()
        if (aside := self._result_file.aside) is not None:
            yield Event("kept", f"the earlier result is kept as {aside}")

    def after_poll(self, agent: Agent, now: float, *, stepped: bool) -> Iterator[Event]:
        """Before the outcome: note if the agent has joined a new run, and checkpoint when due."""
        if self._keeps_result and not agent.repeats:
            yield Event("new_run", "a neighbor has begun a new run, and this agent joins it")
            yield from self._clear()
        if stepped and not self._keeps_result:
            yield from self._checkpoints.save_if_due(now, lambda: self._checkpoint(agent, False))

    def kept_result(self, agent: Agent, result: Result) -> Result | None:
        """The finished run's result, if this start has found nothing new."""
        if not (self._keeps_result and agent.repeats) or result.status == "failed":
            return None
        is_new = result.status == "converged" and not self._result_file.confirms(result)
        return None if is_new else self._result_file.earlier

    def store(self, result: Result) -> Result:
        return store_or_fail(self._result_file.store, result, self.folder)

    def save_checkpoint(self, agent: Agent, *, finished: bool) -> Iterator[Event]:
        if (checkpoint := self._checkpoint(agent, finished)) is not None:
            yield from self._checkpoints.save(checkpoint)

    def _checkpoint(self, agent: Agent, finished: bool) -> Checkpoint | None:
        if (snapshot := agent.snapshot()) is None:
            return None
        run_record = replace(agent.run_record, finished=False)
        return Checkpoint(snapshot, finished, run_record, self._network.training.tolerance)
