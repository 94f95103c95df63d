from argparse import ArgumentParser, Namespace
from pathlib import Path

EXAMPLE = "p2pagent summary results --network topologies/reference.toml"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("out", type=Path, metavar="DIR", help="the folder that --out named")
    parser.add_argument(
        "--network",
        type=Path,
        metavar="FILE",
        help="to name agents that left no result and, if all the data is at hand, to show "
        "the distance from the pooled optimum",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def execute(arguments: Namespace) -> int:
    from p2pagent.config import load_network
    from p2pagent.reports.study_summary import StudySummary
    from p2pagent.reports.summary import summarize
    from p2pagent.results import read_results, read_study

    network = load_network(arguments.network) if arguments.network else None
    study = read_study(arguments.out)
    summary = (
        StudySummary(network, study) if study else summarize(network, read_results(arguments.out))
    )
    print(summary.json() if arguments.json else summary.text())
    return summary.exit_code
