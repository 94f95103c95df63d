"""An agent in a thread beside the user's own training loop, whatever its framework."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self

import numpy as np

from p2pagent.arrays import Singles
from p2pagent.comm.interface import Event
from p2pagent.comm.transport.addresses import check_ports
from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.config import Network
from p2pagent.data import Shard, Table
from p2pagent.errors import InputError
from p2pagent.files import set_aside, write_atomically
from p2pagent.jobs.local_sgd_agent import ProgramAgent
from p2pagent.learning.loops import Loop
from p2pagent.learning.models.layout import Layout
from p2pagent.learning.optimizer_hook import OptimizerHook, Weights
from p2pagent.monitoring.log import AgentLog
from p2pagent.process.control import STOPPED_EXIT_CODE, allow_many_descriptors, stopping_on_signals
from p2pagent.results import Result
from p2pagent.results.storage import MODEL_FILE
from p2pagent.runtime import environment
from p2pagent.runtime.daemon import Daemon

_LOOK_SECONDS = 0.01


class ExternalModel(Weights, Protocol):
    """A framework's model and optimizer."""

    layout: Layout

    def calling(self, after_step: Callable[[], None]) -> contextlib.AbstractContextManager[object]:
        """Meanwhile, the optimizer calls this after each of its steps."""

    def serialized(self, state: Singles) -> bytes:
        """The state in the safetensors format. Safe in any thread."""


class JoinError(InputError, SystemExit):
    """Bad input to a script. Uncaught, it ends the script with 2, and with no traceback."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.code = 2


@contextlib.contextmanager
def reporting_bad_input() -> Iterator[None]:
    try:
        yield
    except JoinError:
        raise
    except InputError as error:
        print(f"p2pagent: {error}", file=sys.stderr)
        raise JoinError(str(error)) from None


class _Ended(BaseException):
    """Leaves the user's loop, once the agent has an outcome."""


class Session:
    """The agent of a `with` block. After the block, `result` says how the run ended.

    Entering waits for all sites and the common model, and leaving for their loops.
    If the agent ends early, the next step of the optimizer leaves the block.
    """

    result: Result

    def __init__(
        self,
        model: ExternalModel,
        network: Network,
        name: str,
        out: Path,
        *,
        fresh: bool,
        weight: float = 1.0,
    ) -> None:
        if isinstance(weight, str) or not (np.ndim(weight) == 0 and 1e-9 <= (weight or 0) <= 1e15):
            raise InputError(
                f"weight: found {weight!r}; give a number from 1e-9 to 1e15, such as this site's "
                "count of rows"
            )
        if network.agent(name).relay:
            raise InputError(f"{name} is a relay; start it with `p2pagent agent NETWORK {name}`")
        if not network.model.is_external:
            raise InputError('model.loss: your own program trains, so set loss = "external"')
        self._launch = launch = environment.LocalLaunch.of(os.environ)
        network = launch.moved(network) if launch else network
        check_ports(network, name)
        self.name, self._network, self._out, self._model = name, network, out, model
        self._is_fresh = fresh or bool(launch and launch.fresh)
        self._hook, self._log = OptimizerHook(model), AgentLog(name, sys.stderr, as_json=False)
        self._loop, self._is_signaled = Loop(self._hook, float(weight)), False

    @property
    def steps(self) -> int:
        """The optimizer's steps in this run, with those before a restart."""
        return self._hook.steps

    def __enter__(self) -> Self:
        with reporting_bad_input(), contextlib.ExitStack() as resources:
            self._daemon = resources.enter_context(self._make_daemon())
            if place := os.environ.get(environment.METRICS):
                from p2pagent.monitoring.metrics import serving

                self._log.event(resources.enter_context(serving(place, self._daemon.status)))
            if threading.current_thread() is threading.main_thread():
                resources.enter_context(stopping_on_signals(self._stop))
            self._start()
            resources.enter_context(self._model.calling(self._after_step))
            self._resources = resources.pop_all()
        return self

    def _make_daemon(self) -> Daemon:
        allow_many_descriptors()
        tensors = self._model.layout.descriptions
        daemon = Daemon(
            self._network,
            self.name,
            Shard(Table(tensors, np.zeros((0, len(tensors))), np.zeros(0))),
            out=self._out,
            secret_key=read_secret_key(self._network, self.name, Path()),
            resume="never" if self._is_fresh else "unfinished",
            run=self._launch.run if self._launch else None,
            on_event=self._report,
            on_status=(lambda status: None) if self._launch else self._log.status,
            on_outcome=self._save_model,
            kind=self._make_agent,
        )
        self._hook.wake = daemon.wake
        return daemon

    def _make_agent(self, *arguments: Any) -> ProgramAgent:
        self._agent = ProgramAgent(*arguments, layout=self._model.layout, loop=self._loop)
        return self._agent

    def _report(self, event: Event) -> None:
        """Under `p2pagent run`, its own view and summary say the rest."""
        is_worth_a_line = (event.warning and event.kind != "done") or event.kind == "resumed"
        if is_worth_a_line or self._launch is None:
            self._log.event(event)

    def _start(self) -> None:
        if (earlier := self._out / self.name / MODEL_FILE).exists():
            self._report(Event("kept", f"the earlier model is kept as {set_aside(earlier)}"))
        self._thread = threading.Thread(target=self._run, name="p2pagent", daemon=True)
        self._thread.start()
        while self._thread.is_alive() and not self._hook.is_ready:
            self._thread.join(_LOOK_SECONDS)
        if self._thread.is_alive():
            self._hook.follow()
        elif self.result.exit_code == 2:
            raise InputError(self.result.reason)
        elif self._is_signaled:
            raise SystemExit(STOPPED_EXIT_CODE)

    def _run(self) -> None:
        try:
            self.result = self._daemon.run()
        finally:
            self._hook.release()

    def _stop(self) -> None:
        self._is_signaled = True
        self._daemon.stop()

    def _save_model(self) -> None:
        """Ahead of the result, which says that it is there."""
        self._hook.release()
        if (state := self._agent.model) is not None:
            write_atomically(self._out / self.name / MODEL_FILE, self._model.serialized(state))

    def _after_step(self) -> None:
        if self._agent.outcome is not None:
            raise _Ended
        self._hook.stepped()
        self._hook.wait()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        with self._resources:
            if error is None:
                self._hook.finish()
            elif isinstance(error, Exception):
                self._hook.fail(f"the training loop raised {error!r}; correct it")
            elif not isinstance(error, _Ended):
                self._daemon.stop()
            while self._thread.is_alive():  # In short waits, as Windows takes no signal in one.
                self._thread.join(50 * _LOOK_SECONDS)
        if (state := self._agent.model) is not None:
            self._model.write(*np.split(state, [self._model.layout.trained_size]))
        if self._launch is None:
            self._log.result(self.result)
        if self._is_signaled and self.result.status == "stopped":
            raise SystemExit(STOPPED_EXIT_CODE)
        return isinstance(error, _Ended)
