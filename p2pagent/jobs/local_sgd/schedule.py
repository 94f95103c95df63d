"""What an agent of local SGD keeps from one tree to the next: the common model, and its site."""

import math

import numpy as np

from p2pagent.arrays import Floats, Singles
from p2pagent.comm import Kind, Message
from p2pagent.comm.neighborhood import Neighborhood
from p2pagent.config import Network
from p2pagent.errors import ProtocolError
from p2pagent.jobs.local_sgd.audit import SiteRecord
from p2pagent.jobs.local_sgd.common_model import Best, CommonModel, ModelExchange
from p2pagent.jobs.local_sgd.site import Site
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.learning.loops import Loop
from p2pagent.learning.models.layout import Layout, State


class LocalSgdSchedule:
    """A `Schedule`. A relay has no loop, and no model until a neighbor has sent it one."""

    outcome = None  # It has no limit of its own.

    def __init__(
        self,
        network: Network,
        name: str,
        neighborhood: Neighborhood,
        catalog: Layout,
        loop: Loop | None,
        saved: Snapshot | None,
    ) -> None:
        self.catalog, self.report = catalog, neighborhood.report
        self.site = Site(loop, network.local_sgd) if loop else None
        self.exchange = ModelExchange(network.graph, name, neighborhood, catalog)
        self.common: CommonModel | None = None
        if self.site and saved:
            self._resume(self.site, saved)
        if loop is not None and self.common is None:
            layout, weights = catalog.part(loop.tensors.roles), loop.hook.weights
            self.common = CommonModel.of(State(layout, weights.trained(), weights.buffers()))

    def _resume(self, site: Site, saved: Snapshot) -> None:
        """A checkpoint of version 2 has only a site's own steps, and all of its tensors."""
        layout, own_steps = self.catalog.part(saved.roles), saved.iteration
        _, weights, buffers = State.of(layout, np.asarray(saved.weights, np.float32))
        average = weights if saved.average is None else saved.average[: len(weights)]
        best = saved.best and Best(State.of(layout, saved.best[0]), *saved.best[1:])
        sizes = {len(saved.weights), len(average) + len(buffers), *map(len, (saved.best or ())[:1])}
        if sizes == {layout.size}:
            counts = saved.counts or (own_steps, own_steps, own_steps, 0, False, own_steps > 0)
            steps, averaged, used, squares, diverged, moved = counts
            self.common = CommonModel(layout, weights, average, buffers, steps, averaged, best)
            site.hook.steps = own_steps
            site.record = SiteRecord(used, squares, bool(diverged), bool(moved))

    def snapshot(self) -> Snapshot:
        model, site = self.common, self.site
        assert model is not None
        return Snapshot(
            _whole(model.weights, model.buffers),  # type: ignore[arg-type]
            iteration=site.hook.steps if site else 0,
            average=model.average,
            counts=(model.steps, model.averaged_steps, *(site.record if site else SiteRecord())),
            roles=model.layout.roles,
            best=model.best and (_whole(*model.best.state[1:]), *model.best[1:]),
        )

    @property
    def vector(self) -> Floats:
        if self.common is None:
            return np.zeros(self.catalog.trained_size)
        return self.common.average  # type: ignore[return-value]

    @property
    def disagreement(self) -> float:
        """The length of this site's last change."""
        return self.site.change_length if self.site else math.inf

    def level(self, neighbor: str) -> float | None:
        """Each tensor has a level of its own."""
        return None

    def opened(self, neighbor: str) -> None:
        self.exchange.forget(neighbor)

    def lost(self, neighbor: str) -> None:
        self.exchange.forget(neighbor)

    def receive(self, neighbor: str, message: Message, now: float) -> None:
        if message.kind != Kind.MODEL:
            raise ProtocolError("a message that local SGD does not use")
        self.exchange.receive(neighbor, message.body)

    def work(self, now: float, *, may_step: bool) -> bool:
        return self.site is not None and self.site.loop.advance(now, may_step=may_step)

    def deadline(self, next_step_at: float) -> float:
        return self.site.loop.deadline(next_step_at) if self.site else math.inf


def _whole(trained: Singles, buffers: Singles) -> Singles:
    return np.concatenate([trained, buffers]) if len(buffers) else trained
