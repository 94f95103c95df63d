"""The commands `run`, `simulate` and `agent`, as functions.

Bad input raises InputError. However else a run ends, its results say so in `status`. With
[analyses], an agent's result is the one that ended worst, and has all of them in `analyses`.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from numbers import Integral
from pathlib import Path

from p2pagent import simulation
from p2pagent.api.inputs import (
    AnyPath,
    Data,
    NetworkSource,
    by_agent,
    load_network,
    shard_of,
    shards_of,
)
from p2pagent.api.simulating import simulation_of, store_simulated
from p2pagent.api.supervisor import Job, supervise
from p2pagent.comm.interface import Event
from p2pagent.comm.transport.addresses import check_ports
from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.errors import InputError
from p2pagent.process.control import allow_many_descriptors
from p2pagent.results import Result
from p2pagent.results.recorder import scoring_warning
from p2pagent.runtime.kinds import make_daemon

_MOST_LOSS = 0.9


def run(
    network: NetworkSource | None = None,
    data: Mapping[str, Data] | None = None,
    *,
    out: AnyPath | None = None,
    fresh: bool = False,
) -> dict[str, Result]:
    """Run every agent as its own local process, and return the results by agent.

    `data` gives agents their (rows, labels); any other agent reads its file. With `out`, results
    and checkpoints are written there, and an unfinished run is resumed unless `fresh` is set.
    """
    network = load_network(network)
    if "__main__" in network.own_modules:
        raise InputError(
            "model.loss: other processes cannot import from a script or notebook; move the "
            "factory to a module, or use simulate()"
        )
    shards = None if data is None else (by_agent if network.is_study else shards_of)(network, data)
    return supervise(Job(network, shards, _folder(out), fresh))


def simulate(
    network: NetworkSource | None = None,
    data: Mapping[str, Data] | None = None,
    *,
    out: AnyPath | None = None,
    seed: int = 0,
    delay: float = 0.001,
    loss: float = 0.0,
) -> dict[str, Result]:
    """As `run`, but in this thread and on a virtual clock. The same seed gives the same results.

    A frame takes `delay` seconds on average, and the share `loss` of them vanishes.
    """
    if not 0 <= delay < math.inf:
        raise InputError(f"delay: found {delay}; give seconds, 0 or more")
    if not 0 <= loss <= _MOST_LOSS:
        raise InputError(f"loss: found {loss}; give a share of the frames, 0 to {_MOST_LOSS}")
    network = load_network(network)
    conditions = simulation.Conditions(seed, delay=delay, loss=loss)
    results = simulation_of(network, data, conditions).run()
    for result in results.values():
        _warn_if_unscored(result)
    if out is not None:
        store_simulated(Path(out), network, results)
    return results


def run_agent(
    network: NetworkSource,
    name: str,
    data: Data | None = None,
    *,
    out: AnyPath | None = None,
    fresh: bool = False,
    on_event: Callable[[Event], None] | None = None,
    stop: threading.Event | None = None,
    min_count: int | None = None,
) -> Result:
    """Run one agent in this thread until it ends, on `data` = (rows, labels) or on its file.

    `on_event` gets what `p2pagent agent` would log. Setting `stop` ends it as `stopped`.
    It never ends the caller's process, so a step under way can outlast `training.max_seconds`.
    With too few rows for `min_count`, as in `p2pagent agent --min-count`, it raises InputError.
    """
    started = time.monotonic()
    if min_count is not None and not (isinstance(min_count, Integral) and min_count >= 1):
        raise InputError(f"min_count: found {min_count!r}; give a whole number, 1 or more")
    network = load_network(network)
    check_ports(network, name)
    allow_many_descriptors()

    def check_stop(status: object) -> None:
        if stop is not None and stop.is_set():
            daemon.stop()

    daemon, _ = make_daemon(
        network,
        name,
        lambda: shard_of(network, name, data),
        None,
        data,
        out=_folder(out),
        secret_key=read_secret_key(network, name, Path()),
        resume="never" if fresh else "always",
        started=started,
        on_event=on_event or (lambda event: None),
        on_status=check_stop,
        min_count=min_count,
    )
    with daemon:
        result = daemon.run()
    _warn_if_unscored(result, on_event)
    return result


def _warn_if_unscored(result: Result, on_event: Callable[[Event], None] | None = None) -> None:
    if warning := scoring_warning(result):
        logging.getLogger("p2pagent").warning("%s: %s", result.agent, warning.text)
        if on_event is not None:
            on_event(warning)


def _folder(out: AnyPath | None) -> Path | None:
    return None if out is None else Path(out)
