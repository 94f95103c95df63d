"""A model's totals and its validation, for all sites together, from masked sums."""

import math

import numpy as np

from p2pagent.config.schema import ModelSettings
from p2pagent.data.summaries import USUAL_MIN_COUNT
from p2pagent.errors import InputError
from p2pagent.limits import FEWEST_SECURE_SITES
from p2pagent.results import Result, Score
from p2pagent.results.schema import CalibrationPoint, SiteTotals, Validation, ValidationRow
from p2pagent.secure.agreement import check_enough, count_sites
from p2pagent.secure.fixed_point import WEIGHTS, WIDE
from p2pagent.secure.statistics import Column, pooled_columns, quantiles
from p2pagent.secure.sums import SecureSums
from p2pagent.study.scored_rows import (
    CELLS,
    DECILES,
    Calibrator,
    Histogram,
    Scale,
    ScoredRows,
    SiteScores,
)
from p2pagent.study.validation import MEANS, auc_of

_METRICS = "accuracy", "rmse", "deviance", "concordance"
_Step = tuple[dict[str, list[float]], dict[str, float]]  # the next points, and the figures


async def totals(sums: SecureSums, result: Result) -> SiteTotals:
    """The figures that are means over the rows, but not those of too few sites' held-out rows."""
    counts = [result.rows_used or 0, result.rows_dropped, result.gaps_filled]
    *counts, testing = map(round, await sums.total(4, lambda: [*counts, result.test is not None]))
    train = await _score(sums, result.train)
    test = await _score(sums, result.test) if testing >= FEWEST_SECURE_SITES else None
    used, dropped, filled = counts
    return SiteTotals(
        rows_used=used, rows_dropped=dropped, gaps_filled=filled, train=train, test=test
    )


async def _score(sums: SecureSums, own: Score | None) -> Score | None:
    parts = [0.0] * (2 + 2 * len(_METRICS))
    if own:
        weight, at = own.pairs or own.weight or own.rows, 2 + 2 * _METRICS.index(own.metric)
        parts[:2] = own.rows, weight * (own.log_loss or 0)
        parts[at : at + 2] = weight, weight * own.value ** (2 if own.metric == "rmse" else 1)
    rows, log_loss, *rest = (await sums.total(len(parts), lambda: parts)).tolist()
    for metric, weight, total in zip(_METRICS, rest[::2], rest[1::2], strict=True):
        if weight:
            value = math.sqrt(total / weight) if metric == "rmse" else total / weight
            figures = {"value": value, "log_loss": log_loss / weight or None, "weight": weight}
            return Score.model_validate({"metric": metric, "rows": round(rows), **figures})
    return None


async def validate(
    sums: SecureSums, model: ModelSettings, own: ScoredRows | None
) -> tuple[Validation, list[str]]:
    """As `study.validation.validate`, with no line by site."""
    assert model.spec is not None
    (holding,) = await count_sites(sums, bool(own and own.is_held_out))
    if holding:
        check_enough(holding, "held-out rows")
    rows = own if own and own.is_held_out == bool(holding) else None
    told = rows.summary() if rows else SiteScores()
    count, share, weight, figures = await _figures(sums, told)
    curve, doubts = list[CalibrationPoint](), list[str]()
    if not model.spec.score_per_class:
        scale = await _scale(sums, rows)
        figures |= await _calibration(sums, scale, rows, is_survival=model.is_survival)
        curve = [] if model.is_survival else await _curve(sums, scale, rows)
        if model.classes and 1e-12 < share < 1 - 1e-12:
            figures["auc"], doubts = await _auc(sums, scale, rows, share, weight)
    line = ValidationRow(site="", rows=count, figures=figures)
    curves = {"": curve} if curve else {}
    found = Validation(method="pooled", is_held_out=bool(holding), rows=[line], curves=curves)
    return found, doubts


