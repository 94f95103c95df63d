"""Seeded fault trials.

    python -m tests.trials 17        replays one, with its log
    python -m tests.trials 0 2000    runs many

A seed draws the problem, the graph, the rates of the faults and the outages. Invariants are checked
after every poll. Then the network heals, and has to end within a budget of time and messages.
"""

import random
import sys
from collections import Counter
from dataclasses import replace

import numpy as np

import tests.conftest  # noqa: F401
from p2pagent.scaffold import graphs
from p2pagent.simulation import Pause, Simulation, draw_faults
from p2pagent.wire.channel import MAX_UNACKNOWLEDGED
from tests.networks import awkward, flat, sent

TIMEOUT, STARTUP = 60.0, 300.0
MESSAGES_PER_LINK = 3000


def draw_problem(seed):
    draw = random.Random(f"problem {seed}")
    count = draw.randint(2, 7)
    shape = draw.choice([graphs.ring, graphs.path, graphs.star, graphs.complete, graphs.grid])
    training = {"tolerance": 10.0 ** draw.randint(-7, -2), "seed": seed}
    training |= draw.choice([{}, {}, {"start": "random"}, {"batch_size": 16}])
    return awkward(
        2 * seed,
        shape(count),
        loss=draw.choice(["logistic", "softmax", "squared"]),
        width=3,
        training=training,
        links={"timeout_seconds": TIMEOUT, "startup_seconds": STARTUP},
    )


class CheckedSimulation(Simulation):
    comparisons = 0
    crashed_with_outcome = False

    def start(self, name, incarnation, *, resume):
        self.crashed_with_outcome |= name in self.agents and self.agents[name].outcome is not None
        return super().start(name, incarnation, resume=resume)

    def polled(self, name, now, output):
        super().polled(name, now, output)
        agent = self.agents[name]
        assert np.isfinite(agent.vector).all()
        for neighbor in agent.progress().links:
            assert channel(agent, neighbor).backlog <= MAX_UNACKNOWLEDGED, "a queue grows"
            if neighbor in self.agents and caught_up(agent, self.agents[neighbor]):
                here, there = accord(agent, neighbor), accord(self.agents[neighbor], name)
                if here and there:
                    self.comparisons += 1
                    assert np.array_equal(here.model, there.model), "the ends of a link differ"
                    assert np.array_equal(here.dual, -there.dual), "the ends of a link differ"


def channel(agent, neighbor):
    return agent._neighborhood._links[neighbor].channel


def accord(agent, neighbor):
    dialogue = agent._trainer.schedule._links.get(neighbor)
    return dialogue and dialogue.accord


def caught_up(a, b):
    """Both train in one session, and each has taken in all that the other has said."""
    ends = channel(a, b.name), channel(b, a.name)
    return (a.outcome is b.outcome is None) and all(
        one.is_open
        and one._theirs == other._nonce
        and not one._waiting
        and one._delivered + one.backlog == other._taken
        for one, other in (ends, ends[::-1])
    )


def may_lose_agents(conditions):
    """Whether outages add up to so much of the timeout that a neighbor may be given up."""
    absences = [
        outage.end - outage.start
        for outage in conditions.outages
        if not (isinstance(outage, Pause) and not outage.frozen)
    ]
    return sum(absences) > TIMEOUT / 2


def run_trial(seed, on_event=None):
    """Returns how the network ended. Raises AssertionError if it broke a promise."""
    problem = draw_problem(seed)
    conditions = draw_faults(problem.network.graph, seed, TIMEOUT)
    horizon = conditions.heals_at + STARTUP + 3 * TIMEOUT
    simulation = CheckedSimulation(
        problem.network, problem.shards, replace(conditions, horizon=horizon), on_event
    )
    results = simulation.run()
    assert all(result.status in ("converged", "partial") for result in results.values()), {
        name: result.reason for name, result in results.items()
    }
    assert simulation.world.clock.now < horizon
    assert sent(results, "messages") <= MESSAGES_PER_LINK * 2 * len(problem.network.edges)
    optima = {m: problem.optimum(m) for m in {tuple(r.missing) for r in results.values()}}
    for result in results.values():
        assert (result.status == "partial") == bool(result.missing)
        distance = np.linalg.norm(flat(result) - optima[tuple(result.missing)])
        assert distance <= problem.network.training.tolerance, f"a false {result.status}"
    if optima.keys() == {()}:
        return "converged"
    assert may_lose_agents(conditions) or simulation.crashed_with_outcome, "partial for no reason"
    return "partial"


def main(first, last=None):
    if last is None:
        print(draw_faults(draw_problem(first).network.graph, first, TIMEOUT))
        print(run_trial(first, lambda now, name, event: print(f"{now:9.3f} {name}: {event.text}")))
        return 0
    endings = Counter()
    for seed in range(first, last):
        try:
            endings[run_trial(seed)] += 1
        except Exception as error:
            endings["FAILED"] += 1
            print(f"seed {seed}: {error!r:.200}", flush=True)
    print(dict(endings))
    return int("FAILED" in endings)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
