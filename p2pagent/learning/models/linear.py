"""The objective of a linear model.

The flat weights are a matrix (outputs, features), row by row. An intercept is a last feature that
is always 1, and that l2 leaves out.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats, Integers
from p2pagent.learning.certificate.summary import GradientSummary, HessianSummary
from p2pagent.learning.curvature.dense import Dense
from p2pagent.learning.curvature.form import Curvature, CurvatureForm
from p2pagent.learning.models.design import WeightedGram
from p2pagent.learning.models.linear_problem import LinearProblem
from p2pagent.learning.models.linear_summary import LinearSummarizer
from p2pagent.learning.models.single_precision import Evaluator, evaluator_for
from p2pagent.learning.spectrum import largest_eigenvalue


class LinearObjective:
    is_convex = True

    def __init__(self, problem: LinearProblem) -> None:
        self.layout, self.loss = problem.layout, problem.loss
        self._design = problem.design
        self._factor, self._ridge = problem.factor, problem.ridge
        self.row_count, self._width = problem.design.shape
        self._least_curvature = heuristics.LEAST_CURVATURE * problem.loss.usual_curvature
        self._summarizer = LinearSummarizer(problem)

    def _products(self, w: Floats, batch: Integers | None = None) -> Floats:
        return self._design.times(w.reshape(-1, self._width), batch)

    def scores(self, w: Floats) -> Floats:
        return self.loss.scores(self._products(w))

    @cached_property
    def _evaluator(self) -> Evaluator:
        most_curvature = self._factor * self.loss.usual_curvature
        return evaluator_for(self._design, self._ridge[: self._width] / most_curvature)

    def evaluate(self, w: Floats, batch: Integers | None = None) -> tuple[float, Floats]:
        if batch is None:
            factor, loss = self._factor, self.loss.evaluate
            value, gradient = self._evaluator.evaluate(w.reshape(-1, self._width), loss)
        else:
            factor = self._factor * self.row_count / len(batch)
            value, slopes = self.loss.evaluate(self._products(w, batch), batch)
            gradient = self._design.transposed_times(slopes, batch)
        shrink = self._ridge * w
        return factor * value + float(shrink @ w) / 2, factor * gradient.ravel() + shrink

    def curvature(self, w: Floats) -> Curvature:
        if self.layout.form.width > self._width:
            return self._whole_curvature(self.scores(w))
        return self._block(self._row_curvatures(w), self.layout.form)

    def _row_curvatures(self, w: Floats) -> Floats:
        return self.loss.traces(self.scores(w)) / self.loss.outputs

    def curvature_change(self, before: Floats, after: Floats) -> float:
        move = (after - before).reshape(-1, self._width)
        moves = np.linalg.norm(self._evaluator.design.times(move), axis=1)
        return self.loss.self_concordance * float(np.sqrt(np.mean(moves**2)))

    def _whole_curvature(self, scores: Floats) -> Dense:
        roots = self.hessian_roots(scores)
        least = np.kron(np.eye(self.loss.outputs), self._least_curvature * self._gram)
        hessian = sum((root.T @ root for root in roots), least)
        return Dense(self._factor * hessian + np.diag(self._ridge))

    def hessian_roots(self, scores: Floats) -> Iterator[Floats]:
        """Matrices A, such that the Hessian of the summed loss is Σ AᵀA."""
        return self.loss.hessian_roots(scores, self._design)

    def row_gradients(self, w: Floats) -> Iterator[Floats]:
        return self.loss.row_gradients(self._products(w), self._design)

    def _output_roots(self, w: Floats) -> Iterator[Floats]:
        return self.loss.output_roots(self.scores(w))

    @cached_property
    def _gram(self) -> Floats:
        return WeightedGram(self._design, np.ones(self.row_count)).matrix()

    def output_curvature(self, w: Floats) -> Floats:
        roots = self._output_roots(w)
        least = self._least_curvature * self.row_count * np.eye(self.loss.outputs)
        return np.asarray(self._factor * sum((root.T @ root for root in roots), least))

    def contrast_curvatures(
        self, w: Floats, contrasts: Floats, form: CurvatureForm
    ) -> list[Curvature]:
        if form.width > self._width:
            return [self._whole_curvature(self.scores(w))]
        roots = self._output_roots(w)
        curvatures = np.asarray(sum((contrasts @ root.T) ** 2 for root in roots))
        return [self._block(of_rows, form) for of_rows in curvatures]

    def _block(self, row_curvatures: Floats, form: CurvatureForm) -> Curvature:
        weights = self._factor * (row_curvatures + self._least_curvature)
        gram = WeightedGram(self._evaluator.design, weights)
        return form.of_gram(gram, self._ridge[: self._width])

    def smoothness(self, batch_size: int | None = None) -> float:
        def gram_times(vector: Floats) -> Floats:
            return self._design.transposed_times(curvatures * self._design.times(vector))

        curvatures = self.loss.most_curvatures()
        top = self._factor * largest_eigenvalue(gram_times, self._width)
        start, intercepts = self.layout.start(None), self.layout.unpenalized
        trace = self.hessian_estimate(start, intercepts).trace if batch_size else 0
        return top + float(self._ridge.max()) + trace / (batch_size or 1)

    def summarize(self, w: Floats, coordinates: Integers) -> GradientSummary:
        return self._summarizer.at(w, coordinates)

    def summarize_for_a_sum(self, w: Floats) -> GradientSummary:
        """With the whole Hessian, and nothing that only a maximum over the sites could use."""
        return self._summarizer.at(w, np.arange(len(w)), leverage=False)

    def hessian_estimate(self, w: Floats, coordinates: Integers) -> HessianSummary:
        return self._summarizer.hessian(self.scores(w), coordinates, 0.0)

    def margins(self, direction: Floats) -> Floats:
        return self.loss.margins(self._products(direction))
