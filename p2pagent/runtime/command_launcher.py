"""The user's own command, once for each agent. The launcher only starts and watches."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

from p2pagent.comm.interface import Event
from p2pagent.comm.transport.addresses import listen
from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.config import Address, Network
from p2pagent.errors import InputError
from p2pagent.jobs.identity import RUN_BYTES
from p2pagent.monitoring.reporter import Report
from p2pagent.monitoring.status import read_statuses
from p2pagent.process.threads import thread_variables
from p2pagent.results import Result, read_result
from p2pagent.results.storage import FILE_NAME
from p2pagent.runtime import environment
from p2pagent.runtime.child import STOP_SECONDS
from p2pagent.runtime.launcher import localized
from p2pagent.runtime.stale_results import set_aside_stale_results

_TICK_SECONDS = 0.2
_RELAY = sys.executable, "-m", "p2pagent.runtime.launched_relay"


class CommandLauncher:
    """As `Launcher`. The processes share this one's standard streams, as under torchrun."""

    def __init__(
        self,
        path: Path,
        network: Network,
        command: Sequence[str],
        out: Path,
        *,
        fresh: bool,
        cores: int,
    ) -> None:
        if not network.model.is_external:
            raise InputError(
                'a command trains by itself; set model.loss = "external", or leave the command out'
            )
        for name in network.agents:
            read_secret_key(network, name, path.parent)
        self.results: dict[str, Result] = {}
        self.has_failed = False  # Some command has, though its agent ended well.
        self._network, self._command, self._out = network, command, out
        launch = environment.LocalLaunch(os.urandom(RUN_BYTES), _free_addresses(network), fresh)
        self._variables = os.environ | launch.variables()
        self._variables |= {
            environment.NETWORK: str(path.resolve()),
            environment.OUT: str(out.resolve()),
        }
        if (threads := cores // len(network.agents)) > 1:
            self._variables |= thread_variables(threads)
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._joined: set[str] = set()
        self._kill_at: float | None = None

    def __enter__(self) -> Self:
        self._earlier = {name: self._written_at(name) for name in self._network.agents}
        try:
            for name, agent in self._network.agents.items():
                own = {environment.NAME: name}
                own |= {environment.DATA: str(agent.data.resolve())} if agent.data else {}
                command = _RELAY if agent.relay else self._command
                self._processes[name] = subprocess.Popen(
                    command, env=self._variables | own, stdin=subprocess.DEVNULL
                )
        except OSError as error:
            self.__exit__()
            raise InputError(
                f"cannot run {self._command[0]}: {error.strerror}; check the command after --"
            ) from None
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
        for process in self._processes.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max((self._kill_at or 0) - time.monotonic(), 0))
        self.kill()
        for process in self._processes.values():
            process.wait()

    def stop(self) -> None:
        """Have every agent write its result and exit. Safe in a signal handler."""
        if self._kill_at is None:
            self._kill_at = time.monotonic() + STOP_SECONDS
            for process in self._processes.values():
                process.terminate()

    def kill(self) -> None:
        for process in self._processes.values():
            process.kill()

    def watch(self) -> Iterator[tuple[str, Report]]:
        yield from set_aside_stale_results(self._out, self._network)
        running = dict(self._processes)
        while running:
            time.sleep(_TICK_SECONDS)
            if self._kill_at is not None and time.monotonic() > self._kill_at:
                self.kill()
            for status in read_statuses(self._out):
                if status.agent in running and not status.is_stale:
                    self._joined.add(status.agent)
                    yield status.agent, status
            for name in [name for name, process in running.items() if process.poll() is not None]:
                yield name, self._ending(name, running.pop(name).returncode)

    def _written_at(self, name: str) -> int | None:
        with contextlib.suppress(OSError):
            return (self._out / name / FILE_NAME).stat().st_mtime_ns
        return None

    def _ending(self, name: str, code: int) -> Report:
        """Nobody waits for a process that has not even joined, or that has another model."""
        if self._written_at(name) not in (None, self._earlier[name]):
            result = self.results[name] = read_result(self._out / name / FILE_NAME)
            self.has_failed |= code != 0 and result.exit_code == 0
            if result.exit_code == 2:
                self.stop()
            return result
        how = f"died ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
        if name in self._joined or self._kill_at is not None:
            return Event("died", f"{how} without a result", warning=True)
        raise InputError(
            f"the command of {name} {how} before it joined the network; it has to enter "
            "`with p2pagent.torch.join(model, optimizer)`"
        )


def _free_addresses(network: Network) -> dict[str, Address]:
    """Each agent's address on this machine, with a port that was free just now."""
    network, addresses = localized(network), {}
    with contextlib.ExitStack() as held:
        for name, agent in network.agents.items():
            server = listen(network, name)
            if server is not None and agent.address is not None:
                port = held.enter_context(server).getsockname()[1]
                addresses[name] = Address(agent.address.host, agent.address.port or port)
    return addresses
