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

R may also be √λ times the reach in H's own norm, which does not grow with a column's scale.
"""

import math
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.curvature import Dense
from p2pagent.curvature.dense import JITTER
from p2pagent.learning.evidence import EPSILON, Evidence, EvidenceCode
from p2pagent.learning.objective import Objective
from p2pagent.wire import Quantized, Reader, Writer

MAX_NEWTON_SIZE = 256
MAX_THOROUGH_SIZE = 1024  # Up to here the whole Hessian is worth its bytes, if a run drags on.


@dataclass(frozen=True)
class Finding:
    correction: Quantized | None  # to add to the candidate
    bound: float  # on the distance from the optimum, after the correction
    shortfall: float  # about how many times closer the candidate has to be


class _Hessian:
    """What the evidence of `members` agents proves about H."""

    def __init__(self, evidence: Evidence, covered: Integers, ridge: float, members: int) -> None:
        self._covered, self._ridge, self._trace = covered, ridge, evidence.trace
        self.is_whole = len(covered) == len(evidence.gradient)
        self.block = Dense(evidence.block)
        self.error, self.floor, self.reach = 0.0, ridge, 0.0  # ε, λ and R
        if not len(covered):
            return
        inverse = self.block.inverse_factor
        # Each hop adds jitter in order to factor the block.
        amplification = float(np.sum((inverse * self.block.scales) ** 2))
        self.error = evidence.block_error + (2 * members + 2) * JITTER * amplification
        self.floor = least = max(0.0, 1 - self.error) / float(np.linalg.norm(inverse, 2)) ** 2
        if least > 0 and not self.is_whole:
            self.floor = least * ridge / (ridge + least + evidence.trace)
        self.reach = evidence.reach
        if self.floor > 0:
            white = evidence.white_reach * math.sqrt(self.floor) / (1 - self.error)
            self.reach = min(evidence.reach, white)

    def dual_norm(self, vector: Floats, *, any_signs: bool = False) -> float:
        """An upper bound on ‖vector‖_{H⁻¹}. It needs a floor above zero."""
        inside = 0.0
        if len(self._covered):
            inverse = abs(self.block.inverse_factor) if any_signs else self.block.inverse_factor
            inside = _norm(inverse @ vector[self._covered]) / math.sqrt(1 - self.error)
        if self.is_whole:
            return inside
        rest = _norm(np.delete(vector, self._covered)) + math.sqrt(self._trace) * inside
        return math.hypot(inside, rest / math.sqrt(self._ridge))


class Judge:
    """Gathers, codes and weighs evidence."""

    def __init__(
        self,
        objective: Objective,
        tolerance: float,
        l2: float,
        agents: int,
        *,
        share: bool,
        newton_size: int = MAX_NEWTON_SIZE,
    ) -> None:
        self._objective, self.tolerance, self._l2, self._agents = objective, tolerance, l2, agents
        self._share = share and objective.is_known
        self._newton = self._share and objective.size <= newton_size
        self._covered = np.arange(objective.size) if self._newton else objective.unpenalized
        self._code = EvidenceCode(objective.size, len(self._covered), agents)

    @property
    def proves_distance(self) -> bool:
        """Otherwise the bound is on the gradient's norm."""
        return self._objective.is_known or self._l2 > 0

    def thorough(self) -> "Judge | None":
        """One that sums the whole Hessian, if this one does not and could."""
        if self._newton or not self._share or self._objective.size > MAX_THOROUGH_SIZE:
            return None
        settings = self._objective, self.tolerance, self._l2, self._agents
        return Judge(*settings, share=True, newton_size=MAX_THOROUGH_SIZE)

    def gather(self, candidate: Floats) -> Evidence:
        return self._objective.evidence(candidate, self._covered)

    def first_guess(self, w: Floats) -> float:
        """The true distance at which a candidate may pass, going by this agent's rows alone."""
        hessian = self._hessian(self.gather(w), 1)
        distance = self._sufficient(hessian.error, hessian.reach * math.sqrt(self._agents))
        return distance if self._newton else distance / 100

    def propose(self, w: Floats) -> Quantized:
        """Round the weights just finely enough that this alone cannot fail them."""
        evidence = self.gather(w)
        hessian = self._hessian(evidence, 1)
        steepest = evidence.trace + float(np.trace(evidence.block))
        ratio = min(1.0, hessian.floor / steepest) if steepest > 0 else 1e-9
        share = math.sqrt(ratio) if self._newton else ratio
        return Quantized.of(w, self._sufficient(hessian.error, evidence.reach) * share / 4)

    def write(self, writer: Writer, evidence: Evidence, members: int) -> Writer:
        allowance = self.tolerance * self._hessian(evidence, members).floor / members
        return self._code.write(writer, evidence, allowance / (32 * self._objective.size**0.5))

    def read(self, reader: Reader) -> Evidence:
        return self._code.read(reader)

    def weigh(self, candidate: Floats, evidence: Evidence, members: int) -> Finding:
        hessians = [self._hessian(evidence, members)]
        if self._newton and not len(self._objective.unpenalized):  # l2 alone may prove more.
            hessians.append(_Hessian(evidence, self._covered[:0], members * self._l2, members))
        findings = [self._find(evidence, hessian) for hessian in hessians]
        best = min(findings, key=lambda finding: finding.bound)
        bound = best.bound + 4 * EPSILON * _norm(candidate)
        return Finding(best.correction, bound, min(finding.shortfall for finding in findings))

    def _find(self, evidence: Evidence, hessian: _Hessian) -> Finding:
        if not hessian.floor > 0:
            return Finding(None, math.inf, math.inf)
        noise = hessian.dual_norm(evidence.gradient_error, any_signs=True) + evidence.score_error
        slack = noise / math.sqrt(hessian.floor)
        b = hessian.dual_norm(evidence.gradient) / math.sqrt(hessian.floor) + slack
        if not hessian.is_whole:
            shortfall = b / min(self.tolerance, 0.5 / (hessian.reach + 1e-300))
        else:
            shortfall = b / self._sufficient(hessian.error, hessian.reach)
        if not hessian.reach * b < 0.9:
            return Finding(None, math.inf, shortfall)
        change = -math.log1p(-hessian.reach * b)  # R d
        distance = change / hessian.reach if change > 1e-12 else b
        if not hessian.is_whole:
            return Finding(None, distance, shortfall)
        step = -hessian.block.solve(evidence.gradient)
        correction = Quantized.of(step, self.tolerance / (16 * math.sqrt(len(step))))
        growth = math.expm1(change) / change if change > 1e-12 else 1
        contraction = (1 + hessian.error) * growth - 1
        bound = contraction * distance + slack + _norm(correction.values - step)
        return Finding(correction if bound < distance else None, min(bound, distance), shortfall)

    def _hessian(self, evidence: Evidence, members: int) -> _Hessian:
        ridge = members * self._l2 if self.proves_distance else 1.0
        return _Hessian(evidence, self._covered, ridge, members)

    def _sufficient(self, error: float, reach: float) -> float:
        """About the largest b that passes."""
        error = max(error, 3 * self._code.hop_error)
        root = math.sqrt(error**2 + 2 * reach * self.tolerance)
        passing = 2 * self.tolerance / (error + root) if self._newton else self.tolerance
        return min(passing, 0.5 / (reach + 1e-300))


def _norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))
