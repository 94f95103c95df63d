"""A proof of how far a candidate x is from the optimum of F = Σ f_i.

Let g and H be F's gradient and Hessian at x, let λ bound H's eigenvalues from below, and let
b = ‖g‖_{H⁻¹} / √λ. For a quadratic, the distance is at most b. For the other built-in losses, H
changes by a factor of at most exp(R d) over a distance d. Then ⟨g, x − x*⟩ ≥ ‖x − x*‖²_H
(1 − exp(−R d)) / (R d), and so

    d ≤ −log(1 − R b) / R.

Small models sum all of H, to within a factor 1 ± ε. Then the Newton step x − H⁻¹g is closer still,
by the factor (1 + ε)(exp(R d) − 1)/(R d) − 1.

Other models sum only the intercepts' block h, and the trace T of the rest. The Schur complement
of h is at least μ = agents × l2, so

    ‖g‖²_{H⁻¹} ≤ ‖g_h‖²_{h⁻¹} + (‖g_rest‖ + √T ‖g_h‖_{h⁻¹})² / μ
    1/λ ≤ 1/λ_h + (1 + T/λ_h) / μ.

With no intercept that leaves d ≤ ‖g‖ / μ, which holds for any convex loss.
"""

import math
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.curvature import Dense
from p2pagent.curvature.dense import JITTER
from p2pagent.learning.objective import Objective
from p2pagent.wire import Quantized, Reader, Writer
from p2pagent.wire.vectors import exponent_of, level_of, read_exponent

MAX_NEWTON_SIZE = 256
_HESSIAN_ERROR = 2.0**-10  # at one hop of a small network
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Evidence:
    """Sums over some agents at one candidate, with bounds on what rounding did to them."""

    gradient: Floats
    gradient_error: float
    block: Floats
    block_error: float
    trace: float
    reach: float

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            self.gradient + other.gradient,
            self.gradient_error + other.gradient_error,
            self.block + other.block,
            max(self.block_error, other.block_error),
            self.trace + other.trace,
            max(self.reach, other.reach),
        )


@dataclass(frozen=True)
class Finding:
    correction: Quantized | None  # to add to the candidate
    bound: float  # on the distance from the optimum, after the correction
    shortfall: float  # about how many times closer the candidate has to be


