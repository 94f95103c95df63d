"""Records an agent's history during its run, and builds its result. Both drivers use it."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from p2pagent.arrays import Floats, Integers, gap_cells
from p2pagent.comm.interface import Event, Outcome, Output, Progress
from p2pagent.comm.traffic import Wire
from p2pagent.config import CodingSettings, Network
from p2pagent.data.coding import Coding
from p2pagent.data.table import Shard, Table
from p2pagent.jobs.empty_levels import Inestimable, indicator_columns
from p2pagent.jobs.outcomes import FitOutcome
from p2pagent.jobs.task import ScoringError, SiteTask, Task
from p2pagent.learning.models.inference import Fit
from p2pagent.results.schema import Inference, Result, Sample, Score

_MOST_POINTS = 128
_MOST_COORDINATES = 1024  # of a larger model, a random sample stands for the rest
_NO_SCORE = "; it has no score, as "


class Learner(Protocol):
    """What a result needs of an agent."""

    name: str
    outcome: Outcome | None

    @property
    def run(self) -> str | None: ...

    @property
    def task(self) -> Task: ...

    @property
    def vector(self) -> Floats: ...

    def progress(self) -> Progress: ...

    def out_of_time(self) -> Outcome: ...


class _Point(NamedTuple):
    seconds: float
    ip_bytes: int
    weights: Floats


class _Model(NamedTuple):
    task: Task
    vector: Floats  # in the task's coordinates


def scoring_warning(result: Result) -> Event | None:
    """The warning for a result whose own loss raised an exception when it was scored."""
    _, found, cause = result.reason.partition(_NO_SCORE)
    return Event("unscored", f"the model has no score, as {cause}", warning=True) if found else None


def _sample(size: int) -> Integers:
    if size <= _MOST_COORDINATES:
        return np.arange(size)
    return np.random.default_rng(0).choice(size, _MOST_COORDINATES, replace=False)


def _inference(fit: Fit | None) -> Inference | None:
    if fit is None:
        return None
    covariance = None if fit.covariance is None else fit.covariance.tolist()
    return Inference.model_validate(vars(fit) | {"covariance": covariance})


def _inestimable(task: Task, outcome: Outcome) -> dict[str, Inestimable]:
    causes = {**task.held, **(outcome.culprits if isinstance(outcome, FitOutcome) else {})}
    terms = task.terms if causes else []
    return {terms[at]: cause for at, cause in causes.items()}


class Recorder:
    def __init__(
        self, network: Network, shard: Shard, agent: Learner, *, resumed: bool = False
    ) -> None:
        self._network, self._shard, self._agent, self._resumed = network, shard, agent, resumed
        self._coding, self._gaps = Coding.of(network), 0
        if network.data.missing == "mean" and isinstance(agent.task, SiteTask):
            of_levels = agent.task.values_in(self._gap_columns(agent.task)).sum()
            self._gaps = len(gap_cells(shard.train.rows)[0]) + int(of_levels)
        self._coordinates = _sample(len(agent.vector))
        self._points: list[_Point] = []
        self._stride, self._steps = 1, 0
        self._first_step_at: float | None = None
        self._ended = False
        self._seconds = 0.0
        self._polled = _Model(agent.task, agent.vector)  # as the last whole poll left it

    def observe(self, now: float, output: Output, sent_ip_bytes: Callable[[], int]) -> None:
        """Note one poll. A full history drops every second point, and samples half as often."""
        if self._ended:
            return
        self._seconds, self._ended = now, self._agent.outcome is not None
        self._polled = _Model(self._agent.task, self._agent.vector)
        if output.stepped and self._first_step_at is None:
            self._first_step_at = now
        self._steps += output.stepped
        if not len(self._coordinates):  # A relay has no weights until it knows the columns.
            self._coordinates = _sample(len(self._agent.vector))
            if not len(self._coordinates):
                return
        if self._ended or not self._points or (output.stepped and self._steps % self._stride == 0):
            if len(self._points) == _MOST_POINTS:
                self._points, self._stride = self._points[::2], 2 * self._stride
            self._points.append(_Point(now, sent_ip_bytes(), self._agent.vector[self._coordinates]))

    def result(self, wire: Wire, *, simulated: bool = False) -> Result:
        agent = self._agent
        assert agent.outcome is not None
        trained = _Model(agent.task, agent.vector)
        result = self._scored(self._unscored(trained, agent.outcome, wire), trained)
        return result.model_copy(update={"simulated": simulated})

    def interrupted(self, now: float, wire: Wire, *, scored: bool) -> Result:
        """The result as of the last whole poll, for another thread while the agent is busy."""
        outcome = self._agent.outcome if self._ended else None
        if outcome is None:
            self._seconds, outcome = now, self._agent.out_of_time()
        polled = self._polled
        result = self._unscored(polled, outcome, wire)
        return self._scored(result, polled) if scored else result

    def _unscored(self, trained: _Model, outcome: Outcome, wire: Wire) -> Result:
        agent, model, task = self._agent, self._network.model, trained.task
        weights, intercept = task.coefficients(trained.vector)
        scaling, coding = task.saved_basis, self._network.data.coding
        progress = agent.progress()
        first_step_at = self._seconds if self._first_step_at is None else self._first_step_at
        return Result(
            agent=agent.name,
            status=outcome.status,
            reason=outcome.reason,
            exit_code=outcome.exit_code,
            missing=list(outcome.missing),
            relay=self._network.agents[agent.name].relay,
            agent_count=len(self._network.agents),
            run=agent.run,
            digest=outcome.digest,
            loss=model.loss,
            label=self._network.data.label,
            classes=None if model.classes is None else list(model.classes),
            features=list(task.features),
            weights=weights.tolist(),
            intercept=intercept.tolist(),
            error_bound=outcome.error_bound,
            inference=_inference(outcome.fit if isinstance(outcome, FitOutcome) else None),
            inestimable=_inestimable(task, outcome),
            options=model.options,
            feature_means=scaling.means.tolist() if scaling else None,
            feature_scales=scaling.scales.tolist() if scaling else None,
            coding=None if coding == CodingSettings() else coding,
            imputed_means=self._imputed_means(task),
            pooled_gaps=self._pooled_gaps(task),
            sites=self._coding.sites,
            rows_used=len(self._shard.train.targets),
            rows_dropped=self._shard.dropped,
            gaps_filled=self._gaps,
            steps=progress.steps,
            seconds=self._seconds,
            training_seconds=self._seconds - first_step_at,
            waited_seconds=progress.waited_seconds,
            curves=dict(progress.curves),
            resumed=self._resumed,
            bad_frames=sum(link.bad_frames for link in progress.links.values()),
            wire=wire,
            history=self._history(trained.vector),
        )

    def _imputed_means(self, task: Task) -> dict[str, float] | None:
        if task.imputed_means is None:
            return None
        indicators = set(indicator_columns(self._coding, task.keys).values())
        means = enumerate(zip(task.columns, task.imputed_means.tolist(), strict=True))
        return {name: mean for at, (name, mean) in means if at not in indicators}

    def _gap_columns(self, task: Task) -> list[int]:
        """The levels that a category's gaps become."""
        at = indicator_columns(self._coding, task.keys)
        return [at[name] for name in self._coding.gap_indicators if name in at]

    def _pooled_gaps(self, task: Task) -> dict[str, int]:
        if task.imputed_means is None or (moments := task.pooled_moments) is None:
            return {}
        counts = np.zeros(len(task.keys), int) + (0 if moments.gaps is None else moments.gaps)
        levels, columns = self._gap_columns(task), task.columns
        counts[levels] = np.rint(moments.means[levels] * moments.count)
        return {columns[at]: int(counts[at]) for at in np.flatnonzero(counts)}

    def _scored(self, result: Result, trained: _Model) -> Result:
        """With the scores on the training and test rows, or with why it lacks one."""
        train = test = None
        reason, loss = result.reason, self._network.model.loss
        try:
            train = self._score(trained, self._shard.train)
            test = self._score(trained, self._shard.test)
        except ScoringError as error:  # A user's `predict` must not cost the model.
            rows = "training" if train is None else "test"
            fault = f"{loss} failed on the {rows} rows ({error}); correct its `predict`"
            reason += "" if result.status == "failed" else _NO_SCORE + fault
        return result.model_copy(update={"train": train, "test": test, "reason": reason})

    def _score(self, trained: _Model, table: Table | None) -> Score | None:
        if table is None or not len(table.targets) or not isinstance(trained.task, SiteTask):
            return None
        with np.errstate(all="ignore"):
            metrics = trained.task.score(trained.vector, table)
        return Score.of(metrics, len(table.targets), table.weights)

    def _history(self, vector: Floats) -> list[Sample]:
        final = vector[self._coordinates]
        scale = math.sqrt(len(vector) / max(len(final), 1))
        return [
            Sample(
                seconds=seconds, ip_bytes=ip_bytes, distance=scale * math.hypot(*weights - final)
            )
            for seconds, ip_bytes, weights in self._points
        ]
