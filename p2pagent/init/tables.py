"""Reading the user's tables as the agents will, and choosing how to code them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p2pagent.arrays import Booleans, Floats
from p2pagent.config import CodingSettings, Label
from p2pagent.config.names import name_key
from p2pagent.data import Columns, Frame, Source, read_frame
from p2pagent.data.coding import Coding
from p2pagent.data.frame import TextColumn
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.header import NoHeaderError
from p2pagent.data.labels import UNLISTED, check_range, positions_of, targets_of
from p2pagent.data.levels import distinct
from p2pagent.data.numerals import is_word
from p2pagent.data.source import Origin
from p2pagent.errors import InputError
from p2pagent.init.categories import TextFeature, text_features
from p2pagent.init.column_names import with_names_for_numbers, with_numbered_columns
from p2pagent.init.faults import raise_all
from p2pagent.init.gap_policy import GapCounts, SiteGaps, lost_classes
from p2pagent.init.inference import (
    ModelChoice,
    check_flags,
    infer_model,
    label_spellings,
    stated_model,
)
from p2pagent.init.options import InitOptions
from p2pagent.init.site_frames import by_site, read_alike
from p2pagent.init.value_labels import LabeledColumn, read_by_number

NA = "NA"  # a gap in text files, but also North America and Namibia


@dataclass(frozen=True)
class LabeledTable:
    """One of the user's tables."""

    source: Source
    frame: Frame  # as it was read
    kept: Booleans  # the rows that training will use
    used: Frame  # those rows, with their labels grouped, and their weights and offsets apart
    targets: Floats  # of those: class positions, or numbers


@dataclass(frozen=True)
class LabeledTables:
    """The user's tables, with the model and the coding that were chosen for them."""

    options: InitOptions  # with names in place of columns' numbers
    model: ModelChoice
    coding: CodingSettings
    gaps: GapCounts
    categories: Sequence[TextFeature]
    tables: Sequence[LabeledTable]
    sites: Mapping[str, Frame]  # all rows, with their labels grouped
    with_value_labels: Sequence[LabeledColumn]  # and yet read by their numbers
    labeled_gaps: Mapping[str, Mapping[float, str]] = field(default_factory=dict)  # by column
    listed: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)  # in the file
    of_response: ModelChoice | None = None  # if that is more than the label, which `model` is for

    @property
    def chosen_model(self) -> ModelChoice:
        return self.of_response or self.model

    @property
    def targets(self) -> Floats:
        return np.concatenate([np.zeros(0), *(each.targets for each in self.tables)])

    @property
    def class_counts(self) -> list[int]:
        counts = np.bincount(self.targets.astype(int), minlength=len(self.model.classes or ()))
        return [int(count) for count in counts]


def read_tables(options: InitOptions) -> LabeledTables:
    try:
        return _read_tables(with_names_for_numbers(options))
    except NoHeaderError as error:
        return read_tables(with_numbered_columns(options, error))


def _read_tables(options: InitOptions) -> LabeledTables:
    model = stated_model(options)
    if model is None and not options.sources and (options.formula or options.keys):
        model = ModelChoice(options.loss or "logistic", None, "the sites agree on its classes")
    if model is None and not options.sources:
        raise InputError(
            "give the table with --data FILE; or, if the tables are elsewhere, the agents with "
            "--keys, the model with --formula, its labels with --classes A B, or --loss squared"
        )
    sources, columns, frames = _read_with_categories(options, model)
    labeled = _with_value_labels(options, by_site(sources, frames), columns.gaps)
    if found := [column for column in labeled if column.missing_codes]:
        for column in found:
            options = options.with_flag(column.as_gaps(list(column.missing_codes)))
        by_column = {column.name: column.missing_codes for column in found}
        return replace(_read_tables(options), labeled_gaps=by_column)
    raise_all([fault for column in labeled for fault in column.faults()])

    settings = options.coding.model_copy(update={"categories": _levels_named_na(options, frames)})
    classes = model.classes if model else _certain_labels(options, sources, frames)
    gaps = _count_gaps(options, Coding(settings, classes), by_site(sources, frames))
    origin = Origin(sources[0].path if len(sources) == 1 else "the tables")
    settings = settings.model_copy(update={"missing": gaps.choose(origin, options.missing)})

    coding = Coding(settings, classes)
    prepared = list(map(coding.prepared, sources, frames))
    kept = list(map(coding.trainable, sources, prepared))
    for source, rows in zip(sources, kept, strict=True):
        if options.weight and not rows.any():
            raise source.error("no usable row has a weight above 0; check --weight")
    used = list(map(Frame.take, prepared, kept))
    categories = others = text_features(sources, used, coding, options.categorical)
    if options.l2 != 0:
        scorable = [f.take(coding.usable(s, f)) for s, f in zip(sources, frames, strict=True)]
        others = text_features(sources, scorable, coding, options.categorical)
    codes = {n: of for n, of in settings.missing_codes.items() if columns.reads(n)}
    update = {"categories": _levels(categories, others), "missing_codes": codes}
    settings = settings.model_copy(update=update)
    if model is None:
        seen, grouped = label_spellings(sources, used), [*map(coding.with_labels_grouped, frames)]
        if len(distinct(seen)) == 1 and (lost := lost_classes(coding, grouped, distinct(seen))):
            raise origin.error(lost)
        model = infer_model(options, seen, by_site(sources, used))
        if model.classes is None:
            frames = [read_frame(each, replace(columns, numeric_label=True)) for each in sources]
            used = list(map(Frame.take, map(coding.prepared, sources, frames), kept))
    check_flags(options, model, used)
    tables = []
    for source, frame, rows, part in zip(sources, frames, kept, used, strict=True):
        Coding(settings, model.classes).encode(source, part)
        targets = targets_of(source, part, model.classes or ())
        check_range(source, part, targets, model.loss, options.label)
        tables.append(LabeledTable(source, frame, rows, part, targets))
    sites = by_site(sources, list(map(coding.with_labels_grouped, frames)))
    return LabeledTables(options, model, settings, gaps, categories, tables, sites, labeled)


