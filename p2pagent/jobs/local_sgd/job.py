"""Local SGD around one common model. It has the shape of the paper's Algorithm 2.

    take a census of the sites, and bring all copies of the common model to the newest
    repeat:  let this site's loop take its steps
             sum the sites' changes; the root turns their mean into a move
             apply that move to the common model, and hand the model to the loop
             now and then, have the sites validate it
    until every loop has ended; then audit the run

The loop goes on during a sum, and a sum takes whatever each loop has reported. While an absent
agent is awaited, a majority of the sites goes on without it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from p2pagent import limits
from p2pagent.arrays import Floats
from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Communicator, Signal, Until
from p2pagent.comm.interface import Event, Outcome
from p2pagent.config import Network
from p2pagent.errors import ProtocolError, TrainingError
from p2pagent.jobs.local_sgd.audit import Audit, AuditSum, audited
from p2pagent.jobs.local_sgd.census import Census, CensusSum, read_roles, write_roles
from p2pagent.jobs.local_sgd.change_sum import ChangeSum
from p2pagent.jobs.local_sgd.common_model import Agents, Best, CommonModel, joined, read_state
from p2pagent.jobs.local_sgd.exact_buffers import ExactBuffers
from p2pagent.jobs.local_sgd.messages import Stage, SumPlan
from p2pagent.jobs.local_sgd.planner import Planner
from p2pagent.jobs.local_sgd.schedule import LocalSgdSchedule
from p2pagent.jobs.stop_rule import CheckLog
from p2pagent.jobs.termination import Reason, Termination
from p2pagent.learning.curves import NETWORK_VALIDATION
from p2pagent.learning.models.layout import Roles

# One step shows the first gradient. The seconds are for loops that do not start quite together.
_FIRST_PLAN = SumPlan(Stage.TRAIN, 1, 0.1)


@dataclass
class _LoopHasReported(Signal[None]):
    holds: Callable[[], bool]

    def is_raised(self) -> bool:
        return self.holds()

    def conclude(self) -> None:
        return None

    def write_result(self, writer: Writer, result: None) -> Writer:
        return writer

    def read_result(self, reader: Reader) -> None:
        reader.end()


class LocalSgdJob:
    """A `StopRule`, whose sums are also what trains."""

    threshold, pauses_training = 0.0, False

    def __init__(
        self, network: Network, name: str, schedule: LocalSgdSchedule, cutoff: Callable[[], float]
    ) -> None:
        self._cutoff = cutoff  # the time of `training.max_seconds`
        self._network, self._bit = network, 1 << network.graph.index[name]
        self._schedule, self._site, self._catalog = schedule, schedule.site, schedule.catalog
        self._census = Census(Roles())
        self.refusal: str | None = None  # why the sites cannot train together
        self.exact: Mapping[int, Floats] = {}  # the buffers outside the state, at the end
        self._plan, self._has_begun = _FIRST_PLAN, False
        self._is_stale = True  # The loop trains from another model than this agent's.
        self.termination: Termination | None = None

    async def run(self, comm: Communicator, log: CheckLog) -> None:
        audits = AuditSum(len(self._network.agents), log.new_check)
        while True:
            await self._train(comm)
            check, audit = await comm.all_reduce(audits, self._own_audit())
            if audit.digest == self._model.digest:
                break
        exact, site = ExactBuffers(self._catalog), self._site
        buffers = await comm.all_reduce(exact, exact.of(site.loop) if site else None)
        head = bytes(write_roles(Writer(), self._model.layout.roles))
        log.remember(check, candidate := joined(head, self._model.state[1:]))
        await comm.all_reduce(Agents(self._network.graph), self._bit)  # Now all have that check.
        if comm.tree.parent is None:
            agreed = Reason.AGREED, comm.tree.membership.members, 0, check, candidate
            findings = bytes(exact.write(audit.write(Writer()), buffers))
            self.termination = Termination(*agreed, findings=findings, digest=audit.digest)

    async def interim(self, comm: Communicator) -> None:
        """Only a majority goes on, so that two parts never do. A run begins only with all.

        Sites reach their time limits moments apart. The last would use those moments to forget
        the first, so none goes on whose limit comes before the wait for an absent one is over.
        """
        if 2 * len(comm.tree.sites) <= len(self._network.sites):
            return
        has_time = comm.now + self._network.links.timeout_seconds < self._cutoff()
        own = self._bit * (self._has_begun and has_time)
        if await comm.all_reduce(Agents(self._network.graph), own):
            await self._train(comm)

    async def _train(self, comm: Communicator) -> None:
        while True:
            await self._sum_changes(comm, is_new=await self._catch_up(comm))
            if self._plan.stage == Stage.DONE:
                break
        if self._census.patience and (best := self._model.best):
            self._schedule.common = self._model.at_best()
            self._note(best.score)

    async def _sum_changes(self, comm: Communicator, *, is_new: bool) -> None:
        site, settings, sites = self._site, self._network.local_sgd, len(comm.tree.sites)
        plan = _FIRST_PLAN._replace(interval=self._plan.interval, seconds=self._plan.seconds)
        validates = self._census.validates
        candidate = self._model.state if self._census.patience else None  # for the best model
        planner = Planner(sites, plan, settings.interval, lambda: self._model, validates=validates)
        sums = ChangeSum(self._model.layout, settings.level, plan, planner.decide)
        if site:
            site.steer(self._model, plan, None, anew=is_new)
        await comm.listen(_LoopHasReported(lambda: bool(site and site.is_ready)))
        while plan.stage < Stage.DONE:
            if site:
                await comm.wait(lambda: site.is_ready, site.seconds_to_wait(plan))
                if plan.stage == Stage.VALIDATE:
                    await Until(lambda: not (site.loop.validator and site.loop.validator.is_asked))
            report = site.contribute(self._model, plan, sums.totals) if site else None
            started, step = comm.now, await comm.all_reduce(sums, report)
            self._schedule.common = self._model.after(step.steps, step.averaging, step.vectors)
            plan = self._plan = sums.plan = step.plan
            if step.score is not None:
                self._note(step.score)
                if candidate:
                    self._schedule.common = self._model.compared(Best(candidate, step.score))
            if plan.validates and candidate:
                candidate = self._model.state
            if site:
                site.loop.has_stalled |= self._has_stalled
                site.summed(self._model, comm.now - started, is_used=step.steps > 0)
                site.steer(self._model, plan, step.vectors.moments, anew=False)
            del step  # Its moments may be large.
            if plan.is_idle:
                await comm.listen(_LoopHasReported(lambda: bool(site and site.hook.has_update)))

    async def _catch_up(self, comm: Communicator) -> bool:
        """Returns whether the loop has yet to get this model."""
        schedule, site, earlier = self._schedule, self._site, self._schedule.common
        own = site.census() if site else Census(Roles())
        own = own._replace(roles=own.roles.join(earlier.layout.roles)) if earlier else own
        self._census = await comm.all_reduce(CensusSum(self._catalog), own)
        if text := self._census.refusal(self._catalog):
            self.refusal = text
            await comm.all_reduce(Agents(self._network.graph), self._bit)  # Now all know why.
        if self.refusal:
            raise TrainingError(self.refusal)
        layout = self._catalog.part(self._census.roles.join(Roles(0, self._census.differing)))
        if site is None and layout.size > limits.MAX_RELAY_WEIGHTS:
            raise TrainingError(
                f"the sites share {layout.size:,} values, and a relay takes at most "
                f"{limits.MAX_RELAY_WEIGHTS:,}; link the sites directly"
            )
        if text := self._census.copy_warning(self._catalog):
            schedule.report(Event("frozen_copied", text, warning=True))
        if earlier and earlier.layout.roles != layout.roles:
            self._is_stale = True
            values_of = site.loop.tensors.first_values if site else None  # A relay has none.
            schedule.common = earlier.widened(layout, values_of) if values_of else None
        schedule.common = await schedule.exchange.newest(comm, schedule.common)
        if site:
            seconds = schedule.exchange.sum_seconds
            site.begin(self._model.layout, self._census.weight, len(comm.tree.sites), seconds)
        is_new = self._is_stale or schedule.common is not earlier
        self._is_stale, self._has_begun = False, True
        return is_new

    @property
    def _has_stalled(self) -> bool:
        best = self._model.best
        return best is not None and 0 < self._census.patience <= best.misses

    def _note(self, score: float) -> None:
        if site := self._site:
            site.loop.curves.note(site.hook.steps, {NETWORK_VALIDATION: score})

    def _own_audit(self) -> Audit:
        digest, site = self._model.digest, self._site
        return Audit.of(digest, site.hook.steps, site.record, self._bit) if site else Audit(digest)

    @property
    def _model(self) -> CommonModel:
        assert self._schedule.common is not None
        return self._schedule.common

    def model(self, termination: Termination) -> Floats | None:
        if not isinstance(coded := termination.candidate, bytes):
            raise ProtocolError("a proof, which local SGD does not have")
        findings, reader = Reader(termination.findings), Reader(coded)
        Audit.read(findings, len(self._network.agents))
        buffers = ExactBuffers(self._catalog).read(findings)
        state = read_state(reader, self._catalog.part(read_roles(reader, self._catalog)))
        self.exact = {at: values for at, (_, values) in buffers.items()}
        earlier = self._schedule.common
        if earlier is None or earlier.layout != state.layout:
            earlier = CommonModel.of(state)
        self._schedule.common = replace(earlier, average=state.trained, buffers=state.buffers)
        return state.trained  # type: ignore[return-value]

    def outcome(self, termination: Termination) -> Outcome:
        return audited(self._network, termination)
