"""Run p2pagent against Newton's method or L-BFGS with a server, and print medians and ratios."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import server_contenders as contenders
from benchmarks import server_problems as problems
from benchmarks.compare import conditions, take_turns
from benchmarks.contenders import Contender
from benchmarks.errors import run_and_exit
from benchmarks.namespace import require_namespaces, require_router
from benchmarks.networks import AGENTS
from benchmarks.reference import TOLERANCE
from benchmarks.report import Row, costs
from benchmarks.router import Link
from benchmarks.sparse_rows import ENTRIES, Shape

PROBLEMS = ("reference", "a9a", "w8a", "sparse")
SLOW_LINK = Link(round_trip_seconds=0.05, bits_per_second=1e6)
_FILES = ("a9a", "w8a")


def _contenders(name: str, arguments: argparse.Namespace, folder: Path) -> dict[str, Contender]:
    """The rivals, then p2pagent, then p2pagent on other shapes."""
    setting = contenders.Conditions(
        arguments.max_seconds, SLOW_LINK if arguments.slow_link else None
    )
    shapes = []
    if name == "reference":
        problem = problems.reference_problem(folder)
        rivals = {"newton": contenders.newton(problem, setting, csr=False)}
    elif name in _FILES:
        problem = problems.svmlight_problem(arguments.data / name, folder)
        rivals = {
            "newton": contenders.newton(problem, setting, csr=False),
            "newton-csr": contenders.newton(problem, setting, csr=True),
        }
        if arguments.lbfgs:
            rivals |= _lbfgs(problem, setting)
    else:
        shape = Shape(*arguments.shape)
        problem = problems.sparse_problem(shape, folder)
        rivals = {
            **_lbfgs(problem, setting),
            "pooled": contenders.fastest_pooled(problem),
            "loose": contenders.loose_pooled(problem),
        }
        shapes += [replace(shape, rows=shape.rows * factor) for factor in arguments.rows_factor]
        shapes += [replace(shape, columns=columns) for columns in arguments.columns]
    return {
        **({} if arguments.no_rivals else rivals),
        "p2pagent": contenders.p2pagent(problem, setting, *rivals),
        **(
            {"secure": contenders.secure(problem, setting, "newton", "p2pagent")}
            if arguments.secure
            else {}
        ),
        **{f"{s.rows}-{s.columns}": contenders.reshaped(s, setting) for s in shapes},
    }


def _lbfgs(
    problem: problems.ShardedProblem, setting: contenders.Conditions
) -> dict[str, Contender]:
    return {
        "lbfgs": contenders.lbfgs(problem, setting, scaled=False),
        "lbfgs-scaled": contenders.lbfgs(problem, setting, scaled=True),
    }


def _all_met_the_goal(rows: Mapping[str, Row]) -> bool:
    runs = [run for row in rows.values() for run in row.runs if run.status != contenders.LOOSE]
    return not any(row.failure for row in rows.values()) and all(
        run.error <= TOLERANCE and run.status in ("converged", "reached", contenders.POOLED)
        for run in runs
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.server", description=__doc__)
    add = parser.add_argument
    add("--secure", action="store_true", help="add a row with secure_aggregation")
    add("--problems", nargs="+", choices=PROBLEMS, help="default: all at hand; w8a on slow links")
    add("--data", type=Path, metavar="DIR", help="the folder that holds a9a and w8a")
    add("--repeats", type=int, default=3, help="runs of each row (default: 3)")
    add("--slow-link", action="store_true", help="each site at 50 ms and 1 Mbit/s")
    add("--lbfgs", action="store_true", help="run L-BFGS on a9a and w8a too")
    add("--no-rivals", action="store_true", help="run only p2pagent")
    add("--max-seconds", type=float, default=1800.0, help="p2pagent's limit (default: 1800)")
    add = parser.add_argument_group("the sparse problem").add_argument
    default = [Shape.rows, Shape.columns]
    add("--shape", type=int, nargs=2, default=default, metavar=("ROWS", "COLUMNS"))
    add(
        "--rows-factor",
        type=int,
        nargs="+",
        default=[],
        help="add p2pagent on so many times the rows",
    )
    add("--columns", type=int, nargs="+", default=[], help="add p2pagent on so many columns")
    return parser


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments = parser.parse_args(argv)
    at_hand = [name for name in PROBLEMS if arguments.data or name not in _FILES]
    arguments.problems = arguments.problems or (["w8a"] if arguments.slow_link else at_hand)
    for name in arguments.problems:
        if name in _FILES and not (arguments.data and (arguments.data / name).is_file()):
            parser.error(f"give --data, a folder that holds LIBSVM's file {name}")
    if min(arguments.repeats, arguments.max_seconds, *arguments.rows_factor) <= 0:
        parser.error("--repeats, --max-seconds and --rows-factor must be above 0")
    rows, columns = arguments.shape
    if rows < len(AGENTS) or min([columns, *arguments.columns]) < 2 * ENTRIES:
        parser.error(f"the sparse problem needs {len(AGENTS)} rows and {2 * ENTRIES} columns")
    if (arguments.rows_factor or arguments.columns) and "sparse" not in arguments.problems:
        parser.error("--rows-factor and --columns need the problem sparse")
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(argv)
    require_namespaces()
    if arguments.slow_link:
        require_router()
    place = ", each at 50 ms and 1 Mbit/s," if arguments.slow_link else " on loopback,"
    print(conditions(f"Ten sites{place}", arguments.repeats), flush=True)
    sound = True
    for name in arguments.problems:
        with TemporaryDirectory() as folder:
            entrants = _contenders(name, arguments, Path(folder))
            rows = take_turns(entrants, arguments.repeats, Path(folder))
        title = f"sparse, {Shape(*arguments.shape)}" if name == "sparse" else name
        print(f"\n## {title}\n\n{costs(rows)}", flush=True)
        sound &= _all_met_the_goal(rows)
    return int(not sound)


if __name__ == "__main__":
    run_and_exit(main)
