"""What `init` accepts, but asks the user to check."""

import difflib
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from p2pagent.arrays import Floats, is_sparse
from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data import Frame
from p2pagent.data.coding import Coding
from p2pagent.data.frame import TextColumn
from p2pagent.data.labels import UNLISTED, positions_of
from p2pagent.data.numerals import possible_marks
from p2pagent.data.source import flag_text
from p2pagent.data.sparse import dense, row_entries
from p2pagent.init.categories import TextFeature, is_named_like_an_id
from p2pagent.init.spellings import look_alikes
from p2pagent.init.tables import LabeledTables
from p2pagent.losses.families import FAMILIES

_RARE_SHARE = 0.2  # of the rows of the class that it resembles
_STRAY_ROWS, _STRAY_SHARE = 2, 0.02  # of a class that resembles none
_RESEMBLANCE = 0.8
_MOST_COLUMNS = 5_000  # A wider or a sparse table is no table that people look through.
_MOST_LINES = 6  # for one kind of doubt
_ROWS_PAST_CHANCE = 20
_LARGEST_LOG = 23  # of the world's population
_AMOUNT = r"[$€£]? ?-?[\d.,]+ ?[%$€£]?"


def data_warnings(tables: LabeledTables) -> Iterator[str]:
    """Doubtful columns, levels and classes. Needs a table."""
    frames = [table.used for table in tables.tables]
    targets = tables.targets
    has_classes = tables.model.classes is not None
    doubted: dict[str, list[str]] = {}
    codes: dict[str, list[str]] = {}
    for name, parts in _numeric_columns(frames):
        if doubt := _numeric_doubt(name, parts, targets, has_classes, len(frames[0].features)):
            doubted.setdefault(doubt, []).append(name)
        elif code := _missing_code(np.concatenate(parts)):
            codes.setdefault(code, []).append(name)
    for at, category in enumerate(tables.categories):
        if doubt := _category_doubt(category, [each.categories[at] for each in frames], targets):
            doubted.setdefault(doubt, []).append(category.name)
    labels = [c for c in tables.model.classes or () if isinstance(c, int | float)]
    if code := _missing_code(np.array(labels, float) if has_classes else targets):
        codes.setdefault(code, []).append(tables.options.label)
    if not tables.options.columns and possible_marks(tables.options.label):
        yield "the header's names are numbers; if its row is data, give --columns NAME ..."
    for doubt, names in doubted.items():
        for name in names[:_MOST_LINES]:
            yield f"{name!r} {doubt}; {flag_text('ignore', name)} leaves it out"
        if rest := [repr(name) for name in names[_MOST_LINES:]]:
            yield f"the same holds for {listed(rest, most=6)}"
    for code, names in codes.items():
        flag, columns = flag_text("missing_values", code), listed([repr(n) for n in names], most=6)
        yield f"{code} in {columns} may stand for a gap; if so in every column, give {flag}"
    for category in tables.categories:
        for rare, usual in itertools.islice(look_alikes(category.spellings), _MOST_LINES):
            yield f"{category.name!r} has the level {rare.text!r} beside {usual.text!r}"
    if (offset := tables.options.offset) and _is_exposure(tables):
        yield f"the offset {offset!r} is added as it is; if it is an exposure, give its logarithm"
    if has_classes:
        yield from _odd_classes(tables)
        yield from _dropped_classes(tables)


def _is_exposure(tables: LabeledTables) -> bool:
    """Whether a count's offsets look like amounts of time, and not like their logarithms."""
    offsets = np.concatenate([np.asarray(table.used.offsets) for table in tables.tables])
    return tables.model.loss == "poisson" and bool(
        offsets.min() > 0 and offsets.max() > _LARGEST_LOG
    )


def _numeric_columns(frames: Sequence[Frame]) -> Iterator[tuple[str, list[Floats]]]:
    """Each column's values at each site. Of a wide table, only those that may be ids or dates."""
    first = frames[0]
    names: Sequence[str] = first.features
    if is_sparse(first.rows) or len(names) > _MOST_COLUMNS:
        columns, values = row_entries(first.rows, 0)
        dates = columns[(values >= 19000101) & (values <= 21001231)]
        named = filter(is_named_like_an_id, () if first.span else names)
        names = sorted({*(names[at] for at in dates), *named})[:_MOST_LINES]
    places = [{name_key(name): at for at, name in enumerate(f.features)} for f in frames if names]
    for name in names:
        at = [[of[name_key(name)]] for of in places]
        yield name, [dense(f.rows[:, each])[:, 0] for f, each in zip(frames, at, strict=True)]


