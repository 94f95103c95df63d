"""Arguments that several commands share."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p2pagent.errors import InputError

if TYPE_CHECKING:
    from p2pagent.data import Source

_SAVED_AS = {
    "encoding": ("NAME", "a code page, such as cp1252"),
    "delimiter": ("CHAR", "such as ';' or tab"),
    "decimal": ("MARK", "'.' or ','"),
    "sheet": ("NAME", "the sheet of a workbook"),
}


def whole_number(is_allowed: Callable[[int], bool], refusal: str) -> Callable[[str], int]:
    """An argument's type. `refusal` may name the `{text}` that was given."""

    def number(text: str) -> int:
        if not (text.isdecimal() and is_allowed(int(text))):
            raise argparse.ArgumentTypeError(refusal.format(text=text))
        return int(text)

    return number


def add_out_folder(parser: argparse.ArgumentParser, default: str, help: str) -> None:
    parser.add_argument("--out", type=Path, default=Path(default), metavar="DIR", help=help)


def add_min_count(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--min-count",
        type=whole_number(lambda k: k >= 1, "{text} is no count; give a whole number, 1 or more"),
        metavar="K",
        help="refuse a model if this site has fewer than K rows for each weight, or a class, level "
        "or binary column with 1 to K - 1 rows; a description suppresses such cells, and there "
        "the default is 3",
    )


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that say how a table was saved, which `table_sources` reads."""
    group = parser.add_argument_group(
        "how the table was saved (needed only if a message asks; FILE=VALUE is for one file)"
    )
    for flag, (metavar, help) in _SAVED_AS.items():
        group.add_argument(f"--{flag}", action="append", default=[], metavar=metavar, help=help)


def table_sources(paths: Sequence[Path], arguments: argparse.Namespace) -> list["Source"]:
    from p2pagent.data import Source

    saved_as: dict[Path, dict[str, Any]] = {path: {} for path in paths}
    for flag in _SAVED_AS:
        given = [_for_files(word, paths) for word in getattr(arguments, flag)]
        for files, value in sorted(given, key=lambda each: -len(each[0])):  # One file's own wins.
            checked = _checked(flag, value)
            for file in files:
                saved_as[file][flag] = checked
    return [Source(path, **saved_as[path], is_one_of_several=len(paths) > 1) for path in paths]


def _for_files(word: str, paths: Sequence[Path]) -> tuple[Sequence[Path], str]:
    """The files that a flag's word is for, and its value."""
    for path in paths:
        for name in (str(path), f"./{path}", path.name):
            if word.startswith(f"{name}="):
                named = [each for each in paths if each == path or each.name == name]
                return named, word.removeprefix(f"{name}=")
    return paths, word


def _checked(flag: str, value: str) -> str:
    value = "\t" if flag == "delimiter" and value in ("tab", r"\t") else value
    for_one_file = "; for one file, write FILE=VALUE"
    if flag == "delimiter" and len(value) != 1:
        raise InputError(f"--delimiter: give one character, or the word tab{for_one_file}")
    if flag == "decimal" and value not in (".", ","):
        raise InputError(f"--decimal: found {value!r}; give '.' or ','{for_one_file}")
    return value


def column_names(words: list[str]) -> list[str]:
    """The value of --columns, whose names may also be joined by commas."""
    return [name.strip() for name in words[0].split(",")] if len(words) == 1 else words
