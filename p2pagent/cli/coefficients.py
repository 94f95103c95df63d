import argparse
import sys
from pathlib import Path

from p2pagent.cli.outputs import check_csv, writing
from p2pagent.files import write_atomically

EXAMPLE = "p2pagent coefficients results --out coefficients.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", type=Path, metavar="RESULT", help="a result.json, its folder, or an output folder"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write every term as CSV")


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.api.saved import read_result
    from p2pagent.monitoring.text_table import aligned, printable
    from p2pagent.reports.coefficients import CoefficientTable
    from p2pagent.reports.validation import validation_remark, validation_table
    from p2pagent.results.model import caveat

    result = read_result(arguments.result)
    table = CoefficientTable(result)
    if out := arguments.out:
        check_csv(out, (b"term,estimate", b"term,class,estimate"), "coefficients")
        with writing(out):
            write_atomically(out, table.csv())
    if remark := caveat(result):
        print(f"warning: {printable(remark)}", file=sys.stderr)
    print(table.text())
    if validation := result.study and result.study.validation:
        lines = aligned([list(map(printable, line)) for line in validation_table(validation)], 1)
        print("", *lines, validation_remark(validation), sep="\n")
    return 0
