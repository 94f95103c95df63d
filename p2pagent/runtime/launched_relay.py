"""The process that `p2pagent run` starts for a relay, in place of the user's own command."""

import os
import sys
from pathlib import Path

from p2pagent.comm.interface import Event
from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.config import load_network
from p2pagent.data import load_shard
from p2pagent.monitoring.log import AgentLog
from p2pagent.process.control import allow_many_descriptors, stopping_on_signals
from p2pagent.runtime import environment
from p2pagent.runtime.daemon import Daemon
from p2pagent.runtime.session import reporting_bad_input


def main() -> int:
    path, name = Path(os.environ[environment.NETWORK]), os.environ[environment.NAME]
    launch, log = environment.LocalLaunch.of(os.environ), AgentLog(name, sys.stderr, as_json=False)
    assert launch is not None

    def report(event: Event) -> None:
        if event.warning and event.kind != "done":
            log.event(event)

    allow_many_descriptors()
    with reporting_bad_input():
        network = launch.moved(load_network(path))
        daemon = Daemon(
            network,
            name,
            load_shard(network, name),
            out=Path(os.environ[environment.OUT]),
            secret_key=read_secret_key(network, name, path.parent),
            resume="never" if launch.fresh else "unfinished",
            run=launch.run,
            on_event=report,
        )
    with stopping_on_signals(daemon.stop), daemon:
        return daemon.run().exit_code


if __name__ == "__main__":
    sys.exit(main())
