import argparse
from dataclasses import fields
from pathlib import Path

from p2pagent.cli.arguments import add_table_flags, column_names, table_sources, whole_number
from p2pagent.cli.outputs import writing
from p2pagent.init.graphs import GRAPHS

EXAMPLE = "p2pagent init study --data patients.csv --label diagnosis --ignore id --split-by site"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write network.toml")
    seed = whole_number(lambda n: n >= 0, "give a whole number, 0 or more")
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help="for all that is random")
    _add_data_flags(parser)
    _add_graph_flags(parser)
    model = parser.add_argument_group("the model (by default, inferred from the labels)")
    model.add_argument(
        "--loss", help="logistic, softmax, squared, poisson, quasipoisson, cox, or module:factory"
    )
    _add_list(model, "--classes", "LABEL", "the labels of the whole network")
    model.add_argument("--l2", type=float, help="per agent (default: scikit-learn's C = 1)")
    model.add_argument(
        "--standard-errors", action="store_true", help="for intervals and p-values; sets --l2 0"
    )
    model.add_argument(
        "--covariance", choices=["model", "robust"], help="robust gives sandwich standard errors"
    )
    model.add_argument(
        "--validation", choices=["pooled", "leave-one-site-out"], help="AUC, calibration and more"
    )
    add_table_flags(parser)


def _add_data_flags(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("the data")
    _add_list(data, "--data", "FILE", "one table to split, or one file per site")
    data.add_argument(
        "--label",
        default="label",
        metavar="COLUMN",
        help="the target (default: label); without a header, its number from 1",
    )
    data.add_argument(
        "--formula", help='in place of --label and --features: "relapse ~ age + smoker * stage"'
    )
    data.add_argument("--subset", metavar="CONDITION", help='the rows to use: "age >= 18"')
    _add_list(data, "--ignore", "COLUMN", "columns to leave out, such as ids and dates")
    _add_list(data, "--features", "COLUMN", "the only columns to use (default: all others)")
    _add_list(data, "--columns", "NAME", "the names, for a table with no header")
    _add_list(data, "--categorical", "COLUMN", "columns of codes; those of text are found anyway")
    data.add_argument(
        "--missing",
        choices=["refuse", "drop", "mean"],
        help="rows with gaps (default: drop, if that keeps most rows of every site)",
    )
    _add_list(data, "--missing-values", "VALUE", "more spellings of a gap, such as -9")
    _add_list(data, "--missing-codes", "COLUMN=A,B", "the same for one column: drinks=77,88")
    _add_list(data, "--label-groups", "CLASS=A,B", "labels that count as one class: ill=1,2,3")
    data.add_argument("--weight", metavar="COLUMN", help="each row's weight")
    data.add_argument("--offset", metavar="COLUMN", help="added to each row's score as it is")
    data.add_argument("--exposure", metavar="COLUMN", help="for counts; its log is the offset")
    data.add_argument("--trials", metavar="COLUMN", help="the label counts successes among these")
    data.add_argument("--cluster", metavar="COLUMN", help="groups of rows, for robust errors")
    data.add_argument("--site-effect", action="store_true", help="give each site its own intercept")
    data.add_argument(
        "--reference-site", metavar="NAME", help="for --site-effect (default: the first by name)"
    )
    split = data.add_mutually_exclusive_group()
    split.add_argument(
        "--split",
        choices=["even", "label"],
        help="split rows at random (default), or sorted by label",
    )
    split.add_argument("--split-by", metavar="COLUMN", help="one agent per value, such as site")
    data.add_argument("--standardize", action="store_true", help="scale the features network-wide")
    data.add_argument(
        "--holdout", type=float, metavar="SHARE", help="rows kept to test, such as 0.2"
    )


def _add_graph_flags(parser: argparse.ArgumentParser) -> None:
    graph = parser.add_argument_group("the agents")
    graph.add_argument(
        "--agents", type=int, metavar="N", help="default: one per site or host, or 3"
    )
    shape = graph.add_mutually_exclusive_group()
    shape.add_argument(
        "--graph", choices=GRAPHS, metavar="NAME", help=f"{', '.join(GRAPHS)} (default: ring)"
    )
    _add_list(shape, "--edges", "A:B", "pairs of names, or a file with a pair on each line")
    graph.add_argument("--degree", type=int, metavar="N", help="neighbors each, in a random graph")
    _add_list(graph, "--hosts", "HOST", "[NAME=]HOST[:PORT] of each agent (default: this machine)")
    _add_list(graph, "--keys", "FILE", "each agent's NAME.public from keygen; it needs no table")
    graph.add_argument(
        "--relay",
        action="append",
        default=[],
        metavar="NAME[=HOST[:PORT]]",
        help="add an agent without rows; by default, all others only dial it",
    )
    graph.add_argument("--port", type=int, default=7100, help="the first port (default: 7100)")


def _add_list(group: argparse._ArgumentGroup, flag: str, metavar: str, purpose: str) -> None:
    group.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=purpose)


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.init.create import create_network
    from p2pagent.init.explanation import explain
    from p2pagent.init.options import InitOptions

    arguments.sources = table_sources([Path(path) for path in arguments.data], arguments)
    arguments.columns = column_names(arguments.columns)
    arguments.site_effect |= arguments.reference_site is not None
    arguments.covariance = arguments.covariance or ("robust" if arguments.cluster else None)
    arguments.standard_errors |= arguments.covariance == "robust"
    if arguments.standard_errors and arguments.l2 is None:
        arguments.l2 = 0.0
    options = InitOptions(*(getattr(arguments, field.name) for field in fields(InitOptions)))
    with writing(arguments.folder, "init"):
        created = create_network(arguments.folder, options)
    print(explain(created))
    return 0
