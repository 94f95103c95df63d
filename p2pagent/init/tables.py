"""Reading the user's tables as the agents will, and choosing how to code them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pagent.arrays import Booleans, Floats
from p2pagent.config import CodingSettings, Label
from p2pagent.config.loading import parse_coding
from p2pagent.config.names import name_key
from p2pagent.data import Columns, Frame, Source, exact_number, read_frame
from p2pagent.data.coding import Coding
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.header import NoHeaderError
from p2pagent.data.labels import UNLISTED, check_range, positions_of, targets_of
from p2pagent.data.source import Origin
from p2pagent.errors import InputError
from p2pagent.init import splitting
from p2pagent.init.categories import TextFeature, text_features
from p2pagent.init.column_names import with_names_for_numbers, with_numbered_columns
from p2pagent.init.faults import raise_all
from p2pagent.init.gap_policy import GapCounts, SiteGaps
from p2pagent.init.inference import ModelChoice, check_flags, infer_model, stated_model
from p2pagent.init.options import InitOptions
from p2pagent.init.site_frames import read_alike, site_names
from p2pagent.init.spellings import distinct, spellings_of, typed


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
    model, settings = stated_model(options), _stated_coding(options)
    if model is None and not options.sources:
        raise InputError(
            "give the table with --data FILE; or, if it is elsewhere, its labels with "
            "--classes A B, or --loss squared"
        )
    coding = Coding(settings, model.classes if model else ())
    columns = replace(
        coding.columns(options.label),
        group=options.split_by,
        ignore=tuple(options.ignore),
        keeps_gaps=True,
    )
    sources, columns, frames = _read_with_categories(options, columns)
    classes = model.classes if model else _two_labels(sources, frames, settings)
    coding = Coding(settings, classes)
    gaps = _count_gaps(options, coding, sources, frames)
    origin = Origin(sources[0].path if len(sources) == 1 else "the tables")
    settings = settings.model_copy(update={"missing": gaps.choose(origin, options.missing)})

    coding = Coding(settings, classes)
    prepared = list(map(coding.prepared, sources, frames))
    kept = list(map(coding.trainable, sources, prepared))
    for source, rows in zip(sources, kept, strict=True):
        if options.weight and not rows.any():
            raise source.error("no usable row has a weight above 0; check --weight")
    used = list(map(Frame.take, prepared, kept))
    categories = text_features(sources, used, columns.gaps)
    scorable = [f.take(coding.usable(s, f)) for s, f in zip(sources, frames, strict=True)]
    others = text_features(sources, scorable, columns.gaps) if options.l2 != 0 else categories
    settings = settings.model_copy(update={"categories": _levels(categories, others)})
    if model is None:
        model = infer_model(options.loss, list(zip(sources, used, strict=True)))
        if model.classes is None:
            frames = [read_frame(each, replace(columns, numeric_label=True)) for each in sources]
            used = list(map(Frame.take, map(coding.prepared, sources, frames), kept))
    check_flags(options, model)
    tables = []
    for source, frame, rows, part in zip(sources, frames, kept, used, strict=True):
        Coding(settings, model.classes).encode(source, part)
        targets = targets_of(source, part, model.classes or ())
        check_range(source, part, targets, model.loss)
        tables.append(LabeledTable(source, frame, rows, part, targets))
    return LabeledTables(options, model, settings, gaps, categories, tables)


def _stated_coding(options: InitOptions) -> CodingSettings:
    groups: dict[str, list[str]] = {}
    for word in options.label_groups:
        name, equals, labels = word.partition("=")
        if word.startswith(("<=", ">=")):  # The sign is part of a name such as <=50K.
            name, equals, labels = word[2:].partition("=")
            name = word[:2] + name
        if not (name and equals and all(labels.split(","))):
            raise InputError(
                f"--label-groups: {word!r} is no CLASS=LABEL,LABEL; write one such as ill=1,2,3"
            )
        groups.setdefault(name, []).extend(labels.split(","))
    keys = {
        "columns": options.columns or None,
        "missing": options.missing or "refuse",
        "missing_values": list(dict.fromkeys(options.missing_values)),
        "weight": options.weight,
        "offset": options.offset,
        "site_effect": options.site_effect,
        "label_groups": {
            name: typed(labels, [exact_number(label, ".") for label in labels])
            for name, labels in groups.items()
        },
    }
    return parse_coding(keys)


def _read_with_categories(
    options: InitOptions, columns: Columns
) -> tuple[list[Source], Columns, list[Frame]]:
    """A first pass finds the columns with text, and if there are any, a second reads them."""
    if options.categorical and not options.sources:
        raise InputError(
            "--categorical finds the levels in the tables; give them with --data, or list the "
            "levels under [data.categories] yourself"
        )
    others = set(map(name_key, [*columns.expected, *columns.ignore]))
    given = {name_key(name): name for name in options.categorical if name_key(name) not in others}
    columns = replace(columns, categories=tuple(given.values()))
    sources, frames = read_alike(options.sources, replace(columns, finds_text=True))
    found = {name_key(name): name for frame in frames for name in frame.with_text}
    if found:
        columns = replace(columns, categories=(*found.values(), *given.values()))
        frames = [read_frame(source, columns) for source in sources]
    features = text_features(sources, frames, columns.gaps)[: len(found)]
    raise_all([fault for feature in features for fault in feature.faults()])
    return sources, columns, frames


def _count_gaps(
    options: InitOptions, coding: Coding, sources: Sequence[Source], frames: Sequence[Frame]
) -> GapCounts:
    sites = dict(zip(site_names([each.path for each in sources]), frames, strict=True))
    if options.split_by:
        parts = splitting.by_group(sources[0], frames[0]).items()
        every = np.arange(len(frames[0].row_numbers))
        sites = {name: frames[0].take(np.isin(every, part)) for name, part in parts}
    counts = {
        name: SiteGaps.of(coding, coding.with_labels_grouped(frame), frames[0].names)
        for name, frame in sites.items()
    }
    return GapCounts(options.label, counts)


def _two_labels(
    sources: Sequence[Source], frames: Sequence[Frame], settings: CodingSettings
) -> list[Label]:
    """The labels, if there are only two. Then neither is a gap, though 0 may be one elsewhere."""
    usual = GapSpellings()
    seen = [
        each
        for source, frame in zip(sources, frames, strict=True)
        if settings.missing_values and frame.labels is not None
        for each in spellings_of(source, frame, frame.labels)
        if not usual.holds(each.text)
    ]
    return labels if len(labels := distinct(seen)) == 2 else []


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
