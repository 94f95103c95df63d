import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from p2pagent.cli.arguments import add_table_flags, column_names, table_sources
from p2pagent.cli.outputs import check_csv, writing
from p2pagent.errors import InputError
from p2pagent.files import write_atomically

if TYPE_CHECKING:
    from p2pagent.results.schema import Result

EXAMPLE = "p2pagent predict results new-patients.csv --out predictions.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", type=Path, metavar="RESULT", help="a result.json, its folder, or an output folder"
    )
    parser.add_argument("table", type=Path, metavar="TABLE", help="raw rows, as in training")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument(
        "--loss",
        metavar="MODULE:FACTORY",
        help="allow the import of your own loss, which the result names",
    )
    parser.add_argument(
        "--missing",
        choices=["drop"],
        help="leave rows with gaps unscored, where training refused gaps",
    )
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="for a table with no header")
    parser.add_argument(
        "--site", metavar="NAME", help="for a site effect, if the table has no column `site`"
    )
    add_table_flags(parser)


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.api.prediction import (
        predict,
        predictions_csv,
        read_rows,
        rows_of_unseen_levels,
        score,
    )
    from p2pagent.api.saved import read_result
    from p2pagent.api.saved_coding import SavedCoding
    from p2pagent.arrays import gap_cells
    from p2pagent.config.checks import listed
    from p2pagent.reports.scores import further_scores
    from p2pagent.results.model import caveat, check_has_model, derive_remark

    result = read_result(arguments.result)
    check_has_model(result)
    _check_consent(result, arguments.loss)
    if out := arguments.out:
        check_csv(out, b"row,prediction", "predictions")
    print(f"using the result of {result.agent} ({result.status})", file=sys.stderr)
    for remark in filter(None, [caveat(result), derive_remark(result)]):
        print(f"warning: {remark}", file=sys.stderr)
    (source,) = table_sources([arguments.table], arguments)
    saved = SavedCoding.of(result)
    saved = saved.with_columns(column_names(arguments.columns)) if arguments.columns else saved
    saved = saved.at_site(arguments.site) if arguments.site else saved
    new = read_rows(saved.passing_gaps() if arguments.missing else saved, source)
    prediction = predict(result, new.rows, new.offsets)
    text = predictions_csv(result, new, prediction)
    if out:
        with writing(out):
            write_atomically(out, text)
    else:
        sys.stdout.buffer.write(text)  # UTF-8, whatever the locale
        sys.stdout.flush()
    if unscored := [str(number) for number in new.frame.row_numbers[~new.usable]]:
        print(
            f"warning: no prediction for {len(unscored):,} of {len(new.usable):,} rows, which "
            f"have gaps: row {listed(unscored)}",
            file=sys.stderr,
        )
    if filled := int(new.usable[gap_cells(new.frame.rows)[0]].sum()):
        print(f"gaps filled with the training rows' means: {filled:,}", file=sys.stderr)
    if unseen := [str(number) for number in rows_of_unseen_levels(result, new)]:
        print(
            "warning: a level that no training row had is scored as the reference level: "
            f"row {listed(unseen)}",
            file=sys.stderr,
        )
    try:
        if found := score(result, source, new, prediction):
            print(f"{found.metric} {found.value:.4g} on {found.rows} rows", file=sys.stderr)
            if further := further_scores([found]):
                print(", ".join(map(str, further)), file=sys.stderr)
    except InputError as error:
        print(f"warning: no score: {error}", file=sys.stderr)
    return 0


def _check_consent(result: "Result", allowed: str | None) -> None:
    from p2pagent.config.losses import LOSSES

    if allowed not in (None, result.loss):
        raise InputError(f"--loss: the result's loss is {result.loss!r}, not {allowed!r}")
    if allowed is None and result.loss not in LOSSES:
        raise InputError(
            f"to predict with this result runs the code {result.loss!r}; if you trust that, "
            f"add --loss {result.loss!r}"
        )
