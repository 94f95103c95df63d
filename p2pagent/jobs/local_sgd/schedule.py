"""What an agent of local SGD keeps from one tree to the next: the common model, and its site."""

import math

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm import Kind, Message
from p2pagent.comm.neighborhood import Neighborhood
from p2pagent.config import Network
from p2pagent.errors import ProtocolError
from p2pagent.jobs.local_sgd.audit import SiteRecord
from p2pagent.jobs.local_sgd.common_model import CommonModel, ModelExchange
from p2pagent.jobs.local_sgd.site import Site
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.learning.loops import Loop
from p2pagent.learning.models.layout import Layout


class LocalSgdSchedule:
    """A `Schedule`. A relay has no loop, and no model until a neighbor has sent it one."""

    outcome = None  # It has no limit of its own.

    def __init__(
        self,
        network: Network,
        name: str,
        neighborhood: Neighborhood,
        layout: Layout,
        loop: Loop | None,
        saved: Snapshot | None,
    ) -> None:
        self.layout = layout
        self.site = Site(loop, layout, network.local_sgd) if loop else None
        self.exchange = ModelExchange(network.graph, name, neighborhood, layout)
        self.common: CommonModel | None = None
        if self.site and saved:
            self._resume(self.site, saved)
        elif loop is not None:
            weights = loop.hook.weights.trained()
            self.common = CommonModel(weights, weights, loop.hook.weights.buffers())

    def _resume(self, site: Site, saved: Snapshot) -> None:
        """A checkpoint of version 2 has only a site's own weights and steps."""
        size, own_steps = self.layout.trained_size, saved.iteration
        weights, buffers = np.split(np.asarray(saved.weights, np.float32), [size])
        average = weights if saved.average is None else saved.average[:size]
        steps, averaged, used, squares, diverged = saved.counts or (own_steps,) * 3 + (0, 0)
        self.common = CommonModel(weights, average, buffers, steps, averaged)
        site.hook.steps, site.record = own_steps, SiteRecord(used, squares, bool(diverged))

    def snapshot(self) -> Snapshot:
        model = self.common
        assert model is not None
        site, buffers = self.site, model.buffers
        weights = np.concatenate([model.weights, buffers]) if len(buffers) else model.weights
        counts = model.steps, model.averaged_steps, *(site.record if site else SiteRecord())
        steps = site.hook.steps if site else 0
        return Snapshot(weights, iteration=steps, average=model.average, counts=counts)  # type: ignore[arg-type]

    @property
    def vector(self) -> Floats:
        if self.common is None:
            return np.zeros(self.layout.trained_size)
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
