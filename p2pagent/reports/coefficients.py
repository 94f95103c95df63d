"""A linear result as a table of terms, for a terminal, a CSV file or the page."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm.interface import COMPLETE
from p2pagent.config import CodingSettings
from p2pagent.config.checks import listed
from p2pagent.data import text_cell
from p2pagent.data.coding import Coding
from p2pagent.data.delimited import csv_bytes
from p2pagent.errors import InputError
from p2pagent.learning.losses.families import FAMILIES
from p2pagent.learning.models.assumptions import (
    FEW_CLUSTERS,
    OVERDISPERSION,
    SAMPLING_WEIGHTS,
    THIN_SANDWICH,
)
from p2pagent.monitoring.text_table import aligned, printable
from p2pagent.reports.joint_tests import joint_tests
from p2pagent.reports.scores import pooled_score
from p2pagent.results import Result
from p2pagent.results.model import check_has_model, linear_model
from p2pagent.results.schema import UNVALIDATED

MOST_SHOWN = 40
INTERCEPT = "intercept"

_OBSTACLES = {"collinear", "separation"}
_HALF_WIDTH = NormalDist().inv_cdf(0.975)  # of a 95% interval, in standard errors


@dataclass(frozen=True)
class Term:
    """One coefficient. Where the rows cannot tell it, `note` says why, and it has no figures."""

    name: str
    label: str | None  # its class, where each has coefficients of its own
    is_intercept: bool
    figures: dict[str, float]  # by the CSV's column names
    note: str


class CoefficientTable:
    """The terms of each class in turn, with the intercept first if the model has one."""

    def __init__(self, result: Result) -> None:
        check_has_model(result)
        if result.loss not in FAMILIES:
            raise InputError(
                f"the loss {result.loss!r} is your own, so its weights are no coefficients of "
                "columns; read `weights` in the result, or use `p2pagent predict`"
            )
        self._result, linear, link = result, linear_model(result), FAMILIES[result.loss].link
        self.ratio = link.ratio
        self._labels = [str(each) for each in result.classes or ()] if link.score_per_class else []
        self._errors = _standard_errors(result)
        width = len(result.features)
        self._intercepts = int(linear.intercepts.any() or len(self._errors) > width)
        self._names = [INTERCEPT] * self._intercepts
        self._names += [
            f"{name} (column)" if name == INTERCEPT else name for name in result.features
        ]
        estimates = np.column_stack([linear.intercepts, linear.weights])[:, 1 - self._intercepts :]
        # A reference level has no weight, and is listed only where it is at fault.
        faulty = [name for name in result.inestimable if name not in result.features]
        self._names += faulty
        estimates = np.pad(estimates, [(0, 0), (0, len(faulty))])
        self._errors = np.roll(self._errors, self._intercepts)
        self._notes = self._why_unknown(result.inestimable, [*result.features, *faulty])
        estimates[:, list(self._notes)] = np.nan
        self._estimates = estimates.ravel()

    def _why_unknown(self, causes: Mapping[str, str], names: Sequence[str]) -> dict[int, str]:
        """The search for an optimum ends at its first obstacle, so there may be others."""
        notes = {}
        if set(causes.values()) & _OBSTACLES:
            notes = dict.fromkeys(range(len(self._names)), "not determined")
        features = enumerate(names if causes else (), self._intercepts)
        return notes | {at: causes[name] for at, name in features if name in causes}

    def __len__(self) -> int:
        return len(self._estimates)

    @property
    def has_intervals(self) -> bool:
        return len(self._errors) > 0

    def _term(self, at: int) -> Term:
        output, column = divmod(at, len(self._names))
        figures, note = {}, self._notes.get(column, "")
        if not note:
            error = float(self._errors[column]) if self.has_intervals else None
            figures = _figures(float(self._estimates[at]), error, self.ratio)
        label = self._labels[output] if self._labels else None
        return Term(self._names[column], label, column < self._intercepts, figures, note)

    def shown(self) -> list[Term]:
        """All terms, or of a wide model the largest, after any that the rows fail to tell."""
        if len(self) <= MOST_SHOWN:
            return [self._term(at) for at in range(len(self))]
        sizes = np.nan_to_num(abs(self._estimates), nan=-1)
        faults = [at for at, note in self._notes.items() if note in _OBSTACLES]
        sizes[faults] = np.inf
        return [self._term(int(at)) for at in np.argsort(-sizes, kind="stable")[:MOST_SHOWN]]

    def cells(self, term: Term) -> dict[str, str]:
        """A term as people read it, by column title. Every term has the same titles."""

        def shown(key: str, form: str = ".4g") -> str:
            return format(term.figures[key], form) if key in term.figures else ""

        cells = {"term": term.name} | ({"class": term.label or ""} if self._labels else {})
        cells["estimate"] = term.note or shown("estimate", ".5g")
        if self.has_intervals:
            cells |= {"std error": shown("std_error"), "z": shown("z", ".3g")}
            cells["p"] = "<1e-300" if term.figures.get("p", 1) < 1e-300 else shown("p", ".2g")
        prefix = _key(self.ratio) + "_" if self.ratio else ""
        if self.ratio:
            cells[self.ratio] = shown(_key(self.ratio))
        if self.has_intervals:
            ends = shown(f"{prefix}lower"), shown(f"{prefix}upper")
            cells["its 95% interval" if self.ratio else "95% interval"] = " to ".join(
                filter(None, ends)
            )
        return cells

    def text(self) -> str:
        rows = [self.cells(term) for term in self.shown()]
        table = [list(rows[0]), *([printable(cell) for cell in row.values()] for row in rows)]
        lines = aligned(table, 1 + bool(self._labels))
        if len(tests := self.joint_tests()) > 1:
            lines += ["", *aligned([list(map(printable, line)) for line in tests], 1)]
        return "\n".join([*lines, "", *map(printable, [*self.remarks(), *self.warnings()])])

    def joint_tests(self) -> list[list[str]]:
        """A header and its lines."""
        header = ["joint test of", "chi-square", "df", "p"]
        return [header, *(test.cells() for test in joint_tests(self._result))]

    def csv(self) -> bytes:
        keys = list(_figures(0.0, 1.0 if self.has_intervals else None, self.ratio))
        has_class, has_note = bool(self._labels), bool(self._notes)
        # In every line, so that they stay with a term that is copied or filtered.
        cause = [] if self._result.status in COMPLETE else [f"Reason: {self._result.reason}."]
        warning = [text] if (text := " ".join([*self.warnings(), *cause])) else []

        def line(term: Term) -> Sequence[object]:
            label = [text_cell(term.label or "")] * has_class
            figures = (term.figures.get(key, "") for key in keys)
            return [text_cell(term.name), *label, *figures, *[term.note] * has_note, *warning]

        header = ["term", *["class"] * has_class, *keys, *["note"] * has_note]
        header += ["warning"] * len(warning)
        return csv_bytes([header]) + csv_bytes(line(self._term(at)) for at in range(len(self)))

    def remarks(self) -> Iterator[str]:
        """What a reader of the table needs to know."""
        result, coding = self._result, self._result.coding or CodingSettings()
        if len(self) > MOST_SHOWN:
            yield f"The {MOST_SHOWN} largest of {len(self):,} terms; `coefficients --out` has all."
        yield _model_remark(result, coding)
        groups = Coding(coding, result.classes, result.sites).indicator_groups
        if references := [_reference(result, *group) for group in groups.items()]:
            yield f"Reference levels: {listed(references, most=12)}."
        for name, knots in (result.design.knots if result.design else {}).items():
            inner = listed([f"{knot:.6g}" for knot in knots[1:-1]], most=20) or "none"
            yield f"{name} has the inner knots {inner}; its terms mean something only together."
        if result.design and (strata := result.design.strata):
            yield f"Stratified by {listed(strata)}, with Efron's ties."
            yield from _concordances(result)
        if result.study and result.study.l2:
            yield f"A penalty shrinks the estimates (l2 = {result.study.l2:.4g}); l2 = 0 has none."
        if fit := result.inference:
            figures: dict[str, float | None] = {
                "-2 log partial likelihood" if fit.events else "deviance": fit.deviance
            }
            figures = {**figures, "AIC": fit.aic}
            figures |= {} if fit.dispersion == 1 else {"dispersion": fit.dispersion}
            known = (
                f", {name} {value:.7g}" for name, value in figures.items() if value is not None
            )
            events = f", {fit.events:,} events" if fit.events else ""
            yield f"{fit.rows:,} rows{events}{''.join(known)}."
            if fit.robust:
                clusters = f", for {fit.clusters:,} clusters" if fit.clusters else ""
                yield f"The standard errors are robust{clusters}."
            if coding.weight and fit.observations and round(fit.observations) != fit.rows:
                yield (
                    f"By the weights in {coding.weight}, the {fit.rows:,} rows count as "
                    f"{fit.observations:,.0f} observations. The standard errors hold only if "
                    "each row stands for so many that were observed."
                )
            if not self.has_intervals:
                exact = "the model fits these rows exactly"
                cause = "there is one cluster" if fit.clusters == 1 else exact
                yield f"No standard errors, as {cause}."
        elif result.status in COMPLETE and FAMILIES[result.loss].likelihood:
            yield "For standard errors, train with model.standard_errors = true and l2 = 0."

    def warnings(self) -> Iterator[str]:
        """Why the figures may not be those that the reader takes them for."""
        result = self._result
        missing = ", ".join(result.missing)
        if result.reason.startswith(UNVALIDATED):
            yield f"{result.reason[0].upper()}{result.reason[1:]}."
        elif result.status == "partial":
            yield f"The rows of {missing} are not in this model."
        elif result.status not in COMPLETE:
            status = result.status + (f", and ended without {missing}" if missing else "")
            yield f"These are not the optimum's coefficients: the result is {status}."
        if gaps := [f"{count:,} in {name}" for name, count in result.pooled_gaps.items()]:
            yield f"Filled gaps over all sites: {listed(gaps)}."
        if self.has_intervals:
            yield from _doubts(result)
        yield from (f"Check: {doubt}." for doubt in (result.study.doubts if result.study else ()))


def _concordances(result: Result) -> Iterator[str]:
    totals = (result.study.totals or {}).values() if result.study else ()
    train, test = [s.train for s in totals if s.train], [s.test for s in totals if s.test]
    for rows, scores in (("", train), (", on the held-out rows", test)):
        if (value := pooled_score(scores)) is not None:
            yield f"Concordance within the strata{rows}: {value:.4g}."


def _doubts(result: Result) -> Iterator[str]:
    fit, coding = result.inference, result.coding or CodingSettings()
    assert fit is not None
    may_have_gaps = result.agent_count is None  # Earlier releases did not count them.
    if (means := result.imputed_means) and (may_have_gaps or means.keys() & result.pooled_gaps):
        yield "The intervals leave out the uncertainty of the means that fill the gaps."
    if OVERDISPERSION in fit.doubts and (dispersion := fit.pearson_dispersion):
        quasi = 'loss = "quasipoisson", or ' * (not coding.trials)
        offset = f" First check that the offset {coding.offset} is a logarithm." * bool(
            coding.offset
        )
        yield (
            f"Pearson's dispersion is {dispersion:.4g}, far above 1, so the "
            f"standard errors and p-values are too small.{offset} "
            f'Set {quasi}covariance = "robust".'
        )
    if SAMPLING_WEIGHTS in fit.doubts:
        meaning = "inverse variances" if fit.dispersion != 1 else "counts of rows"
        yield (
            f"The weights in {coding.weight} look like sampling weights, which these standard "
            f"errors and p-values do not suit: they take the weights as {meaning}. "
            'Set covariance = "robust".'
        )
    if THIN_SANDWICH in fit.doubts:
        yield (
            "Some robust errors are far below the model's own, as where a term rests on one row "
            "or one cluster. Those are too small."
        )
    if FEW_CLUSTERS in fit.doubts:
        count = f"{fit.clusters} clusters" if fit.clusters else f"{fit.rows} rows"
        yield f"With only {count}, robust standard errors tend to be too small."


def _standard_errors(result: Result) -> Floats:
    """Of the weights, and then of the intercept. Empty if they are unknown."""
    covariance = result.inference.covariance if result.inference else None
    if covariance is None:
        return np.zeros(0)
    size, width = len(covariance), len(result.features)
    is_square = size in (width, width + 1) and all(len(row) == size for row in covariance)
    if not is_square or np.diagonal(covariance).min() < 0 or np.ndim(result.weights) != 1:
        raise InputError(
            f"the covariance in the result of {result.agent} does not fit its {width} features; "
            "train again, and leave the file as it is"
        )
    return np.asarray(np.sqrt(np.diagonal(covariance)))


def _key(title: str) -> str:
    return title.replace(" ", "_")


def _figures(estimate: float, error: float | None, ratio: str | None) -> dict[str, float]:
    figures, ends = {"estimate": estimate}, {}
    if error:
        z, half = estimate / error, _HALF_WIDTH * error
        ends = {"lower": estimate - half, "upper": estimate + half}
        figures |= {"std_error": error, "z": z, "p": math.erfc(abs(z) / math.sqrt(2)), **ends}
    if ratio:
        figures[_key(ratio)] = _exp(estimate)
        figures |= {f"{_key(ratio)}_{side}": _exp(end) for side, end in ends.items()}
    return figures


def _exp(value: float) -> float:
    return math.exp(value) if value < 709 else math.inf


def _model_remark(result: Result, coding: CodingSettings) -> str:
    parts = [f"Loss {result.loss}, label {result.label}"]
    if result.classes and not coding.trials and not FAMILIES[result.loss].link.score_per_class:
        parts.append(f"odds of {result.classes[1]!r} against {result.classes[0]!r}")
    parts += [f"{key} {name}" for key, name in coding.roles.items()]
    if result.study and result.study.subset:
        parts.append(f"rows with {result.study.subset}")
    return f"{', '.join(parts)}."


def _reference(result: Result, first: str, others: Sequence[str]) -> str:
    """A category's first level, or the one that stands in for it where that has no rows."""
    return next((name for name in others if result.inestimable.get(name) == "reference"), first)
