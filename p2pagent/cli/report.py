import argparse
from pathlib import Path

from p2pagent.cli.outputs import check_replaceable, writing
from p2pagent.files import write_atomically

EXAMPLE = "p2pagent report results --out report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/report.html")


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.reports.page import OPENING, render_page
    from p2pagent.reports.page.study import render_study
    from p2pagent.results import read_results, read_study

    study, title = read_study(arguments.folder), arguments.folder.resolve().name
    path = arguments.out or arguments.folder / "report.html"
    page = (
        render_study(study, title) if study else render_page(read_results(arguments.folder), title)
    )
    with writing(path):
        check_replaceable(path, OPENING.encode(), "is no earlier report")
        write_atomically(path, page.encode(errors="replace"))
    print(f"wrote {path}")
    return 0
