"""Cox's negative log partial likelihood on one site's strata, with Efron's ties, as R has it.

A row's *risk* is its weight times exp(score). A tie of d events has d terms, each weighted by the
tie's mean weight c. In the l-th, the tie's own rows count by the share f = (d − l) / d:

    loss = Σ_terms c log(Σ_outlasting risk + f Σ_tie risk) − Σ_events weight × score.

So a term's Hessian is c times the covariance of the rows, under chances in proportion to their
risks. A move of at most m in each score changes a chance by a factor of at most exp(2 m). As a
variance is the least mean square about any point, it changes by no more: the self-concordance is 2.

All sums of risks have terms of one sign, so their rounding is relative. The Hessian is a sum of
squares, by Welford's update, and does not cancel either.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.learning.double_double import ROUNDOFF, DoubleDouble, sum_error
from p2pagent.learning.losses.risk_sets import RiskSets, running_sums
from p2pagent.learning.losses.site_loss import (
    ALL,
    PreciseGradient,
    Responses,
    SiteLoss,
    curvature_growth,
)
from p2pagent.learning.models.design import DesignMatrix, row_chunks

_LARGEST_SCORE = 1e8  # A wild step is cut there. The cut counts as drift, and so fails any check.
_UNDERFLOW = 1e-200  # more than it can take from a risk, relative to the total weight


class Cox(SiteLoss):
    """A target is 1 for an event. It takes all rows at once, and no batch."""

    def __init__(self, responses: Responses) -> None:
        super().__init__(responses)
        self._sets = sets = RiskSets(responses)
        self.self_concordance = 2.0 * bool(len(sets.events))
        sizes = np.bincount(sets.ties)
        places = np.arange(len(sets.ties)) - sets.tie_starts[sets.ties]
        self._shares = (sizes[sets.ties] - places) / sizes[sets.ties]  # f
        self._counts = (sets.by_tie(sets.weights[sets.events]) / sizes)[sets.ties]  # c
        # Relative, of anything made from the risks: two running sums, and three over a tie.
        terms = 4 * len(sets.order).bit_length() + 3 * int(sizes.max(initial=0)) + 32
        self._rounding = sum_error(terms)

    def _at(self, scores: Floats) -> "_Risks":
        return _Risks(self._sets, self._shares, self._counts, scores[self._sets.order, 0])

    def _slopes(self, risks: "_Risks") -> Floats:
        return (self._sets.unsorted(risks.expected) - self.weighted(self.targets))[:, None]

    def evaluate(self, products: Floats, at: Integers | slice = ALL) -> tuple[float, Floats]:
        risks = self._at(self.scores(products))
        return risks.loss, self._slopes(risks)

    def traces(self, scores: Floats) -> Floats:
        return self._sets.unsorted(self._at(scores).expected)

    def most_curvatures(self) -> Floats:
        return self.weighted(np.ones(len(self.targets)))

    def output_roots(self, scores: Floats) -> Iterator[Floats]:
        yield np.sqrt(self.traces(scores))[:, None]

    def _sorted_rows(self, design: DesignMatrix, columns: Integers | None = None) -> Floats:
        return np.concatenate([rows for _, rows in design.chunks(columns)])[self._sets.order]

    def hessian_roots(
        self, scores: Floats, design: DesignMatrix, columns: Integers | None = None
    ) -> Iterator[Floats]:
        for root in self._at(scores).roots(self._sorted_rows(design, columns)):
            yield from (root[chunk] for chunk in row_chunks(*root.shape))

    def root_errors(self, design: DesignMatrix, columns: Integers | None) -> Floats:
        """An entry is a factor times a difference of two means, which is off by a share of the
        column's largest value. The factors' squares add up to under twice the events' weight.
        """
        largest = np.max([abs(rows).max(axis=0) for _, rows in design.chunks(columns)], axis=0)
        length = math.sqrt(2 * float(self.weighted(self.targets).sum()))
        return np.asarray(8 * self._rounding * length * largest)

    def precise_gradient(
        self, design: DesignMatrix, weights: Floats, *, with_drift: bool
    ) -> PreciseGradient:
        parts = []

        def keep(products: DoubleDouble, at: slice) -> DoubleDouble:
            parts.append(self._precise_scores(products, at))
            return DoubleDouble.of(np.zeros(products.high.shape))

        design.precise_gradient(weights, keep)
        scores = np.concatenate([part.high for part in parts])
        largest = float(abs(scores).max())
        # Taking the unit off a score rounds it too.
        drift = max(float(part.high_error.max()) for part in parts) + 8 * ROUNDOFF * (largest + 1)
        drift += max(largest - _LARGEST_SCORE, 0)
        expected = self.traces(scores)[:, None]
        share = min(1.01 * (self._rounding + curvature_growth(2.0, drift)), 1e40)
        errors = share * expected + _UNDERFLOW * self.total_weight
        slopes = DoubleDouble.sum_of(expected, -self.weighted(self.targets)[:, None], errors)
        gradient = design.precise_gradient(
            weights, lambda _, at: DoubleDouble(slopes.high[at], slopes.low[at], slopes.error[at])
        )
        return PreciseGradient(gradient, scores, drift, 0.0)

    def margins(self, products: Floats) -> Floats:
        """How far each event is above the highest and the lowest row of its risk set."""
        sets = self._sets
        values, ranks = np.unique(products[sets.order, 0], return_inverse=True)
        ends = np.stack([sets.highest_at_risk(ranks), -sets.highest_at_risk(-ranks)])
        return np.append((values[ranks] - values[ends])[:, sets.events], 0.0)

    def row_gradients(self, products: Floats, design: DesignMatrix) -> Iterator[Floats]:
        """Lin and Wei's score residuals, times the weights."""
        risks = self._at(self.scores(products))
        yield self._sets.unsorted(risks.residuals(self._sorted_rows(design)))


