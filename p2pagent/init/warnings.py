"""What `init` accepts, but asks the user to check."""

import difflib
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.config.checks import listed
from p2pagent.config.losses import LOSSES
from p2pagent.config.names import cased_key, name_key
from p2pagent.data import Frame, read_frame
from p2pagent.data.coding import Coding
from p2pagent.data.column_summary import ColumnSummary
from p2pagent.data.frame import TextColumn, as_text
from p2pagent.data.gap_codes import likely_codes
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.identifiers import counts_rows, holds_dates, is_named_like_an_id, may_be_codes
from p2pagent.data.numerals import possible_marks
from p2pagent.data.row_terms import offset_doubt
from p2pagent.data.site_comparison import difference
from p2pagent.data.source import Origin, flag_text
from p2pagent.data.sparse import row_entries
from p2pagent.init.categories import TextFeature
from p2pagent.init.gap_policy import lost_classes
from p2pagent.init.inference import label_spellings
from p2pagent.init.missing_codes import as_gaps, likely_gap_classes
from p2pagent.init.site_frames import is_readable, numeric_columns
from p2pagent.init.spellings import look_alikes, merged
from p2pagent.init.tables import NA, LabeledTables

_RARE_SHARE = 0.2  # of the rows of the class that it resembles
_STRAY_ROWS, _STRAY_SHARE = 2, 0.02  # of a class that resembles none
_RESEMBLANCE = 0.8
_MOST_LINES = 6  # for one kind of doubt
_MOST_CELLS_AS_TEXT = 1_000_000
_AMOUNT = r"[$€£]? ?-?[\d.,]+ ?[%$€£]?"


def data_warnings(tables: LabeledTables) -> Iterator[str]:
    """Doubtful columns, levels and classes. Needs a table."""
    if not tables.options.columns and possible_marks(tables.options.label):
        yield "the header's names are numbers; if its row is data, give --columns NAME ..."
    doubted = _doubted_columns(tables)
    for doubt in dict.fromkeys(doubted.values()):
        names = [name for name, each in doubted.items() if each == doubt]
        yield from _first(
            {n: f"{n!r} {doubt}; {flag_text('ignore', n)} leaves it out" for n in names}
        )
    yield from _likely_gaps(tables, doubted)
    yield from _unused_codes(tables)
    yield from _first({name: text for name, text in _site_doubts(tables) if name not in doubted})
    for column in tables.with_value_labels:
        yield from column.doubts()
    for at, category in enumerate(tables.categories):
        yield from itertools.islice(_odd_levels(tables, at, category), _MOST_LINES)
    if tables.model.has_counts and (tables.coding.offset or tables.coding.exposure):
        offsets = np.concatenate([np.asarray(table.used.offsets) for table in tables.tables])
        yield from filter(None, [offset_doubt(Origin(""), tables.coding, tables.targets, offsets)])
    if tables.model.classes is not None:
        yield from _odd_classes(tables)


def _first(lines: dict[str, str]) -> Iterator[str]:
    """The lines of the first few columns, and the names of the rest."""
    yield from itertools.islice(lines.values(), _MOST_LINES)
    if rest := [repr(name) for name in list(lines)[_MOST_LINES:]]:
        yield f"the same holds for {listed(rest, most=6)}"


def _doubted_columns(tables: LabeledTables) -> dict[str, str]:
    """The columns that may be no features, each with the reason."""
    frames, targets = [table.used for table in tables.tables], tables.targets
    has_classes, width = tables.model.classes is not None, len(frames[0].features)
    doubts = {
        name: _numeric_doubt(name, parts, targets, has_classes, width)
        for name, parts in numeric_columns(frames, _likely_ids(frames[0]))
    }
    for at, category in enumerate(tables.categories):
        parts = [each.categories[at] for each in frames]
        doubts[category.name] = _category_doubt(category, parts, targets)
    return {name: doubt for name, doubt in doubts.items() if doubt}


def _likely_ids(frame: Frame) -> Sequence[str] | None:
    """Of a table too wide to look through, the few columns that may be ids or dates."""
    if is_readable(frame):
        return None
    columns, values = row_entries(frame.rows, 0)
    dates = columns[(values >= 19000101) & (values <= 21001231)]
    named = filter(is_named_like_an_id, () if frame.span else frame.features)
    return sorted({*(frame.features[at] for at in dates), *named})[:_MOST_LINES]


