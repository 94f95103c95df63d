"""Matching the labels in a table with the model's classes."""

from collections.abc import Sequence

import numpy as np

from p2pagent.arrays import Integers
from p2pagent.config import Label
from p2pagent.config.checks import listed
from p2pagent.data.frame import Frame
from p2pagent.data.numerals import exact_number
from p2pagent.data.source import Origin, quoted
from p2pagent.data.table import name_key


def class_positions(origin: Origin, frame: Frame, classes: Sequence[Label]) -> Integers:
    """Each row's position in `classes`: by name, or else by value, so that 1 is 1.0 and +1."""
    labels = frame.labels
    assert labels is not None
    by_name = {name_key(str(label)): at for at, label in enumerate(classes)}
    values = [exact_number(str(label), ".") for label in classes]
    positions = []
    for code, text in enumerate(labels.values):
        position = by_name.get(name_key(text))
        if position is None:
            value = exact_number(text, frame.decimal)
            if value is None or values.count(value) != 1:
                row = int(frame.row_numbers[labels.first_row(code)])
                raise origin.error(_describe(text, classes), row, labels.name)
            position = values.index(value)
        positions.append(position)
    return np.array(positions, dtype=np.int64)[labels.codes]


def _describe(text: str, classes: Sequence[Label]) -> str:
    if not text:
        return "the label is empty; fill it in, or delete the row"
    return (
        f"the label {quoted(text)} is not one of the classes "
        f"{listed([quoted(label) for label in classes])}; correct it, or add it to model.classes"
    )