class _Risks:
    """The sums of the risks at some scores. All is in the sorted order.

    Each row has a *unit*, the power of two above the highest exp(score) at risk at its time. So
    nothing overflows, and a change of unit rounds nothing.
    """

    def __init__(self, sets: RiskSets, shares: Floats, counts: Floats, scores: Floats) -> None:
        self._sets, self._shares, self._counts = sets, shares, counts
        scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
        units = sets.highest_at_risk(np.ceil(np.nan_to_num(scores) / math.log(2)).astype(np.int64))
        self._logs = scores - units * math.log(2)
        self._risks = sets.weights * np.exp(self._logs)
        falls = np.clip(-np.diff(units, prepend=0), -2000, 0).astype(np.int32)
        self._carries = np.where(sets.is_first, 0.0, np.ldexp(1.0, falls))
        self._before = self._sums_before(self._risks)
        self._of_ties = sets.by_tie(self._risks[sets.events])
        self._totals = self._by_term(self._before, self._of_ties)
        self._hazards = counts / self._totals  # of each term

    def _sums_before(self, values: Floats) -> Floats:
        """Over the rows before each in its stratum."""
        return np.asarray((np.roll(running_sums(values, self._carries), 1, 0).T * self._carries).T)

    def _by_term(self, before: Floats, of_ties: Floats) -> Floats:
        sets = self._sets
        return np.asarray(
            before[sets.tie_rows][sets.ties] + (of_ties[sets.ties].T * self._shares).T
        )

    def _outlasted(self, of_terms: Floats) -> Floats:
        """For each row, the sum over the terms of the ties that it outlasts."""
        placed = np.zeros((len(self._risks), *of_terms.shape[1:]))
        placed[self._sets.tie_rows] = self._sets.by_tie(of_terms)
        carries = np.roll(self._carries, -1)
        sums = running_sums(placed[::-1], carries[::-1])[::-1]
        return np.asarray((np.roll(sums, -1, 0).T * carries).T)

    def _at_risk(self, of_terms: Floats) -> Floats:
        """The same, with an event's own terms by its share in them."""
        sets, sums = self._sets, self._outlasted(of_terms)
        sums[sets.events] += sets.by_tie((of_terms.T * self._shares).T)[sets.ties]
        return sums

    @property
    def loss(self) -> float:
        events = self._sets.events
        own = self._sets.weights[events] @ self._logs[events]
        return float(self._counts @ np.log(self._totals) - own)

    @cached_property
    def expected(self) -> Floats:
        """The events that the model expects of each row, by its weight."""
        return self._risks * self._at_risk(self._hazards)

    def _weighted_sums(self, rows: Floats) -> tuple[Floats, Floats]:
        """Of risk × row: before each row, and in each tie."""
        weighted = self._risks[:, None] * rows
        return self._sums_before(weighted), self._sets.by_tie(weighted[self._sets.events])

    def roots(self, rows: Floats) -> Iterator[Floats]:
        """The scatter of a term is that of the outlasting rows, of the tie, and between the two."""
        sets, risks, before = self._sets, self._risks, self._before
        sums, of_ties = self._weighted_sums(rows)
        means, tie_means = _over(sums, before[:, None]), _over(of_ties, self._of_ties[:, None])
        gains = risks * _over(before, before + risks)
        yield np.sqrt(gains * self._outlasted(self._hazards))[:, None] * (rows - means)
        hazards = self._hazards * self._shares
        within = risks[sets.events] * sets.by_tie(hazards)[sets.ties]
        yield np.sqrt(within)[:, None] * (rows[sets.events] - tie_means[sets.ties])
        between = before[sets.tie_rows] * self._of_ties * sets.by_tie(hazards / self._totals)
        yield np.sqrt(between)[:, None] * (means[sets.tie_rows] - tie_means)

    def residuals(self, rows: Floats) -> Floats:
        sets = self._sets
        means = self._by_term(*self._weighted_sums(rows)) / self._totals[:, None]
        pulls = self._risks[:, None] * self._at_risk(self._hazards[:, None] * means)
        residuals = self.expected[:, None] * rows - pulls
        usual = (sets.by_tie(means) / np.bincount(sets.ties)[:, None])[sets.ties]
        residuals[sets.events] -= sets.weights[sets.events, None] * (rows[sets.events] - usual)
        return residuals


def _over(values: Floats, divisors: Floats) -> Floats:
    """Zero where the divisor is."""
    return np.asarray(values / np.where(divisors > 0, divisors, np.inf))