def _likely_gaps(tables: LabeledTables, doubted: Container[str]) -> Iterator[str]:
    frames, classes = list(tables.sites.values()), tables.model.classes or ()
    codes = {
        name: likely_codes(np.concatenate(parts))
        for name, parts in numeric_columns(frames)
        if name not in doubted
    }
    of_classes = likely_gap_classes(classes, frames)
    codes[tables.options.label] = (
        [*of_classes.values()] if classes else likely_codes(tables.targets)
    )
    # These get a line that shows their value labels.
    shown = {(name_key(c.name), as_text(n)) for c in tables.with_value_labels for n in c.doubted}
    codes = {n: [c for c in of if (name_key(n), c) not in shown] for n, of in codes.items()}
    for shared in dict.fromkeys(tuple(each) for each in codes.values() if each):
        columns = {name: each for name, each in codes.items() if tuple(each) == shared}
        yield (
            f"{listed(shared)} in {listed([repr(name) for name in columns], most=6)} may stand "
            f"for a gap; if so, give {flag_text(*as_gaps(columns, frames))}"
        )


def _unused_codes(tables: LabeledTables) -> Iterator[str]:
    """Reads the columns with missing codes again, as text: among numbers, a gap leaves no trace."""
    given, label, frames = tables.coding, tables.options.label, list(tables.sites.values())
    codes = {
        name: [c for c in map(str, of) if c not in map(as_text, tables.labeled_gaps.get(name, ()))]
        for name, of in given.missing_codes.items()
    }
    names = [name for name, of in codes.items() if of]
    if given.missing_values and tables.gaps.rows * len(frames[0].names) <= _MOST_CELLS_AS_TEXT:
        codes[""], names = list(map(str, given.missing_values)), [*frames[0].names]
    if not names or not is_readable(frames[0]):
        return
    others = tuple(name for name in names if name_key(name) != name_key(label))
    columns = replace(Coding(given, ()).columns(label, ()), features=(), categories=others)
    cells: list[tuple[str, str, str | None]] = []
    for table in tables.tables:
        frame = read_frame(table.source, replace(columns, keeps_gaps=True))
        for texts in frame.texts:
            cells += ((name_key(texts.name), text, table.frame.decimal) for text in texts.values)
    for name, of_column in codes.items():
        own = {(text, mark) for key, text, mark in cells if name_key(name) in (key, "")}
        for code in of_column:
            spelling, usual = GapSpellings([code]), GapSpellings()
            matches = (spelling.holds(*cell) and not usual.holds(*cell) for cell in own)
            if not usual.holds(code) and not any(matches):
                remark = f"the missing code {code} matches no cell{f' of {name!r}' * bool(name)}"
                if name and len(of_column) > 1:
                    remark += "; a comma separates codes, so write a fraction with a point"
                yield remark + "; separate values with spaces" * ("," in code)


def _site_doubts(tables: LabeledTables) -> Iterator[tuple[str, str]]:
    """Each column that the sites may mean different things by, with the remark."""
    for name, summaries in _summaries(tables) if len(tables.sites) > 1 else ():
        if remark := difference(name, dict(zip(tables.sites, summaries, strict=True))):
            yield name, remark


def _summaries(tables: LabeledTables) -> Iterator[tuple[str, list[ColumnSummary]]]:
    frames, label, classes = list(tables.sites.values()), tables.options.label, tables.model.classes
    if classes is None:
        yield label, [ColumnSummary.of_numbers(f.targets) for f in frames if f.targets is not None]
    elif not tables.options.classes:
        labeled = [(frame.labels, frame.decimal) for frame in frames if frame.labels]
        yield label, [ColumnSummary.of_levels(texts, classes, mark) for texts, mark in labeled]
    for name, parts in numeric_columns(frames):
        yield name, list(map(ColumnSummary.of_numbers, parts))
    for at, (name, levels) in enumerate(tables.coding.categories.items()):
        yield name, [ColumnSummary.of_levels(f.categories[at], levels, f.decimal) for f in frames]


def _odd_levels(tables: LabeledTables, at: int, category: TextFeature) -> Iterator[str]:
    name, levels = category.name, category.levels
    for rare, usual in look_alikes(category.spellings):
        yield f"{name!r} has the level {rare.text!r} beside {usual.text!r}"
    for first, second in itertools.islice(merged(category.spellings, levels), 1):
        apart = "rename one"
        if first.value is None and cased_key(first.text) != cased_key(second.text):
            apart = f"give {flag_text('categorical', name)}"
        both = f"{first.as_written} and {second.as_written}"
        yield f"in {name!r}, {both} are one level; if they differ, {apart}"
    if len({name_key(str(level)) for level in levels}) < len(levels):
        yield f"{name!r} has levels that differ only in case; if they are one, write them alike"
    texts = {text for frame in tables.sites.values() for text in frame.categories[at].values}
    if NA in levels:
        as_gap = flag_text("missing_codes", f"{name}={NA}")
        yield f"{name!r} has the text {NA!r}, which counts as a level; for a gap, give {as_gap}"
    elif NA in texts and len(levels) > 1 and all(_is_like_na(str(level)) for level in levels):
        yield (
            f"in {name!r}, {NA!r} counts as a gap; if it is a level, add it to the others under "
            "[data.categories]"
        )


