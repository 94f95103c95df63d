"""The launcher in a fresh interpreter, so that the caller is neither forked nor imported again.

    caller:      a Job, on standard input          closes it: stop
    supervisor:  the results or an error, on standard output

A caller that is killed closes the pipe too, so no agent outlives it. Pickles pass only between a
process and its own child.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from p2pagent.comm.interface import Event
from p2pagent.config import Network
from p2pagent.errors import InputError
from p2pagent.process import streams
from p2pagent.process.control import interrupting_on_signals, note_stop, stopping_on_signals
from p2pagent.process.threads import cores_to_share, starting_variables
from p2pagent.results import Result
from p2pagent.runtime.launcher import Launcher


@dataclass(frozen=True)
class Job:
    """What the launcher is to run."""

    network: Network
    shards: Mapping[str, object] | None  # None: each agent reads its own file
    out: Path | None
    fresh: bool
    started: float = field(default_factory=time.monotonic)
    cores: int = field(default_factory=lambda: cores_to_share(os.environ))


def supervise(job: Job) -> dict[str, Result]:
    """Runs the job in a child. On KeyboardInterrupt, the agents first store their results."""
    command = [sys.executable, "-P", "-c", f"from {__name__} import main; main()"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=_environment()) as process:
        assert process.stdin is not None and process.stdout is not None
        try:
            with contextlib.suppress(OSError):  # On Windows a broken pipe is EINVAL.
                pickle.dump(job, process.stdin)
                process.stdin.flush()
            answer = process.stdout.read()
        finally:
            with contextlib.suppress(OSError):
                process.stdin.close()
            process.stdout.read()
            process.wait()
    if not answer:
        raise ChildProcessError(f"the launcher ended with code {process.returncode}, and no result")
    reply: dict[str, Result] | Exception = pickle.loads(answer)
    if isinstance(reply, Exception):
        raise reply
    return reply


def _environment() -> dict[str, str]:
    """Agents share cores, and must find a user's own loss where the caller would."""
    path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return {**os.environ, **starting_variables(os.environ), "PYTHONPATH": path}


def main() -> None:
    """The child's entry point."""
    streams.fill_closed_descriptors()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a user's own loss prints must not mix with the answer.
    streams.guard()
    reply: dict[str, Result] | Exception
    with answers, contextlib.suppress(KeyboardInterrupt, EOFError, OSError):
        try:
            reply = _launch(pickle.load(sys.stdin.buffer))
        except (InputError, OSError) as error:
            reply = error
        streams.drain()  # Now, as the caller closes the pipe once it has the answer.
        pickle.dump(reply, answers)
        answers.close()


def _launch(job: Job) -> dict[str, Result]:
    launcher = Launcher(
        job.network,
        out=job.out,
        fresh=job.fresh,
        shards=job.shards,
        started=job.started,
        cores=job.cores,
    )
    with interrupting_on_signals(), launcher, stopping_on_signals(launcher.stop, launcher.kill):
        threading.Thread(target=_stop_on_close, args=(launcher,), daemon=True).start()
        for name, report in launcher.watch():
            if isinstance(report, Event) and report.warning and report.kind != "done":
                print(f"p2pagent: {name}: {report.text}", file=sys.stderr)
    return {name: launcher.results[name] for name in job.network.agents if name in launcher.results}


def _stop_on_close(launcher: Launcher) -> None:
    os.read(0, 1)
    note_stop()
    launcher.stop()
