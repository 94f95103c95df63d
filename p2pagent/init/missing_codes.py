"""Classes that look like codes for a gap, and the flag that makes gaps of codes alone."""

from collections.abc import Mapping, Sequence

import numpy as np

from p2pagent.config import Label
from p2pagent.data import Frame, name_key
from p2pagent.data.frame import ValueLabel, as_text
from p2pagent.data.gap_codes import likely_codes
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.labeled_numbers import names_a_gap
from p2pagent.data.source import Setting


def likely_gap_classes(classes: Sequence[Label], frames: Sequence[Frame]) -> dict[Label, str]:
    """The classes that may stand for a gap, by name or by number, each with its missing code."""
    texts = (text for frame in frames if frame.labels for text in frame.labels.values)
    pairs = {(name_key(text), text.code) for text in texts if isinstance(text, ValueLabel)}
    is_alike = len(pairs) == len(dict(pairs)) == len({code for _, code in pairs})  # at all sites
    by_name = dict(pairs) if is_alike else {}
    codes = {c: by_name.get(name_key(c), c) if isinstance(c, str) else float(c) for c in classes}
    likely = likely_codes(np.repeat([c for c in codes.values() if not isinstance(c, str)], 2))
    return {
        label: as_text(code)
        for label, code in codes.items()
        if as_text(code) in likely or (len(classes) > 2 and names_a_gap(str(label)))
    }


def as_gaps(codes: Mapping[str, Sequence[str]], frames: Sequence[Frame]) -> Setting:
    """`codes` are by column. They hold for the whole table only if no other column has them."""
    texts = tuple(dict.fromkeys(code for of_column in codes.values() for code in of_column))
    own = GapSpellings(by_column=codes)
    is_a_value = (_is_a_value(frame, text, own) for frame in frames for text in texts)
    if any(is_a_value) and not any("," in text for text in texts):
        return Setting(
            "missing_codes", tuple(f"{name}={','.join(of)}" for name, of in codes.items())
        )
    return Setting("missing_values", texts)


def _is_a_value(frame: Frame, text: str, own: GapSpellings) -> bool:
    """Whether a column has the text, and not as one of its own codes."""
    code = GapSpellings([text])
    for column in frame.texts:
        usual = own.of(column.name)
        if any(code.holds(each) and not usual.holds(each) for each in column.values):
            return True
    if not code.numbers:
        return False
    holders = np.flatnonzero((frame.rows == code.numbers[0]).sum(axis=0))
    return any(not own.of(frame.features[at]).holds(text) for at in holders)
