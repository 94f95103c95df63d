"""A site's part in a sum of local SGD: its loop's updates, checked and weighted by its share."""

import math

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats, Singles
from p2pagent.config import LocalSgdSettings
from p2pagent.jobs.local_sgd.audit import SiteRecord
from p2pagent.jobs.local_sgd.census import Census
from p2pagent.jobs.local_sgd.change_sum import or_zeros
from p2pagent.jobs.local_sgd.common_model import CommonModel
from p2pagent.jobs.local_sgd.interval import ChangeHistory
from p2pagent.jobs.local_sgd.messages import Report, SumPlan, Vectors
from p2pagent.learning.change_checks import ChangeGuard, Extent, ForgettingMeter
from p2pagent.learning.loops import Loop
from p2pagent.learning.models.layout import Layout, State, pieces
from p2pagent.learning.optimizer_hook import LocalUpdate, SyncSettings, Target
from p2pagent.limits import LARGEST

_MOST_GROWTH = 10  # of a step's or a sum's time over the usual one; more is a pause
_SMOOTHING = 1 / 8
_STALE = 0.25  # of the model's steps; older buffers no longer suit the weights
_ROUNDING = 2.0**-22  # of the weights' length, by which a move may leave a loop's copy off
_JITTER_SECONDS = 0.05  # for which a busy machine may not run a thread