def _is_like_na(level: str) -> bool:
    """Such as EU, and other codes of regions."""
    return re.fullmatch(r"[A-Z]{2,5}", level) is not None and level not in ("YES", "II")


def _numeric_doubt(
    name: str, parts: list[Floats], targets: Floats, has_classes: bool, width: int
) -> str | None:
    column = np.concatenate(parts)
    values, targets = column[~np.isnan(column)], targets[~np.isnan(column)]
    distinct = np.unique(values)
    if counts_rows(parts):
        return "counts the rows"
    if is_named_like_an_id(name) or holds_dates(distinct[distinct != 0]):
        return "looks like an identifier or a date"
    if len(distinct) <= 1:
        return "is constant"
    if len(values) > 4 + 2 * math.log2(width) and _gives_away(values, targets, has_classes):
        return "alone gives away the label"
    if len(distinct) == len(values) and may_be_codes(distinct):
        return "is unique in each row, as an identifier is"
    return None


def _gives_away(values: Floats, targets: Floats, has_classes: bool) -> bool:
    """Whether the classes' ranges lie apart, or the label is all but a line in the values."""
    if np.ptp(targets) == 0:
        return False
    if not has_classes:
        with np.errstate(all="ignore"):
            return bool(abs(np.corrcoef(values, targets)[0, 1]) > 0.9999)
    ranges = sorted(
        (each.min(), each.max()) for c in np.unique(targets) for each in [values[targets == c]]
    )
    return all(low > high for (_, high), (low, _) in itertools.pairwise(ranges))


def _category_doubt(category: TextFeature, parts: list[TextColumn], targets: Floats) -> str | None:
    if len(category.levels) == 1:
        return "is constant"
    amounts = [level for level in category.levels if re.fullmatch(_AMOUNT, str(level))]
    if len(amounts) > max(len(category.levels) / 2, 3) and isinstance(category.levels[0], str):
        return "holds numbers among its text, and each is a level of its own"
    code_of: dict[str, int] = defaultdict(itertools.count().__next__)
    codes = np.concatenate(
        [np.array([code_of[name_key(v)] for v in p.values], int)[p.codes] for p in parts]
    )
    label_of = np.empty(len(code_of))
    label_of[codes] = targets
    is_ample = len(codes) >= len(code_of) + 6 and np.ptp(targets) > 0
    return "alone gives away the label" if is_ample and (label_of[codes] == targets).all() else None


def _odd_classes(tables: LabeledTables) -> Iterator[str]:
    classes = tables.model.classes or ()
    counts = dict(zip(classes, tables.class_counts, strict=True))
    for label, count in counts.items():
        key = name_key(str(label))
        common = {name_key(str(c)): c for c, n in counts.items() if count < _RARE_SHARE * n}
        close = difflib.get_close_matches(key, common, 1, _RESEMBLANCE)
        close += [other for other in common if other.startswith(key) or key.startswith(other)]
        if not count:
            if tables.model.loss in LOSSES:
                yield f"{label!r} has no rows; add some, or take it out of the classes"
        elif close and isinstance(label, str):
            usual = common[close[0]]
            join = flag_text("label_groups", f"{usual}={label}")
            yield f"{label!r} is rare, and may be a slip for {usual!r}; {join} joins them"
        elif count <= min(_STRAY_ROWS, _STRAY_SHARE * sum(counts.values())):
            join = flag_text("label_groups", f"CLASS={label}")
            yield f"{label!r} is rare, and may be a slip; {join} joins it to another class"
    sources, frames = zip(*((each.source, each.used) for each in tables.tables), strict=True)
    for first, second in itertools.islice(merged(label_spellings(sources, frames), classes), 1):
        both = f"{first.as_written} and {second.as_written}"
        yield f"the labels {both} are one class; if they differ, rename one"
    trained = [label for label, count in counts.items() if count]
    coding = Coding(tables.coding, classes)
    if lost := lost_classes(coding, list(tables.sites.values()), trained):
        yield lost
