"""Choosing the loss and the classes from the labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.config import Label
from p2pagent.config.checks import listed
from p2pagent.config.losses import LOSSES, default_loss
from p2pagent.config.schema import EXTERNAL
from p2pagent.data import Frame, Source, exact_number
from p2pagent.data.column_summary import ColumnSummary
from p2pagent.data.levels import are_genotypes, distinct, typed, with_codes_unless_all_labeled
from p2pagent.data.numerals import possible_marks
from p2pagent.data.site_comparison import other_codes
from p2pagent.data.source import Setting, flag_text, quoted
from p2pagent.errors import InputError
from p2pagent.init.faults import raise_all
from p2pagent.init.missing_codes import likely_gap_classes
from p2pagent.init.options import InitOptions
from p2pagent.init.spellings import (
    Spelling,
    look_alikes,
    rows_with,
    spellings_of,
)
from p2pagent.init.stray_words import stray_words_error
from p2pagent.limits import MAX_COUNT

_MOST_NUMERIC_CLASSES = 20
_MOST_RECODED_CLASSES = 4  # More are likelier to be classes, of which each site holds a few.
_LEAST_SKEW = 0.1


@dataclass(frozen=True)
class ModelChoice:
    """A loss and its classes, with the reason that `init` prints for them."""

    loss: str
    classes: tuple[Label, ...] | None
    reason: str

    @property
    def has_counts(self) -> bool:
        return self.loss in LOSSES and LOSSES[self.loss].has_counts

    @property
    def is_survival(self) -> bool:
        return self.loss in LOSSES and LOSSES[self.loss].is_survival


def label_spellings(sources: Sequence[Source], frames: Sequence[Frame]) -> list[Spelling]:
    seen = [
        each
        for source, frame in zip(sources, frames, strict=True)
        if frame.labels is not None
        for each in spellings_of(source, frame, frame.labels)
    ]
    return with_codes_unless_all_labeled(seen)


def stated_model(options: InitOptions) -> ModelChoice | None:
    """The model that the flags settle, or None if the labels must be looked at."""
    if options.classes:
        values = [exact_number(text, ".") for text in options.classes]
        classes = typed(options.classes, values)
        return ModelChoice(options.loss or default_loss(len(classes)), tuple(classes), "as given")
    spec = LOSSES.get(options.loss or "")
    is_regression = options.loss == EXTERNAL or (spec is not None and not spec.has_classes)
    return ModelChoice(options.loss, None, "as given") if options.loss and is_regression else None


def infer_model(
    options: InitOptions, seen: list[Spelling], sites: Mapping[str, Frame]
) -> ModelChoice:
    """`seen` are the labels of the training rows, and `sites` each site's training rows."""
    loss = options.loss
    if words := [each for each in seen if not possible_marks(each.text)]:
        _refuse_stray_words(seen, words, list(sites.values()))
        _refuse_two_codings(seen, words)
    needs_classes = loss in LOSSES and LOSSES[loss].has_classes
    if not needs_classes and not words:
        if loss is not None:
            return ModelChoice(loss, None, "as given, with numbers as targets")
        if reason := _why_regression(seen):
            return ModelChoice(default_loss(0), None, reason)
    if loss == "logistic":
        _refuse_shares(seen, options.weight)
    _refuse_look_alikes(seen)
    classes = distinct(seen)
    if loss in (None, "logistic"):
        _refuse_other_pairs(options.label, classes, sites)
    if len(classes) == 1:
        raise seen[0].error(
            f"every label is {quoted(classes[0])}; choose another column with --label, "
            "or list the whole network's labels with --classes"
        )
    if len(classes) > max(_MOST_NUMERIC_CLASSES, rows_with(seen) / 2):
        raise seen[0].error(
            f"{len(classes)} different labels are too many for classes; choose another column "
            "with --label, or give --loss squared for numbers"
        )
    reason = "as given" if loss else f"the label has {len(classes)} values"
    return ModelChoice(loss or default_loss(len(classes)), tuple(classes), reason)


def check_flags(options: InitOptions, model: ModelChoice, frames: Sequence[Frame]) -> None:
    """Refuses the flags that a label with many classes rules out."""
    flag = "--offset" if options.offset else "--standard-errors" if options.standard_errors else ""
    if options.exposure and not (model.loss in LOSSES and LOSSES[model.loss].has_counts):
        raise InputError("--exposure is for counts; add --loss poisson, or leave it out")
    if flag and model.loss in LOSSES and len(classes := model.classes or ()) > 2:
        gaps = likely_gap_classes(classes, frames)
        fixes, others = [], [label for label in classes if label not in gaps]
        if gaps:
            as_gaps = flag_text("missing_codes", f"{options.label}={','.join(gaps.values())}")
            fixes.append(f"if {listed(list(map(repr, gaps)))} stands for a gap, give {as_gaps}")
        if len(others) > 2:
            group = flag_text("label_groups", f"other={','.join(map(str, others[1:]))}")
            numbers = ", or give --loss poisson for counts, or --loss squared for amounts"
            which = "group the rest" if gaps else "if none stands for a gap, group them"
            fixes.append(f"{which} into two, such as {group}")
            fixes[-1] += "" if isinstance(classes[0], str) else numbers
        raise InputError(
            f"{flag} is not for a label with {len(classes)} classes; {'; '.join(fixes)}"
        )