class Site:
    def __init__(self, loop: Loop, settings: LocalSgdSettings) -> None:
        self.loop, self.hook, self._settings = loop, loop.hook, settings
        self._layout = loop.tensors.catalog.part(loop.tensors.roles)
        self._guarded_size = loop.tensors.stepped_size
        self.record, self.change_length = SiteRecord(), math.inf
        self._is_finished, self._share = False, 1.0
        self._guard, self._forgetting = ChangeGuard(), ForgettingMeter()
        self._history = ChangeHistory(1)
        self._buffers: Singles | None = None
        self._stepped_at = -math.inf  # the common model's steps, with this site's last ones
        self._step_seconds, self._sum_seconds, self._wire_seconds = 0.0, 0.0, LARGEST
        self._updates = self._steps_under_way = 0
        self._has_strayed = False

    @property
    def is_ready(self) -> bool:
        """Whether a sum has no reason to wait for this site's loop."""
        return self._is_finished or self.hook.has_update

    def census(self) -> Census:
        loop, validator = self.loop, self.loop.validator
        validation = (True, validator.patience) if validator else ()
        return Census(loop.tensors.roles, loop.weight, loop.tensors.hashes, 0, *validation)

    def begin(self, layout: Layout, total_weight: float, sites: int, sum_seconds: float) -> None:
        """After a census."""
        if layout.roles != self._layout.roles:
            self._layout, self._buffers = layout, None
        if self.loop.validator:
            self.loop.validator.ask(None)
        self._share = self.loop.weight / max(total_weight, self.loop.weight)
        self._history, self._sum_seconds = ChangeHistory(sites), max(self._sum_seconds, sum_seconds)

    def steer(
        self, model: CommonModel, plan: SumPlan, moments: Singles | None, *, anew: bool
    ) -> None:
        """Hand the model to the loop. `anew` drops what the loop has learned from another."""
        steps = self._settings.interval or plan.interval
        if self._step_seconds:
            steps = max(int(min(steps, plan.seconds / self._step_seconds)), 1)
        patience = 4 * self._sum_seconds + 2 * _longest_stall(plan) if self._settings.wait else 0.0
        most_lag = max(int(heuristics.MOST_LAG * steps), 1)
        sync = SyncSettings(steps, most_lag, patience, plan.wants_moments, plan.wants_buffers)
        buffers = model.buffers if anew else model.buffers[:0]
        state = State(model.layout, model.weights, buffers) if anew or self._has_strayed else None
        self._has_strayed = False
        shared = None if moments is None else (moments, self._share)
        if not self._is_finished:
            self.hook.steer(Target(model.weights, sync, state, shared))
        if plan.validates and self.loop.validator:
            self.loop.validator.ask(model.state)

    def seconds_to_wait(self, plan: SumPlan) -> float:
        """For the loop's update. One that is stalled or far slower gets only the others' time."""
        is_due = self._steps_under_way and self._step_seconds <= plan.seconds
        return _longest_stall(plan) if is_due else plan.seconds

    def contribute(self, model: CommonModel, plan: SumPlan, totals: Vectors) -> Report:
        """Adds to `totals` what the loop has reported. Raises TrainingError."""
        updates, share, report = self.hook.take(), self._share, Report()
        for update in updates:
            self._is_finished = update.is_last
            self._buffers = self._buffers if update.buffers is None else update.buffers
        self._steps_under_way = sum(update.steps for update in updates)
        if updates := [update for update in updates if update.steps]:
            change = np.sum([self._add(each, model, plan, totals) for each in updates], axis=0)
            self._forgetting.observe(change, model.weights, self._layout.sample)
            report = self._report(updates[0], change, model)
            if (moments := updates[0].moments) is not None:
                totals.moments = np.multiply(moments, share, out=moments)
                report = report._replace(moments_share=share)
        else:
            forgetting = self._forgetting.measure(model.weights, has_finished=self._is_finished)
            report = report._replace(forgetting=share * forgetting)
        is_recent = self._steps_under_way or self._stepped_at >= (1 - _STALE) * model.steps
        if plan.wants_buffers and is_recent and self._buffers is not None and len(self._buffers):
            totals.buffers = share * (self._buffers - model.buffers)
            report = report._replace(buffers_share=share)
        return self._with_score(report)._replace(
            training=not self._is_finished,
            widening=not model.layout.roles.covers(self.loop.tensors.roles),
            wire_seconds=self._wire_seconds,
        )

    def _with_score(self, report: Report) -> Report:
        if (validator := self.loop.validator) is None:
            return report
        if validator.is_asked:
            return report._replace(validating=True)
        if (answer := validator.take()) is None:
            return report
        score, seconds = (self._share * each for each in answer)
        return report._replace(score=score, score_seconds=seconds, score_share=self._share)

    def summed(self, model: CommonModel, seconds: float, *, is_used: bool) -> None:
        """The result of a sum has come, this long after this site gave its part."""
        self._wire_seconds = seconds
        most = _MOST_GROWTH * max(self._sum_seconds, _JITTER_SECONDS)
        self._sum_seconds = max(min(seconds, most), (1 - _SMOOTHING) * self._sum_seconds)
        if self._steps_under_way:
            self._stepped_at = model.steps
            self.record = self.record.after(is_used * self._steps_under_way)

    def _add(
        self, update: LocalUpdate, model: CommonModel, plan: SumPlan, totals: Vectors
    ) -> Floats:
        """Returns the sample of the change, as far as it counts."""
        self._updates += 1
        seconds = min(update.seconds / update.steps, _MOST_GROWTH * self._step_seconds or math.inf)
        self._step_seconds += max(1 / self._updates, _SMOOTHING) * (seconds - self._step_seconds)
        if (size := self.loop.tensors.stepped_size) != self._guarded_size:
            self._guard, self._guarded_size = ChangeGuard(), size
        extent, had_diverged = Extent.of(update), self._guard.has_diverged
        kept = self._guard.kept_share(update, extent, model.weights, self.hook.steps)
        self.change_length = extent.length
        self._has_strayed |= kept < 1
        if not self.record.has_moved:
            rounding = _ROUNDING * math.sqrt(model.weights @ model.weights)
            self.record = self.record._replace(has_moved=extent.length > rounding)
        if self._guard.has_diverged != had_diverged:  # Otherwise a checkpoint's verdict stands.
            self.record = self.record._replace(has_diverged=not had_diverged)
        if plan.moves:
            totals.change = total = or_zeros(totals.change, len(update.weights))
            for place in pieces(len(total)):
                part = update.weights[place] - update.anchor[place]
                total[place] += np.multiply(part, kept * self._share, out=part)
        sample = self._layout.sample
        change: Floats = np.subtract(update.weights[sample], update.anchor[sample], dtype=float)
        return kept * change

    def _report(self, update: LocalUpdate, change: Floats, model: CommonModel) -> Report:
        share, steps, squares = self._share, self._steps_under_way, float(change @ change)
        return Report(
            step_seconds=LARGEST if self._is_finished else self._step_seconds,
            steps=steps,
            share=share,
            interval=share * steps,
            lag=share * update.lag,
            passes=share * steps * self.loop.batch_share,
            squares=share * squares,
            step_squares=share * squares / steps,
            product=share * (self._history.product(change, steps, model.steps) or 0.0),
        )


def _longest_stall(plan: SumPlan) -> float:
    return 2 * plan.seconds + _JITTER_SECONDS
