"""The objective of a wide linear model whose rows are few. curvature/few_rows.py has the theory."""

from dataclasses import replace

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats
from p2pagent.learning.certificate.summary import GradientSummary
from p2pagent.learning.curvature.few_rows import few_rows_rank, leverage_odds
from p2pagent.learning.curvature.form import Curvature
from p2pagent.learning.curvature.low_rank import LowRank
from p2pagent.learning.losses.rows import RowLoss
from p2pagent.learning.models.design import WeightedGram
from p2pagent.learning.models.kernel_preconditioner import KernelPreconditioner, is_affordable
from p2pagent.learning.models.linear import LinearObjective
from p2pagent.learning.models.linear_problem import LinearProblem
from p2pagent.learning.preconditioner import FixedPreconditioner, Preconditioner


def linear_objective(problem: LinearProblem, sites: int) -> LinearObjective:
    """A `FewRowsObjective` if this many sites like this one have few rows, else a plain one."""
    form, (rows, width) = problem.layout.form, problem.design.shape
    ridge, usual = problem.ridge[:width], problem.loss.usual_curvature
    if form.kind is LowRank and isinstance(problem.loss, RowLoss) and ridge[:-1].all():
        gram = WeightedGram(problem.design, np.full(rows, problem.factor * usual))
        if (odds := leverage_odds(gram, ridge, form.rank, rows, sites) / usual) > 0:
            return FewRowsObjective(problem, odds)
    return LinearObjective(problem)


class FewRowsObjective(LinearObjective):
    """A linear objective whose curvature counts each row by one minus its leverage.

    `leverage_odds` is leverage / (1 − leverage), for a row with a curvature of 1.
    """

    def __init__(self, problem: LinearProblem, leverage_odds: float) -> None:
        super().__init__(problem)
        self._leverage_odds = leverage_odds
        self._kernel: KernelPreconditioner | None = None  # the solver's latest
        self._least_curvature /= 1 + leverage_odds * problem.loss.usual_curvature

    def curvature(self, w: Floats) -> Curvature:
        curvatures, form = self._row_curvatures(w), self.layout.form
        shares = 1 / (1 + self._leverage_odds * curvatures)
        rank = few_rows_rank(form.rank, self.row_count)
        return self._block(shares * curvatures, replace(form, rank=rank))

    def preconditioner(self, base: Curvature) -> Preconditioner:
        if not is_affordable(self._design, self.loss.outputs):
            return FixedPreconditioner(base, heuristics.FEW_ROWS_TRIES)
        change = self.curvature_change if self.loss.self_concordance else None
        self._kernel = None  # Its memory is free before the next takes any.
        self._kernel = KernelPreconditioner(base, self._design, self._row_roots, change)
        return self._kernel

    def _row_roots(self, w: Floats) -> Floats:
        """The roots of each row's Hessian in the scores, reduced to one for each output.

        Softmax has one more, which would make the kernel singular.
        """
        roots = np.sqrt(self._factor) * np.stack(list(self._output_roots(w)), axis=1)
        return np.asarray(np.linalg.qr(roots, mode="r")).swapaxes(0, 1)

    def without_row_part(self, summary: GradientSummary, duals: Floats) -> GradientSummary:
        if not (self._kernel and self._kernel.is_exact):
            return summary
        part = self._kernel.row_part(summary.gradient.high - duals)
        return self._summarizer.without(summary, part) if np.isfinite(part).all() else summary
