"""A model's totals and its validation, for all sites together, from masked sums."""

import math

import numpy as np

from p2pagent.config.schema import ModelSettings
from p2pagent.data import Table
from p2pagent.data.summaries import USUAL_MIN_COUNT
from p2pagent.errors import InputError
from p2pagent.limits import FEWEST_SECURE_SITES
from p2pagent.results import Result, Score
from p2pagent.results.schema import CalibrationPoint, SiteTotals, ValidationRow
from p2pagent.secure.agreement import count_sites
from p2pagent.secure.fixed_point import COUNTS, WEIGHTS, WIDE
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
    joined_cells,
)
from p2pagent.study.validation import MEANS, auc_of, joining_deviation

_METRICS = "accuracy", "rmse", "deviance", "concordance"
_HEAVY = 0.004  # of all rows' weight
_Step = tuple[dict[str, list[float]], dict[str, float]]  # the next points, and the figures


async def why_too_few(
    sums: SecureSums, model: ModelSettings, table: Table | None, floor: int
) -> str | None:
    """Whether figures of the sites' tables together would stand for too few sites or rows."""
    targets = np.zeros(0) if table is None else table.targets
    own = [len(targets), *((targets != end).sum() for end in (0, 1))]
    is_telling = targets.any() if model.is_survival else len(targets) > 0
    (sites,) = await count_sites(sums, bool(is_telling))
    if sites < FEWEST_SECURE_SITES:
        return f"fewer than {FEWEST_SECURE_SITES} sites have any{' event' * model.is_survival}"
    rows, *outcomes = await sums.total(len(own), lambda: own, COUNTS)
    is_few = rows < FEWEST_SECURE_SITES * USUAL_MIN_COUNT or rows < floor
    return "they are too few" if is_few or any(0 < n < floor for n in outcomes) else None


async def totals(
    sums: SecureSums, result: Result, test: Table | None, *, with_test: bool
) -> SiteTotals:
    """The figures that are means over the rows."""
    counts = [result.rows_used or 0, result.rows_dropped, result.gaps_filled]
    used, dropped, filled = map(round, await sums.total(3, lambda: counts, COUNTS))
    scores = {"train": await _score(sums, result.train, counts[0])}
    if with_test:
        scores["test"] = await _score(sums, result.test, len(test.targets) if test else 0)
    return SiteTotals(rows_used=used, rows_dropped=dropped, gaps_filled=filled, **scores)


async def _score(sums: SecureSums, own: Score | None, own_rows: int) -> Score | None:
    """None unless enough sites have one."""
    if (await count_sites(sums, own is not None))[0] < FEWEST_SECURE_SITES:
        return None
    parts = [float(own_rows)] + [0.0] * (1 + 2 * len(_METRICS))
    if own:
        weight, at = own.pairs or own.weight or own.rows, 2 + 2 * _METRICS.index(own.metric)
        parts[1] = weight * (own.log_loss or 0)
        parts[at : at + 2] = weight, weight * own.value ** (2 if own.metric == "rmse" else 1)
    rows, log_loss, *rest = (await sums.total(len(parts), lambda: parts)).tolist()
    weight, total, metric = max(zip(rest[::2], rest[1::2], _METRICS, strict=True))
    value = math.sqrt(total / weight) if metric == "rmse" else total / weight
    figures = {"value": value, "log_loss": log_loss / weight or None, "weight": weight}
    return Score.model_validate({"metric": metric, "rows": round(rows), **figures})


async def validate(
    sums: SecureSums, model: ModelSettings, rows: ScoredRows | None, floor: int
) -> tuple[ValidationRow, list[CalibrationPoint], list[str]]:
    """As `study.validation.validate`: the line for all sites, its curve, and any doubts."""
    assert model.spec is not None
    count, share, weight, figures = await _figures(sums, rows.summary() if rows else SiteScores())
    curve, doubts = list[CalibrationPoint](), list[str]()
    if not model.spec.score_per_class:
        scale = await _scale(sums, rows)
        figures |= await _calibration(sums, scale, rows, is_survival=model.is_survival)
        curve = [] if model.is_survival else await _curve(sums, scale, rows, floor)
        if model.classes and 1e-12 < share < 1 - 1e-12:
            parts = await _rank_sums(sums, scale, rows, share, floor)
            pairs = share * (1 - share) * weight**2
            deviation = joining_deviation(sums.sites, count, share)
            figures["auc"], doubts = auc_of(*parts, pairs, floor, deviation)
    return ValidationRow(site="", rows=count, figures=figures), curve, doubts


async def _figures(
    sums: SecureSums, told: SiteScores
) -> tuple[int, float, float, dict[str, float]]:
    """The rows, their mean target and their weight, and the figures that are means."""
    names = *MEANS, "rmse", "concordance"

    def parts() -> list[float]:
        if told.note:
            raise InputError(told.note)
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


async def _curve(
    sums: SecureSums, scale: Scale, rows: ScoredRows | None, floor: int
) -> list[CalibrationPoint]:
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
        if round(count) >= max(floor, USUAL_MIN_COUNT)
    ]


async def _rank_sums(
    sums: SecureSums, scale: Scale, rows: ScoredRows | None, share: float, floor: int
) -> tuple[float, float]:
    """A heavy cell whose scores are all the same is a tie, and so leaves no doubt."""
    scores, weights = (rows.rounded, rows.weights) if rows else np.zeros((2, 0))
    cells, own = scale.cells(scores), np.zeros(CELLS + 1)
    for cell, weight in joined_cells(cells, weights, floor).items():
        own[int(cell) + CELLS // 2] = weight
    pooled = await sums.total(len(own), own.tolist, WEIGHTS)
    total = float(pooled.sum())
    others = {float(at - CELLS // 2): pooled[at] - own[at] for at in np.flatnonzero(pooled)}
    heavy = [at for at in others if pooled[int(at) + CELLS // 2] > _HEAVY * total and floor == 1]
    columns = await pooled_columns(
        sums, len(heavy), lambda: [Column.of(scores[cells == each]) for each in heavy]
    )
    ties = {c.mean: others.pop(at) for at, c in zip(heavy, columns, strict=True) if not c.deviation}
    histogram = Histogram(ties=ties, cells=others)
    parts = rows.rank_sums(scale, histogram, share).values() if rows else [0.0, 0.0]
    excess, error = (await sums.total(2, lambda: parts)).tolist()
    return excess, error