class Judge:
    """Gathers, codes and weighs evidence."""

    def __init__(
        self, objective: Objective, tolerance: float, l2: float, agents: int, *, share: bool
    ) -> None:
        self._objective, self.tolerance, self._l2, self._agents = objective, tolerance, l2, agents
        self._newton = share and objective.is_known and objective.size <= MAX_NEWTON_SIZE
        self._covered: Integers = (
            np.arange(objective.size) if self._newton else objective.unpenalized
        )
        self._hop_error = _HESSIAN_ERROR / max(1, agents / 16)

    @property
    def proves_distance(self) -> bool:
        """Otherwise the bound is on the gradient's norm."""
        return self._objective.is_known or self._l2 > 0

    def gather(self, candidate: Floats) -> Evidence:
        gradient = self._objective.evaluate(candidate)[1]
        bend = self._objective.bend(candidate, self._covered)
        rounding = 4 * _EPSILON * float(np.linalg.norm(gradient))
        return Evidence(gradient, rounding, bend.block, 0.0, float(bend.trace), bend.reach)

    def first_guess(self, w: Floats) -> float:
        """The true distance at which a candidate may pass, going by this agent's rows alone."""
        distance = self._sufficient_distance(self.gather(w))
        return distance if self._newton else distance / 100

    def _sufficient_distance(self, evidence: Evidence) -> float:
        """About the largest b that passes."""
        if not self._newton:
            return min(self.tolerance, 0.5 / (evidence.reach + 1e-300))
        error = max(evidence.block_error, 3 * self._hop_error)
        root = math.sqrt(error**2 + 2 * evidence.reach * self.tolerance)
        return min(2 * self.tolerance / (error + root), 0.5 / (evidence.reach + 1e-300))

    def propose(self, w: Floats) -> Quantized:
        """Round the weights just finely enough that this alone cannot fail them."""
        evidence = self.gather(w)
        steepest = evidence.trace + float(np.trace(evidence.block))
        ratio = min(1.0, self._floor(evidence, 1) / steepest) if steepest > 0 else 1e-9
        share = math.sqrt(ratio) if self._newton else ratio
        return Quantized.of(w, self._sufficient_distance(evidence) * share / 4)

    def write(self, writer: Writer, evidence: Evidence, members: int) -> Writer:
        allowance = self.tolerance * self._floor(evidence, members) / members
        gradient = Quantized.of(evidence.gradient, allowance / (8 * self._objective.size**0.5))
        error = evidence.gradient_error + float(np.linalg.norm(gradient.values - evidence.gradient))
        gradient.write(writer)
        block_error = evidence.block_error
        if len(self._covered):
            exact = Dense(evidence.block)
            coded = bytes(exact.write(Writer(), self._hop_error))
            ratios = Dense.read(Reader(coded), len(self._covered)).ratios(exact)
            block_error += (1 + block_error) * float(np.abs(ratios - 1).max())
            writer.raw(coded)
        for value in (error, block_error, evidence.trace, evidence.reach):
            writer.signed(exponent_above(value))
        return writer

    def read(self, reader: Reader) -> Evidence:
        gradient = Quantized.read(reader, self._objective.size).values
        width = len(self._covered)
        block = Dense.read(reader, width).matrix if width else np.zeros((0, 0))
        error, block_error, trace, reach = (level_of(read_exponent(reader)) for _ in range(4))
        return Evidence(gradient, error, block, block_error, trace, reach)

    def weigh(self, candidate: Floats, evidence: Evidence, members: int) -> Finding:
        rounding = 4 * _EPSILON * float(np.linalg.norm(candidate))
        ridge, bound, shortfall = self._ridge(members), math.inf, math.inf
        if ridge > 0 and not len(self._objective.unpenalized):
            bound = (float(np.linalg.norm(evidence.gradient)) + evidence.gradient_error) / ridge
            shortfall = bound / self.tolerance
        plain = Finding(None, bound + rounding, shortfall)
        floor = self._floor(evidence, members)
        if not len(self._covered) or floor <= 0:
            return plain
        block, error = Dense(evidence.block), self._block_error(evidence, members)
        slack = evidence.gradient_error / floor
        b = self._dual_norm(evidence, block, error, ridge) / math.sqrt(floor) + slack
        shortfall = min(shortfall, b / self._sufficient_distance(evidence))
        if not evidence.reach * b < 0.9:
            return Finding(None, plain.bound, shortfall)
        change = -math.log1p(-evidence.reach * b)  # R d
        distance = change / evidence.reach if change > 1e-12 else b
        plain = Finding(None, min(bound, distance) + rounding, shortfall)
        if not self._newton:
            return plain
        step = -block.solve(evidence.gradient)
        correction = Quantized.of(step, self.tolerance / (16 * math.sqrt(len(step))))
        contraction = (1 + error) * (math.expm1(change) / change if change > 1e-12 else 1) - 1
        bound = contraction * distance + slack + float(np.linalg.norm(correction.values - step))
        return Finding(correction, bound + rounding, shortfall) if bound < plain.bound else plain

    def _ridge(self, members: int) -> float:
        return members * self._l2 if self.proves_distance else 1.0

    def _dual_norm(self, evidence: Evidence, block: Dense, error: float, ridge: float) -> float:
        """An upper bound on ‖g‖_{H⁻¹}."""
        white = block.inverse_factor @ evidence.gradient[self._covered]
        inside = float(np.linalg.norm(white)) / math.sqrt(1 - error)
        if len(self._covered) == self._objective.size:
            return inside
        rest = float(np.linalg.norm(np.delete(evidence.gradient, self._covered)))
        return math.hypot(inside, (rest + math.sqrt(evidence.trace) * inside) / math.sqrt(ridge))

    def _block_error(self, evidence: Evidence, members: int) -> float:
        """Coding, and the jitter that each hop adds in order to factor the block."""
        block = Dense(evidence.block)
        amplification = float(np.sum((block.inverse_factor * block.scales) ** 2))
        return evidence.block_error + (2 * members + 2) * JITTER * amplification

    def _floor(self, evidence: Evidence, members: int) -> float:
        """λ. It is zero where nothing is known."""
        ridge = self._ridge(members)
        if not len(self._covered):
            return ridge
        inverse_norm = float(np.linalg.norm(Dense(evidence.block).inverse_factor, 2))
        least = max(0.0, 1 - self._block_error(evidence, members)) / inverse_norm**2
        if len(self._covered) == self._objective.size:
            return least
        return least * ridge / (ridge + least + evidence.trace) if least and ridge else 0.0


def exponent_above(value: float) -> int:
    """The exponent of a level that is at least `value`."""
    exponent = exponent_of(min(value, 1e100))
    return exponent + (level_of(exponent) < value)
