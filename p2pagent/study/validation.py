"""The validation of a model, from sums over the sites' scored rows.

each site tells its own figures, and the root joins those that are means
for a model with one score a row:
    take Newton steps on the calibration's two regressions
    add up the calibration curve
    for two classes, add up the histogram of the scores, and then the ranks
"""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field

from p2pagent.comm.all_reduce import Communicator
from p2pagent.config.schema import ModelSettings
from p2pagent.data.summaries import Numbers, Shared
from p2pagent.jobs.record_sum import RecordSum
from p2pagent.results.schema import CalibrationPoint, Validation, ValidationRow
from p2pagent.study.scored_rows import Calibrator, Histogram, Scale, ScoredRows, SiteScores

T = TypeVar("T")

_AUC_ERROR = 0.001
MEANS = "accuracy", "log_loss", "brier", "deviance"
_Sites = dict[str, SiteScores]
_Sums = dict[str, Annotated[list[float], Field(min_length=7, max_length=7)]]
_Curves = dict[str, dict[int, CalibrationPoint]]


class _Overview(Shared):
    sites: _Sites  # without their scores
    scale: Scale | None


class _Step(Shared):
    points: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]]
    figures: dict[str, float] = {}


async def validate(
    comm: Communicator, model: ModelSettings, name: str, own: ScoredRows | str | None
) -> tuple[Validation, list[str]]:
    """With the doubts about it. A relay has no rows, and a site may have a note in their place."""
    assert model.validation is not None
    told = own.summary() if isinstance(own, ScoredRows) else SiteScores(note=own or "")
    overview = await comm.all_reduce(
        RecordSum(_Sites, _Overview, _overview), None if own is None else {name: told}
    )
    scored = {site: each for site, each in overview.sites.items() if not each.note}
    rows = own if name in scored and isinstance(own, ScoredRows) else None
    pooled, curves, doubts = _joined(scored), _Curves(), list(_doubts(overview.sites))
    if scale := overview.scale:
        pooled |= await _calibration(comm, scale, rows, is_survival=model.is_survival)
        if not model.is_survival:
            curves = await _total(comm, _Curves, {name: rows.curve(scale)} if rows else {})
        if model.classes and 0 < _mean(scored, "mean_target") < 1:
            pooled["auc"], of_auc = await _auc(comm, scale, scored, rows)
            doubts += of_auc
    in_all = _row("", SiteScores(rows=sum(each.rows for each in scored.values()), figures=pooled))
    whole: dict[int, CalibrationPoint] = {}
    for site in sorted(curves):
        whole = _added(whole, curves[site])
    lines = ({"": whole} | dict(sorted(curves.items()))).items()
    validation = Validation(
        method=model.validation,
        is_held_out=any(each.is_held_out for each in scored.values()),
        rows=[in_all, *(_row(site, each) for site, each in overview.sites.items())],
        curves={site: [own[at] for at in sorted(own)] for site, own in lines if own},
    )
    return validation, doubts


def _overview(sites: _Sites) -> _Overview:
    """At the root. Rows that a model has trained on do not mix with held-out ones."""
    if any(each.is_held_out for each in sites.values()):
        apart = SiteScores(note="it has no held-out rows")
        sites = {s: each if each.is_held_out or each.note else apart for s, each in sites.items()}
    scores = [each.scores for each in sites.values() if each.scores]
    return _Overview(
        sites={site: sites[site].model_copy(update={"scores": None}) for site in sorted(sites)},
        scale=Scale.of(Numbers.joined(scores)) if scores else None,
    )


def _doubts(sites: _Sites) -> list[str]:
    return [
        f"the validation leaves out {s}, as {each.note}" for s, each in sites.items() if each.note
    ]


def _row(site: str, scores: SiteScores) -> ValidationRow:
    figures = {name: value for name, value in scores.figures.items() if name != "pairs"}
    return ValidationRow(site=site, rows=scores.rows or None, figures=figures, note=scores.note)


def _mean(sites: Mapping[str, SiteScores], value: str | Callable[[SiteScores], float]) -> float:
    values = [getattr(s, value) if isinstance(value, str) else value(s) for s in sites.values()]
    return float(np.average(values, weights=[each.weight for each in sites.values()]))


