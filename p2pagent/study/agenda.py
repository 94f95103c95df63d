"""What the agents of a study do in a meeting, and how each keeps what a training has brought.

take a census of the results that all agents hold
for each analysis that they lack:
    the sites make their offers
    a description is then done
    for a model, agree on its columns, hear that all are ready, and leave to train it
for a model that has been trained:
    leave to train its next fold, if it has any
    validate it, and tell each other the sites' totals
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from p2pagent.comm.all_reduce import Communicator
from p2pagent.comm.interface import Event, Outcome
from p2pagent.comm.traffic import Wire
from p2pagent.config import Network
from p2pagent.config.analyses import Analysis, analyses_of
from p2pagent.config.checks import listed
from p2pagent.data import Shard, Table
from p2pagent.data.disclosure import check_min_count
from p2pagent.data.small_cells import has_small_outcome
from p2pagent.data.summaries import USUAL_MIN_COUNT
from p2pagent.errors import InputError
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.handshake import study_settings
from p2pagent.jobs.kinds import agent_class
from p2pagent.jobs.meeting import LAST
from p2pagent.jobs.record_sum import RecordSum
from p2pagent.monitoring.log import rows_events
from p2pagent.results import Recorder, Result
from p2pagent.results.model import in_order
from p2pagent.results.schema import SiteTotals
from p2pagent.study.agreement import Agreement, Offer, agree, refusal_among
from p2pagent.study.description import Description, describe
from p2pagent.study.folds import Fitted, has_optimum
from p2pagent.study.ledger import Holdings, Ledger, digest_of
from p2pagent.study.site import NO_ROWS, SiteDescription, SiteModel, too_few_rows
from p2pagent.study.site_table import SiteTable
from p2pagent.study.storage import Storage
from p2pagent.study.validation import validate

T = TypeVar("T")

_Offers = dict[str, Offer]
_Causes = dict[str, str]
_Widths = dict[str, tuple[int, str]]  # with a hash of the names
_Totals = dict[str, SiteTotals]


@dataclass
class Training:
    analysis: Analysis
    agreement: Agreement
    run: str
    agent: Agent
    recorder: Recorder
    events: list[Event]
    shard: Shard
    left_out: str | None = None  # the site that a fold is without

    @property
    def key(self) -> str:
        return _key(self.analysis.name, self.left_out)


def _key(analysis: str, left_out: str | None) -> str:
    return analysis if left_out is None else f"{analysis} without {left_out}".strip()


def _other_columns(widths: _Widths) -> str:
    if len({*widths.values()}) < 2:
        return ""
    counts = listed([f"{count:,} at {site}" for site, (count, _) in sorted(widths.items())])
    return f"the sites' columns differ ({counts}); name them alike, or set data.feature_count"


def with_design(result: Result, analysis: Analysis, agreement: Agreement, run: str) -> Result:
    """A training's result as a study keeps it, with its terms in the formula's order."""
    keys = {"run": run, "simulated": result.wire.source == "simulated"}
    result = result.model_copy(update=keys | {"design": agreement.design(analysis)})
    if result.design and result.features and analysis.network.model.spec:
        return in_order(result, agreement.matrix(analysis).features)
    return result


@dataclass(frozen=True)
class Participant:
    """One agent of a study. A relay has no `table`, and `wire` gives the traffic so far."""

    network: Network
    name: str
    incarnation: int
    table: SiteTable | None
    storage: Storage
    wire: Callable[[], Wire]
    min_count: int | None = None


class Agenda:
    """`training` is the one that this agent is ready for, or in."""

    def __init__(self, participant: Participant) -> None:
        own = self.participant = participant
        self._network, self._name = own.network, own.name
        self._table, self._min_count = own.table, own.min_count
        self._analyses = analyses_of(own.network)
        self.settings = study_settings(own.network, self._analyses)
        rows = own.table and (own.table.digest, own.min_count)
        self.ledger = Ledger(self._analyses, own.name, rows, own.storage, own.wire)
        self.training: Training | None = None
        self._fitted: dict[str, Fitted] = {}  # the models to validate, by analysis
        self._fault: InputError | None = None  # of this site, in the current analysis
        self._censuses, self.now = 0, 0.0

    async def run(self, comm: Communicator) -> bytes:
        ledger = self.ledger
        census = await comm.all_reduce(
            RecordSum(Holdings, Holdings, self._stamped, Holdings.join), self._holdings()
        )
        ledger.keep_only(census)
        for analysis in self._analyses:
            name, run = analysis.name, digest_of(census.meeting, analysis.name)
            if name in census.finished:
                if name in census.without_totals:
                    if fold := await self._next_fold(comm, name, census):
                        return fold.encode()
                    await self._tell_totals(comm, name)
                continue
            self._fitted.pop(name, None)
            ledger.work_on(name, self.now)
            self.training = self._fault = None
            if name in census.given_up:
                cause = "training was cut short again and again; see the agents' logs"
                self._fail(analysis, run, cause)
            elif await self._analyze(comm, analysis, run):
                return run.encode()
        await self._gather_causes(comm, None)  # Now all have stored everything.
        return LAST + ledger.digest.encode()

    def _holdings(self) -> Holdings:
        held = self.ledger.census()
        folds = {_key(n, s): run for n, of in self._fitted.items() for s, run in of.folds.items()}
        validated = (each.name for each in self._analyses if each.network.model.validation)
        results = self.ledger.results
        forgotten = [
            name
            for name in validated
            if name in held.finished and has_optimum(results[name]) and name not in self._fitted
        ]
        return held.model_copy(update={"finished": held.finished | folds, "forgotten": forgotten})

    def _stamped(self, census: Holdings) -> Holdings:
        """At the root. A model that is yet to be validated is fitted again if need be."""
        self._censuses += 1
        again = {*census.forgotten} & {*census.without_totals}
        finished = {name: each for name, each in census.finished.items() if name not in again}
        meeting = digest_of(self.participant.incarnation, self._censuses)
        return census.model_copy(update={"finished": finished, "meeting": meeting})

    def accepts(self, decision: bytes) -> bool:
        is_ready = self.training is not None and decision == self.training.run.encode()
        return is_ready or decision == LAST + self.ledger.digest.encode()

    async def _analyze(self, comm: Communicator, analysis: Analysis, run: str) -> bool:
        """Returns whether all are ready to train. Otherwise the analysis has ended."""
        if analysis.description is None:
            return await self._prepare(comm, analysis, run)
        await self._describe(comm, analysis, run)
        return False

    async def _describe(self, comm: Communicator, analysis: Analysis, run: str) -> None:
        site = SiteDescription(analysis, self._table, self._min_count) if self._table else None
        sums = RecordSum(_Offers, Description, partial(describe, analysis))
        found = await comm.all_reduce(sums, self._offers(site))
        if found.failure:
            return self._fail(analysis, run, found.failure)
        missing = tuple(site for site in self._network.sites if site not in found.totals)
        return self._record_description(analysis, run, found, missing)

    def _record_description(
        self, analysis: Analysis, run: str, found: Description, missing: tuple[str, ...]
    ) -> None:
        outcome = Outcome("converged", "the description is of all sites' rows", 0, digest=run)
        if missing:
            reason = f"the description is without the data of {listed(missing)}"
            outcome = Outcome("partial", reason, 3, missing, digest=run)
        result = self.ledger.without_model(analysis.name, outcome, run, self.now)
        assert analysis.description is not None
        table = {"description": found.rows, "by": analysis.description.by, "totals": found.totals}
        self.ledger.record(analysis.name, result, found.doubts, **table)

    async def _prepare(self, comm: Communicator, analysis: Analysis, run: str) -> bool:
        site = SiteModel(analysis, self._table, self._min_count) if self._table else None
        sums = RecordSum(_Offers, Agreement, partial(agree, analysis))
        agreement = await comm.all_reduce(sums, self._offers(site))
        if not (failure := agreement.failure):
            self.training = self._attempt(partial(self._ready, analysis, agreement, run, site))
            failure = await self._gather_causes(comm, self._cause)
        if not (failure or agreement.columns or analysis.network.data.formula):
            assert self.training is not None  # The columns of matrices are known only now.
            own = {self._name: sorted(self.training.shard.train.keys)} if site else {}
            widths = {name: (len(keys), digest_of(keys)) for name, keys in own.items()}
            failure = await comm.all_reduce(RecordSum(_Widths, str, _other_columns), widths)
        if failure:
            self.training = None
            self._fail(analysis, run, failure, agreement.doubts)
        return not failure

    async def _next_fold(self, comm: Communicator, name: str, census: Holdings) -> str | None:
        """Returns its run, if there is one for which all are ready."""
        if (fitted := self._fitted.get(name)) is None:
            return None
        analysis = fitted.analysis
        for left_out in fitted.sites_to_leave_out:
            key, self._fault = _key(name, left_out), None
            if key in census.finished:
                continue
            run, failure = digest_of(census.meeting, key), "it was cut short again and again"
            if key not in census.given_up:
                site = SiteModel(analysis, self._table, self._min_count) if self._table else None
                fold = analysis, fitted.without(left_out), run, site, left_out
                self.training = self._attempt(partial(self._ready, *fold))
                if not (failure := await self._gather_causes(comm, self._cause) or ""):
                    return run
            self.training, fitted.folds[left_out] = None, run
            if left_out == self._name:
                fitted.scored = f"the fit without it failed ({failure})"
        return None

    def _offers(self, site: SiteDescription | SiteModel | None) -> _Offers | None:
        if site is None:
            return None
        return {self._name: self._attempt(site.offer) or Offer(refusal=self._cause)}

    def _ready(
        self,
        analysis: Analysis,
        agreement: Agreement,
        run: str,
        site: SiteModel | None,
        left_out: str | None = None,
    ) -> Training:
        """A fold has no checkpoints."""
        network, name = agreement.network(analysis), self._name
        shard = site.shard(agreement, network) if site else Shard(NO_ROWS)
        storage = self.participant.storage
        snapshot = None if left_out else storage.resume(analysis.name, network, shard.train)
        place = network, name, shard.train, self.participant.incarnation
        agent = agent_class(network, name)(*place, snapshot, bytes.fromhex(run))
        self._check_count(network, shard.train, agent.task.size)
        recorder = Recorder(network, shard, agent, resumed=snapshot is not None)
        events = list(rows_events(network, shard, agent.task.size, self._min_count))
        events = [Event("fold", f"fitting without {left_out}")] if left_out else events
        return Training(analysis, agreement, run, agent, recorder, events, shard, left_out)

    def _check_count(self, network: Network, table: Table, weights: int) -> None:
        if self._min_count is not None and len(table.targets):
            try:
                check_min_count(network, self._name, table, weights, self._min_count)
            except InputError as error:
                raise too_few_rows(error) from None

    def _attempt(self, work: Callable[[], T]) -> T | None:
        try:
            return work()
        except InputError as error:
            self._fault = error
        except MemoryError:
            self._fault = InputError("the analysis does not fit in memory; use fewer columns")
        return None

    @property
    def _cause(self) -> str | None:
        """What the other sites hear of this one's fault. Its own message may quote a cell."""
        unnamed = "its table does not suit the analysis, and its own result says why"
        return getattr(self._fault, "cause", unnamed) if self._fault else None

    async def _gather_causes(self, comm: Communicator, own: str | None) -> str | None:
        sums = RecordSum(_Causes, str, lambda causes: refusal_among(causes) or "")
        return await comm.all_reduce(sums, {self._name: own} if own else {}) or None

    def _fail(
        self, analysis: Analysis, run: str, why: str, doubts: list[str] | None = None
    ) -> None:
        outcome = Outcome("failed", str(self._fault or why), 2)
        result = self.ledger.without_model(analysis.name, outcome, run, self.now)
        self.ledger.record(analysis.name, result, doubts or (), totals={})

    async def _tell_totals(self, comm: Communicator, name: str) -> None:
        """And validate. A site that has gone since the fit is named."""
        result, least = self.ledger.results[name], self._min_count or USUAL_MIN_COUNT
        own = {self._name: SiteTotals.of(result, least)} if self._table else None
        totals = await comm.all_reduce(RecordSum(_Totals, _Totals, lambda each: each), own)
        sites = sorted({*self._network.sites} - {*result.missing})
        gone = [site for site in sites if site not in totals]
        validation, doubts = None, list[str]()
        if fitted := self._fitted.get(name):
            model = fitted.agreement.network(fitted.analysis).model
            validation, doubts = await validate(comm, model, self._name, fitted.scored)
        if gone and has_optimum(result):
            doubts.append(f"{listed(gone)} went after the fit, and is not in the totals or scores")
        told = {site: totals[site] for site in sites if site in totals}
        self.ledger.complete(name, told, validation, doubts, gone)

    def record(self, training: Training, result: Result) -> None:
        analysis, agreement = training.analysis, training.agreement
        if training.left_out:
            return self._record_fold(training, training.left_out, result)
        if analysis.network.model.validation and has_optimum(result):
            self._fitted[analysis.name] = fitted = Fitted(analysis, agreement, result)
            if self._table and self._name not in agreement.idle:
                fitted.scored = "the other sites have nothing to fit the model on"
                if analysis.network.model.validation == "pooled":
                    fitted.score(result, training.shard, self._min_count)
        result = with_design(result, analysis, agreement, training.run)
        test, least, has_classes = training.shard.test, self._min_count or 1, bool(result.classes)
        is_small = bool(test and has_small_outcome(test.targets, least, has_classes=has_classes))
        return self.ledger.record(analysis.name, result, agreement.doubts, withholds_test=is_small)

    def _record_fold(self, training: Training, left_out: str, result: Result) -> None:
        fitted = self._fitted[training.analysis.name]
        fitted.folds[left_out] = digest_of(training.run, result.digest)
        if left_out == self._name and self._table:
            site = SiteModel(fitted.analysis, self._table, self._min_count)
            fitted.scored = "it cannot read its rows again"
            self._attempt(partial(fitted.end_fold, site, result, self._min_count))
