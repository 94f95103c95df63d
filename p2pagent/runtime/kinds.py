"""Which daemon runs an agent of the network file."""

from collections.abc import Callable
from typing import Any

from p2pagent.config import Network
from p2pagent.data import Shard
from p2pagent.process.threads import use_threads
from p2pagent.runtime.daemon import Daemon
from p2pagent.runtime.service import Service


def make_daemon(
    network: Network,
    name: str,
    load: Callable[[], Shard],
    cores: int | None,
    data: object = None,
    run: bytes | None = None,
    **options: Any,
) -> tuple[Service[Any], Shard | None]:
    """With the shard that `load` gives. A study has none: it reads `data`, or else its file.

    With `cores`, it sets the process's BLAS threads.
    """
    if network.is_study:
        from p2pagent.runtime.study_daemon import StudyDaemon  # Other agents save its memory.

        return StudyDaemon(network, name, data, **options), None
    shard = load()
    if cores is not None:
        use_threads(cores, shard.train.dense_entries)
    return Daemon(network, name, shard, run=run, **options), shard
