"""Seeded fault trials.

    python -m tests.trials 17        replays one, with its log
    python -m tests.trials 0 2000    runs many

A seed draws the problem, the graph, the rates of the faults, the outages, and what the operators
do. Invariants are checked after every poll, and each result as it appears. Then the network heals,
and has to end within a budget of time and messages.
"""

import functools
import itertools
import math
import random
import sys
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

import tests.conftest  # noqa: F401
from p2pagent.comm.channel import MAX_UNACKNOWLEDGED
from p2pagent.data import Shard
from p2pagent.init import graphs
from p2pagent.jobs.identity import add_digests, data_digest
from p2pagent.jobs.outcomes import stranded
from p2pagent.results.consistency import mixed_runs
from p2pagent.simulation import Crash, Pause, draw_faults
from tests.networks import Problem, awkward, flat, sent
from tests.simulation.faults import (
    DUPLICATE,
    BlackHole,
    DuplicateAgent,
    Restart,
    TrialConditions,
    TrialSimulation,
)

TIMEOUT, STARTUP = 60.0, 300.0
MESSAGES_PER_LINK = 3000
KINDS = ("outages", "new rows", "next run", "restart", "duplicate", "black hole")


def draw_relays(seed, count):
    """One seed in five has relays, and each kind of trial gets its share of those."""
    draw = random.Random(f"relays {seed}")
    return draw.sample(range(count), draw.randint(1, count // 2)) if seed % 5 == 4 else []


def draw_problem(seed):
    draw = random.Random(f"problem {seed}")
    count = draw.randint(2, 7)
    shape = draw.choice([graphs.ring, graphs.path, graphs.star, graphs.complete, graphs.grid])
    training = {"tolerance": 10.0 ** draw.randint(-7, -2), "seed": seed}
    training |= draw.choice([{}, {}, {"start": "random"}, {"batch_size": 16}])
    relays = draw_relays(seed, count)
    problem = awkward(
        2 * seed,
        shape(count),
        loss=draw.choice(["logistic", "softmax", "squared"]),
        width=3,
        agents={f"a{k}": {"relay": True} for k in relays},
        training=training,
        data={"standardize": draw.random() < 0.4, "missing": "mean" if seed % 7 == 6 else "refuse"},
        links={"timeout_seconds": TIMEOUT, "startup_seconds": STARTUP},
    )
    if problem.network.data.missing == "mean":
        for name in problem.network.sites:
            problem.shards[name].train.rows[draw.sample(range(1, 30), 5), draw.randrange(3)] = (
                np.nan
            )
    return problem


@dataclass
class Trial:
    problem: Problem
    conditions: TrialConditions
    kind: str = "outages"
    # By process, the rows of its second and later starts; a duplicate has them from its first.
    new_shards: dict = field(default_factory=dict)


def corrected(shard, draw):
    """The same site after it has changed a unit, or only one cell."""
    if not shard.train.features:
        return shard
    rows = shard.train.rows.copy()
    rows[slice(None) if draw.random() < 0.7 else 0, 0] *= draw.choice([0.1, 1.001, 10])
    return Shard(replace(shard.train, rows=rows))


def draw_trial(seed):
    problem, draw = draw_problem(seed), random.Random(f"operators {seed}")
    graph, kind = problem.network.graph, KINDS[seed % len(KINDS)]
    conditions = TrialConditions(**vars(draw_faults(graph, seed, TIMEOUT)))
    start = 50 * (conditions.delay + 0.002 + conditions.loss) * draw.random() ** 2
    end = draw.choice([start + TIMEOUT / 4 * draw.random(), math.inf])
    name = draw.choice(graph.names)
    new_shards, outages, restarts = {name: corrected(problem.shards[name], draw)}, (), ()
    if kind == "new rows":
        outages = (Crash(name, start, start + 10 * draw.random() ** 4),)
    elif kind == "next run":
        restarts = tuple(Restart(each, 10 * draw.random() ** 4, True) for each in graph.names)
    elif kind == "restart":
        chosen = draw.sample(graph.names, draw.randint(1, len(graph.names)))
        restarts = tuple(Restart(each, 100 * draw.random() ** 4) for each in chosen)
        new_shards = new_shards if draw.random() < 0.3 else {}
    elif kind == "duplicate":
        outages, new_shards = (
            (DuplicateAgent(name, start, end),),
            {name + DUPLICATE: new_shards[name]},
        )
    else:
        new_shards = {}
    if kind == "black hole":
        edge, largest = draw.choice(graph.edges), draw.randint(30, 80)
        outages = (BlackHole(edge, draw.choice([0, start]), end, largest, draw.random() < 0.7),)
    conditions = replace(conditions, outages=conditions.outages + outages, restarts=restarts)
    return Trial(problem, conditions, kind, new_shards)


@dataclass
class Life:
    """One start of a process."""

    name: str
    shard: Shard
    joined_at: float  # when it, or the start whose checkpoint it resumes, began
    member_id: int
    seen_at: float
    ended_at: float = math.inf  # when it had an outcome of its own

    @property
    def has_ended(self):
        return self.ended_at < math.inf


class CheckedSimulation(TrialSimulation):
    comparisons = 0
    crashed_with_outcome = False

    def __init__(self, trial, on_event=None):
        self.trial, self.lives, self.latest, self.outcomes = trial, [], {}, []
        super().__init__(
            trial.problem.network, dict(trial.problem.shards), trial.conditions, on_event
        )

    def proposed_run(self, name):
        """Each its own, as when the agents are started by hand."""

    def start(self, name, incarnation, *, resume):
        earlier, now = self.agents.get(name), self.simulator.clock.now
        self.crashed_with_outcome |= bool(earlier and earlier.outcome and not earlier.finished)
        if name in self.trial.new_shards and (earlier or name.endswith(DUPLICATE)):
            self._shards[name] = self.trial.new_shards[name]
        agent = super().start(name, incarnation, resume=resume)
        member_id = agent.run_record.member_id
        joined_at = min(
            (life.joined_at for life in self.lives if life.member_id == member_id), default=now
        )
        self.latest[name] = Life(agent.name, self._shards[name], joined_at, member_id, now)
        self.lives.append(self.latest[name])
        return agent

    def check_result(self, life, result):
        """Its digest must be of rows that were held while it was in the run, its own among them."""
        self.outcomes.append(result)
        if result.status not in ("converged", "partial"):
            return
        assert (result.status == "partial") == bool(result.missing)
        network = self.trial.problem.network
        held = {name: {} for name in network.sites if name not in result.missing}
        for other in self.lives:
            if other.name in held and other.seen_at >= life.joined_at:
                held[other.name][data_digest(network, other.name, other.shard.train)] = other.shard
        held[life.name] = {data_digest(network, life.name, life.shard.train): life.shard}
        for digests in itertools.product(*held.values()):
            if functools.reduce(add_digests, digests).hex() == result.digest:
                shards = {name: held[name][each] for name, each in zip(held, digests, strict=True)}
                distance = np.linalg.norm(flat(result) - self.optimum(result.digest, shards))
                assert distance <= network.training.tolerance, f"a false {result.status}"
                return
        raise AssertionError(f"{result.agent} took the model of rows that were not in its run")

    def optimum(self, digest, shards):
        known = vars(self).setdefault("optima", {})
        if digest not in known:
            known[digest] = Problem(self.trial.problem.network, shards).optimum()
        return known[digest]

    def polled(self, name, now, output):
        super().polled(name, now, output)
        agent, life = self.agents[name], self.latest[name]
        life.seen_at = self.simulator.clock.now
        if agent.outcome is not None and not life.has_ended and not agent.repeats:
            life.ended_at = life.seen_at
            self.check_result(life, self.result(name))
        assert np.isfinite(agent.vector).all()
        for neighbor in agent._neighborhood.names:
            assert channel(agent, neighbor).backlog <= MAX_UNACKNOWLEDGED, "a queue grows"
            if neighbor in self.agents and caught_up(agent, self.agents[neighbor]):
                here, there = edge(agent, neighbor), edge(self.agents[neighbor], agent.name)
                if here and there:
                    self.comparisons += 1
                    assert np.array_equal(here.model, there.model), "the ends of a link differ"
                    assert np.array_equal(here.dual, -there.dual), "the ends of a link differ"


def channel(agent, neighbor):
    return agent._neighborhood._links[neighbor].channel


def edge(agent, neighbor):
    schedule = agent._trainer.schedule
    link = schedule and schedule._links.get(neighbor)
    return link and link._snapshot is None and link.edge  # Until the opening, it is an old one.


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
    trial = draw_trial(seed)
    runs = 2 if trial.conditions.restarts else 1
    horizon = trial.conditions.heals_at + runs * (2 * STARTUP + 5 * TIMEOUT)
    simulation = CheckedSimulation(
        replace(trial, conditions=replace(trial.conditions, horizon=horizon)), on_event
    )
    results = simulation.run()
    assert simulation.simulator.clock.now < horizon, "a hang"
    assert sent(results, "messages") <= MESSAGES_PER_LINK * 2 * len(trial.problem.network.edges)
    for result in simulation.outcomes:
        excused = any(words in result.reason for words in EXCUSED_FAILURES)
        if result.relay and result.reason == stranded(trial.problem.network).reason:
            continue  # Below, this needs an excuse, as `partial` does.
        assert result.status in ("converged", "partial") or (
            excused and trial.kind == "duplicate"
        ), result.reason
    results = {name: result for name, result in results.items() if not name.endswith(DUPLICATE)}
    statuses = {result.status for result in results.values()}
    if statuses != {"converged"}:
        assert may_fall_short(trial, simulation), f"{statuses} for no reason"
        return "failed" if "failed" in statuses else "partial"
    is_one_run = len({result.digest for result in results.values()}) == 1
    lives = [simulation.latest[name] for name in results]
    if min(life.ended_at for life in lives) < max(life.joined_at for life in lives):
        # The last run went on without a relay, whose folder still holds the run before.
        assert mixed_runs(results), "an earlier run's result passes for the latest"
        return "converged without a relay"
    if trial.kind in ("outages", "black hole", "next run") and not simulation.crashed_with_outcome:
        assert mixed_runs(results) is None, mixed_runs(results)
    assert is_one_run or mixed_runs(results), "two runs pass for one"
    return "converged"


EXCUSED_FAILURES = ("two processes run as", "training failed at")


def may_fall_short(trial, simulation):
    if may_lose_agents(trial.conditions) or simulation.crashed_with_outcome:
        return True
    if any(name.endswith(DUPLICATE) and life.has_ended for name, life in simulation.latest.items()):
        return True  # The duplicate ended the run in the other's place.
    # A process that cannot prove its place in a run that has ended waits for the next in vain.
    ended_at = min(life.seen_at for life in simulation.lives if life.has_ended)
    first = min(simulation.outcomes, key=lambda result: result.status != "converged")
    came_late = any(life.joined_at > 0 and life.seen_at > ended_at for life in simulation.lives)
    return (
        came_late
        and first.status == "converged"
        and not (
            trial.kind == "next run" and len(simulation.lives) == 2 * len(trial.problem.shards)
        )
    )


def main(first, last=None):
    if last is None:
        trial = draw_trial(first)
        print(trial.kind, trial.problem.network.edges, trial.conditions, sep="\n")
        print(run_trial(first, lambda now, name, event: print(f"{now:9.3f} {name}: {event.text}")))
        return 0
    return tally(range(first, last), lambda seed: f"{KINDS[seed % len(KINDS)]}: {run_trial(seed)}")


def tally(seeds, ending_of):
    """Prints how often each ending came, and returns the exit code."""
    endings = Counter()
    for seed in seeds:
        try:
            endings[ending_of(seed)] += 1
        except Exception as error:
            endings["FAILED"] += 1
            print(f"seed {seed}: {error!r:.200}", flush=True)
    print(*(f"{count:6} {ending}" for ending, count in sorted(endings.items())), sep="\n")
    return int("FAILED" in endings)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
