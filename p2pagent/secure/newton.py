"""Newton's method on masked sums, with the same certificate as any other run.

    sum the columns' moments, and preprocess
    repeat:  sum the gradient, its errors and the Hessian's diagonal, in wide slots
             sum the Hessian, in slots that this diagonal scales
             the root certifies the point, or takes a step
    for standard errors, sum the likelihood

Where a plain check takes the sites' largest value, this takes a sum that is above it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats
from p2pagent.comm.fields import Writer
from p2pagent.config import Network
from p2pagent.errors import InputError
from p2pagent.jobs import outcomes
from p2pagent.jobs.certify.data_faults import DataFaults
from p2pagent.jobs.certify.likelihood import write_likelihood
from p2pagent.jobs.certify.summaries import encode_diagnosis
from p2pagent.jobs.task import LinearTask, Task
from p2pagent.jobs.termination import Reason, Termination
from p2pagent.learning.certificate.certifier import Certifier
from p2pagent.learning.certificate.diagnosis import Diagnosis
from p2pagent.learning.certificate.hessian_block import HessianBlock
from p2pagent.learning.certificate.newton import NewtonSearch, StepSummary
from p2pagent.learning.certificate.summary import GradientSummary, HessianSummary
from p2pagent.learning.double_double import DoubleDouble, power_above
from p2pagent.learning.models.assumptions import AssumptionSums
from p2pagent.learning.models.inference import LikelihoodSums, triangle_of
from p2pagent.learning.models.moments import Moments
from p2pagent.quantized import exponent_above, level_of
from p2pagent.secure.fixed_point import WIDE
from p2pagent.secure.statistics import Column, gram_scales, gram_slack, pooled_columns, pooled_gram
from p2pagent.secure.sums import SecureSums

_MOST_SELF_CONCORDANCE = 2.0  # of any built-in loss
_PROOFS_FOR_ERRORS = 3  # in a row. Standard errors need more than the tolerance.
_ROOM = 1.01  # for the blur and the rounding of a bound


class _Request(NamedTuple):
    """The next point to check, and the step that leads there. Or else how the search has ended."""

    point: list[float]
    step: list[float]
    bound: int | None = None  # as the exponent of a level, at the end
    correction: list[float] | None = None
    diagnosis: str | None = None  # coded, if it has stalled


@dataclass(frozen=True)
class Trained:
    task: Task
    vector: Floats
    outcome: outcomes.FitOutcome
    steps: int


async def train(sums: SecureSums, network: Network, task: Task, members: int) -> Trained:
    """`members` counts the sites with rows. The others have a plain `Task`, and add zeros."""
    task = task.preprocessed(await _pooled_moments(sums, task))
    site, root = _Site(sums, network, task), _Root(network, task, members, sums.sites)
    request, steps, count = root.request(), 0, 4 * task.size + 4 + site.flag_count
    while request.bound is None:
        steps += 1
        parts, kind = partial(site.parts, request), list[float] | _Request
        found = await sums.gather(count, parts, kind, root.take, WIDE, root.retreat)
        if isinstance(found, _Request):
            request = found
        else:
            request = await pooled_gram(sums, np.array(found), site.hessian, _Request, root.decide)
    point, findings = np.array(request.point), bytes.fromhex(request.diagnosis or "")
    if request.diagnosis is None and network.model.standard_errors:
        findings = await _likelihood(sums, network, task, point, root)
    reason = Reason.PROVEN if request.diagnosis is None else Reason.STALLED
    ended = Termination(reason, 2 ** len(network.agents) - 1, request.bound, findings=findings)
    vector = point + np.array(request.correction or 0.0)
    return Trained(task, vector, outcomes.checked(network, ended, task), steps)


async def _pooled_moments(sums: SecureSums, task: Task) -> Moments:
    """The last column holds the rows' usual score."""
    width = len(task.keys)

    def own() -> list[Column]:
        if not isinstance(task, LinearTask):
            return [Column()] * (width + 1)
        moments = task.moments()
        usual = Column(moments.count, moments.offset, 0.0, abs(moments.offset))
        return [*Column.all_of(moments), usual]

    *columns, usual = await pooled_columns(sums, width + 1, own)
    rows, means, remainders, deviations = np.array(columns, float).T
    gaps = (usual.rows - rows).astype(np.int64)
    return Moments(
        usual.rows, means, remainders, deviations, usual.mean, gaps if gaps.any() else None
    )