async def _figures(
    sums: SecureSums, told: SiteScores
) -> tuple[int, float, float, dict[str, float]]:
    """The rows, their mean target and their weight, and the figures that are means."""
    names = *MEANS, "rmse", "concordance"

    def parts() -> list[float]:
        if told.note:
            raise InputError(f"the validation failed, as {told.note}")
        values = {**told.figures, "rmse": told.figures.get("rmse", 0) ** 2}
        weights = [
            told.figures.get("pairs", told.weight) * (name in told.figures) for name in names
        ]
        products = (w * values.get(name, 0) for w, name in zip(weights, names, strict=True))
        return [told.rows, told.weight, told.weight * told.mean_target, *weights, *products]

    rows, weight, total, *rest = (await sums.total(3 + 2 * len(names), parts)).tolist()
    pairs = zip(names, rest, rest[len(names) :], strict=False)
    figures, mean = {name: part / whole for name, whole, part in pairs if whole}, total / weight
    if (error := figures.get("rmse")) is not None:
        own = told.weight * (told.target_variance + (told.mean_target - mean) ** 2)
        (squares,) = (await sums.total(1, lambda: [own])).tolist()
        figures["rmse"] = math.sqrt(error)
        figures |= {"r2": 1 - error * weight / squares} if squares else {}
    return round(rows), mean, weight, figures


async def _scale(sums: SecureSums, rows: ScoredRows | None) -> Scale:
    scores = np.sort(rows.scores) if rows else np.zeros(0)
    columns = await pooled_columns(sums, 1, lambda: [Column.of(scores)])
    (deciles,) = await quantiles(sums, columns, [DECILES], [scores], USUAL_MIN_COUNT)
    return Scale(mean=columns[0].mean, spread=columns[0].deviation, deciles=sorted(deciles))


async def _calibration(
    sums: SecureSums, scale: Scale, rows: ScoredRows | None, *, is_survival: bool
) -> dict[str, float]:
    """Only the root's search advances."""
    calibrator = Calibrator(scale, is_survival=is_survival)
    points, figures = calibrator.points, dict[str, float]()

    def parts() -> list[int]:
        own = rows.calibration_sums(scale, points) if rows else dict.fromkeys(points, [0.0] * 7)
        return sums.units(np.clip([own[name] for name in points], -1e70, 1e70).ravel().tolist())

    def advance(totals: list[int]) -> _Step:
        values = np.reshape(list(map(WIDE.value, totals)), (len(points), -1)).tolist()
        calibrator.advance(dict(zip(points, values, strict=True)))
        return calibrator.points, calibrator.figures

    while points:
        points, figures = await sums.gather(7 * len(points), parts, _Step, advance)
    return figures


async def _curve(sums: SecureSums, scale: Scale, rows: ScoredRows | None) -> list[CalibrationPoint]:
    def parts() -> list[float]:
        table = np.zeros((len(DECILES) + 1, 4))
        if rows:
            ones, deciles = np.ones(len(rows.scores)), np.searchsorted(scale.deciles, rows.scores)
            terms = np.stack([ones, *rows.means_and_targets()]) * rows.weights
            np.add.at(table, deciles, np.column_stack([ones, *terms]))
        return list(table.ravel().tolist())

    table = (await sums.total(4 * (len(DECILES) + 1), parts)).reshape(-1, 4).tolist()
    return [
        CalibrationPoint(weight=weight, predicted=predicted / weight, observed=observed / weight)
        for count, weight, predicted, observed in table
        if round(count) >= USUAL_MIN_COUNT
    ]


async def _auc(
    sums: SecureSums, scale: Scale, rows: ScoredRows | None, share: float, weight: float
) -> tuple[float, list[str]]:
    own = np.zeros(CELLS + 1)
    if rows:
        np.add.at(own, scale.cells(rows.scores) + CELLS // 2, rows.weights)
    others = await sums.total(len(own), own.tolist, WEIGHTS) - own
    cells = {float(at - CELLS // 2): others[at] for at in np.flatnonzero(others)}
    parts = rows.rank_sums(scale, Histogram(cells=cells), share).values() if rows else [0.0, 0.0]
    excess, error = (await sums.total(2, lambda: parts)).tolist()
    return auc_of(excess, error, share * (1 - share) * weight**2)
