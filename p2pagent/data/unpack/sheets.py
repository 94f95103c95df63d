"""The sheets of a workbook, through python-calamine."""

import functools
import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

from .pipe import plain_cells

Area = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell, as row and column


def sheet_names(path: str) -> Iterator[Iterable[object]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with Path(path).open("rb") as file:
        sheets = CalamineWorkbook.from_filelike(file).sheets_metadata
    yield [sheet.name for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet]


def sheet_rows(path: str, name: str) -> Iterator[Iterable[object]]:
    from python_calamine import CalamineWorkbook

    with Path(path).open("rb") as file:
        sheet = CalamineWorkbook.from_filelike(file).get_sheet_by_name(name)
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]  # The library keeps empty rows above, but no columns.
    errors = functools.cache(lambda: _error_cells(path, name))
    ahead = sorted(_merged_in_ods(path, name) if _is_ods(path) else sheet.merged_cell_ranges or ())
    ahead.reverse()
    merged: list[tuple[Area, object]] = []
    for number, row in enumerate(sheet.iter_rows()):
        cells: list[object] = [*margin, *row]
        is_empty = all(cell == "" for cell in cells)
        if is_empty and number >= sheet.start[0]:
            cells = ["#N/A" if (number + 1, at) in errors() else "" for at in range(len(cells))]
        merged = [(area, value) for area, value in merged if area[1][0] >= number]
        while ahead and ahead[-1][0][0] <= number:
            area = ahead.pop()
            merged += [(area, value) for value in cells[area[0][1] :][:1] if value != ""]
        # A row with nothing of its own is the lower part of a tall one, and stays empty.
        for ((_, left), (_, right)), value in [] if is_empty else reversed(merged):
            for at in range(left, min(right + 1, len(cells))):
                if cells[at] == "":
                    cells[at] = (*plain_cells([value]), at > left)
        yield cells


def _is_ods(path: str) -> bool:
    return zipfile.is_zipfile(path) and zipfile.Path(path, "content.xml").exists()


def _merged_in_ods(path: str, name: str) -> Iterator[Area]:
    """The library finds merged cells only in Excel's files, and refuses to look in others."""
    part = zipfile.Path(path, "content.xml")
    table = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{table}number-{what}", 1)) or 1  # pandas writes 0 for 1.

    top, areas = 0, []
    with part.open("rb") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == f"{table}table-row":
                left, repeats = 0, count(element, "rows-repeated")
                for cell in element:
                    down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                    if down * across > 1:
                        areas.append(((top, left), (top + down - 1, left + across - 1)))
                    left += count(cell, "columns-repeated")
                top += repeats
                element.clear()
            elif element.tag == f"{table}table":
                yield from areas if element.get(f"{table}name") == name else ()
                top, areas = 0, []


def _error_cells(path: str, name: str) -> set[tuple[int, int]]:
    """The rows, from 1, and the columns of a sheet's errors. The library takes them for empty."""
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as book:
        if "xl/workbook.xml" not in book.namelist():
            return set()
        sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        sheet = next(each for each in sheets if each.get("name") == name)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        errors = set()
        with book.open(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")) as part:
            for _, cell in ElementTree.iterparse(part):
                place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
                if place and cell.get("t") == "e":
                    letters = enumerate(reversed(place[1]))
                    errors.add((int(place[2]), sum((ord(c) - 64) * 26**k for k, c in letters) - 1))
                cell.clear()
        return errors