def _read_with_categories(
    options: InitOptions, model: ModelChoice | None
) -> tuple[list[Source], Columns, list[Frame]]:
    """A first pass finds the columns with text, and if there are any, a second reads them."""
    if options.categorical and not options.sources:
        raise InputError(
            "--categorical finds the levels in the tables; give them with --data, or list the "
            "levels under [data.categories] yourself"
        )
    coding, chosen = Coding(options.coding, model.classes if model else ()), options.chosen_features
    columns = replace(
        coding.columns(options.label, chosen),
        group=options.split_by,
        ignore=tuple(options.ignore),
        keeps_gaps=True,
    )
    others = {name_key(name) for name in (options.label, options.split_by) if name}
    given = [n for n in options.categorical if columns.reads(n) and name_key(n) not in others]
    columns = _with_categories(columns, given)
    sources, frames = read_alike(options.sources, replace(columns, finds_text=True))
    if found := [name for frame in frames for name in frame.with_text]:
        columns = _with_categories(columns, [*found, *given])
        frames = [read_frame(source, columns) for source in sources]
    features = text_features(sources, frames, coding, given)
    raise_all([fault for each in features if not each.is_given for fault in each.faults(frames)])
    return sources, columns, frames


def _with_categories(columns: Columns, names: Sequence[str]) -> Columns:
    categories = {name_key(name): name for name in names}
    numbers = columns.features and tuple(
        n for n in columns.features if name_key(n) not in categories
    )
    return replace(columns, categories=tuple(categories.values()), features=numbers)


def _with_value_labels(
    options: InitOptions, sites: Mapping[str, Frame], gaps: GapSpellings
) -> list[LabeledColumn]:
    stated = [*options.classes, *itertools.chain(*options.coding.label_groups.values())]
    is_by_number = any(not is_word(str(label)) for label in stated)
    return read_by_number(sites, gaps, options.label if is_by_number else None)


def _count_gaps(options: InitOptions, coding: Coding, sites: Mapping[str, Frame]) -> GapCounts:
    names = next((frame.names for frame in sites.values()), ())
    counts = {
        site: SiteGaps.of(coding, coding.with_labels_grouped(frame), names)
        for site, frame in sites.items()
    }
    return GapCounts(options.label, counts)


def _levels_named_na(options: InitOptions, frames: Sequence[Frame]) -> dict[str, tuple[str]]:
    return {
        category.name: (NA,)
        for frame in frames
        for category in frame.categories
        if _has_na_as_a_value(options, frame, category)
    }


def _has_na_as_a_value(options: InitOptions, frame: Frame, texts: TextColumn) -> bool:
    """In a format that has a type for gaps, NA among other words is a word."""
    stated, key = options.coding.missing_codes.items(), name_key(texts.name)
    codes = [*options.missing_values, *(c for n, of in stated if name_key(n) == key for c in of)]
    has_words = any(is_word(text) and not GapSpellings().holds(text) for text in texts.values)
    return frame.has_nulls and NA in texts.values and NA not in codes and has_words


def _certain_labels(
    options: InitOptions, sources: Sequence[Source], frames: Sequence[Frame]
) -> list[Label]:
    """The labels that are no gaps, though they are spelled like one.

    If there are only two, neither is a gap, though 0 may be one in other columns.
    """
    if any(each.labels and _has_na_as_a_value(options, each, each.labels) for each in frames):
        return [NA]
    own = GapSpellings(by_column=options.coding.missing_codes).of(options.label)
    seen = label_spellings(sources, frames) if options.missing_values else []
    labels = distinct([each for each in seen if not own.holds(each.text)])
    return labels if len(labels) == 2 else []


def _levels(
    trained: Sequence[TextFeature], scorable: Sequence[TextFeature]
) -> dict[str, tuple[Label, ...]]:
    """Those of the training rows, and then any that only rows without a label have."""
    levels = {}
    for category, wider in zip(trained, scorable, strict=True):
        texts = [str(level) for level in wider.levels]
        is_new = positions_of(texts, category.levels, ".") == UNLISTED
        levels[category.name] = (*category.levels, *itertools.compress(wider.levels, is_new))
    return levels