class _Site:
    def __init__(self, sums: SecureSums, network: Network, task: Task) -> None:
        self._sums, self._task, self._faults = sums, task, DataFaults(network, task)
        self._classes = len(network.model.classes or ()) or 1
        self.flag_count = self._classes + self._faults.flag_count
        self._hessian = np.zeros((task.size, task.size))

    def hessian(self) -> Floats:
        """At the last request."""
        return self._hessian

    def parts(self, request: _Request) -> list[int]:
        sums, task = self._sums, self._task
        point, step = np.array(request.point), np.array(request.step)
        if not isinstance(task, LinearTask):
            return [0] * (4 * task.size + 4 + self.flag_count)
        objective = task.objective
        summary, margins = objective.summarize_for_a_sum(point), objective.margins(step)
        gradient, block = summary.gradient, summary.hessian.block
        self._hessian = block.matrix
        pairs = zip(gradient.high.tolist(), gradient.low.tolist(), strict=True)
        slopes = [WIDE.units(high) + WIDE.units(low) for high, low in pairs]
        errors = gradient.error + 2.0**-100 * abs(gradient.high)
        slopes = sums.blurred(slopes, map(WIDE.units, errors.tolist()))
        sides = (np.maximum(sign * margins, 0).sum() for sign in (1, -1))
        scalars = [objective.evaluate(point)[0], block.error, *sides]
        values = np.concatenate([2 * errors, block.matrix.diagonal(), block.slack, scalars])
        flags = (~summary.absent & (2**self._classes - 1)) | self._faults.flags << self._classes
        raised = (bool(flags >> at & 1) for at in range(self.flag_count))
        return [*slopes, *sums.units(values.tolist()), *sums.flags(raised)]


