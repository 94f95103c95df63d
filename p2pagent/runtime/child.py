"""One agent's process under the launcher, and what the two say over their pipe.

    child:     Ready or an error     ...   Event and AgentStatus, any number   ...   Result
    launcher:              the addresses: go              closes the pipe: stop

A launcher that is killed closes the pipe too, so no child outlives it.
"""

import contextlib
import gc
import importlib
import os
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.config import CodingSettings, Network
from p2pagent.data import MemoryBudget, load_shard
from p2pagent.data.compatibility import classes_held
from p2pagent.data.labeled_numbers import ColumnLabels
from p2pagent.errors import InputError, OutOfTimeError
from p2pagent.monitoring.reporter import Reporter
from p2pagent.monitoring.status import AgentStatus, LinkStatus
from p2pagent.process import streams
from p2pagent.process.control import (
    STOPPED_EXIT_CODE,
    note_stop,
    restore_signals,
    stopping_on_signals,
)
from p2pagent.results import LinkTraffic, Result, Sample, Score, Traffic, Wire
from p2pagent.results.recorder import scoring_warning
from p2pagent.runtime.checkpoint import Resume
from p2pagent.runtime.kinds import make_daemon
from p2pagent.runtime.pipes import Pipe
from p2pagent.runtime.service import Service
from p2pagent.runtime.watchdog import Watchdog

STOP_SECONDS = 30.0  # How long a step may hold up a stop.


@dataclass(frozen=True)
class ChildSettings:
    """What the launcher gives a child to run its agent."""

    network: Network
    name: str
    out: Path | None
    key_folder: Path
    resume: Resume
    run: bytes  # the id that all agents of this launch propose for their run
    data: Any  # its shard, or in a study its table; None: read the agent's own file
    budget: MemoryBudget  # of all agents; each process counts its own rows in its copy
    started: float  # the launch, by `time.monotonic`, which all processes share
    cores: int  # its share, for BLAS threads


@dataclass(frozen=True)
class Ready:
    """A child's first message: it has read its data and bound its port."""

    port: int | None
    features: tuple[str, ...]
    classes: set[int]
    rows_bytes: int
    value_labels: ColumnLabels


def preload(network: Network) -> None:
    """Do once, before the forks, the lazy work that each agent would otherwise repeat."""
    for module in ("encodings.cp437", "numpy.random", "zipfile"):
        importlib.import_module(module)
    if network.is_study:
        importlib.import_module("p2pagent.runtime.study_daemon")
    of_results = Traffic, LinkTraffic, Wire, Score, Sample, CodingSettings, Result
    for record in (*of_results, LinkStatus, AgentStatus):
        record.model_rebuild()


def main(settings: ChildSettings, commands: Pipe, reports: Pipe, others: Sequence[Pipe]) -> None:
    """The child's entry point. `others` are the launcher's pipe ends, which a fork has copied."""
    gc.freeze()  # A collection would touch, and so copy, every page shared with the launcher.
    for pipe in others:
        pipe.close()
    restore_signals()
    streams.guard()
    if settings.network.own_modules:
        streams.capture_descriptors()
    try:
        reporter = Reporter(reports.send)
        report = partial(_report_overrun, reporter, reports)
        with Watchdog(settings.network, settings.name, settings.started, report) as watchdog:
            _serve(settings, commands, reports, reporter, watchdog)
    except Exception:  # multiprocessing would print it after the drain, and exit at once.
        traceback.print_exc()
        sys.exit(1)
    finally:
        streams.drain()


def _serve(
    settings: ChildSettings, commands: Pipe, reports: Pipe, reporter: Reporter, watchdog: Watchdog
) -> None:
    network, name = settings.network, settings.name
    try:
        secret_key = read_secret_key(network, name, settings.key_folder)
        daemon, shard = make_daemon(
            network,
            name,
            lambda: settings.data or load_shard(network, name, settings.budget),
            settings.cores,
            settings.data,
            out=settings.out,
            secret_key=secret_key,
            resume=settings.resume,
            run=settings.run,
            started=settings.started,
            on_event=reporter.event,
            on_status=reporter.status,
        )
    except InputError as error:
        with contextlib.suppress(OSError):
            reports.send(error)
        return
    watchdog.watch(daemon)
    ready = Ready(daemon.port, (), set(), 0, {})
    if shard is not None:
        held, counted = classes_held(network, shard.train), settings.budget.counted_bytes
        ready = Ready(daemon.port, shard.train.features, held, counted, shard.value_labels)
    with stopping_on_signals(daemon.stop):
        with daemon:
            try:
                reports.send(ready)
                addresses = commands.recv()
            except (EOFError, OSError):  # The launcher has cancelled the run.
                return
            ended = threading.Event()
            threading.Thread(
                target=_stop_on_close, args=(commands, daemon, ended), daemon=True
            ).start()
            result = daemon.run(addresses)
            ended.set()
        _report_result(reporter, result)


def _report_result(reporter: Reporter, result: Result) -> None:
    if warning := scoring_warning(result):
        reporter.event(warning)
    reporter.finish(result)


def _report_overrun(reporter: Reporter, reports: Pipe, ending: Result | OutOfTimeError) -> int:
    if isinstance(ending, Result):
        _report_result(reporter, ending)
    else:
        with contextlib.suppress(OSError):
            reports.send(ending)
    return 0


def _stop_on_close(commands: Pipe, daemon: Service[Any], ended: threading.Event) -> None:
    with contextlib.suppress(EOFError, OSError):
        commands.recv()
    if not ended.is_set():  # The launcher also closes the pipe once it has every result.
        note_stop()
    daemon.stop()
    time.sleep(STOP_SECONDS)
    os._exit(STOPPED_EXIT_CODE)