def may_be_counts(model: ModelChoice, targets: Floats) -> bool:
    """Whether the labels are whole numbers from 0 up, with a longer tail to the right."""
    if model.classes is not None:
        if not all(isinstance(label, int) for label in model.classes):
            return False
        targets = np.array(model.classes, float)[targets.astype(int)]
    values = np.unique(targets)
    if len(values) < 3 or values[0] < 0 or values[-1] > MAX_COUNT or np.any(values % 1):
        return False
    return bool(np.mean((targets - targets.mean()) ** 3) > _LEAST_SKEW * targets.std() ** 3)


def _refuse_stray_words(seen: list[Spelling], words: list[Spelling], frames: list[Frame]) -> None:
    """A word among numbers must not silently make classes of them all."""
    if 2 * rows_with(words) < rows_with(seen):
        as_classes = Setting("classes", tuple(map(str, distinct(seen))))
        raise stray_words_error(seen, words, frames, as_classes)


def _refuse_shares(seen: list[Spelling], weight: str | None) -> None:
    """To group shares or counts of successes into two classes would lose most of what they say."""
    values = {each.value for each in seen}
    numbers = [value for value in values if value is not None and value >= 0]
    if len(values) == len(numbers) > 2 and (weight or max(numbers) <= 1):
        raise seen[0].error(
            "the logistic loss takes two classes, and these labels look like shares of trials; "
            "give the count of successes as --label, and that of the trials as --trials"
        )


def _refuse_other_pairs(label: str, classes: Sequence[Label], sites: Mapping[str, Frame]) -> None:
    """Two classes, coded 0 and 1 at one site and 1 and 2 at another, must not become three."""
    summaries = {
        site: ColumnSummary.of_levels(frame.labels, classes, frame.decimal)
        for site, frame in sites.items()
        if frame.labels is not None
    }
    is_binary = all(len(each.counts) <= 2 for each in summaries.values())
    if is_binary and len(classes) <= _MOST_RECODED_CLASSES and (found := other_codes(summaries)):
        raise InputError(
            f"the label {quoted(label)} {found}; code the labels alike, or if all of them are "
            "classes, list them with --classes"
        )


def _refuse_two_codings(seen: list[Spelling], words: list[Spelling]) -> None:
    """One site's 0 may well be another's setosa. A single number amid words is just a name."""
    numbers = [each for each in seen if possible_marks(each.text)]
    wordless = {each.source for each in seen} - {each.source for each in words}
    if wordless or len({each.text for each in numbers}) > 1:
        number, word = numbers[0], words[0]
        raise number.error(
            f"the label {quoted(number.text)} is a number, but {word.source.path} has words such "
            f"as {quoted(word.text)}; code the labels alike, or if all of them are classes, list "
            "them with --classes"
        )


def _refuse_look_alikes(seen: list[Spelling]) -> None:
    """A stray period or a hidden character must not split a class in two. A+ and A are two."""
    if are_genotypes(seen):
        raise seen[0].error(
            "some labels differ only in case, by which classes are not told apart; rename them, "
            "or if they are one class, list the classes with --classes"
        )
    faults = []
    for each, usual in {rare.text: (rare, usual) for rare, usual in look_alikes(seen)}.values():
        group = f"{usual.text}={each.text}"
        can_group = each.text.isprintable() and "," not in each.text
        join = f"give {flag_text('label_groups', group)}" if can_group else "write them alike"
        problem = (
            f"the label {quoted(each.text)} is nearly {quoted(usual.text)}; {join}, or if they "
            "differ, list all labels with --classes"
        )
        faults.append(each.error(problem, Setting("label_groups", (group,)) if can_group else None))
    raise_all(faults)


def _why_regression(seen: list[Spelling]) -> str | None:
    values = {each.value for each in seen}
    if None in values:
        return "the label is a number"
    if len(values) <= 2:
        return None
    if any(value and value != value.to_integral_value() for value in values):
        return "the label has fractions"
    if len(values) > min(_MOST_NUMERIC_CLASSES, rows_with(seen) / 2):
        return f"the label takes {len(values)} different numbers"
    return None
