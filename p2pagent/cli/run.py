import argparse
import sys
import time
from pathlib import Path

from p2pagent.cli.arguments import add_out_folder
from p2pagent.cli.outputs import summary_of

EXAMPLE = (
    "p2pagent run topologies/reference.toml --out results\n"
    "  p2pagent run network.toml -- python train.py    # your own program, once for each agent"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network",
        nargs="?",
        type=Path,
        metavar="NETWORK",
        help="the network file (default: the reference network)",
    )
    add_out_folder(parser, "results", "the folder for results and checkpoints (default: results)")
    parser.add_argument("--fresh", action="store_true", help="do not resume an unfinished run")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.config import REFERENCE, load_network
    from p2pagent.monitoring.live import watching
    from p2pagent.process.control import interrupting_on_signals, stopping_on_signals
    from p2pagent.process.streams import print_whole
    from p2pagent.runtime.command_launcher import CommandLauncher
    from p2pagent.runtime.launcher import Launcher

    path = arguments.network or REFERENCE
    network = load_network(path)
    launcher: Launcher | CommandLauncher
    if arguments.command:
        launcher = CommandLauncher(
            path,
            network,
            arguments.command,
            arguments.out,
            fresh=arguments.fresh,
            cores=arguments.cores,
        )
    else:
        launcher = Launcher(
            network,
            out=arguments.out,
            key_folder=path.parent,
            fresh=arguments.fresh,
            started=arguments.started,
            cores=arguments.cores,
        )
    is_live = sys.stderr.isatty() and not (arguments.json or arguments.command)
    with (
        interrupting_on_signals(),
        launcher,
        stopping_on_signals(launcher.stop, launcher.kill),
        watching(network, sys.stderr, live=is_live) as view,
    ):
        for name, report in launcher.watch():
            view.take(name, report)
    summary = summary_of(network, launcher.results, time.monotonic() - arguments.started)
    print_whole(summary.json() if arguments.json else summary.text())
    return summary.exit_code or int(launcher.has_failed)
