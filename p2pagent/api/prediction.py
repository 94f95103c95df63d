"""Scoring a table with a saved result."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from p2pagent.api.saved_coding import SavedCoding
from p2pagent.arrays import Booleans, Floats, Integers, Rows, dense, dense_blocks
from p2pagent.data import Frame, Source, read_frame, text_cell
from p2pagent.data.delimited import csv_bytes
from p2pagent.data.labels import check_range, label_numbers, targets_of
from p2pagent.errors import InputError
from p2pagent.learning.losses import metrics
from p2pagent.learning.losses.families import FAMILIES
from p2pagent.learning.losses.site_loss import Responses
from p2pagent.learning.models.own_loss import load_model
from p2pagent.results.model import linear_model
from p2pagent.results.schema import Result, Score


@dataclass(frozen=True)
class Prediction:
    values: Floats | Integers  # numbers, or positions in the result's classes
    probabilities: Floats | None = None  # a column per class
    scores: Floats | None = None  # of a linear model


@dataclass(frozen=True)
class NewRows:
    """A table to score."""

    frame: Frame
    usable: Booleans  # The others have gaps.
    rows: Rows  # the usable ones, with the model's features in its order

    @property
    def offsets(self) -> Floats | None:
        return None if self.frame.offsets is None else self.frame.offsets[self.usable]


def read_rows(saved: SavedCoding, source: Source) -> NewRows:
    frame = saved.read(source, partial(read_frame, source))
    return NewRows(frame, *saved.encode(source, frame))


def rows_of_unseen_levels(result: Result, new: NewRows) -> Integers:
    """The numbers of the rows with a level that no training row had, and so no weight."""
    is_unseen = np.zeros(new.rows.shape[0], bool)
    groups = SavedCoding.of(result).coding.indicator_groups.values() if result.inestimable else ()
    for group in groups:
        causes = np.array([result.inestimable.get(name, "") for name in group])
        levels = dense(new.rows[:, [result.features.index(name) for name in group]])
        is_unseen |= levels[:, causes == "no rows"].any(axis=1)
        is_unseen |= ("reference" in causes) & ~levels.any(axis=1)
    return np.asarray(new.frame.row_numbers[new.usable][is_unseen])


def predict(result: Result, rows: Rows, offsets: Floats | None = None) -> Prediction:
    """The model's predictions. For a user's own loss, this runs the code that the result names."""
    if result.loss not in FAMILIES:
        return _predict_own(result, rows)
    linear = linear_model(result)
    scores = rows @ linear.weights.T + linear.intercepts
    scores = scores if offsets is None else scores + offsets[:, None]
    link = FAMILIES[result.loss].link
    return Prediction(link.predict(scores), link.probabilities(scores), scores)


def _predict_own(result: Result, rows: Rows) -> Prediction:
    model = load_model(result.loss, result.features, result.classes, result.options)
    if not hasattr(model, "predict"):
        raise InputError(f"{result.loss}: the model has no predict(weights, rows); add that method")
    weights, parts = np.array(result.weights), []
    means, scales = np.array(result.feature_means), np.array(result.feature_scales)
    try:
        for block in [rows] if isinstance(rows, np.ndarray) and len(rows) else dense_blocks(rows):
            scaled = block if result.feature_means is None else (block - means) / scales
            parts.append(np.asarray(model.predict(weights, scaled), float).reshape(len(block)))
    except Exception as error:
        raise InputError(
            f"{result.loss}: predict(weights, rows) gave {error!r}; it must return a number a row"
        ) from error
    values = np.concatenate([np.zeros(0), *parts])
    if not result.classes:
        return Prediction(values)
    if not np.isin(values, range(len(result.classes))).all():
        raise InputError(f"{result.loss}: predict(weights, rows) must return positions in classes")
    return Prediction(values.astype(np.int64))


def score(result: Result, source: Source, new: NewRows, prediction: Prediction) -> Score | None:
    """Over the rows that have a label, each counted once. InputError if one cannot be read."""
    takes_more = (result.coding and result.coding.trials) or (
        result.design and result.design.strata
    )
    if new.frame.labels is None or takes_more:  # than a label
        return None
    frame, classes = new.frame.take(new.usable), result.classes
    kept = ~SavedCoding.of(result).coding.unlabeled(frame)
    if not kept.any():
        return None
    frame = frame.take(kept)
    targets = targets_of(source, frame, classes) if classes else label_numbers(source, frame)
    check_range(source, frame, targets, result.loss, result.label)
    with np.errstate(all="ignore"):
        if prediction.scores is not None:
            found = FAMILIES[result.loss].measure(prediction.scores[kept], Responses(targets))
        else:
            measure = metrics.of_classes if classes else metrics.of_numbers
            found = measure(prediction.values[kept].astype(float), Responses(targets))
    return Score.of(found, len(targets), None)


def predictions_csv(result: Result, new: NewRows, prediction: Prediction) -> bytes:
    """A line for each row, which holds only `row` if it cannot be scored.

    That is its number in the table, where empty rows and titles count.
    """
    header = ["row", "prediction"]
    values = prediction.values.tolist()
    if result.classes:
        cells = [text_cell(str(label)) for label in result.classes]
        values = [cells[position] for position in values]
    columns = [values]
    if prediction.probabilities is not None:
        header += [f"probability_{label}" for label in result.classes or ()]
        columns += prediction.probabilities.T.tolist()
    scored, blank = zip(*columns, strict=True), [""] * len(columns)
    places = zip(new.frame.row_numbers.tolist(), new.usable, strict=True)
    lines = ([number, *(next(scored) if usable else blank)] for number, usable in places)
    return csv_bytes([header]) + csv_bytes(lines)
