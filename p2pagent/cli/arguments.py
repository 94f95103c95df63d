"""Arguments that several commands share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from p2pagent.data import Source


def add_out_folder(parser: argparse.ArgumentParser, default: str, help: str) -> None:
    parser.add_argument("--out", type=Path, default=Path(default), metavar="DIR", help=help)


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that say how a table was saved, which `table_source` reads."""
    group = parser.add_argument_group("how the table was saved (needed only if a message asks)")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1252")
    group.add_argument("--delimiter", type=_delimiter, metavar="CHAR", help="such as ';' or tab")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def table_source(path: Path, arguments: argparse.Namespace) -> "Source":
    from p2pagent.data import Source

    flags = ("encoding", "delimiter", "decimal", "sheet")
    return Source(path, **{flag: getattr(arguments, flag) for flag in flags})


def column_names(words: list[str]) -> list[str]:
    """The value of --columns, whose names may also be joined by commas."""
    return [name.strip() for name in words[0].split(",")] if len(words) == 1 else words


def _delimiter(text: str) -> str:
    character = "\t" if text in ("tab", r"\t") else text
    if len(character) != 1:
        raise argparse.ArgumentTypeError("give one character, or the word tab")
    return character
