"""Local SGD around one common model. It has the shape of the paper's Algorithm 2.

    bring all copies of the common model to the newest
    repeat:  let this site's loop take its steps
             sum the sites' changes; the root turns their mean into a move
             apply that move to the common model, and hand the model to the loop
    until every loop has ended; then audit the run

The loop goes on during a sum, and a sum takes whatever each loop has reported. While an absent
agent is awaited, a majority of the sites goes on without it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Communicator, Signal, Total
from p2pagent.comm.interface import Outcome
from p2pagent.config import Network
from p2pagent.errors import ProtocolError
from p2pagent.jobs.local_sgd.audit import Audit, AuditSum, audited
from p2pagent.jobs.local_sgd.change_sum import ChangeSum
from p2pagent.jobs.local_sgd.common_model import Agents, CommonModel, read_singles
from p2pagent.jobs.local_sgd.messages import Plan, Stage
from p2pagent.jobs.local_sgd.planner import Planner
from p2pagent.jobs.local_sgd.schedule import LocalSgdSchedule
from p2pagent.jobs.stop_rule import CheckLog
from p2pagent.jobs.termination import Reason, Termination

# One step shows the first gradient. The seconds are for loops that do not start quite together.
_FIRST_PLAN = Plan(Stage.TRAIN, 1, 0.1)


class _TotalWeight(Total[float]):
    def combine(self, a: float, b: float) -> float:
        return a + b

    def write(self, writer: Writer, value: float) -> Writer:
        return writer.real(value)

    def read(self, reader: Reader) -> float:
        return reader.real()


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

    def __init__(self, network: Network, name: str, schedule: LocalSgdSchedule) -> None:
        self._network, self._bit = network, 1 << network.graph.index[name]
        self._schedule, self._site, self._layout = schedule, schedule.site, schedule.layout
        self._plan, self._has_begun = _FIRST_PLAN, False
        self.termination: Termination | None = None

    async def run(self, comm: Communicator, log: CheckLog) -> None:
        audits = AuditSum(len(self._network.agents), log.new_check)
        while True:
            await self._train(comm)
            check, audit = await comm.all_reduce(audits, self._own_audit())
            if audit.digest == self._model.digest:
                break
        log.remember(check, candidate := self._model.state.astype("<f4", copy=False).tobytes())
        await comm.all_reduce(Agents(self._network.graph), self._bit)  # Now all have that check.
        if comm.tree.parent is None:
            agreed = Reason.AGREED, comm.tree.membership.members, 0, check, candidate
            findings = bytes(audit.write(Writer()))
            self.termination = Termination(*agreed, findings=findings, digest=audit.digest)

    async def interim(self, comm: Communicator) -> None:
        """Only a majority goes on, so that two parts never do. A run begins only with all."""
        if 2 * len(comm.tree.sites) <= len(self._network.sites):
            return
        begun = await comm.all_reduce(Agents(self._network.graph), self._bit * self._has_begun)
        if begun:
            await self._train(comm)

    async def _train(self, comm: Communicator) -> None:
        site, layout, settings = self._site, self._layout, self._network.local_sgd
        is_new = await self._catch_up(comm)
        plan = self._plan = _FIRST_PLAN._replace(
            interval=self._plan.interval, seconds=self._plan.seconds
        )
        planner = Planner(
            layout, len(comm.tree.sites), plan, settings.interval, lambda: self._model
        )
        sums = ChangeSum(layout, settings.level, plan, planner.decide)
        if site:
            site.steer(self._model, plan, None, anew=is_new)
        await comm.listen(_LoopHasReported(lambda: bool(site and site.is_ready)))
        while plan.stage != Stage.DONE:
            if site:
                await comm.wait(lambda: site.is_ready, site.seconds_to_wait(plan))
            report = site.contribute(self._model, plan, sums.totals) if site else None
            started, step = comm.now, await comm.all_reduce(sums, report)
            self._schedule.common = self._model.after(step.steps, step.averaging, step.vectors)
            plan = self._plan = sums.plan = step.plan
            if site:
                site.summed(self._model, comm.now - started, is_used=step.steps > 0)
                site.steer(self._model, plan, step.vectors.moments, anew=False)
            del step  # Its moments may be large.
            if plan.is_idle:
                await comm.listen(_LoopHasReported(lambda: bool(site and site.hook.has_update)))

    async def _catch_up(self, comm: Communicator) -> bool:
        """Returns whether the loop has yet to get this model."""
        newest = await self._schedule.exchange.newest(comm, self._schedule.common)
        self._has_begun &= newest is self._schedule.common
        self._schedule.common, site = newest, self._site
        total = await comm.all_reduce(_TotalWeight(), site.loop.weight if site else None)
        if site:
            site.begin(total, len(comm.tree.sites), self._schedule.exchange.sum_seconds)
        is_new, self._has_begun = not self._has_begun, True
        return is_new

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
        Audit.read(Reader(termination.findings), len(self._network.agents))
        state = read_singles(Reader(coded), self._layout.size)
        average, buffers = np.split(state, [self._layout.trained_size])
        earlier = self._schedule.common or CommonModel(average, average, buffers)
        self._schedule.common = replace(earlier, average=average, buffers=buffers)
        return state  # type: ignore[return-value]

    def outcome(self, termination: Termination) -> Outcome:
        return audited(self._network, termination)