def _joined(sites: _Sites) -> dict[str, float]:
    """The figures of the pooled rows that follow from the sites' own."""
    own = [each.figures for each in sites.values()]
    weights = [each.weight for each in sites.values()]
    shared = [name for name in (*MEANS, "rmse") if own and all(name in each for each in own)]
    values = {name: np.array([each[name] for each in own]) for name in shared}
    figures = {name: float(np.average(each, weights=weights)) for name, each in values.items()}
    if "rmse" in values:
        error = float(np.average(values["rmse"] ** 2, weights=weights))
        mean = _mean(sites, "mean_target")
        variance = _mean(sites, lambda s: s.target_variance + (s.mean_target - mean) ** 2)
        figures |= {"rmse": math.sqrt(error)} | ({"r2": 1 - error / variance} if variance else {})
    if compared := [(each["concordance"], each["pairs"]) for each in own if "concordance" in each]:
        shares, pairs = np.array(compared).T
        figures["concordance"] = float(np.average(shares, weights=pairs))
    return figures


async def _calibration(
    comm: Communicator, scale: Scale, rows: ScoredRows | None, *, is_survival: bool
) -> dict[str, float]:
    """Only the root's search advances, so rounding cannot set the agents apart."""
    calibrator = Calibrator(scale, is_survival=is_survival)

    def advance(sums: _Sums) -> _Step:
        calibrator.advance(sums)
        return _Step(points=calibrator.points, figures=calibrator.figures)

    def add(a: _Sums, b: _Sums) -> _Sums:
        return (
            a | b | {n: np.clip(np.add(a[n], b[n]), -1e300, 1e300).tolist() for n in a.keys() & b}
        )

    step = _Step(points=calibrator.points)
    while step.points:
        own = rows.calibration_sums(scale, step.points) if rows else {}
        step = await comm.all_reduce(RecordSum(_Sums, _Step, advance, add), own)
    return step.figures


async def _auc(
    comm: Communicator, scale: Scale, sites: _Sites, rows: ScoredRows | None
) -> tuple[float, list[str]]:
    """Mann and Whitney's count of pairs, less half of them all, is the sum of the `rank_sums`."""
    share, weight = _mean(sites, "mean_target"), sum(each.weight for each in sites.values())
    count = weight**2 / sum(each.squared_weight for each in sites.values())
    deviation = joining_deviation(len(sites), count, share)
    can_join, pairs = 6 * deviation < _AUC_ERROR, share * (1 - share) * weight**2
    own = rows.histogram(scale, can_join=can_join) if rows else Histogram()
    pooled = await comm.all_reduce(RecordSum(Histogram, Histogram, _same, Histogram.plus), own)
    own_sums = rows.rank_sums(scale, pooled.plus(own, -1), share) if rows else {}
    sums = await _total(comm, dict[str, float], own_sums)
    floor = max(each.min_count for each in sites.values())
    return auc_of(sums.get("sum", 0), sums.get("error", 0), pairs, floor, deviation)


def joining_deviation(sites: int, rows: float, share: float) -> float:
    """Of the AUC, if joined cells put each rank off by about one row a site, at random."""
    return math.sqrt(sites / (rows**3 * share * (1 - share)))


def auc_of(
    excess: float, error: float, pairs: float, floor: int, deviation: float
) -> tuple[float, list[str]]:
    """From the totals of the `rank_sums`, with any doubt. `floor` is the highest minimum count."""
    auc, off = min(max(0.5 + excess / pairs, 0.0), 1.0), "so the AUC of all sites may be off by"
    if floor > 1 and 2 * floor * deviation > _AUC_ERROR:
        return auc, [f"minimum counts coarsen the ranks, {off} over {_AUC_ERROR}"]
    doubt = f"many scores nearly tie, {off} up to {error / pairs:.2g}"
    return auc, [doubt] * (error > _AUC_ERROR * pairs)


def _same(total: T) -> T:
    return total


async def _total(comm: Communicator, kind: type[dict[T, Any]], own: dict[T, Any]) -> Any:
    return await comm.all_reduce(RecordSum(kind, kind, _same, _added), own)


def _added(a: dict[T, Any], b: dict[T, Any]) -> dict[T, Any]:
    return a | b | {key: a[key] + b[key] for key in a.keys() & b.keys()}
