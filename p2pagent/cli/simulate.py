import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path

from p2pagent.cli.arguments import add_out_folder
from p2pagent.cli.outputs import summary_of, writing

EXAMPLE = "p2pagent simulate topologies/ring.toml --seed 7 --delay 0.05 --loss 0.1"


def _between(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise ArgumentTypeError(f"{text} is out of range; give {low:g} to {high:g}")
        return float(text)

    return number


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("network", nargs="?", type=Path, metavar="NETWORK", help="default: the reference network")
    add_out_folder(parser, "results", "default: results")
    add("--seed", type=int, default=0, help="draws the speeds, delays and faults (default: 0)")
    add(
        "--speed-spread",
        type=_between(1, 1e3),
        default=2.0,
        metavar="FACTOR",
        help="agents are up to this many times faster or slower than 1 ms a step (default: 2)",
    )
    add(
        "--delay",
        type=_between(0, 60),
        default=0.001,
        metavar="SECONDS",
        help="a frame's mean delay (default: 0.001)",
    )
    add(
        "--loss", type=_between(0, 0.9), default=0.0, metavar="SHARE", help="of frames (default: 0)"
    )
    add(
        "--faults",
        action="store_true",
        help="draw speeds, delay, loss, duplicates, crashes and partitions from the seed instead",
    )
    add("--json", action="store_true", help="print only the summary, as JSON")


def execute(arguments: Namespace) -> int:
    from p2pagent.api.simulating import simulation_of, store_simulated
    from p2pagent.config import REFERENCE, load_network
    from p2pagent.monitoring.simulated import SimulationView
    from p2pagent.simulation import Conditions, draw_faults

    network = load_network(arguments.network or REFERENCE)
    conditions = Conditions(
        arguments.seed,
        speed_spread=arguments.speed_spread,
        delay=arguments.delay,
        loss=arguments.loss,
    )
    if arguments.faults:
        conditions = draw_faults(network.graph, arguments.seed, network.links.timeout_seconds)
    simulation = simulation_of(network, None, conditions)
    if sys.stderr is not None and not arguments.json:
        simulation.after_poll = SimulationView(simulation.agents, sys.stderr).refresh
    results = simulation.run()
    with writing(arguments.out):
        store_simulated(arguments.out, network, results)
    summary = summary_of(network, results)
    print(summary.json() if arguments.json else summary.text())
    return summary.exit_code
