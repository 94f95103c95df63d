"""A linear model's gradient and Hessian for a convergence check, with a bound on every rounding."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.learning.certificate.hessian_block import HessianBlock
from p2pagent.learning.certificate.summary import GradientSummary, HessianSummary
from p2pagent.learning.double_double import ROUNDOFF, DoubleDouble, sum_error
from p2pagent.learning.losses.rows import RowLoss
from p2pagent.learning.losses.site_loss import curvature_growth
from p2pagent.learning.models.linear_problem import LinearProblem

_ALLOWANCE = 1e-6  # of the Hessian: covers each relative rounding that no cancellation amplifies


class LinearSummarizer:
    def __init__(self, problem: LinearProblem) -> None:
        self.loss, self.layout = problem.loss, problem.layout
        self.basis, self.design = problem.layout.basis, problem.design
        self.factor, self.ridge = problem.factor, problem.ridge

    def at(self, w: Floats, coordinates: Integers, *, leverage: bool = True) -> GradientSummary:
        """The rows' `leverage` tightens the self-concordance, and costs as much as the Hessian."""
        weights, whole = w.reshape(-1, self.basis.width), len(coordinates) == len(w)
        found = self.loss.precise_gradient(self.design, weights, with_drift=whole)
        gradient = found.gradient.ravel()
        if self.factor != 1:  # It is itself rounded, and so is a sum of weights in it.
            gradient = gradient * np.array(self.factor)
            gradient = gradient.widened(2 * ROUNDOFF * abs(gradient.high))
        error = curvature_growth(self.loss.self_concordance, found.drift) + _ALLOWANCE
        hessian = self.hessian(found.scores, coordinates, error, leverage=leverage)
        absent = self.loss.absent_classes() if self.basis.intercept else 0
        energy = 1.01 * self.factor * found.score_error
        return GradientSummary(gradient + self._ridge_gradient(w), hessian, absent, energy)

    def without(self, summary: GradientSummary, slopes: Floats) -> GradientSummary:
        """The summary of a quadratic loss, with Xᵀ slopes moved from the gradient to `row_part`."""
        part = self.design.precise_gradient(
            np.zeros((1, self.basis.width)), lambda _, chunk: DoubleDouble.of(-slopes[chunk])
        )
        energy = float((slopes[:, 0] ** 2 / self.loss.most_curvatures()).sum()) / self.factor
        gradient, row_part = summary.gradient + part.ravel(), 1.01 * energy
        return replace(summary, gradient=gradient, row_part=row_part)

    def _ridge_gradient(self, w: Floats) -> DoubleDouble:
        """l2's gradient. Softmax's rounded contrasts mix the outputs' l2, which adds an error."""
        shrink = self.ridge * w
        sizes = abs(shrink).reshape(-1, self.basis.width).sum(axis=0)
        error = self.basis.ridge_error + 4 * ROUNDOFF + self.layout.contrast_error
        return DoubleDouble.of(shrink, np.tile(error * sizes, self.loss.outputs))

    def hessian(
        self, scores: Floats, coordinates: Integers, error: float, *, leverage: bool = True
    ) -> HessianSummary:
        """The Hessian at these scores, which may be off from the true one by the share `error`."""
        columns = coordinates[: len(coordinates) // self.loss.outputs]
        whole = len(columns) == self.basis.width
        chosen, ridge = None if whole else columns, self.ridge[coordinates]
        block = HessianBlock.diagonal(np.zeros(0))
        if len(columns):
            block = self._block(scores, chosen, ridge, error, precise=False)
            if block.is_nearly_singular:
                block = self._block(scores, chosen, ridge, error, precise=True)
        bound = self.loss.self_concordance * self._longest_row
        if not whole:
            trace = (1 + error) * self._trace(scores, columns)
            coupling = self._coupling(scores, columns, block, trace) if len(columns) else None
            return HessianSummary(block, trace, bound, coupling=coupling)
        if not self.loss.self_concordance:
            return HessianSummary(block, whitened_self_concordance=0.0)
        if not leverage:
            return HessianSummary(block, 0.0, bound)
        # The leverage is in the norm of L Lᵀ, so the network's slack has to hold this factor's.
        whitened = self.loss.self_concordance * self._leverage(block)
        return HessianSummary(replace(block, slack=block.factor_slack), 0.0, bound, whitened)

    def _block(
        self,
        scores: Floats,
        columns: Integers | None,
        ridge: Floats,
        error: float,
        *,
        precise: bool,
    ) -> HessianBlock:
        unscaled = self.loss.hessian_roots(scores, self.design, columns)
        roots = (math.sqrt(self.factor) * root for root in unscaled)
        block = HessianBlock.gram(roots, precise=precise) + HessianBlock.diagonal(ridge)
        # Each column of the roots A is off by a share r of its length. For any t,
        # ‖(A + E) v‖² is within (1 ± t) ‖A v‖² ± (1 + 1/t) ‖E v‖². `error` has room for t.
        rounding, t = (self.loss.outputs + 8) ** 2 * ROUNDOFF, _ALLOWANCE / 2
        further = math.sqrt(self.factor) * self.loss.root_errors(self.design, columns)
        lengths = rounding * block.dense.scales + further
        return block.widened(2 * (1 + error) / t * len(ridge) * lengths**2, error)

    @cached_property
    def _longest_row(self) -> float:
        return math.sqrt(self.design.squared_norms().max())

    def _rest_shares(self, columns: Integers) -> Floats:
        """One over each feature's share of l2, and zero for those in the block."""
        shares = 1 / self.basis.padded(self.basis.ridge, 1)
        shares[columns[columns < len(self.basis.scales)]] = 0
        return shares

    def _trace(self, scores: Floats, columns: Integers) -> float:
        norms = self.design.squared_norms(self._rest_shares(columns))
        return self.factor * float(self.loss.traces(scores) @ norms)

    def _coupling(
        self, scores: Floats, columns: Integers, block: HessianBlock, trace: float
    ) -> HessianBlock:
        """Above BᵀB, for the Hessian B from the block's coordinates to the rest, relative to l2."""
        if not isinstance(loss := self.loss, RowLoss):  # By Cauchy and Schwarz.
            return HessianBlock(trace * block.matrix, trace * block.slack, block.error)
        outputs, (count, _) = self.loss.outputs, self.design.shape
        covered = np.concatenate([rows for _, rows in self.design.chunks(columns)])
        covered = self.loss.weighted(covered)
        scales = self.factor * np.sqrt(self._rest_shares(columns))
        scales[columns] = 0

        def part(output: int) -> Floats:
            weights = loss.loss.hessian_column(scores, output)[:, :, None] * covered[:, None, :]
            return (self.design.transposed_times(weights.reshape(count, -1)) * scales).T

        gram = HessianBlock.gram(map(part, range(outputs)), precise=False)
        # An entry of B is off by at most `relative` × Σ_rows trace × |both entries of the row|.
        # Cauchy and Schwarz bound that by the two columns' sums, and ‖a + b‖² ≤ 1.1 a² + 11 b².
        relative = block.error + sum_error(count + 32 * outputs + 32) * self.design.cancellation
        sums = 2 * (block.matrix.diagonal() + block.slack).reshape(outputs, -1).sum(axis=0)
        slack = 11 * relative**2 * outputs * trace * len(block.slack) * np.tile(sums, outputs)
        return HessianBlock(1.1 * gram.matrix + np.diag(1.1 * gram.slack + slack), 0 * slack)

    def _leverage(self, block: HessianBlock) -> float:
        """How far a row's scores can move, under a move of length 1 in this Hessian's norm."""
        if not block.error < 0.01:
            return math.inf
        root = block.dense.inverse_factor
        if self.loss.outputs > 1:
            root = np.linalg.qr(root.reshape(-1, self.basis.width)).R
        whites = (rows @ root.T for _, rows in self.design.chunks())
        return 1.01 * math.sqrt(max(np.einsum("ij,ij->i", white, white).max() for white in whites))
