"""The result file. docs/reference/results.md explains each field."""

import math
from dataclasses import asdict
from typing import Final, Literal

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from p2pagent.arrays import Floats
from p2pagent.comm.interface import Status
from p2pagent.comm.traffic import Record, Wire
from p2pagent.config import CodingSettings, Label
from p2pagent.config.data_settings import Design
from p2pagent.jobs.empty_levels import Inestimable
from p2pagent.learning.losses.metrics import Metric, Metrics

FORMAT_VERSION = 2
SUPPRESSED: Final = "suppressed"
UNVALIDATED = "the model is fitted, but not validated at all sites"  # A `reason` may start so.

Suppressed = Literal["suppressed"]
Figure = float | Suppressed | None


class Score(Record):
    """How well the model fits some rows, each counted by its weight."""

    metric: Metric
    value: float
    rows: int
    weight: float | None = None  # of the rows together, if they have weights
    log_loss: float | None = None
    auc: float | None = None
    r2: float | None = None
    pairs: float | None = None  # that a concordance compares

    @model_serializer(mode="wrap")
    def _without_unknown(self, serialize: SerializerFunctionWrapHandler) -> dict[str, object]:
        return {key: value for key, value in serialize(self).items() if value is not None}

    @classmethod
    def of(cls, metrics: Metrics, rows: int, weights: Floats | None) -> "Score | None":
        """None if the main figure is not finite."""
        figures = {
            key: value
            for key, value in asdict(metrics).items()
            if not isinstance(value, float) or math.isfinite(value)
        }
        weight = None if weights is None else float(weights.sum())
        return cls(**figures, rows=rows, weight=weight) if "value" in figures else None


class Inference(Record):
    """What standard errors rest on, over the rows of all the sites in the model."""

    rows: int
    deviance: float
    aic: float | None
    dispersion: float | None
    covariance: list[list[float]] | None  # of `weights`, and then of the intercept if there is one
    pearson_dispersion: float | None = None
    doubts: list[str] = []  # why the standard errors may be wrong
    observations: float | None = None  # that the rows count as, by their weights
    robust: bool = False  # whether the covariance is a sandwich
    clusters: int | None = None
    events: int | None = None  # of a Cox model


class Sample(Record):
    """One point of a run's history: how far the agent was from its final model."""

    seconds: float
    ip_bytes: int  # sent so far
    distance: float


class SiteTotals(Record):
    """What a site tells the others of its rows. None stands for too few to tell."""

    rows_used: int | None
    rows_dropped: int = 0
    gaps_filled: int = 0
    train: Score | None = None
    test: Score | None = None

    @classmethod
    def of(cls, result: "Result", least: int) -> "SiteTotals":
        if 0 < (result.rows_used or 0) < least:
            return cls(rows_used=None)
        scores = {"train": result.train, "test": result.test} if result.status != "failed" else {}
        if result.study and result.study.withholds_test:
            scores.pop("test", None)
        return cls(
            rows_used=result.rows_used,
            rows_dropped=result.rows_dropped,
            gaps_filled=result.gaps_filled,
            **{key: score for key, score in scores.items() if score and score.rows >= least},
        )


class DescriptionRow(Record):
    """A line of description.csv. An empty `group` or `site` means all."""

    variable: str
    level: str = ""
    group: str = ""
    site: str = ""
    n: int | Suppressed
    missing: int | Suppressed | None = None
    mean: Figure = None
    sd: Figure = None
    q1: Figure = None
    median: Figure = None
    q3: Figure = None


class ValidationRow(Record):
    """A line of validation.csv. An empty `site` means all. One that is left out has a `note`."""

    site: str
    rows: int | None
    figures: dict[str, float]
    note: str = ""


class CalibrationPoint(Record):
    """Some rows' weight, and their means."""

    weight: float = Field(gt=0)
    predicted: float
    observed: float

    def __add__(self, other: "CalibrationPoint") -> "CalibrationPoint":
        share = other.weight / (weight := self.weight + other.weight)
        predicted = self.predicted + share * (other.predicted - self.predicted)
        observed = self.observed + share * (other.observed - self.observed)
        return CalibrationPoint(weight=weight, predicted=predicted, observed=observed)


class Validation(Record):
    method: str
    is_held_out: bool
    rows: list[ValidationRow] = Field(min_length=1)  # for all sites, and then for each
    curves: dict[str, list[CalibrationPoint]] = {}  # by site, as the rows are


class StudyRecord(Record):
    """An analysis' place in its study, and the figures that every agent gets."""

    analysis: str
    position: int
    inputs: str  # a hash of its settings and of this agent's table
    derive: dict[str, str] = {}  # this agent's
    subset: str | None = None
    l2: float = 0.0
    withholds_test: bool = False  # Too few of this site's held-out rows have some outcome.
    doubts: list[str] = []
    totals: dict[str, SiteTotals] | None = None  # by site; None until they have been told
    description: list[DescriptionRow] | None = None
    by: str | None = None
    validation: Validation | None = None


class Result(Record):
    """What one agent ends with. The model applies to raw rows, standardized or not."""

    version: int = FORMAT_VERSION
    agent: str
    status: Status
    reason: str
    exit_code: int
    missing: list[str]
    simulated: bool = False
    relay: bool = False  # It has no rows, and no features if it never learned the columns.
    agent_count: int | None = None  # in the network
    run: str | None = None  # None in version 1
    digest: str | None = None  # of the data and preprocessing that the model was checked on

    loss: str
    label: str
    classes: list[Label] | None
    features: list[str]
    weights: list[float] | list[list[float]]
    intercept: float | list[float]
    error_bound: float | None
    inference: Inference | None = None  # if standard errors were asked for
    inestimable: dict[str, Inestimable] = {}  # the features whose weights mean nothing, and why

    # For a user's own loss: what its factory was given, and what was done to the rows first.
    options: dict[str, object] = {}
    feature_means: list[float] | None = None
    feature_scales: list[float] | None = None

    # How a table's cells become the features. A table of plain numbers has no coding.
    coding: CodingSettings | None = None
    imputed_means: dict[str, float] | None = None
    pooled_gaps: dict[str, int] = {}  # the filled gaps of all sites, by feature
    sites: list[str] = []  # the levels of a site effect
    design: Design | None = None  # of a formula, which comes before the coding

    rows_used: int | None = None  # for training; None in version 1
    rows_dropped: int = 0  # for their gaps, or their weight of 0
    gaps_filled: int = 0  # in the training rows
    train: Score | None = None
    test: Score | None = None
    steps: int
    seconds: float  # from the agent's start to its outcome
    training_seconds: float  # from its first step
    waited_seconds: float = 0.0  # of those, in which a step of local SGD waited for a sum
    resumed: bool = False  # from a checkpoint, so `seconds` and `wire` lack an earlier process
    peak_memory_bytes: int | None = None
    bad_frames: int = 0
    wire: Wire
    history: list[Sample] = []
    curves: dict[str, list[tuple[int, float]]] = {}  # what a program logged, as steps and values

    study: StudyRecord | None = None
    # Only in memory: each analysis' result, if this one stands for a whole study.
    analyses: dict[str, "Result"] = Field(default={}, exclude=True)
