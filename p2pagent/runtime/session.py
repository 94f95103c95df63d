"""An agent in a thread beside the user's own training loop, whatever its framework."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self, SupportsFloat

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm.interface import Event
from p2pagent.comm.transport.addresses import check_ports
from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.config import Network
from p2pagent.data import Shard, Table
from p2pagent.errors import InputError
from p2pagent.files import drafting, set_aside
from p2pagent.jobs.local_sgd_agent import ProgramAgent
from p2pagent.learning.curves import NETWORK_VALIDATION, VALIDATION
from p2pagent.learning.loops import Loop, Tensors
from p2pagent.learning.models.layout import State
from p2pagent.learning.optimizer_hook import OptimizerHook, Weights
from p2pagent.learning.validation import Validator
from p2pagent.monitoring.log import AgentLog
from p2pagent.process.control import STOPPED_EXIT_CODE, allow_many_descriptors, stopping_on_signals
from p2pagent.results import Result
from p2pagent.results.storage import MODEL_FILE
from p2pagent.runtime import environment
from p2pagent.runtime.daemon import Daemon

_LOOK_SECONDS = 0.01


class ExternalModel(Weights, Protocol):
    """A framework's model and optimizer."""

    @property
    def tensors(self) -> Tensors: ...

    def calling(self, after_step: Callable[[], None]) -> contextlib.AbstractContextManager[object]:
        """Meanwhile, the optimizer calls this after each of its steps."""

    def save(self, state: State, exact: Mapping[int, Floats], path: Path) -> None:
        """Write the model with this state, and these buffers outside it. Safe in any thread."""

    def end_with(self, state: State, exact: Mapping[int, Floats]) -> None:
        """Take the same for good."""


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


class Ended(BaseException):
    """Leaves the user's loop, once the agent has an outcome."""


class Session:
    """The agent of a `with` block. After the block, `result` says how the run ended.

    Entering waits for all sites and the common model, and leaving for their loops.
    If the agent ends early, the next step of the optimizer leaves the block.
    """

    result: Result
    leaves_block = True  # Otherwise only `should_stop` says that the agent has ended.

    def __init__(
        self,
        model: ExternalModel,
        network: Network,
        name: str,
        out: Path,
        *,
        fresh: bool,
        weight: float = 1.0,
        score: Callable[[State], float] | None = None,
        patience: int | None = None,
    ) -> None:
        if patience is not None and (type(patience) is not int or not 0 < patience < 2**31):
            raise InputError(
                f"patience: found {patience!r}; give a count of validations, such as 3"
            )
        if patience and score is None:
            raise InputError("patience: it counts validations, so pass `validate` too")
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
        validator = Validator(self._hook, score, patience or 0) if score else None
        self._loop = Loop(self._hook, model.tensors, float(weight), validator)
        self._is_signaled = False

    @property
    def steps(self) -> int:
        """The optimizer's steps in this run, with those before a restart."""
        return self._hook.steps

    @property
    def should_stop(self) -> bool:
        """Whether `patience` has run out, or the agent has ended."""
        return self._loop.has_stalled or self._agent.outcome is not None

    def log(self, /, **values: SupportsFloat) -> None:
        """Note figures such as the loss, for the status, the metrics and the report."""
        with reporting_bad_input():
            self._loop.curves.note(self.steps, {n: _number(n, each) for n, each in values.items()})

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
        tensors = self._descriptions()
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

    def _descriptions(self) -> tuple[str, ...]:
        """The tensors, as a checkpoint knows them."""
        return self._model.tensors.catalog.descriptions

    def _make_agent(self, *arguments: Any) -> ProgramAgent:
        self._agent = ProgramAgent(*arguments, loop=self._loop)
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
            raise _stopped()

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
            with drafting(self._out / self.name / MODEL_FILE) as draft:
                self._model.save(state, self._agent.exact_buffers, draft)

    def _after_step(self) -> None:
        with reporting_bad_input():
            goes_on = self._step()
        if self.leaves_block and not goes_on:
            raise Ended

    def _step(self) -> bool:
        """Returns whether the run goes on."""
        if self._agent.outcome is not None:
            return False
        self._hook.stepped()
        self._hook.wait()
        self._validate()
        return True

    def _validate(self) -> None:
        if self._loop.validator and (score := self._loop.validator.serve()) is not None:
            self._loop.curves.note(self.steps, {VALIDATION: score})

    def _finish(self) -> None:
        """The loop has come to its end."""
        self._hook.finish()

    def _conclude(self) -> None:
        """The agent has its result."""
        if (state := self._agent.model) is not None:
            self._model.end_with(state, self._agent.exact_buffers)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        with self._resources:
            try:
                if error is None:
                    with reporting_bad_input():
                        self._finish()
                        self._await_agent(self._validate)
            except BaseException as late:
                error = late
                raise
            finally:
                self._close(error)
        if self._is_signaled and self.result.status == "stopped":
            raise _stopped()
        return isinstance(error, Ended)

    def _close(self, error: BaseException | None) -> None:
        if isinstance(error, Exception):
            cause = str(error) if isinstance(error, JoinError) else None
            self._hook.fail(cause or f"the training loop raised {error!r}; correct it")
        elif error is not None and not isinstance(error, Ended):
            self._daemon.stop()
        self._await_agent(lambda: None)
        self._conclude()
        if self._launch is None:
            self._log.result(self.result)

    def _await_agent(self, meanwhile: Callable[[], None]) -> None:
        """In short waits, as Windows takes no signal in one."""
        while self._thread.is_alive():
            meanwhile()
            self._thread.join(_LOOK_SECONDS)


def _stopped() -> SystemExit:
    code = os.environ.get(environment.STOPPED_EXIT_CODE, "")
    return SystemExit(int(code) if code.isdecimal() else STOPPED_EXIT_CODE)


def _number(name: str, value: Any) -> float:
    if name in (VALIDATION, NETWORK_VALIDATION):
        raise InputError(f"log: the scores of `validate` are called {name}; choose another name")
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"log: {name} is {value!r:.60}; give one number") from None
