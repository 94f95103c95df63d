"""The root's part in a sum of local SGD: the move of the common model, and the next sum's plan.

Only the root holds this state. A new tree starts without momentum, and loses nothing else.
"""

import math
from collections.abc import Callable

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats, Singles
from p2pagent.jobs.local_sgd.common_model import CommonModel
from p2pagent.jobs.local_sgd.interval import IntervalRule
from p2pagent.jobs.local_sgd.messages import OuterStep, Report, Stage, SumPlan, Vectors
from p2pagent.jobs.local_sgd.validation_rounds import ValidationRounds
from p2pagent.learning.outer_optimizer import OuterOptimizer, RunFigures, length
from p2pagent.limits import LARGEST

_ABOUT_AS_QUICK = 1.15
_BUFFERS_EVERY = 5  # sums
_MOMENTS_GROWTH, _MOMENTS_EVERY = 2, 500  # in a site's steps; their memory is about 1,000
_LEAST_LAG = 0.5  # steps
_SMOOTHING = 0.25


class Planner:
    def __init__(
        self,
        sites: int,
        plan: SumPlan,
        interval: int | None,
        model: Callable[[], CommonModel],
        *,
        validates: bool,
    ) -> None:
        """`interval` is the user's, if there is one."""
        layout, self._rounds = model().layout, ValidationRounds(sites, model().steps, validates)
        self._layout, self._sites, self._plan, self._model = layout, sites, plan, model
        self._given_interval, self._intervals = interval, IntervalRule(sites, plan.interval)
        self._optimizer = OuterOptimizer(layout)
        self._move = np.zeros(layout.trained_size, np.float32)  # what rounding has left over
        self._sums, self._moments_at = 0, 0.0
        self._trend = self._recent_steps = self._wire_seconds = 0.0

    def decide(self, report: Report, totals: Vectors) -> OuterStep:
        model, stage = self._model(), self._plan.stage
        forgets = report.forgetting > heuristics.MOST_FORGETTING
        means = Vectors(
            moments=_mean(totals.moments, report.moments_share),
            buffers=_mean(totals.buffers, report.buffers_share),
        )
        steps, averaging = 0, 0.0
        if stage == Stage.FLUSH:
            means.change = self._move if totals.change is None else self._move + totals.change
        elif stage == Stage.LAST and not forgets:
            averaging = self._averaging(model)
        elif not forgets and (mean := _mean(totals.change, report.share)) is not None:
            self._step(model, report, mean)
            steps, averaging, means.change = int(report.steps), self._averaging(model), self._move
        self._sums += 1
        self._recent_steps = max(self._recent_steps / 2, steps)
        score = self._rounds.observe(report)
        self._plan = self._next_plan(report, model.steps + steps, is_held=forgets)
        return OuterStep(self._plan, steps, averaging, means, score)

    def _step(self, model: CommonModel, report: Report, mean: Singles) -> None:
        sample = self._layout.sample
        change, squares = mean[sample].astype(np.float64), report.squares / report.share
        self._intervals.observe(change, report, model.steps)
        ahead = np.subtract(model.weights[sample], model.average[sample], dtype=np.float64)
        self._trend += _SMOOTHING * (_cosine(change, ahead) - self._trend)
        lag = max(report.lag, _LEAST_LAG * report.share) / max(report.interval, report.share)
        alike = max(self._intervals.growth, heuristics.LONGEST_MOVE * self._optimizer.agreement)
        reach = min(alike, heuristics.LONGEST_MOVE, self._sites)
        run = RunFigures(math.sqrt(squares), lag, reach, self._trend, self._intervals.bias)
        self._optimizer.step(mean, run, self._move)

    def _averaging(self, model: CommonModel) -> float:
        """The average spans the last steps, or fewer while the sites' changes lead away from it."""
        tail = (model.steps - model.averaged_steps) / (heuristics.TAIL * max(model.steps, 1))
        return min(max(tail, self._trend, 0.0), 1.0)

    def _next_plan(self, report: Report, steps: int, *, is_held: bool) -> SumPlan:
        earlier, own_steps = self._plan, steps / self._sites
        if report.widening:
            return SumPlan(Stage.WIDEN, earlier.interval, earlier.seconds, is_idle=False)
        if not report.training:
            stage = self._ending(steps, is_held=is_held)
            validates = stage == Stage.VALIDATE and self._rounds.begin_last()
            ending = SumPlan(stage, earlier.interval, earlier.seconds, is_idle=False)
            return ending._replace(wants_buffers=stage <= Stage.LAST, validates=validates)
        interval, seconds = self._given_interval or self._intervals.interval(steps), earlier.seconds
        if report.wire_seconds < LARGEST:
            self._wire_seconds += _SMOOTHING * (report.wire_seconds - self._wire_seconds)
        if report.step_seconds < LARGEST:  # Where all wait for the wire, speed matters less.
            seconds = _ABOUT_AS_QUICK * interval * report.step_seconds + self._wire_seconds / 2
        is_of_one_kind = self._intervals.growth > 2
        wants_moments = own_steps >= self._moments_at and not is_of_one_kind
        if wants_moments:
            soon = own_steps + interval
            self._moments_at = min(_MOMENTS_GROWTH * soon, soon + _MOMENTS_EVERY) - interval
        return SumPlan(
            Stage.HOLD if is_held else Stage.TRAIN,
            interval,
            seconds,
            is_idle=not report.steps,
            wants_moments=wants_moments,
            wants_buffers=self._sums % _BUFFERS_EVERY == 0 or is_of_one_kind,
            validates=self._rounds.begin_if_due(),
        )

    def _ending(self, steps: int, *, is_held: bool) -> Stage:
        """The last sums' rounding matters only if they held much of the run."""
        if self._plan.stage >= Stage.LAST:
            return Stage.DONE if self._rounds.are_over else Stage.VALIDATE
        matters = self._recent_steps > heuristics.TAIL * steps and not is_held
        return Stage.FLUSH if matters and self._plan.stage != Stage.FLUSH else Stage.LAST


def _mean(total: Singles | None, share: float) -> Singles | None:
    return None if total is None or not share else np.multiply(total, 1 / share, out=total)


def _cosine(a: Floats, b: Floats) -> float:
    return float(a @ b) / (length(a) * length(b) or 1)
