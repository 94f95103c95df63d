"""Unfreezing, frozen tensors that differ, and patience, on the simulator under seeded faults."""

from dataclasses import replace

import numpy as np
import pytest

from p2pagent.data import Table
from p2pagent.init import graphs
from p2pagent.jobs.local_sgd_agent import LocalSgdRelay, ProgramAgent
from p2pagent.learning.loops import Loop
from p2pagent.learning.optimizer_hook import OptimizerHook
from p2pagent.learning.validation import Validator
from p2pagent.simulation import draw_faults
from tests.comm.peers import Run
from tests.networks import network_of
from tests.torch.sites import blobs, loss_of, net, step, torch
from tests.trials import STARTUP, TIMEOUT, may_lose_agents

pytestmark = pytest.mark.torch

STEPS = 120


class SimulatedLoop(Loop):
    """It steps in the agent's polls, and unfreezes its first layer at a step of its own."""

    def __init__(self, site, clock):
        from p2pagent.torch import ModelTensors, Optimizers, TorchWeights, scoring

        self.site, self.model, self.has_ended = site, net(seed=site), False
        self.model[0].requires_grad_(False)
        self.optimizer = torch.optim.SGD(self.model.parameters(), 0.1)
        tensors = ModelTensors(self.model, self.model.parameters(), [])
        self.weights = TorchWeights(tensors, Optimizers(tensors, [self.optimizer]))
        hook = OptimizerHook(self.weights, clock)
        score = scoring(self.weights, lambda model: loss_of(model, *blobs(site, 50, 999)))
        super().__init__(hook, tensors, 1.0, Validator(hook, score, 2))

    def advance(self, now, *, may_step):
        self.validator.serve()
        if not may_step or now < self.deadline(0.0) or self.has_ended:
            return False
        self.hook.follow()
        self.model[0].requires_grad_(self.hook.steps > 10 + 10 * self.site)
        with self.weights.calling(self.hook.stepped):
            step(self.model, [self.optimizer], self.site, self.hook.steps)
        if self.hook.steps >= STEPS:
            self.has_ended = True
            self.hook.finish()
        return True

    def deadline(self, next_step_at):
        if self.validator.is_asked:
            return 0.0
        is_running = self.hook.is_ready and not self.has_ended
        return max(next_step_at, self.hook.resumes_at) if is_running else np.inf


@pytest.mark.parametrize("seed", range(24))
def test_the_sites_end_with_one_model_that_has_the_unfrozen_layer(seed):
    links = {"timeout_seconds": TIMEOUT, "startup_seconds": STARTUP}
    pairs = [graphs.ring, graphs.path, graphs.star][seed % 3](4)
    network = network_of(
        pairs, model={"loss": "external"}, agents={"a1": {"relay": True}}, links=links
    )

    def make(name, incarnation):
        where = network, name, Table((), np.zeros((0, 0)), np.zeros(0)), incarnation
        if name == "a1":
            return LocalSgdRelay(*where)
        loop = SimulatedLoop(network.sites.index(name), lambda: agent._now)
        return (agent := ProgramAgent(*where, loop=loop))

    conditions = replace(draw_faults(network.graph, seed, TIMEOUT), horizon=10 * STARTUP)
    agents = Run(network, make, **vars(conditions)).run().agents
    sites = [agents[name] for name in network.sites]
    assert {each.outcome.status for each in sites} <= {"agreed", "limit", "partial"}
    whole = [each for each in sites if each.outcome.status != "partial"]
    assert len(whole) == 3 or may_lose_agents(conditions)
    assert len({each.model.trained.tobytes() for each in whole}) <= 1
    assert all(each.model.layout.trained_size == 82 for each in whole)
