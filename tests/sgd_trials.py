"""Seeded fault trials of local SGD.

    python -m tests.sgd_trials 17       replays one, with its log
    python -m tests.sgd_trials 0 500    runs many

A seed draws the graph, its relays, the sites' rows and first weights, and the faults, among which
are crashes and cuts in the middle of a sum. Agents that begin the same sum must hold the same bits.
"""

import itertools
import random
import sys
from dataclasses import replace
from unittest import mock

import tests.conftest  # noqa: F401
from p2pagent.comm.all_reduce import Communicator
from p2pagent.comm.tree import Membership, Tree
from p2pagent.init import graphs
from p2pagent.jobs.local_sgd.change_sum import ChangeSum
from p2pagent.simulation import Crash, draw_faults
from tests.neural import UnseededNet, accuracy, neural
from tests.simulation.faults import LoggedSimulation
from tests.trials import STARTUP, TIMEOUT, may_lose_agents, tally

LEAST_ACCURACY = 0.45  # A guess has 0.17, a skewed site alone under 0.42, and a calm run about 0.7.


def draw_trial(seed):
    draw = random.Random(f"local SGD {seed}")
    count = draw.randint(3, 6)
    problem = neural(
        draw.choice([graphs.ring, graphs.path, graphs.star, graphs.complete])(count),
        skewed=draw.random() < 0.5,
        net=draw.choice(["ReluNet", "UnseededNet"]),
        steps=150,
        training=draw.choice([{"step_size": 0.1}, {"optimizer": "adam", "step_size": 0.01}]),
        agents={f"a{draw.randrange(count)}": {"relay": True}} if seed % 3 == 2 else {},
        links={"timeout_seconds": TIMEOUT, "startup_seconds": STARTUP},
    )
    network = problem.network
    conditions = draw_faults(network.graph, seed, TIMEOUT)
    if seed % 2:
        everyone = Membership(2**count - 1)
        root = next(name for name in network.agents if not Tree(network, name, everyone).parent)
        start = 100 * (conditions.delay + 0.002) * draw.random()
        crash = Crash(root, start, start + 10 * draw.random() ** 4, draw.random() < 0.5)
        conditions = replace(conditions, outages=(*conditions.outages, crash))
    return problem, replace(conditions, horizon=conditions.heals_at + 10 * STARTUP)


def run_trial(seed, on_event=None):
    """Returns how the network ended. Raises AssertionError if it broke a promise."""
    (problem, conditions), models, begin = draw_trial(seed), {}, Communicator.all_reduce
    UnseededNet.seeds = itertools.count()
    simulation = LoggedSimulation(problem.network, problem.shards, conditions, on_event)

    def checked(comm, aggregate, value):
        if isinstance(aggregate, ChangeSum):
            aggregate.count = getattr(aggregate, "count", 0) + 1
            agent = next(a for a in simulation.agents.values() if a._trainer.comm is comm)
            digest = agent._schedule.common.digest
            key = comm.keeper.epoch, comm.tree.membership, aggregate.count
            assert models.setdefault(key, digest) == digest, "two models in one sum"
        return begin(comm, aggregate, value)

    with mock.patch.object(Communicator, "all_reduce", checked):
        results = simulation.run()
    assert models and simulation.simulator.clock.now < conditions.horizon, "a hang"
    sites = [result for result in results.values() if not result.relay]
    endings = {result.status for result in sites}
    assert endings <= {"agreed", "limit", "partial"}, [result.reason for result in sites]
    assert "partial" not in endings or may_lose_agents(conditions), "partial for no reason"
    whole = [result for result in sites if result.status != "partial"]
    assert len({(r.status, r.digest, *r.weights) for r in whole}) <= 1, "two models at the end"
    if whole and whole[0].status == "agreed" and "it lacks" not in whole[0].reason:
        assert accuracy(whole[0]) > LEAST_ACCURACY, "agreed hides a model that did not learn"
    return max(endings)


def main(first, last=None):
    if last is None:
        problem, conditions = draw_trial(first)
        print(problem.network.edges, conditions, sep="\n")
        print(run_trial(first, lambda now, name, event: print(f"{now:9.3f} {name}: {event.text}")))
        return 0
    return tally(range(first, last), run_trial)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
