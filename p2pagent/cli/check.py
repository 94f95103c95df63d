import argparse
from pathlib import Path

from p2pagent.cli.arguments import add_min_count

EXAMPLE = "p2pagent check network.toml north --min-count 3"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", type=Path, metavar="NETWORK", help="the network file")
    parser.add_argument("name", metavar="NAME", help="which of its agents this is")
    add_min_count(parser)


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.comm.transport.keys import read_secret_key
    from p2pagent.config import load_network
    from p2pagent.study.check import check_site

    network = load_network(arguments.network)
    read_secret_key(network, arguments.name, arguments.network.parent)
    text, is_ready = check_site(network, arguments.name, arguments.min_count)
    print(text)
    return 0 if is_ready else 2