def _numeric_doubt(
    name: str, parts: list[Floats], targets: Floats, has_classes: bool, width: int
) -> str | None:
    column = np.concatenate(parts)
    values, targets = column[~np.isnan(column)], targets[~np.isnan(column)]
    distinct = np.unique(values)
    if _counts_rows(parts):
        return "counts the rows"
    if is_named_like_an_id(name) or _holds_dates(distinct[distinct != 0]):
        return "looks like an identifier or a date"
    if len(distinct) <= 1:
        return "is constant"
    if len(values) > 4 + 2 * math.log2(width) and _gives_away(values, targets, has_classes):
        return "alone gives away the label"
    if len(distinct) == len(values) and _may_be_codes(distinct):
        return "is unique in each row, as an identifier is"
    return None


def _counts_rows(parts: list[Floats]) -> bool:
    """Rising by 1 at each site, but for a few rows that have been left out."""
    steps = np.concatenate([np.diff(part) for part in parts])
    is_rising = len(steps) > 2 and bool(np.all((steps > 0) & (steps % 1 == 0)))
    return is_rising and bool(np.mean(steps == 1) > 0.5)


def _may_be_codes(distinct: Floats) -> bool:
    """Whole numbers. A few are likely to differ anyway, so those must be long and of one length."""
    lengths = {len(f"{end:.0f}") for end in distinct[[0, -1]]}
    are_alike = len(distinct) > 4 and len(lengths) == 1 and distinct[0] >= 100
    return not np.any(distinct % 1) and (len(distinct) >= _ROWS_PAST_CHANCE or bool(are_alike))


def _holds_dates(column: Floats) -> bool:
    """Such as 20240131."""
    parts = ((column // 10_000, 1900, 2100), (column // 100 % 100, 1, 12), (column % 100, 1, 31))
    return len(column) > 0 and all(
        np.isin(part, range(low, high + 1)).all() for part, low, high in parts
    )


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


def _missing_code(column: Floats) -> str | None:
    """A number such as -9 or 999 that lies far from the others."""
    distinct = np.unique(column[~np.isnan(column)])
    if len(distinct) < 3:
        return None
    low, high = f"{distinct[0]:.15g}", f"{distinct[-1]:.15g}"
    is_only_negative = distinct[0] < 0 <= distinct[1] and np.sum(column == distinct[0]) > 1
    is_apart = distinct[1] >= 0 or distinct[0] < 5 * distinct[1]
    is_scale = distinct[0] == -distinct[-1] == -1
    if not is_scale and (is_only_negative or (is_apart and re.fullmatch(r"-[9.]*[789]", low))):
        return low
    is_code = re.fullmatch(r"9+(\.9+)?|999*[78]", high) and distinct[-1] > 2 * distinct[-2]
    return high if is_code else None


def _category_doubt(category: TextFeature, parts: list[TextColumn], targets: Floats) -> str | None:
    if len(category.levels) == 1:
        return "is constant"
    amounts = [level for level in category.levels if re.fullmatch(_AMOUNT, str(level))]
    if len(amounts) > max(len(category.levels) / 2, 3) and isinstance(category.levels[0], str):
        return "holds numbers among its text, and each is a level of its own"
    keys = np.concatenate([np.array([*map(name_key, p.values)])[p.codes] for p in parts])
    codes = np.unique(keys, return_inverse=True)[1]
    levels, pairs = codes.max() + 1, np.unique(np.column_stack([codes, targets]), axis=0)
    is_telling = len(pairs) == levels and len(keys) >= levels + 6 and np.ptp(targets) > 0
    return "alone gives away the label" if is_telling else None


def _odd_classes(tables: LabeledTables) -> Iterator[str]:
    counts = dict(zip(tables.model.classes or (), tables.class_counts, strict=True))
    for label, count in counts.items():
        key = name_key(str(label))
        common = {name_key(str(c)): c for c, n in counts.items() if count < _RARE_SHARE * n}
        close = difflib.get_close_matches(key, common, 1, _RESEMBLANCE)
        close += [other for other in common if other.startswith(key) or key.startswith(other)]
        if not count:
            if tables.model.loss in FAMILIES:
                yield f"{label!r} has no rows; add some, or take it out of the classes"
        elif close and isinstance(label, str):
            usual = common[close[0]]
            join = flag_text("label_groups", f"{usual}={label}")
            yield f"{label!r} is rare, and may be a slip for {usual!r}; {join} joins them"
        elif count <= min(_STRAY_ROWS, _STRAY_SHARE * sum(counts.values())):
            join = flag_text("label_groups", f"CLASS={label}")
            yield f"{label!r} is rare, and may be a slip; {join} joins it to another class"


def _dropped_classes(tables: LabeledTables) -> Iterator[str]:
    coding, lost = Coding(tables.coding, tables.model.classes), set()
    for table in tables.tables:
        frame = coding.with_labels_grouped(table.frame)
        if (labels := frame.take(~coding.unlabeled(frame)).labels) is not None:
            positions = positions_of(labels.values, tables.model.classes or (), frame.decimal)
            lost |= set(itertools.compress(labels.values, positions == UNLISTED))
    if lost:
        yield f"every row labeled {listed(sorted(map(repr, lost)))} has a gap, so that is no class"