class _Root:
    """Every agent has one, but only that of the tree's root hears of the sums."""

    def __init__(self, network: Network, task: Task, members: int, sites: int) -> None:
        self._network, self._task, self._members, self._sites = network, task, members, sites
        settings = network.training.tolerance, network.l2, len(network.agents)
        self._certifier = Certifier(task.objective, *settings, share=True, fallback=True)
        self._search = self._search_from(np.zeros(task.size), math.inf, np.zeros(task.size))
        self._totals, self._scales = list[int](), np.ones(task.size)
        self._proofs = self._retreats = 0
        self.block = HessianBlock.diagonal(np.zeros(task.size))  # of the last check

    def _search_from(self, anchor: Floats, cost: float, step: Floats) -> NewtonSearch:
        return NewtonSearch(self._task.layout.basis, self._network.l2, anchor, cost, step)

    def request(self) -> _Request:
        return _Request(self._search.point.tolist(), self._search.step.tolist())

    def retreat(self) -> list[float] | _Request:
        """From a point at which some site's sums overflow."""
        self._retreats += 1
        if self._retreats > heuristics.NEWTON_STEPS or not self._search.step.any():
            raise InputError("a site's sums are beyond 1e73; check the offsets and the label")
        self._search.step = self._search.step / 16
        return self.request()

    def take(self, totals: list[int]) -> list[float] | _Request:
        """Returns the scales for the Hessian."""
        self._totals, size = totals, self._task.size
        diagonal = np.array(list(map(WIDE.value, totals[2 * size : 3 * size])))
        self._scales = gram_scales(diagonal, self._sites)
        return list(self._scales.tolist())

    def decide(self, matrix: Floats) -> _Request:
        size, model, point = self._task.size, self._network.model, self._search.point
        cost, error, gain, violation = map(WIDE.value, self._totals[4 * size : 4 * size + 4])
        flags = sum(bool(each) << at for at, each in enumerate(self._totals[4 * size + 4 :]))
        classes, summary = len(model.classes or ()) or 1, self._summary(matrix, _ROOM * error)
        certificate = self._certifier.certify(point, summary, self._members)
        bound, self.block = exponent_above(certificate.bound), summary.hessian.block
        correction = certificate.correction.values.tolist() if certificate.correction else None
        ended = _Request(point.tolist(), [], bound, correction)
        self._proofs = (
            self._proofs + 1 if level_of(bound) <= self._network.training.tolerance else 0
        )
        if self._proofs:
            is_enough = self._proofs >= _PROOFS_FOR_ERRORS or not model.standard_errors
            if is_enough or certificate.step is None:
                return ended
            self._search = self._search_from(point, cost, certificate.step)
            return self.request()
        if absent := ~flags & (2**classes - 1):
            return ended._replace(diagnosis=encode_diagnosis(Diagnosis.of_classes(absent)).hex())
        step = StepSummary(gain, violation)
        if (diagnosis := self._search.advance(point, cost, summary, step, certificate)) is None:
            return self.request()
        diagnosis = DataFaults(self._network, self._task).explain(diagnosis, flags >> classes)
        return ended._replace(diagnosis=encode_diagnosis(diagnosis).hex())

    def _summary(self, matrix: Floats, error: float) -> GradientSummary:
        size, rounding = self._task.size, 2 * self._sites * WIDE.unit
        slopes, errors, _, slack = np.split(np.array(self._totals[: 4 * size], object), 4)
        high = np.array(list(map(WIDE.value, slopes)))
        low = np.array([WIDE.value(s - WIDE.units(h)) for s, h in zip(slopes, high, strict=True)])
        errors, slack = (
            _ROOM * np.array(list(map(WIDE.value, v))) + rounding for v in (errors, slack)
        )
        gradient = DoubleDouble.sum_of(high, low, errors + 2.0**-52 * abs(low))
        block = HessianBlock(
            matrix, (1 + error) * slack + gram_slack(self._scales, self._sites), error
        )
        return GradientSummary(gradient, HessianSummary(block, 0.0, self._self_concordance()))

    def _self_concordance(self) -> float:
        """No row is longer than all rows together, whose length the pooled moments give."""
        basis, moments = self._task.layout.basis, self._task.pooled_moments
        assert moments is not None
        if self._task.is_quadratic:
            return 0.0
        shifts = abs(moments.means - basis.means) + 1e-15 * abs(moments.means)
        if self._network.model.is_survival:  # Each site has centered its own rows.
            shifts = 1e-6 * abs(moments.means)
        squares = (
            (np.hypot(moments.deviations, shifts) / basis.scales) ** 2
        ).sum() + basis.intercept
        return _ROOM * _MOST_SELF_CONCORDANCE * math.sqrt(moments.count * squares)


async def _likelihood(
    sums: SecureSums, network: Network, task: Task, point: Floats, root: _Root
) -> bytes:
    """The sums for standard errors, coded. The Hessian is that of the last check."""
    size, own, meat = task.size, None, np.zeros((task.size, task.size))
    figures = [0.0] * (5 + len(AssumptionSums._fields))
    if isinstance(task, LinearTask):
        own = task.likelihood(point)
        figures = [own.rows, own.events, own.clusters, own.deviance, own.constant, *own.assumptions]
        meat = meat if own.meat is None else own.meat.T @ own.meat
    totals = await sums.total(len(figures) + size, lambda: [*figures, *meat.diagonal()])
    rows, events, clusters = map(round, totals[:3])
    deviance, constant, *checks = totals[3:-size].tolist()

    def coded(pooled_meat: Floats) -> str:
        hessian, of_meat = (_triangle(each) for each in (root.block.matrix, pooled_meat))
        parts = deviance, constant, hessian, AssumptionSums(*checks), events, clusters
        found = LikelihoodSums(rows, *parts, of_meat if clusters else None)
        return bytes(write_likelihood(Writer(), found)).hex()

    if network.model.covariance != "robust":
        return bytes.fromhex(await sums.reduce(0, bytes, str, lambda _: coded(meat)))
    scales = gram_scales(totals[-size:], sums.sites)
    return bytes.fromhex(await pooled_gram(sums, scales, lambda: meat, str, coded))


def _triangle(matrix: Floats) -> Floats:
    """R with RᵀR = `matrix`, which may be singular."""
    scales = power_above(np.sqrt(abs(matrix.diagonal())))
    sizes, axes = np.linalg.eigh(matrix / scales / scales[:, None])
    return triangle_of([np.sqrt(np.maximum(sizes, 0))[:, None] * axes.T * scales], len(matrix))
