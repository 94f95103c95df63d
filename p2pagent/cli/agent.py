import argparse
import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from p2pagent.cli.arguments import add_min_count, add_out_folder, whole_number
from p2pagent.errors import OutOfTimeError

if TYPE_CHECKING:
    from p2pagent.config import Network
    from p2pagent.results import Result

EXAMPLE = "p2pagent agent network.toml a0 --out results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", type=Path, metavar="NETWORK", help="the network file")
    parser.add_argument("name", metavar="NAME", help="which of its agents this is")
    add_out_folder(parser, "results", "the result and checkpoint go to DIR/NAME (default: results)")
    parser.add_argument("--fresh", action="store_true", help="do not resume from a checkpoint")
    add_min_count(parser)
    parser.add_argument("--json", action="store_true", help="log JSON lines")
    parser.add_argument(
        "--metrics",
        metavar="[HOST:]PORT",
        help="serve /metrics and /health over HTTP (default host: 127.0.0.1)",
    )
    parser.add_argument(
        "--stopped-exit-code",
        type=whole_number(lambda code: code <= 255, "{text} is no exit code; give 0 to 255"),
        default=3,
        metavar="CODE",
        help="the exit code after a stop signal, for a supervisor that must tell it from a "
        "partial result (default: 3)",
    )


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.process.control import interrupting_on_signals

    try:
        with interrupting_on_signals():
            return _run(arguments)
    except KeyboardInterrupt:
        return int(arguments.stopped_exit_code)


def _run(arguments: argparse.Namespace) -> int:
    from p2pagent.comm.transport.addresses import check_ports
    from p2pagent.comm.transport.keys import read_secret_key
    from p2pagent.config import load_network
    from p2pagent.data import MemoryBudget, load_shard
    from p2pagent.monitoring.log import AgentLog
    from p2pagent.process import streams
    from p2pagent.process.control import allow_many_descriptors, stopping_on_signals
    from p2pagent.runtime.kinds import make_daemon
    from p2pagent.runtime.watchdog import Watchdog

    network, name = load_network(arguments.network), arguments.name
    check_ports(network, name)
    secret_key = read_secret_key(network, name, arguments.network.parent)
    log = AgentLog(name, sys.stdout, as_json=arguments.json)
    streams.set_dropped_notice(log.dropped_line)
    if network.own_modules:
        streams.capture_descriptors()
    allow_many_descriptors()
    stopped: int = arguments.stopped_exit_code

    def report(ending: "Result | OutOfTimeError") -> int:
        if isinstance(ending, OutOfTimeError):
            print(f"p2pagent: {ending}", file=sys.stderr)
            return 3
        log.result(ending)
        return stopped if ending.status == "stopped" else ending.exit_code

    with Watchdog(network, name, arguments.started, report) as watchdog:
        daemon, _ = make_daemon(
            network,
            name,
            lambda: load_shard(network, name, MemoryBudget(network, [name])),
            arguments.cores // _agents_here(network, name),
            out=arguments.out,
            secret_key=secret_key,
            resume="never" if arguments.fresh else "always",
            started=arguments.started,
            on_event=log.event,
            on_status=log.status,
            min_count=arguments.min_count,
        )
        watchdog.watch(daemon)
        signals = stopping_on_signals(daemon.stop, lambda: os._exit(stopped))
        with signals, daemon, contextlib.ExitStack() as extras:
            if arguments.metrics is not None:
                from p2pagent.monitoring.metrics import serving

                log.event(extras.enter_context(serving(arguments.metrics, daemon.status)))
            return report(daemon.run())


def _agents_here(network: "Network", name: str) -> int:
    """How many agents the network file puts on this one's host."""
    own = network.agent(name).address
    addresses = [agent.address for agent in network.agents.values() if agent.address]
    return sum(address.host == own.host for address in addresses) if own else 1
