"""The true optimum of a linear model, far beyond float64. It shares no code with the package.

Newton's method runs on the user's own columns in binary fixed point, with Python's integers. Every
float64 of the data is exact there. Equal rows are merged first, so a tall table of few distinct
rows is cheap.
"""

import math
from dataclasses import dataclass

import numpy as np

BITS = 320
ONE = 1 << BITS
_DONE = ONE >> 90  # a Newton step of 1e-27
_MOST_STEPS = 150


def _fixed(value):
    numerator, denominator = float(value).as_integer_ratio()
    return numerator * ONE // denominator


fixed = np.frompyfunc(_fixed, 1, 1)
_LOG_2 = sum(2 * ONE // ((2 * k + 1) * 3 ** (2 * k + 1)) for k in range(BITS // 3))


def _exp(x):
    """For x ≤ 0, to about 190 bits: a short series for a small root, squared again and again."""
    halvings, rest = divmod(-x, _LOG_2)
    if halvings > BITS:
        return 0
    total = ONE
    for k in range(12, 0, -1):
        total = ONE - (total * rest >> BITS + 16) // k
    for _ in range(16):
        total = total * total >> BITS
    return total >> halvings


exp = np.frompyfunc(_exp, 1, 1)


@dataclass(frozen=True)
class _Rows:
    design: np.ndarray  # with a last column of ones, for an intercept
    targets: np.ndarray
    counts: np.ndarray  # how often each stands in the table
    weights: np.ndarray  # in the loss
    offsets: np.ndarray


def _cells(network, table):
    ones = np.ones(len(table.rows))
    weights = ones if table.weights is None else table.weights
    offsets = 0 * ones if table.offsets is None else table.offsets
    divisors = ones * (math.fsum(weights) if network.model.reduction == "mean" else 1)
    return np.column_stack([table.rows, table.targets, weights, offsets, divisors])


def _merged(network, tables):
    cells = np.vstack([_cells(network, table) for table in tables])
    cells, counts = np.unique(cells, axis=0, return_counts=True)
    cells, (weights, offsets, divisors), counts = cells[:, :-3], cells.T[-3:], counts.astype(object)
    weights = counts * fixed(weights) * ONE // fixed(divisors)
    design = np.column_stack([cells[:, :-1], np.ones((len(cells), int(network.model.intercept)))])
    return _Rows(fixed(design), cells[:, -1], counts, weights, fixed(offsets)[:, None])


def _ridge(network, rows, agents):
    """On the user's coefficients: a standardized weight is the coefficient times the deviation."""
    shares = np.full(rows.design.shape[1], ONE, object)
    if network.data.standardize:
        total = rows.counts.sum()
        scatter = total * (rows.counts @ rows.design**2) - (rows.counts @ rows.design) ** 2
        squared_sums = (rows.counts @ rows.design) ** 2
        constant = scatter * 10**26 <= squared_sums  # a deviation of 1e-13 of the mean
        shares = np.where(constant, shares, scatter // total**2 >> BITS)
    if network.model.intercept:
        shares[-1] = 0
    return agents * _fixed(network.l2) * shares >> BITS


def _derivatives(loss, scores, targets):
    """Each row's cost as a float, and its gradient and Hessian in the scores."""
    if loss == "squared":
        errors = scores - fixed(targets)[:, None]
        return (errors[:, 0] ** 2 / (2 * ONE**2)), errors, np.full((len(scores), 1, 1), ONE, object)
    if loss == "binomial":  # Successes and failures, by their shares of the trials.
        sides = [_derivatives("logistic", scores, 0 * targets + side) for side in (0, 1)]
        (low, below, bends), (high, above, _) = sides
        slopes = below + ((above - below) * fixed(targets)[:, None] >> BITS)
        return low * (1 - targets) + high * targets, slopes, bends
    if loss == "poisson":  # The costs of scores past 100 need only be too high.
        small, counts = exp(-abs(np.minimum(scores, 100 * ONE))), fixed(targets)[:, None]
        means = np.where(scores > 0, ONE**2 // np.maximum(small, 1), small)
        best = fixed(targets * (1 - np.log(np.maximum(targets, 1e-300))))[:, None]
        costs = (means - (counts * np.minimum(scores, 100 * ONE) >> BITS) - best) / ONE + 1
        return costs[:, 0], means - counts, means[:, :, None]
    logits = np.column_stack([0 * scores, scores]) if loss == "logistic" else scores
    logits = logits - logits.max(axis=1, keepdims=True)
    odds, labels = exp(logits), (np.arange(len(scores)), targets.astype(int))
    totals = odds.sum(axis=1, keepdims=True)
    chances = (odds << BITS) // totals
    costs = np.log1p(((totals[:, 0] - ONE) / ONE).astype(float)) - logits[labels] / ONE
    errors, kept = chances.copy(), slice(-scores.shape[1], None)
    errors[labels] -= ONE
    chances = chances[:, kept]
    diagonal = chances[:, :, None] * np.eye(scores.shape[1], dtype=int).astype(object)
    return costs, errors[:, kept], diagonal - (chances[:, :, None] * chances[:, None] >> BITS)


def _solved(matrix, vector):
    """By elimination. None if the matrix is singular."""
    table = np.column_stack([matrix, vector])
    for k in range(len(table)):
        if table[k, k] <= max(matrix[k, k] >> 150, ONE >> 220):
            return None
        pivot = (table[k, k:] << BITS) // table[k, k]
        table[:, k:] -= table[:, k, None] * pivot >> BITS
        table[k, k:] = pivot
    return table[:, -1]


class Oracle:
    """Models are matrices (outputs, features + intercept); softmax has one output a class."""

    _cost_rounding = 1e-60

    def __init__(self, network, tables):
        self._loss = "binomial" if network.data.trials else network.model.loss
        self._intercept = network.model.intercept
        tables = [table for table in tables if len(table.targets)]  # A relay has no share of l2.
        self._rows = _merged(network, tables)
        self._ridge = _ridge(network, self._rows, len(tables))

    def distance(self, result):
        """From the optimum, or infinite if there is not exactly one."""
        model = np.atleast_2d(result.weights)
        if self._intercept:
            model = np.column_stack([model, np.atleast_1d(result.intercept)])
        model = fixed(model)
        optimum = self.optimum(model)
        if optimum is None:
            optimum = self.optimum(0 * model)
        return math.inf if optimum is None else math.isqrt(((optimum - model) ** 2).sum()) / ONE

    def optimum(self, start):
        """The start only saves time: Newton's step vanishes at the optimum and nowhere else."""
        model = start - start.sum(axis=0) // len(start) if self._loss == "softmax" else start
        cost, *derivatives = self._at(model)
        for _ in range(_MOST_STEPS):
            step = self._newton_step(model, *derivatives)
            if step is None or abs(step).max() < _DONE:
                return None if step is None else model
            for _ in range(_MOST_STEPS):
                trial, *derivatives = self._at(model - step)
                if trial <= cost + abs(cost) * 1e-12 + self._cost_rounding:
                    break
                step = step >> 1
            model, cost = model - step, trial
        return None

    def _at(self, model):
        rows = self._rows
        scores = (rows.design @ model.T >> BITS) + rows.offsets
        costs, slopes, bends = _derivatives(self._loss, scores, rows.targets)
        shrink = (self._ridge * model**2).sum() / (2 * ONE**3)
        return math.fsum(costs * (rows.weights / ONE)) + shrink, slopes, bends

    def _newton_step(self, model, slopes, bends):
        design, weights, (outputs, width) = self._rows.design, self._rows.weights, model.shape
        gradient = (slopes.T * weights >> BITS) @ design + self._ridge * model >> BITS
        hessian = np.zeros((outputs, width, outputs, width), object)
        for a in range(outputs):
            for b in range(a + 1):
                weighted = design.T * (bends[:, a, b] * weights >> BITS) >> BITS
                hessian[a, :, b] = hessian[b, :, a] = weighted @ design >> BITS
            hessian[a, :, a] += np.diag(self._ridge)
        if self._loss == "softmax":  # The classes' weights sum to zero. This holds them to it.
            hessian += np.diag(hessian[0, :, 0].diagonal())[None, :, None, :]
        step = _solved(hessian.reshape(model.size, -1), gradient.ravel())
        return None if step is None else step.reshape(model.shape)


class CoxOracle(Oracle):
    """Each risk set is summed as the definition has it. Python's integers do not overflow."""

    def __init__(self, network, tables):
        super().__init__(network, tables)
        self._strata, self._cost_rounding = [], 1e-12 * self._rows.weights.sum() / ONE
        for table in tables:
            cells = _cells(network, table)
            for stratum in np.unique(table.strata):
                own = cells[table.strata == stratum]
                weights = fixed(own[:, -3]) * ONE // fixed(own[:, -1])
                times, rows = table.times[table.strata == stratum], fixed(own[:, :-4])
                self._strata.append((rows, times, own[:, -4] == 1, weights, fixed(own[:, -2])))

    def _at(self, model):
        (w,) = model
        cost = (self._ridge * w**2).sum() // (2 * ONE**2)
        gradient, hessian = self._ridge * w >> BITS, np.diag(self._ridge)
        for rows, times, events, weights, offsets in self._strata:
            scores = (rows @ w >> BITS) + offsets
            scores = scores - scores.min()
            if scores.max() > 10**5 * ONE:
                return math.inf, gradient, 0 * hessian
            risks = weights * np.array([_large_exp(each) for each in scores], object)
            ones = np.column_stack([np.full(len(rows), ONE, object), rows])
            moments = risks[:, None, None] * ones[:, :, None] * ones[:, None, :]
            at_risk = 0
            for time in np.unique(times)[::-1]:
                tie, at_risk = events & (times == time), at_risk + moments[times == time].sum(0)
                size = int(tie.sum())
                gradient = gradient - (weights[tie] @ rows[tie] >> BITS)
                cost -= weights[tie] @ scores[tie] >> BITS
                for place in range(size):
                    term, count = size * at_risk - place * moments[tie].sum(0), weights[tie].sum()
                    means = term * ONE // term[0, 0]
                    scatter = means[1:, 1:] - (np.outer(means[0, 1:], means[0, 1:]) >> BITS)
                    gradient = gradient + (count * means[0, 1:] >> BITS) // size
                    hessian = hessian + (count * scatter >> BITS) // size
                    cost += (count * _log(term[0, 0] // size) >> BITS) // size
        return cost / ONE, gradient, hessian

    def _newton_step(self, model, gradient, hessian):
        step = _solved(hessian, gradient)
        return None if step is None else step[None, :]


def _large_exp(x):
    doublings, rest = divmod(x, _LOG_2)
    return ONE**2 // _exp(-rest) << doublings


def _log(x):
    """Of x / ONE⁴, to a float's precision in its fraction. It only steers the line search."""
    bits = x.bit_length()
    return _fixed(math.log((x << 64 >> bits) / 2**64)) + (bits - 4 * BITS) * _LOG_2
