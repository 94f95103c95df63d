"""The agenda of a secure study. Each analysis runs within a meeting, on masked sums alone.

Beside those sums, only the census travels: which results the agents hold.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from p2pagent.arrays import Floats
from p2pagent.comm.all_reduce import Communicator
from p2pagent.comm.interface import Outcome, Progress
from p2pagent.config import Network
from p2pagent.config.analyses import Analysis
from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data import Shard, Table
from p2pagent.data.coding import SITE
from p2pagent.jobs.task import Task, task_for
from p2pagent.limits import MAX_TERMS
from p2pagent.results import Recorder, Result
from p2pagent.results.schema import CalibrationPoint, Validation, ValidationRow
from p2pagent.secure import scores
from p2pagent.secure.agreement import agree, count_sites, of_kind, pool_items
from p2pagent.secure.description import ALL_SITES, describe
from p2pagent.secure.masks import Masks
from p2pagent.secure.newton import train
from p2pagent.secure.sums import AnalysisError, Entropy, SecureSums
from p2pagent.study.agenda import Agenda, Participant, with_design
from p2pagent.study.agreement import Agreement, Offer, formula_of
from p2pagent.study.scored_rows import ScoredRows
from p2pagent.study.site import NO_ROWS, SiteDescription, SiteModel

_TOO_MANY_TERMS = f"secure aggregation serves up to {MAX_TERMS} terms; use fewer columns"
_SITE_EFFECT = (
    "a term for a site shows that site's sums of every column, which secure aggregation "
    "otherwise hides"
)


@dataclass
class _Finished:
    """A `Learner` that has ended."""

    name: str
    run: str | None
    task: Task
    vector: Floats
    outcome: Outcome | None
    steps: int

    def progress(self) -> Progress:
        return Progress("done", self.steps, None, {})

    def out_of_time(self) -> Outcome:
        assert self.outcome is not None
        return self.outcome


class SecureAgenda(Agenda):
    """The keys are raw: this agent's secret one, and the public ones of all sites."""

    def __init__(
        self, participant: Participant, secret: bytes, public: Mapping[str, bytes], entropy: Entropy
    ) -> None:
        super().__init__(participant)
        self._masks = Masks(self._name, secret, public) if self._table else None
        self._entropy = entropy

    async def _analyze(self, comm: Communicator, analysis: Analysis, run: str) -> bool:
        if lost := sorted({*self._network.sites} - {*comm.tree.sites}):
            why = f"{listed(lost)} is lost, and secure aggregation needs every site; start it again"
            self._fail(analysis, run, why)
            return False
        sums = await SecureSums.begin(comm, self._name, self._masks, self._entropy)
        try:
            await (self._describe_all if analysis.description else self._fit)(sums, analysis, run)
        except AnalysisError as error:
            self._fault = self._fault or sums.fault
            self._fail(analysis, run, str(error))
        return False

    def _offer(self, site: SiteDescription | SiteModel | None) -> Offer | None:
        """It stays at the site."""
        return (self._offers(site) or {}).get(self._name)

    async def _describe_all(self, sums: SecureSums, analysis: Analysis, run: str) -> None:
        site = SiteDescription(analysis, self._table, self._min_count) if self._table else None
        found = await describe(sums, analysis, site, self._offer(site), self._min_count)
        self._record_description(analysis, run, found, missing=())

    async def _fit(self, sums: SecureSums, analysis: Analysis, run: str) -> None:
        site = SiteModel(analysis, self._table, self._min_count) if self._table else None
        if (offer := self._offer(site)) and len(offer.columns) > MAX_TERMS:
            offer = Offer(refusal=_TOO_MANY_TERMS)
        agreement, members, floor = await agree(sums, analysis, site, offer, self._min_count)
        network = agreement.network(analysis)
        l2 = network.l2 * sums.sites / members  # The whole penalty stays the same.
        network = network.model_copy(update={"model": network.model.model_copy(update={"l2": l2})})
        shard = Shard(NO_ROWS, dropped=offer.summary.dropped if offer and offer.summary else 0)
        if site and offer and not (offer.summary and offer.summary.rows == 0):
            shard = self._attempt(partial(site.shard, agreement, network)) or shard
        task = await self._task(sums, network, shard, members)
        if await scores.why_too_few(sums, network.model, shard.train, floor):
            raise AnalysisError("it has so few rows that a model would give them away; widen it")
        began_at = self.now
        trained = await train(sums, network, task, members)
        outcome = replace(trained.outcome, digest=run)
        ended = _Finished(self._name, run, trained.task, trained.vector, outcome, trained.steps)
        result = Recorder(network, shard, ended).result(self.ledger.no_traffic)
        times = {"seconds": self.ledger.seconds(self.now), "training_seconds": self.now - began_at}
        result = result.model_copy(update=times)
        result, doubts = with_design(result, analysis, agreement, run), _doubts(analysis, agreement)
        (testing,) = await count_sites(sums, shard.test is not None)
        why = await scores.why_too_few(sums, network.model, shard.test, floor) if testing else None
        doubts += [f"the held-out rows are not scored, as {why}"] * bool(why)
        totals = await scores.totals(sums, result, shard.test, with_test=testing > 0 and not why)
        validation = None
        if network.model.validation and result.status == "converged":
            table = shard.test if testing else shard.train
            validation, of_scores = await _validate(sums, network, result, table, floor, why)
            validation = validation.model_copy(update={"is_held_out": testing > 0})
            doubts += of_scores
        told = {"totals": {ALL_SITES: totals}, "validation": validation}
        self.ledger.record(analysis.name, result, doubts, **told)

    async def _task(self, sums: SecureSums, network: Network, shard: Shard, members: int) -> Task:
        """Once all sites are ready, and have the same features."""
        table, task = shard.train, None
        if len(table.targets) and (task := self._attempt(partial(task_for, network, table))):
            self._attempt(partial(self._check_count, network, table, task.size))
        is_too_large = task is not None and task.size > MAX_TERMS
        await pool_items(sums, [], _TOO_MANY_TERMS if is_too_large else self._cause)
        pairs = zip(table.keys, table.features, strict=True)
        items = await pool_items(sums, [("feature", *each) for each in pairs], None)
        by_key: dict[str, str] = dict(of_kind(items, "feature"))
        if (await count_sites(sums, {*table.keys} == {*by_key}))[0] < members:
            raise AnalysisError(
                "the sites' tables have different columns; name the columns with a formula, or "
                "rename one with derive"
            )
        return task or Task(network, list(by_key.values()))


async def _validate(
    sums: SecureSums,
    network: Network,
    result: Result,
    table: Table | None,
    floor: int,
    obstacle: str | None,
) -> tuple[Validation, list[str]]:
    """If it cannot be done, the model stays."""
    line = ValidationRow(site="", rows=None, figures={})
    curve, doubts = list[CalibrationPoint](), list[str]()
    if obstacle is None:
        rows = None
        if table and len(table.targets):
            # A site's own floor would leave it out, and so show its share.
            rows = ScoredRows(network, result, table, 1, is_held_out=False)
        try:
            line, curve, doubts = await scores.validate(sums, network.model, rows, floor)
        except AnalysisError as error:
            doubts = [f"the validation failed: {sums.fault or error}"]
    curves = {"": curve} if curve else {}
    return Validation(method="pooled", is_held_out=False, rows=[line], curves=curves), doubts


def _doubts(analysis: Analysis, agreement: Agreement) -> list[str]:
    data = analysis.network.data
    predictors = formula_of(analysis, agreement.columns).predictors
    has_effect = data.site_effect or SITE in map(name_key, predictors)
    return [*agreement.doubts, *[_SITE_EFFECT] * has_effect]
