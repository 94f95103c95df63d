"""A site's rows with a model's scores, and the sums over them that a validation asks for.

The network's AUC comes from each row's rank among all rows. For that, the sites add up a histogram
of their scores, which knows no outcome. Each then sends one sum of its rows' ranks and outcomes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Annotated

import numpy as np
from pydantic import Field

from p2pagent.arrays import Floats, Integers
from p2pagent.config import Network
from p2pagent.config.names import distinct_keys
from p2pagent.data import Table
from p2pagent.data.gaps import with_gaps_filled
from p2pagent.data.small_cells import has_small_outcome
from p2pagent.data.summaries import USUAL_MIN_COUNT, Numbers, Shared
from p2pagent.jobs.task import family_in, responses_of
from p2pagent.learning.losses.links import logits, softmax
from p2pagent.learning.losses.site_loss import ALL
from p2pagent.learning.models.calibration import Calibration, CalibrationSearch
from p2pagent.limits import LARGEST
from p2pagent.results import Result
from p2pagent.results.model import linear_model
from p2pagent.results.schema import CalibrationPoint

CELLS = 2**13  # of the histogram
DECILES = [tenths / 10 for tenths in range(1, 10)]
_DIGITS = 10  # of a score, so that equal rows tie at all sites
_MOST_LOGARITHM = 200  # of a mean count
_FEWEST_IN_POINT = 10  # rows, in the calibration curve
_SLOPE, _INTERCEPT = 0, 1


class Scale(Shared):
    """Of all sites' scores. The deciles are approximate."""

    mean: float
    spread: float
    deciles: Annotated[list[float], Field(min_length=9, max_length=9)]

    @classmethod
    def of(cls, scores: Numbers) -> "Scale":
        deciles = scores.quantiles(DECILES)
        return cls(mean=scores.mean, spread=scores.deviation or 0.0, deciles=deciles)

    def cells(self, scores: Floats) -> Integers:
        """They are finest where most rows are, and cover any score."""
        width = (self.deciles[-1] - self.deciles[0]) / 2 or self.spread or 1.0
        return np.asarray(np.arctan((scores - self.deciles[4]) / width) / np.pi * CELLS // 1, int)


class SiteScores(Shared):
    """What a site tells of its scored rows. One that cannot take part has only a `note`."""

    note: str = ""
    is_held_out: bool = False
    rows: int = 0
    weight: float = 0.0
    squared_weight: float = 0.0
    mean_target: float = 0.0
    target_variance: float = 0.0
    figures: dict[str, float] = {}
    scores: Numbers | None = None  # if a row has one score
    min_count: int = 1


class Histogram(Shared):
    """The weight of some rows, by their score or by its cell."""

    ties: dict[float, float] = {}
    cells: dict[float, float] = {}

    def plus(self, other: "Histogram", sign: int = 1) -> "Histogram":
        def added(a: dict[float, float], b: dict[float, float]) -> dict[float, float]:
            return a | {key: a.get(key, 0) + sign * weight for key, weight in b.items()}

        return Histogram(ties=added(self.ties, other.ties), cells=added(self.cells, other.cells))


class Calibrator:
    """Both regressions, on the sums of one site or of all."""

    def __init__(self, scale: Scale, *, is_survival: bool) -> None:
        self._spread = scale.spread
        slope = [_SLOPE] if is_survival else [_SLOPE, _INTERCEPT]
        self._searches = {
            "calibration_intercept": CalibrationSearch([] if is_survival else [_INTERCEPT]),
            "calibration_slope": CalibrationSearch(slope if scale.spread else []),
        }

    @property
    def points(self) -> dict[str, list[float]]:
        """Those to sum at. There are none once it has ended."""
        return {name: each.point for name, each in self._searches.items() if each.point}

    def advance(self, sums: dict[str, list[float]]) -> None:
        for name in self.points:
            self._searches[name].advance(sums[name])

    @property
    def figures(self) -> dict[str, float]:
        figures = {}
        if found := self._searches["calibration_intercept"].found:
            figures["calibration_intercept"] = found[_INTERCEPT]
        if found := self._searches["calibration_slope"].found:
            figures["calibration_slope"] = 1 + found[_SLOPE] / self._spread
        return figures


class ScoredRows:
    """`network` is the agreement's, and `model` a result for the table's features."""

    def __init__(
        self,
        network: Network,
        model: Result,
        table: Table,
        min_count: int | None,
        *,
        is_held_out: bool,
    ) -> None:
        family, linear = family_in(network), linear_model(model)
        assert family is not None
        self._family, self._model, self.is_held_out = family, network.model, is_held_out
        self._min_count, self._least = min_count or 1, min_count or USUAL_MIN_COUNT
        means = np.array([(model.imputed_means or {}).get(name, 0.0) for name in table.features])
        places = {key: at for at, key in enumerate(distinct_keys(model.features))}
        weights = linear.weights[:, [places[key] for key in table.keys]]
        scores = with_gaps_filled(table.rows, means) @ weights.T + linear.intercepts
        self._outputs = scores if table.offsets is None else scores + table.offsets[:, None]
        self.scores, self._responses = self._outputs[:, 0], responses_of(table)
        self._targets, self.weights = table.targets, self._responses.row_weights

    def summary(self) -> SiteScores:
        targets, weights = self._targets, self.weights
        if len(targets) < self._least or self._is_small(ALL, self._min_count):
            return SiteScores(note="it has too few rows to tell", is_held_out=self.is_held_out)
        if not abs(self._outputs).max() < (_MOST_LOGARITHM if self._model.has_counts else LARGEST):
            note = "a prediction is far too large; look for codes of gaps among its numbers"
            return SiteScores(note=note, is_held_out=self.is_held_out)
        mean = float(np.average(targets, weights=weights))
        with np.errstate(all="ignore"):
            figures = self._figures()
        return SiteScores(
            is_held_out=self.is_held_out,
            rows=len(targets),
            weight=float(weights.sum()),
            squared_weight=float(weights @ weights),
            mean_target=mean,
            target_variance=float(np.average((targets - mean) ** 2, weights=weights)),
            figures={name: value for name, value in figures.items() if np.isfinite(value)},
            scores=Numbers.of(np.sort(self.scores), self._least) if self._has_one_score else None,
            min_count=self._min_count,
        )

    @property
    def _has_one_score(self) -> bool:
        return not self._family.link.score_per_class

    def _is_small(self, rows: Integers | slice, least: int) -> bool:
        """Whether some outcome is that of too few of these rows."""
        has_classes = self._model.classes is not None
        return has_small_outcome(self._targets[rows], least, has_classes=has_classes)

    def _figures(self) -> dict[str, float]:
        metrics = asdict(self._family.measure(self._outputs, self._responses))
        figures = {metrics.pop("metric"): metrics.pop("value")}
        figures |= {name: value for name, value in metrics.items() if value is not None}
        if self._model.classes is not None:
            figures["brier"] = float(np.average(self._squared_misses(), weights=self.weights))
        if self._has_one_score:
            scale = Scale.of(Numbers.of(np.sort(self.scores), 1))
            calibrator = Calibrator(scale, is_survival=self._model.is_survival)
            while calibrator.points:
                calibrator.advance(self.calibration_sums(scale, calibrator.points))
            figures |= calibrator.figures
        return figures

    def _squared_misses(self) -> Floats:
        chances, targets = softmax(logits(self._outputs)), self._targets
        if self._has_one_score:
            return np.asarray(targets * chances[:, 0] ** 2 + (1 - targets) * chances[:, 1] ** 2)
        return np.asarray(((chances - np.eye(chances.shape[1])[targets.astype(int)]) ** 2).sum(1))

    def calibration_sums(
        self, scale: Scale, points: dict[str, list[float]]
    ) -> dict[str, list[float]]:
        family, responses = self._family, self._responses._replace(offsets=self.scores)
        loss = family.on_rows(family.loss(2), responses, 0.0)
        calibration = Calibration(loss, self.scores, scale.mean, scale.spread)
        with np.errstate(all="ignore"):
            return {name: calibration.sums(point) for name, point in points.items()}

    @property
    def rounded(self) -> Floats:
        return self.scores.round(_DIGITS)

    def means_and_targets(self) -> tuple[Floats, Floats]:
        """What the model expects of each row, and what it has."""
        link = self._family.link
        chances = link.probabilities(self._outputs)
        means = np.asarray(link.predict(self._outputs), float) if chances is None else chances[:, 1]
        return means, self._targets

    def curve(self, scale: Scale) -> dict[int, CalibrationPoint]:
        """By decile. Deciles are joined until none has too few rows, or too few of an outcome."""
        order = np.argsort(self.scores, kind="stable")
        ends = np.searchsorted(self.scores[order], [*scale.deciles, np.inf], side="right")
        kept, both = [0], self.means_and_targets()
        for end in np.unique(ends).tolist():
            sides = order[kept[-1] : end], order[end:]
            if end == len(order) or not any(map(self._is_too_few, sides)):
                kept.append(end)
        points: dict[int, CalibrationPoint] = {}
        for rows in np.split(order, kept[1:-1]):
            weights = self.weights[rows]
            decile = int(np.searchsorted(scale.deciles, np.median(self.scores[rows])))
            predicted, observed = (np.average(v[rows], weights=weights) for v in both)
            point = CalibrationPoint(weight=weights.sum(), predicted=predicted, observed=observed)
            points[decile] = point + points[decile] if decile in points else point
        return points

    def _is_too_few(self, rows: Integers) -> bool:
        return len(rows) < max(self._least, _FEWEST_IN_POINT) or self._is_small(rows, self._least)

    def histogram(self, scale: Scale, *, can_join: bool) -> Histogram:
        """A score that enough rows share is told as it is. Cells below the floor are joined.

        Without a minimum count, the site has a floor only if the AUC `can_join` cells.
        """
        scores, weights = self.rounded, self.weights
        values, at, counts = np.unique(scores, return_inverse=True, return_counts=True)
        least = self._least if can_join else self._min_count
        is_common = counts >= least
        if 0 < counts[~is_common].sum() < least:  # The rest must be enough too.
            is_common[np.where(is_common, counts, len(scores) + 1).argmin()] = False
        ties = zip(values[is_common], np.bincount(at, weights)[is_common], strict=True)
        rest = ~is_common[at]
        cells = joined_cells(scale.cells(scores[rest]), weights[rest], least)
        return Histogram(ties=dict(ties), cells=cells)

    def rank_sums(self, scale: Scale, others: Histogram, share: float) -> dict[str, float]:
        """Σ weight × (outcome − `share`) × rank, and how far the cells can put that off."""
        order = np.argsort(scores := self.rounded)
        own, _ = _weight_below(scores, scores[order], self.weights[order])
        of_ties, _ = _weight_below(scores, *_columns(others.ties))
        of_cells, unsure = _weight_below(scale.cells(scores), *_columns(others.cells))
        parts, ranks = self.weights * (self._targets - share), own + of_ties + of_cells
        return {"sum": float(parts @ ranks), "error": float(abs(parts) @ unsure)}


def joined_cells(cells: Integers, weights: Floats, least: int) -> dict[float, float]:
    """The rows' weight by cell. Cells with too few rows are joined at their middle."""
    _, at, counts = np.unique(cells, return_inverse=True, return_counts=True)
    runs = _runs(counts.tolist(), least)[at]
    totals = np.bincount(runs, weights)
    return dict(zip(np.rint(np.bincount(runs, weights * cells) / totals), totals, strict=True))


def _columns(weights: Mapping[float, float]) -> tuple[Floats, Floats]:
    keys = sorted(weights)
    return np.array(keys), np.array([weights[key] for key in keys])


def _weight_below(
    values: Floats | Integers, ordered: Floats | Integers, weights: Floats
) -> tuple[Floats, Floats]:
    """Equal ones count half. That half comes second."""
    totals = np.append(0, weights.cumsum())
    below, through = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return (totals[below] + totals[through]) / 2, (totals[through] - totals[below]) / 2


def _runs(counts: Sequence[int], least: int) -> Integers:
    """A run's number for each count, so that every run has at least `least`."""
    runs, run, filled = [], 0, 0
    for count in counts:
        runs.append(run)
        run, filled = (run + 1, 0) if filled + count >= least else (run, filled + count)
    return np.array([min(each, max(run - 1, 0)) for each in runs], np.int64)
